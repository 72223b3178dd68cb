"""Loadings F, (latents, outputs), as parameters. `F' F` is the covariance between the outputs."""

from abc import ABC, abstractmethod

import numpy as np

from emulith._arrays import Array
from emulith.kernels._parameters import Parameters


def root_of(form: str, sigma: Array, latents: int) -> Array:
    """Loadings whose mixing matrix F' has this form, for the leading part of a covariance."""
    values, vectors = np.linalg.eigh(sigma)
    values, vectors = np.maximum(values[::-1], 1e-12 * values[-1]), vectors[:, ::-1]
    root = (vectors * np.sqrt(values)).T[:latents]
    if form == "symmetric":
        return vectors @ root
    if form == "lower":
        return np.linalg.qr(root).R
    if form == "upper":
        return np.linalg.qr(root[:, ::-1]).R[::-1, ::-1]
    return root


def _patterns(form: str, latents: int, outputs: int) -> Array:
    """What each entry adds to the loadings, (entries, latents, outputs)."""
    allowed = np.ones((latents, outputs), dtype=bool)
    if form != "free":
        allowed = np.triu(allowed)[::-1, ::-1] if form == "upper" else np.triu(allowed)
    patterns = np.eye(allowed.size)[allowed.ravel()].reshape(-1, latents, outputs)
    return np.maximum(patterns, patterns.mT) if form == "symmetric" else patterns


class Loadings(ABC):
    """Entries of order one in the pattern of a form, then log variances that set the scale."""

    def __init__(self, form: str, start: Array, sd: Array, variances: Parameters) -> None:
        self._patterns = _patterns(form, *start.shape)
        first = np.tensordot(self._patterns, start / sd, 2) / self._patterns.sum(axis=(1, 2))
        entries = Parameters.of(
            "loading", first, lower=-30, upper=30, prior_mean=0, prior_sd=3, scatter=0.2
        )
        self.parameters = Parameters.join([entries, variances])
        self.parameters.start[len(first) :] = variances.clip(2 * np.log(sd))

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """F, and its derivative by each parameter along the first axis."""
        entries, log_variances = np.split(theta, [len(self._patterns)])
        return self._scaled(np.tensordot(entries, self._patterns, 1), np.exp(log_variances / 2))

    @abstractmethod
    def _scaled(self, shape: Array, sd: Array) -> tuple[Array, Array]: ...


class ByOutput(Loadings):
    """Each output's variance is a parameter, which a user's setting can fix or bound."""

    def __init__(self, form: str, start: Array, variances: Parameters) -> None:
        super().__init__(form, start, np.linalg.norm(start, axis=0), variances)

    def _scaled(self, shape: Array, sd: Array) -> tuple[Array, Array]:
        sizes = np.linalg.norm(shape, axis=0)
        unit = shape / sizes
        turning = self._patterns - unit * (self._patterns * unit).sum(axis=1, keepdims=True)
        by_variance = np.eye(len(sd))[:, None] * unit * sd / 2
        return unit * sd, np.concatenate([turning * sd / sizes, by_variance])


class Symmetric(Loadings):
    """With one scale for all, as scaling the outputs apart would spoil the symmetry."""

    def __init__(self, start: Array) -> None:
        variance = Parameters.of("log_variance", [0.0], lower=-14, upper=25, prior_sd=6)
        sd = np.sqrt([(start**2).sum() / len(start)])
        super().__init__("symmetric", start, sd, variance)

    def _scaled(self, shape: Array, sd: Array) -> tuple[Array, Array]:
        return shape * sd, np.concatenate([self._patterns, [shape / 2]]) * sd


def table_of(loadings: Array, slopes: Array) -> tuple[Array, Array]:
    """`F' F` and its derivatives."""
    half = loadings.T @ slopes
    return loadings.T @ loadings, half + half.mT
