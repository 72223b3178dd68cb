"""Kernels for numeric inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from emulith._arrays import Array, chunks
from emulith._errors import InputError, listing, require_choice
from emulith._solvers import profiles
from emulith._tables.schema import Inputs
from emulith.kernels._base import Kernel
from emulith.kernels._covariance import Constant, Covariance
from emulith.kernels._features import Features
from emulith.kernels._parameters import Bounds, Parameters, Setting, check_setting
from emulith.kernels._stationary import StationaryCovariance

PerInput = Setting | Sequence[Setting] | Mapping[str, Setting]
"""One setting for all of a kernel's inputs, one for each in order, or some of them by name."""


@dataclass(frozen=True, init=False, repr=False)
class Stationary(Kernel):
    """A kernel of the distance between runs, with a length for each input.

    Args:
        columns: the numeric inputs. With none named, all of them.
        form: "radial" takes one distance over all the inputs. "product" multiplies
            one-dimensional kernels.
        lengths: numbers fix lengths and `Bounds` limit them, in the inputs' own units. Give one
            for all inputs, a list in the order of the columns, or a mapping by name.
        warp: let the length grow or shrink steadily along each input's range.

    To add a kernel, subclass this and write `profile`.
    """

    columns: tuple[str, ...]
    form: str
    lengths: PerInput
    warp: bool

    _defaults: ClassVar[dict[str, object]] = {"form": "radial", "warp": False}

    def __init__(
        self, *columns: str, form: str = "radial", lengths: PerInput = None, warp: bool = False
    ) -> None:
        name = type(self).__name__
        if not all(isinstance(column, str) for column in columns):
            raise InputError(f"{name} takes column names, as in {name}('x0', 'x1').")
        require_choice(f"The form of {name}", form, ("radial", "product"))
        if not isinstance(warp, bool):
            raise InputError(f"The warp of {name} must be true or false, not {warp!r}.")
        lengths = _checked(f"A length of {name}", lengths)
        self._set(columns=columns, form=form, lengths=lengths, warp=warp)

    def profile(self, squared_distance: Array) -> tuple[Array, Array]:
        """The correlation, which is 1 at 0, and its derivative by the squared scaled distance."""
        raise InputError(f"{type(self).__name__} needs a `profile` method to serve as a kernel.")

    def _loop(self, values: Array, slopes: Array, upper: bool) -> None:
        """`profile` in the shape of the compiled loops, which the built-in kernels put here."""
        for rows in chunks(len(values), values.shape[1]):
            squares = np.triu(values[rows], rows.start) if upper else values[rows]
            values[rows], slope = self.profile(np.maximum(squares, 1e-200))
            if len(slopes) == len(values):
                slopes[rows] = slope

    def _ordered(self, inputs: Inputs) -> list[int]:
        positions = [inputs.position(name) for name in self.columns] or list(inputs.continuous)
        if wrong := [inputs.names[i] for i in positions if i in inputs.categorical]:
            raise InputError(
                f"{type(self).__name__} needs numeric inputs, but {listing(wrong)} has levels. "
                "Use a categorical kernel for it, such as k.CompoundSymmetry or k.Ordinal."
            )
        if len(set(positions)) < len(positions):
            raise InputError(f"{self!r} names a column twice.")
        return positions

    def _positions(self, inputs: Inputs) -> set[int]:
        return set(self._ordered(inputs))

    def _by_position(self, what: str, given: PerInput, inputs: Inputs) -> dict[int, Setting]:
        positions = self._ordered(inputs)
        if isinstance(given, Mapping):
            named = {inputs.position(name): setting for name, setting in given.items()}
            if strays := [inputs.names[i] for i in named if i not in positions]:
                raise InputError(f"{self!r} has {what} for {listing(strays)}, which it lacks.")
            return dict.fromkeys(positions) | named
        if not isinstance(given, Sequence):
            return dict.fromkeys(positions, given)
        if len(given) != len(positions):
            raise InputError(f"{self!r} has {len(positions)} inputs but {len(given)} {what}.")
        return dict(zip(positions, given, strict=True))

    def _exponents(self, inputs: Inputs, positions: Sequence[int]) -> list[Parameters]:
        return []

    def _bind(self, inputs: Inputs) -> Covariance:
        lengths = self._by_position("lengths", self.lengths, inputs)
        used = [i for i in inputs.neutral_order if i in lengths and not inputs.columns[i].constant]
        if not used:
            return Constant()
        features = Features(inputs, used, [lengths[i] for i in used], self.warp)
        exponents = self._exponents(inputs, used)
        return StationaryCovariance(features, self._loop, self.form == "radial", exponents)


def _checked(what: str, given: Any, high: float = np.inf) -> PerInput:
    """A private, checked copy of a per-input option."""
    if isinstance(given, Mapping):
        given, settings = dict(given), list(given.values())
    elif isinstance(given, list | tuple | np.ndarray):
        given = settings = tuple(np.asarray(given, dtype=object).ravel().tolist())  # type: ignore[assignment]
    else:
        settings = [given]
    for setting in settings:
        check_setting(what, setting, high=high, closed=high < np.inf)
    return given


class Matern12(Stationary):
    """`exp(-r)`: continuous but rough."""

    _loop = staticmethod(profiles.matern12)


class Matern32(Stationary):
    """`(1 + s) exp(-s)` with `s = sqrt(3) r`: once differentiable."""

    _loop = staticmethod(profiles.matern32)


class Matern52(Stationary):
    """`(1 + s + s^2 / 3) exp(-s)` with `s = sqrt(5) r`: twice differentiable, and the default."""

    _loop = staticmethod(profiles.matern52)


class Gaussian(Stationary):
    """`exp(-r^2 / 2)`: infinitely smooth."""

    _loop = staticmethod(profiles.gaussian)


@dataclass(frozen=True, init=False, repr=False)
class PowerExponential(Stationary):
    """`exp(-r^exponent)`, by default in product form with an estimated exponent for each input.

    `exponent` fixes or bounds it within (0, 2], in the same ways as `lengths`.
    """

    exponent: PerInput

    _defaults: ClassVar[dict[str, object]] = {"form": "product", "warp": False}
    _loop = staticmethod(profiles.power_exponential)

    def __init__(
        self,
        *columns: str,
        exponent: PerInput = None,
        form: str = "product",
        lengths: PerInput = None,
        warp: bool = False,
    ) -> None:
        super().__init__(*columns, form=form, lengths=lengths, warp=warp)
        if form == "radial" and isinstance(exponent, Mapping | list | tuple | np.ndarray):
            raise InputError("The radial form of PowerExponential has a single exponent.")
        self._set(exponent=_checked("An exponent", exponent, high=2.0))

    def _exponents(self, inputs: Inputs, positions: Sequence[int]) -> list[Parameters]:
        settings = self._by_position("exponents", self.exponent, inputs)
        exponent = Parameters.of([1.8], lower=0.1, upper=2, prior_sd=1, scatter=0.2)
        factors = positions[:1] if self.form == "radial" else positions
        return [exponent.restricted(_valid_part(settings[i]), float) for i in factors]


def _valid_part(exponent: Setting) -> Setting:
    if isinstance(exponent, Bounds):
        return Bounds(max(exponent.low, min(0.1, exponent.high)), min(exponent.high, 2.0))
    return exponent
