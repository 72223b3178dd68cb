"""Increasing maps from an output to the scale on which it is Gaussian."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from emulith._arrays import Array


@dataclass(frozen=True)
class Power:
    """Box-Cox, as `y^power` or `log y`: its usual shift and scale vanish in standardising."""

    power: float

    def __str__(self) -> str:
        return f"Box-Cox with power {self.power:g}" if self.power else "log"

    @property
    def domain(self) -> str:
        return "zero or above" if self.power else "above zero"

    def outside(self, y: Array) -> Array:
        return y < 0 if self.power else y <= 0

    def forward(self, y: Array) -> Array:
        return y**self.power if self.power else np.log(y)

    def slope(self, y: Array) -> Array:
        return (self.power or 1.0) * y ** (self.power - 1)

    def inverse(self, z: Array) -> Array:
        """The Gaussian's tail below zero becomes a mass at zero."""
        return np.maximum(z, 0) ** (1 / self.power) if self.power else np.exp(np.minimum(z, 700))


@dataclass(frozen=True)
class Logit:
    low: float
    high: float

    def __str__(self) -> str:
        return f"logit between {self.low:g} and {self.high:g}"

    @property
    def domain(self) -> str:
        return f"strictly between {self.low:g} and {self.high:g}"

    def outside(self, y: Array) -> Array:
        return (y <= self.low) | (y >= self.high)

    def forward(self, y: Array) -> Array:
        return logit((y - self.low) / (self.high - self.low))

    def slope(self, y: Array) -> Array:
        return (self.high - self.low) / ((y - self.low) * (self.high - y))

    def inverse(self, z: Array) -> Array:
        return self.low + (self.high - self.low) * expit(z)


Transform = Power | Logit
