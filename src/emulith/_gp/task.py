"""One kernel and the columns of values that share it: the unit of estimation."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from emulith._arrays import Array
from emulith._gp.trend import Trend
from emulith._solvers.dense import rounding_floor
from emulith._tables.schema import Inputs
from emulith.kernels._base import Kernel
from emulith.kernels._covariance import Covariance
from emulith.kernels._parameters import Parameters, Setting

METHODS = ("posterior", "reml", "ml")
NOISE, VARIANCE = -2, -1
"""Where the two log variances stand in a task's parameters, after the kernel's."""

_NO_NOISE = -600.0


@dataclass(frozen=True, eq=False)
class Task:
    """Values are `trend + process + noise`, with covariance `variance * (C + diag(nugget))`.

    Usually the variance is profiled out, so any number of columns share one factorisation and
    the noise parameter is the nugget itself. Known noise or a setting rules that out: then there
    is one column, and both variances are parameters on the values' own scale.
    """

    kernel: Kernel
    inputs: Inputs
    full_trend: Trend
    points: Array
    """(inputs, runs), in an order that makes any leading part a fair sample."""
    values: Array
    """(columns, runs), with no gaps."""
    method: str = "posterior"
    noise: Setting = None
    """The variance of the noise that is not `known`. 0 for none."""
    known: Array | None = None
    """Known noise variances, (runs,)."""
    variance: Setting = None
    joint: bool = False
    """Whether the columns have a full covariance matrix, not just a variance each."""
    neighbours: int = 0
    """For the Vecchia approximation. 0 is the exact solver."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def runs(self) -> int:
        return self.points.shape[1]

    @property
    def profiled(self) -> bool:
        return self.variance is None and self.known is None and self.noise in (None, 0)

    @property
    def restricted(self) -> bool:
        return self.method != "ml"

    @property
    def dof(self) -> int:
        """The divisor of the residual sum of squares."""
        return self.runs - len(self.trend) * self.restricted

    @cached_property
    def covariance(self) -> Covariance:
        return self.kernel._bind(self.inputs)

    @cached_property
    def trend(self) -> Trend:
        return self.full_trend.supported(self.points)

    @cached_property
    def basis(self) -> Array:
        return self.trend.basis(self.points)

    @cached_property
    def floor(self) -> float:
        """Kept on the diagonal during the search, so that the likelihood has no jumps."""
        return rounding_floor(self.neighbours or self.runs)

    @cached_property
    def parameters(self) -> Parameters:
        noise = Parameters.of([-6.0], lower=-32, upper=7, prior_mean=-9, prior_sd=5, scatter=2.5)
        variance = Parameters.of([0.0], lower=-14, upper=25, prior_sd=6)
        return Parameters.join(
            [
                self.covariance.parameters,
                noise.held(np.array([_NO_NOISE]))
                if self.noise == 0
                else noise.restricted(self.noise, np.log),
                variance.restricted(1.0 if self.profiled else self.variance, np.log),
            ]
        )

    def nugget(self, theta: Array) -> Array:
        """The noise variance of each run over the process variance."""
        noise = 0.0 if self.noise == 0 else np.exp(theta[NOISE])
        known = np.zeros(self.runs) if self.known is None else self.known
        return (noise + known) * np.exp(-theta[VARIANCE])

    def final_nugget(self, theta: Array) -> Array:
        """Estimated noise keeps the floor that it was found with. Other noise is as given."""
        return self.nugget(theta) + (self.floor if self.noise != 0 else 0.0)

    def head(self, runs: int) -> "Task":
        """The task on its first runs only."""
        known = None if self.known is None else self.known[:runs]
        return replace(
            self, points=self.points[:, :runs], values=self.values[:, :runs], known=known
        )
