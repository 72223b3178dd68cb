"""Spreading independent jobs over cores, or over whatever backend joblib was given."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from emulith._progress import track

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_THREADS = 150
"""Below this many runs a job is mostly Python, which threads cannot share."""

_WORTH_PROCESSES = 600
"""So many small jobs repay starting worker processes."""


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
    """
    small = runs < _WORTH_THREADS
    alone = n_jobs == 1 or len(items) < 2 or _worker.busy
    if alone or (small and len(items) < _WORTH_PROCESSES and not _backend_chosen()):
        with one_blas_thread():
            return [function(shared, item) for item in track(items, label, len(items))]
    pool = joblib.Parallel(
        n_jobs, prefer="processes" if small else "threads", return_as="generator"
    )
    with one_blas_thread():
        results = pool(joblib.delayed(_run_job)(function, shared, item) for item in items)
        return list(track(results, label, len(items)))


class _Worker(threading.local):
    busy = False


_worker = _Worker()


def _run_job(function: Callable[[Shared, Item], Result], shared: Shared, item: Item) -> Result:
    was_busy, _worker.busy = _worker.busy, True
    try:
        with one_blas_thread():
            return function(shared, item)
    finally:
        _worker.busy = was_busy


def _backend_chosen() -> bool:
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    return not getattr(backend, "uses_threads", False)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


_limit_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that rounding, and with it a fit, never depends on the cores."""
    with _limit_lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _limit_lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
