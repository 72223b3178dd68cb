"""SciPy's LAPACK, called in place and without the interpreter lock, so threads run side by side.

A symmetric matrix is the upper triangle of a C-ordered array, which Fortran sees as the lower
one. Right-hand sides are rows.
"""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numba.extending import get_cython_function_address

from emulith._arrays import Array

_Argument = Array | bytes | int | float
_DOUBLE = np.dtype(np.float64)


@cache
def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


@cache
def _integer_type() -> type[ctypes.c_int32] | type[ctypes.c_int64]:
    """LAPACK's integers have 32 or 64 bits, by how SciPy was built. See how many it writes."""
    version = np.full((3, 2), -1, dtype=np.int32)
    _routine("lapack", "ilaver", 3)(*(part.ctypes.data for part in version))
    return ctypes.c_int32 if version[0, 1] == -1 else ctypes.c_int64


@lru_cache(1024, typed=True)
def _by_reference(value: bytes | int | float) -> object:
    """LAPACK never writes to these, so they can be kept. That matters for small matrices."""
    if isinstance(value, bytes):
        return value
    if isinstance(value, float):
        return ctypes.byref(ctypes.c_double(value))
    integer = _integer_type()(value)
    if integer.value != value:
        raise OverflowError(f"a dimension of {value:,} is too large for this LAPACK's integers")
    return ctypes.byref(integer)


def _address(array: Array) -> int:
    if array.dtype != _DOUBLE or not array.flags.c_contiguous:
        raise ValueError("LAPACK needs contiguous doubles")
    return array.ctypes.data


def _blas(name: str, *arguments: _Argument) -> None:
    _routine("blas", name, len(arguments))(
        *[_address(a) if isinstance(a, np.ndarray) else _by_reference(a) for a in arguments]
    )


def _lapack(name: str, matrix: Array) -> bool:
    size, info = _by_reference(len(matrix)), _integer_type()()
    _routine("lapack", name, 5)(b"L", size, _address(matrix), size, ctypes.byref(info))
    return info.value == 0


def cholesky(matrix: Array) -> bool:
    """Replace the matrix by its factor. False if it is not positive definite."""
    return _lapack("dpotrf", matrix)


def invert(factor: Array) -> None:
    """Replace a Cholesky factor by the inverse of the matrix that it came from."""
    _lapack("dpotri", factor)


def solve_triangle(factor: Array, rows: Array, *, transposed: bool = False) -> Array:
    """Replace each row b by `L^-1 b`, or by `L'^-1 b`."""
    (count, n), operation = rows.shape, b"T" if transposed else b"N"
    if factor.shape != (n, n):
        raise ValueError(f"a factor of shape {factor.shape} cannot solve rows of length {n}")
    if count == 1:
        _blas("dtrsv", b"L", operation, b"N", n, factor, n, rows, 1)
    elif count:
        _blas("dtrsm", b"L", b"L", operation, b"N", n, count, 1.0, factor, n, rows, n)
    return rows


def subtract_outer(matrix: Array, scale: float, rows: Array) -> None:
    """`matrix = scale * matrix - rows' rows`."""
    count, n = rows.shape
    _blas("dsyrk", b"L", b"N", n, count, -1.0, rows, n, float(scale), matrix, n)
