"""The linear model of coregionalisation: outputs as mixtures of independent latent processes."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array
from emulith._discovery import discover, needs_discovery
from emulith._errors import InputError, require_choice
from emulith.kernels._base import Kernel
from emulith.structures._components import representative_task
from emulith.structures._independent import independent_model
from emulith.structures._joint.cokriging import (
    Margins,
    Start,
    check_flag,
    fullest_task,
    needs_stacking,
    refuse_approximation,
    stack_of,
    stacked_model,
    with_gaps_filled,
)
from emulith.structures._joint.directions import most_joint
from emulith.structures._joint.families import Coregional, Process
from emulith.structures._joint.lmc_complete import complete_lmc, latent_label, require_room
from emulith.structures._joint.loadings import ByOutput, Symmetric, root_of
from emulith.structures._joint.unmixing import FORMS
from emulith.structures._model import Model, Structure
from emulith.structures._problem import Problem


@dataclass(frozen=True, kw_only=True)
class LMC(Structure):
    """`y(x) = mean + A z(x)`, with up to 20 independent latents z, each with its own kernel.

    Args:
        mixing: the form of A for the standardised outputs: "free", "symmetric" (and positive
            definite), or "lower" or "upper" triangular, which depend on the outputs' order.
        latents: how many. None is one for each output. What fewer leave out is white noise.
        kernels: one for each latent. None gives each the kernel of the fit.
        noise_per_output: give each output independent noise of its own size. Otherwise a
            complete table has noise for each latent, which is far cheaper.
    """

    mixing: str = "free"
    latents: int | None = None
    kernels: Sequence[Kernel] | None = None
    noise_per_output: bool = False

    name = "lmc"

    def __post_init__(self) -> None:
        require_choice("mixing", self.mixing, FORMS)
        check_flag("noise_per_output", self.noise_per_output)
        count, kernels = self.latents, self.kernels
        whole = isinstance(count, numbers.Integral) and not isinstance(count, bool)
        if count is not None and not (whole and count >= 1):
            raise InputError(f"latents must be a whole number, 1 or more, not {count!r}.")
        if kernels is None:
            return
        listed = isinstance(kernels, list | tuple) and len(kernels) > 0
        if not listed or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise InputError(f"kernels must be a list of one kernel per latent, not {kernels!r}.")
        if count not in (None, len(kernels)):
            raise InputError(f"{count} latents need {count} kernels, not {len(kernels)}.")
        object.__setattr__(self, "kernels", tuple(kernels))

    def _fit(self, problem: Problem) -> Model:
        refuse_approximation(problem, self.name)
        kernels, outputs = self._chosen_kernels(problem), len(problem.values)
        if needs_stacking(problem, self.name, self.noise_per_output):
            kernels = (kernels or [problem.kernel] * outputs)[:outputs]
            return _stacked_lmc(problem, self.mixing, kernels)
        if outputs == 1:
            alone = replace(problem, kernel=kernels[0] if kernels else problem.kernel)
            return replace(independent_model(alone), name=self.name)
        if not problem.complete:  # Filling gaps is slow, so any refusal comes first.
            require_room(problem, min(len(kernels) or outputs, most_joint(fullest_task(problem))))
        return with_gaps_filled(problem, lambda full: complete_lmc(full, self.mixing, kernels))

    def _chosen_kernels(self, problem: Problem) -> list[Kernel]:
        """One for each latent, or none if their number is left open."""
        if self.kernels is None:
            kernels = [problem.kernel] * min(self.latents or 0, len(problem.outputs))
        else:
            kernels = [_settled(problem, kernel) for kernel in self.kernels]
        if (count := self.latents or len(kernels)) > len(problem.outputs):
            raise InputError(
                f"There cannot be more latents ({count}) than outputs ({len(problem.outputs)}). "
                "To mix more kernels, give a latent their sum."
            )
        return kernels


def _settled(problem: Problem, kernel: Kernel) -> Kernel:
    if not needs_discovery(kernel, problem.inputs, given=True):
        return kernel
    task = representative_task(replace(problem, kernel=kernel))
    return discover(task, problem.search, given=True).kernel


def _stacked_lmc(problem: Problem, form: str, kernels: list[Kernel]) -> Model:
    _check_stackable(problem, form, len(kernels))
    stack, count = stack_of(problem), len(kernels)
    distinct = [kernel for i, kernel in enumerate(kernels) if kernel not in kernels[:i]]
    posed, owners = [replace(problem, kernel=k) for k in distinct], [*map(distinct.index, kernels)]

    def start(fits: list[Margins], root: Array, noise: Array) -> Start:
        processes = [
            Process(latent_label(j), kernels[j], fits[owner].thetas[j], slice(j, j + 1))
            for j, owner in enumerate(owners)
        ]
        if form == "symmetric":
            return Coregional(problem.inputs, processes, Symmetric(root)), noise
        loadings = ByOutput(form, root, stack.parameter("log_variance"))
        return Coregional(problem.inputs, processes, loadings), noise

    shared = [Margins.shared(each) for each in posed]
    _, sigma, noise = shared[0]
    root = root_of(form, sigma, count)
    left_out = np.maximum(1 - (root**2).sum(axis=0) / sigma.diagonal(), 0)
    starts = [start(shared, root + (left_out > 0.999) * 1e-2, noise + left_out)]
    if count == len(problem.values):
        apart = [Margins.of(each, independent_model(each)) for each in posed]
        own = np.array([(apart[i].sigma[j, j], apart[i].noise[j]) for j, i in enumerate(owners)])
        starts.append(start(apart, np.diag(np.sqrt(own[:, 0])), own[:, 1]))
    return stacked_model(f"lmc, {form} mixing", problem, stack, starts)


def _check_stackable(problem: Problem, form: str, latents: int) -> None:
    fewer = latents < len(problem.values)
    if fewer and problem.noise.absent:
        raise InputError(
            "With gaps or a given variance, fewer latents than outputs cannot interpolate them "
            "all. Use noise='auto', or leave out latents."
        )
    if form == "symmetric" and (fewer or problem.variance is not None):
        raise InputError(
            "Symmetric mixing cannot take a given variance, nor fewer latents than outputs "
            "together with gaps or noise per output. Use mixing='free'."
        )
