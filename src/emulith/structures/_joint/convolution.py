"""Outputs that smooth correlated white noises, each with lengths of its own."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._errors import InputError
from emulith._tables.schema import Inputs
from emulith.kernels._base import Kernel, Product
from emulith.kernels._continuous import Gaussian, Matern12, Matern32, Matern52
from emulith.structures._independent import independent_model
from emulith.structures._joint.cokriging import (
    Margins,
    Start,
    refuse_approximation,
    require_stackable,
    stack_of,
    stacked_model,
)
from emulith.structures._joint.families import Convolved
from emulith.structures._joint.loadings import ByOutput, root_of
from emulith.structures._model import Model, Structure
from emulith.structures._problem import Problem

_CONVOLVABLE = (Gaussian, Matern12, Matern32, Matern52)
"""The closed form is for the Gaussian, and holds for the Materns as scale mixtures of it."""


@dataclass(frozen=True)
class Convolution(Structure):
    """Correlated outputs, each with its own lengths and noise. For up to 20 outputs and 4,000
    cells (runs times outputs).

    The kernel on the numeric inputs is Gaussian, unless a Matern is given. The outputs share any
    categorical kernels that multiply it.
    """

    name = "convolution"

    def _fit(self, problem: Problem) -> Model:
        refuse_approximation(problem, self.name)
        require_stackable(problem, "The convolution structure", "Use 'lmc' or 'separable'.")
        inputs, stack = problem.inputs, stack_of(problem)
        kernel = problem.kernel if problem.kernel_given else _usual_kernel(problem.kernel, inputs)
        problem, lengths = replace(problem, kernel=kernel), _lengths_among(kernel, inputs)
        apart = independent_model(problem)
        if len(problem.values) == 1:
            return replace(apart, name=self.name)
        shared = Margins.shared(problem)

        def start(margins: Margins) -> Start:
            root = root_of("symmetric", margins.sigma, len(margins.sigma))
            loadings = ByOutput("symmetric", root, stack.parameter("log_variance"))
            thetas = np.where(lengths, margins.thetas, shared.thetas)
            family = Convolved(inputs, problem.labels, kernel, lengths, thetas, loadings)
            return family, margins.noise

        starts = [start(shared), start(Margins.of(problem, apart))]
        return stacked_model(self.name, problem, stack, starts)


def _on_levels(kernel: Kernel, inputs: Inputs) -> bool:
    return not kernel._positions(inputs) & inputs.continuous.keys()


def _usual_kernel(chosen: Kernel, inputs: Inputs) -> Kernel:
    """A Gaussian times the categorical kernels that were chosen for the table."""
    leaves = (leaf for leaf in chosen._leaves() if _on_levels(leaf, inputs))
    by_column = {frozenset(leaf._positions(inputs)): leaf for leaf in leaves}
    factors = [*[Gaussian()] * bool(inputs.continuous), *by_column.values()]
    return Product(*factors) if len(factors) > 1 else factors[0]


def _lengths_among(kernel: Kernel, inputs: Inputs) -> np.ndarray:
    """Which of the kernel's parameters are log lengths."""
    flags: list[bool] = []
    for factor in kernel.terms if isinstance(kernel, Product) else (kernel,):
        numeric = not _on_levels(factor, inputs)
        if numeric and (type(factor) not in _CONVOLVABLE or getattr(factor, "warp", False)):
            raise InputError(
                f"The convolution structure has no closed form for {factor!r}. Give k.Gaussian or "
                "a Matern kernel with no warp, times any categorical kernels, or use 'lmc'."
            )
        flags += [numeric] * len(factor._bind(inputs).parameters)
    return np.array(flags, dtype=bool)
