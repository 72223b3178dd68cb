"""Spreading independent jobs over cores, or over whatever backend joblib was given."""

import numbers
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import LibController, ThreadpoolController

from emulith._arrays import Array, chunks
from emulith._errors import InputError
from emulith._progress import track

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_THREADS = 150
"""Below this many runs a job is mostly Python, which threads cannot share."""

_WORTH_PROCESSES = 600
"""From this many small jobs on, worker processes save more than they cost to start."""

_MOST_CLUSTER_TASKS = 256
"""More jobs than this travel in batches."""

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 600


class _State(threading.local):
    busy = False
    """Whether this thread is one of several workers, so that it must start no more."""
    n_jobs: int | None = None


_state = _State()


def parallel_map(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    *,
    n_jobs: int,
    runs: int,
    label: str,
) -> list[Result]:
    """`[function(shared, item) for item in items]`, the same on any number of workers.

    Large data belongs in `shared`. `runs` is the side of the matrices that one job works on.
    A lone job stays here, which leaves the workers to the jobs that it starts in turn.
    """
    with one_blas_thread(), using_cores(n_jobs):
        results = _results(partial(function, shared), items, n_jobs, small=runs < _WORTH_THREADS)
        return list(track(results, label, len(items)))


def stack_pieces(
    function: Callable[[Array], Array], points: Array, pieces: Sequence[slice], result: Array
) -> Array:
    """Fill (..., points, width) by a function of (inputs, points), with each piece as one job."""
    with one_blas_thread():
        parts = _results(function, [points[:, piece] for piece in pieces], cores(), small=False)
        for piece, part in zip(pieces, parts, strict=True):
            result[..., piece, :] = part
    return result


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For compiled pieces of one job, which share memory and so never leave this machine."""
    if len(items) < 2:
        return [function(item) for item in items]
    with one_blas_thread():
        if (threads := min(cores(), len(items))) == 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(partial(_run_job, function), items))


def as_they_end(
    job: Callable[[Item], Result], items: Sequence[Item], n_jobs: int
) -> Generator[Result, None, None]:
    """For long jobs that only wait for another process: on threads, or on a Dask cluster.

    The results come in any order.
    """
    backend, _ = joblib.parallel.get_active_backend()
    if _is_cluster(backend):
        yield from _cluster_results(backend, job, items)
        return
    with using_cores(n_jobs):
        threads = max(1, min(cores(), len(items)))
    pool = joblib.Parallel(threads, "threading", return_as="generator_unordered", batch_size=1)
    yield from pool(joblib.delayed(job)(item) for item in items)


def abandoned() -> bool:
    """Whether this is a Dask task whose client has cancelled it or gone. Dask lets it run on."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        worker = distributed.get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (ValueError, KeyError):  # This thread is no task.
        return False
    return task is None or task.state == "cancelled"


def _is_cluster(backend: object) -> bool:
    return type(backend).__name__ == "DaskDistributedBackend"


def require_jobs(n_jobs: object) -> None:
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of cores, or -1 for all, not {n_jobs!r}.")


@contextmanager
def using_cores(n_jobs: int) -> Iterator[None]:
    """Set what `cores` answers in this thread. As in joblib, -1 is all and -2 all but one."""
    before, _state.n_jobs = _state.n_jobs, n_jobs
    try:
        yield
    finally:
        _state.n_jobs = before


def cores() -> int:
    """The threads that the present job may use: by `using_cores`, else by joblib's
    `parallel_config`, else all."""
    if _state.busy:
        return 1
    n_jobs = _state.n_jobs or joblib.parallel.get_active_backend()[1] or -1
    return int(n_jobs if n_jobs > 0 else max(1, _all_cores() + 1 + n_jobs))


_all_cores = cache(joblib.cpu_count)


def _results(
    job: Callable[[Item], Result], items: Sequence[Item], n_jobs: int, *, small: bool
) -> Iterator[Result]:
    if len(items) < 2 or _state.busy:
        return map(job, items)
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    if _is_cluster(backend):
        return _cluster_results(backend, job, items)
    chosen = not getattr(backend, "uses_threads", False)
    if n_jobs == 1 or (small and len(items) < _WORTH_PROCESSES and not chosen):
        return map(job, items)
    options = {"prefer": "processes" if small else "threads", "return_as": "generator"}
    if type(backend).__name__ == "MultiprocessingBackend":
        options["backend"] = "loky"  # Also local processes, but it can send closures.
    elif not backend.supports_return_generator:
        options["return_as"] = "list"
    pool = joblib.Parallel(n_jobs, **options)
    return iter(pool(joblib.delayed(_run_job)(job, item) for item in items))


def _run_job(job: Callable[[Item], Result], item: Item) -> Result:
    was_busy, _state.busy = _state.busy, True
    try:
        with one_blas_thread():
            return job(item)
    finally:
        _state.busy = was_busy


def _cluster_results(
    backend: Any, job: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Through the backend's client, since joblib scatters data, and that dies with its worker.

    Here the job is the result of a task. It is sent once, the workers pass it among themselves,
    and the scheduler can make it again.
    """
    import cloudpickle

    try:
        backend.effective_n_jobs(-1)  # Waits for a first worker.
    except TimeoutError:
        raise InputError(
            f"The Dask cluster has no workers after {backend.wait_for_workers_timeout} seconds. "
            "Start some, or wait for them with client.wait_for_workers(1)."
        ) from None

    def submit(name: str, *call: Any) -> Any:
        key = f"emulith_{name}-{uuid.uuid4().hex}"
        return backend.client.submit(*call, key=key, **backend.submit_kwargs)

    batches = chunks(len(items), 1, cells=-(-len(items) // _MOST_CLUSTER_TASKS))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = submit("data", bytes, cloudpickle.dumps(job))
        futures = [submit("job", _run_batch, sent, cloudpickle.dumps(items[b])) for b in batches]
    try:
        while futures:
            yield from futures.pop(0).result()
    finally:
        backend.client.cancel([sent, *futures])


def _run_batch(job: bytes, items: bytes) -> list[Any]:
    function = pickle.loads(job)
    return [_run_job(function, item) for item in pickle.loads(items)]


@contextmanager
def on_cluster(address: str) -> Iterator[None]:
    """Send the jobs of this thread to the Dask scheduler at an address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'emulith[dask]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. "
            "Give the address that it printed when it started, such as tcp://HOST:8786."
        ) from None
    with (
        client,
        joblib.parallel_config("dask", client=client, wait_for_workers_timeout=_WORKER_SECONDS),
    ):
        yield


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


_limit_lock = threading.Lock()
_limiting_threads: set[int] = set()
_process_limits: dict[LibController, int] = {}
"""The earlier limit of each library that has one pool for the whole process."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that rounding, and with it a fit, never depends on the cores.

    Calls may overlap in any order. A limit on the whole process is lifted by the last to end.
    """
    if (thread := threading.get_ident()) in _limiting_threads:
        yield
        return
    thread_limits: dict[LibController, int] = {}
    try:
        with _limit_lock:
            _limiting_threads.add(thread)
            earlier = {lib: n for lib in _blas().lib_controllers if (n := lib.num_threads) != 1}
            for library, count in earlier.items():
                (thread_limits if _limits_per_thread(library) else _process_limits)[library] = count
            _set_limits(dict.fromkeys(earlier, 1))
        yield
    finally:
        with _limit_lock:
            _limiting_threads.discard(thread)
            _set_limits(thread_limits)
            if not _limiting_threads:
                _set_limits(_process_limits)
                _process_limits.clear()


def _limits_per_thread(library: LibController) -> bool:
    kind = library.internal_api
    return kind == "mkl" or (kind == "openblas" and library.threading_layer == "openmp")


def _set_limits(limits: dict[LibController, int]) -> None:
    for library, count in limits.items():
        library.set_num_threads(count)
    if limits:
        # threadpoolctl now ignores every other thread, until this one leaves a `with` block.
        with _blas().limit(limits=None):
            pass
