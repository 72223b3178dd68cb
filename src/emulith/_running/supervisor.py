"""A script that starts one program, and sees that nothing it started outlives the batch.

A batch that is killed cannot clean up, so this process does. It stops the program when its own
standard input closes, which happens however the batch ends. If the program ends by itself, a line
of JSON on standard output says how. Only the standard library is imported, for a quick start.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

GRACE_SECONDS = 2.0
"""How long a program has between SIGTERM and SIGKILL, say to give back a licence."""

POLL_SECONDS = 0.05

_SIGNAL_SECONDS = 0.5
"""How long after the program we may get a signal that was sent to both."""

_SET_PARENT_DEATH_SIGNAL, _SET_CHILD_SUBREAPER = 1, 36  # Options of Linux's prctl.
_SENT_FROM_OUTSIDE = {1, 2, 9, 15}  # SIGHUP, SIGINT, SIGKILL and SIGTERM.


def supervise(job: dict[str, Any]) -> None:
    """`job` has the `command` and the batch's `pid`. A simulator also has its `stdin`, `stdout`,
    `stderr` and `record` files. Without those, the program talks to the batch through our pipes."""
    stop = threading.Event()
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: stop.set())
    _prctl(_SET_CHILD_SUBREAPER, 1)  # Orphaned descendants become our children.
    try:
        child = _start(job)
    except OSError as error:
        _report(job, {"failure": f"The command could not start: {error.strerror or error}."})
        return
    try:
        threading.Thread(target=_relay, args=(child, stop), daemon=True).start()
        status = _wait(child, stop, job["pid"])
    finally:
        _stop_all(child)
    if status is not None:
        _report(job, {"status": status})


def _start(job: dict[str, Any]) -> subprocess.Popen[bytes]:
    with ExitStack() as files:
        options: dict[str, Any] = {"stdin": subprocess.PIPE}
        for name, mode in (("stdin", "rb"), ("stdout", "wb"), ("stderr", "wb")):
            if name in job:
                options[name] = files.enter_context(Path(job[name]).open(mode))
        if sys.platform != "win32":
            options["process_group"] = 0
            options["preexec_fn"] = lambda: _prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        return subprocess.Popen(job["command"], **options)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _relay(child: subprocess.Popen[bytes], stop: threading.Event) -> None:
    while data := os.read(0, 1 << 16):
        if child.stdin is not None:
            with suppress(OSError):
                child.stdin.write(data)
                child.stdin.flush()
    stop.set()


def _wait(child: subprocess.Popen[bytes], stop: threading.Event, batch: int) -> int | None:
    """The program's exit status, or None if it must be stopped."""
    while child.returncode is None:
        # A fork of the batch can hold our input open after the batch itself has gone.
        if stop.is_set() or (sys.platform != "win32" and os.getppid() != batch):
            return None
        with suppress(subprocess.TimeoutExpired):
            child.wait(POLL_SECONDS)
    if {-child.returncode, child.returncode - 128} & _SENT_FROM_OUTSIDE:
        # A queueing system signals every process in turn. That is no failure of the run.
        time.sleep(_SIGNAL_SECONDS)
    return None if stop.is_set() else child.returncode


def _stop_all(child: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        if child.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(child.pid)], capture_output=True)
        return
    with suppress(OSError, subprocess.TimeoutExpired):
        os.killpg(child.pid, signal.SIGTERM)
        child.wait(GRACE_SECONDS)
    with suppress(OSError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    with suppress(OSError):  # Those that left the group, until waiting finds that none is left.
        while sys.platform == "linux":
            os.waitpid(-1, os.WNOHANG)
            for pid in _children():
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _children() -> list[int]:
    found = []
    for path in Path("/proc/self").resolve(strict=True).parent.glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((path / "stat").read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(path.name))
    return found


def _report(job: dict[str, Any], ending: dict[str, Any]) -> None:
    """The record is written here, so that a run which has ended counts even if the batch dies."""
    line = json.dumps(ending) + "\n"
    if "record" in job:
        scratch = Path(job["record"] + ".part")
        scratch.write_text(line, encoding="ascii")
        scratch.replace(job["record"])
    with suppress(OSError):
        os.write(1, line.encode())


if __name__ == "__main__":
    supervise(json.loads(sys.argv[1]))
