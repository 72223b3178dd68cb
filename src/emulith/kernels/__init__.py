"""Covariance between inputs. Combine kernels with `*`, `+` and `ANOVA`."""

from emulith.kernels._base import ANOVA, Kernel, Product, Sum
from emulith.kernels._continuous import (
    Gaussian,
    Matern12,
    Matern32,
    Matern52,
    PowerExponential,
    Stationary,
)
from emulith.kernels._nominal import CompoundSymmetry
from emulith.kernels._parameters import Bounds

__all__ = [
    "ANOVA",
    "Bounds",
    "CompoundSymmetry",
    "Gaussian",
    "Kernel",
    "Matern12",
    "Matern32",
    "Matern52",
    "PowerExponential",
    "Product",
    "Stationary",
    "Sum",
]
