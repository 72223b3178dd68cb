"""A progress bar on standard error, for long work in a terminal."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_QUIET_SECONDS = 0.7
_one_bar = threading.Lock()


def track(items: Iterable[T], label: str, total: int | None, *, slow: bool = False) -> Iterator[T]:
    """Pass the items through. Only the outermost loop shows a bar, once it proves slow.

    If it is known to be `slow`, the bar does not wait for the first item.
    """
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    if total in (0, 1) or not in_terminal or not _one_bar.acquire(blocking=False):
        yield from items
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, started = bar.add_task(label, total=total), time.monotonic()
    try:
        if slow:
            bar.start()
        for item in items:
            yield item
            bar.advance(task)
            if time.monotonic() - started > _QUIET_SECONDS:
                bar.start()
    finally:
        if bar.live.is_started:
            bar.stop()
        _one_bar.release()
