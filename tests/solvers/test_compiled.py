"""The cache of compiled code, and the calls to LAPACK."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from emulith._solvers import compiled, lapack

SOLVERS = Path(compiled.__file__).parent
IMPORT = "from emulith._solvers.compiled import compiled\n"
CALL = "from emulith._solvers.outer import outer; print(outer(), len(outer.stats.cache_hits))"


def test_a_change_to_a_called_function_is_compiled(tmp_path):
    package = tmp_path / "emulith" / "_solvers"
    package.mkdir(parents=True)
    for folder in (package, package.parent):
        (folder / "__init__.py").touch()
    shutil.copy(compiled.__file__, package)
    (package / "outer.py").write_text(
        f"{IMPORT}from emulith._solvers.inner import inner\n@compiled\ndef outer(): return inner()"
    )

    def value_and_cache_hits(value):
        padding = "\n" * value  # Python tells a changed file by its size and its time in seconds.
        (package / "inner.py").write_text(
            f"{IMPORT}@compiled\ndef inner(): return {value}{padding}"
        )
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", CALL], env=environment).split()

    assert value_and_cache_hits(1) == [b"1", b"0"]
    assert value_and_cache_hits(2) == [b"2", b"0"]
    assert value_and_cache_hits(2) == [b"2", b"1"]


def test_all_compiled_code_is_among_the_sources_that_key_the_cache():
    for path in SOLVERS.parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert path.parent == SOLVERS or not ("_solvers.compiled" in text or "numba" in text), path


@pytest.fixture
def forget_integers():
    def forget():
        lapack._integer_type.cache_clear()
        lapack._by_reference.cache_clear()

    forget()
    yield
    forget()


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_integers_are_as_wide_as_those_of_lapack(integer, monkeypatch, forget_integers):
    def ilaver(*parts):
        for address in parts:
            integer.from_address(address).value = 3

    def dpotrf(triangle, size, matrix, stride, info):
        assert [type(pointer._obj) for pointer in (size, stride, info)] == [integer] * 3

    routines = {"ilaver": ilaver, "dpotrf": dpotrf}
    monkeypatch.setattr(lapack, "_routine", lambda library, name, count: routines[name])
    assert lapack.cholesky(np.eye(2))
    with pytest.raises(OverflowError, match="too large"):
        lapack._by_reference(2 ** (8 * ctypes.sizeof(integer) - 1))
