"""Keeps what a page's examples showed, until they or the code that they use change."""

import hashlib
import json
from functools import cache
from pathlib import Path

from manual import ROOT, running
from manual.running import Block, Shown


@cache
def sources_digest() -> str:
    files = [*(ROOT / "src").rglob("*"), *(ROOT / "examples").rglob("*"), Path(running.__file__)]
    kept = sorted(file for file in files if file.is_file() and "__pycache__" not in file.parts)
    return hashlib.sha256(b"".join(file.read_bytes() for file in kept)).hexdigest()


def outputs_of(blocks: list[Block], page: str, store: Path) -> list[list[Shown]]:
    # Lines are left out, so that a change to the prose runs nothing again.
    key = [sources_digest(), *([block.language, block.code, block.file] for block in blocks)]
    saved = json.loads(store.read_text("utf-8")) if store.exists() else {}
    if saved.get("key") != key:
        saved = {"key": key, "outputs": running.run_page(blocks, page)}
        store.parent.mkdir(parents=True, exist_ok=True)
        store.write_text(json.dumps(saved), "utf-8")
    return [[Shown(*item) for item in block] for block in saved["outputs"]]
