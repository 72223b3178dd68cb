"""How loops are compiled, and an `exp` and a `log` that LLVM can vectorise inside them."""

import hashlib
import math
from collections.abc import Callable
from functools import cache, partial
from importlib import resources
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic


@cache
def _sources_digest() -> str:
    """A hash of this package's sources, where all compiled functions and their constants live."""
    files = sorted(resources.files("emulith._solvers").iterdir(), key=lambda file: file.name)
    sources = (file.read_bytes() for file in files if file.name.endswith((".py", ".pyc")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        # Cached code includes the functions that it calls, but Numba checks only its own file for
        # changes. It names the cache after the function, so the hash goes into that name.
        name = function.__qualname__
        function.__qualname__ = f"{name}_{_sources_digest()}"
        jit = partial(numba.njit, function, nogil=True, error_model="numpy", **options)
        try:
            dispatcher = jit(cache=True)
        except RuntimeError:  # Nowhere to write a cache: compile on every run.
            dispatcher = jit()
        function.__qualname__ = name
        return dispatcher

    return decorate


compiled = _compiler(fastmath={"contract"})
"""For elementwise loops, which keep their order of operations."""

compiled_sum = _compiler(fastmath={"contract", "reassoc", "nsz"})
"""For loops that accumulate, which vectorise only if they may reorder the sum."""

inlined = _compiler(fastmath={"contract"}, forceinline=True)


def _bit_cast(source: Any, target: Any) -> Any:
    def typed(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


@intrinsic
def wide_vectors(typing_context: Any) -> Any:
    """Let the calling loop use 512-bit vectors where the processor has them, as BLAS does."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` takes only the attributes that have no value.
        if isinstance(attributes := builder.function.attributes, set):
            set.add(attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


_from_bits = _bit_cast(numba.int64, numba.float64)
_to_bits = _bit_cast(numba.float64, numba.int64)
_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(1, 13))
_ATANH_SERIES = tuple(2 / power for power in range(1, 24, 2))
_ROUNDER = 1.5 * 2.0**52 + 1023
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def _twelve_terms(c: tuple[float, ...], x: float) -> float:
    """A polynomial by Estrin's scheme. In Horner's, each step would wait for the last."""
    square = x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * square
    return low + (square * square) * (middle + (square * square) * high)


@inlined
def exp(x: float) -> float:
    """`exp(x)` to two units in the last place. Held above 1e-100, as denormals are slow."""
    x = min(max(x, -230.0), 700.0)
    # The sum rounds to an integer, left in the low bits, where a shift makes it an exponent.
    # Reassociation would undo this, so `exp` is never compiled as a sum.
    rounded = x * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
    return (1 + rest * _twelve_terms(_EXP_SERIES, rest)) * _from_bits(_to_bits(rounded) << 52)


@inlined
def log(x: float) -> float:
    """`log(x)` for a positive normal number."""
    bits = _to_bits(x)
    twos = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (twos << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _twelve_terms(_ATANH_SERIES, ratio * ratio)
    return series * ratio + float(np.int32(twos)) * math.log(2)
