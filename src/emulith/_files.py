"""Writing a file so that an interruption leaves the earlier one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from emulith._errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"A file name is needed, not {path!r}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111  (it leaves `~draft.emu` alone)


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Open a scratch file that replaces `path` only once it is wholly on disk."""
    target = as_path(path)
    try:
        if target.exists() and not target.is_file():  # A pipe or device: no renaming.
            with target.open("wb") as file:
                yield file
        else:
            with _replacing(target.resolve()) as file:
                yield file
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
