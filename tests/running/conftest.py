"""Each test works in an empty folder, with small scripts as its simulators."""

import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def script():
    """The command for some Python, which first adds its arguments as a line to calls.txt."""

    def script(code, *arguments):
        calls = str(Path("calls.txt").absolute())
        log = f"print(*sys.argv[1:], file=open({calls!r}, 'a'), flush=True)"
        Path("sim.py").write_text(f"import os, sys, time\n{log}\n{code}\n")
        return [sys.executable, "-I", "-S", "sim.py", *arguments]

    return script


@pytest.fixture
def calls():
    return lambda: sorted(Path("calls.txt").read_text().splitlines())
