"""The best unmixing matrix `B = A^-1` of a coregionalisation whose kernels are given.

With `G_j = Y' P_j Y`, it minimises `sum_j b_j' G_j b_j / 2 - dof log|det B|` over the rows b_j.
Each G_j comes as a root, `G_j = R_j' R_j`, since squaring would lose half of the digits.
"""

import numpy as np
from scipy.linalg import cho_solve

from emulith._arrays import Array

FORMS = ("free", "symmetric", "lower", "upper")
_MOST_STEPS = 50
_TOLERANCE = 1e-9


def misfit(roots: Array, unmixing: Array, dof: int) -> float:
    latent = np.einsum("jik,jk->ji", roots, unmixing)
    return float(np.vdot(latent, latent) / 2 - dof * np.linalg.slogdet(unmixing)[1])


def best_unmixing(form: str, roots: Array, start: Array, dof: int) -> Array:
    """For roots (latents, k, k). Only the free form has local optima, and so heeds `start`."""
    if form == "lower":
        return _lower(roots, dof)
    if form == "upper":
        return _lower(roots[::-1, :, ::-1], dof)[::-1, ::-1]
    symmetric = form == "symmetric"
    unmixing = _rescaled(roots, start, dof, together=symmetric)
    for _ in range(_MOST_STEPS):
        step, promised = _newton_step(roots, unmixing, dof, symmetric)
        better = _along(roots, unmixing, step, dof, symmetric)
        if better is not None:
            unmixing = _rescaled(roots, better, dof, together=symmetric)
        if better is None or promised < _TOLERANCE:
            break
    return unmixing


def _lower(roots: Array, dof: int) -> Array:
    """Latent j is what a regression on the earlier outputs leaves of output j."""
    inverses = np.linalg.inv(np.linalg.qr(roots, mode="r"))
    rows = np.tril(np.einsum("jij->ji", inverses))
    return np.sqrt(dof) * rows * np.sign(rows.diagonal())[:, None]


def _rescaled(roots: Array, unmixing: Array, dof: int, *, together: bool) -> Array:
    squares = (np.einsum("jik,jk->ji", roots, unmixing) ** 2).sum(axis=1, keepdims=True)
    return unmixing * np.sqrt(dof / (squares.mean() if together else squares))


def _newton_step(roots: Array, unmixing: Array, dof: int, symmetric: bool) -> tuple[Array, float]:
    """Found as a relative change `T B`, in which nearly collinear outputs are no harder."""
    k = len(unmixing)
    own, turned = np.arange(k), roots @ unmixing.T
    moments = turned.mT @ turned
    gradient = (moments[own, own] - dof * np.eye(k)).ravel()
    by_entry = np.zeros((k, k, k, k))
    by_entry[own, :, own, :] = moments
    by_entry[own[:, None], own, own, own[:, None]] += dof
    curvature = by_entry.reshape(k * k, k * k)
    if symmetric:
        allowed = _symmetric_changes(unmixing)
        change = allowed @ _descent(allowed.T @ curvature @ allowed, gradient @ allowed)
    else:
        change = _descent(curvature, gradient)
    step = change.reshape(k, k) @ unmixing
    return (step + step.T) / 2 if symmetric else step, -float(gradient @ change) / 2


def _symmetric_changes(unmixing: Array) -> Array:
    """Orthonormal columns that span the T for which `T B` is symmetric."""
    k, mixing = len(unmixing), np.linalg.inv(unmixing)
    first, second = np.triu_indices(k)
    changes, each = np.zeros((len(first), k, k)), np.arange(len(first))
    changes[each, first], changes[each, second] = mixing[second], mixing[first]
    return np.linalg.qr(changes.reshape(len(first), -1).T)[0]


def _descent(curvature: Array, gradient: Array) -> Array:
    """Newton's step, turned downhill where the curvature is negative."""
    scale = curvature.diagonal() ** -0.5
    balanced = curvature * np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    try:
        factor = np.linalg.cholesky(balanced)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(balanced)
        along = (scale * gradient) @ vectors / np.maximum(np.abs(values), 1e-10)
        return -scale * (vectors @ along)
    return -scale * cho_solve((factor, True), scale * gradient, check_finite=False)


def _along(roots: Array, unmixing: Array, step: Array, dof: int, symmetric: bool) -> Array | None:
    """The first improvement as the step is shortened, if there is one."""
    here = misfit(roots, unmixing, dof)
    for shortening in range(12):
        trial = unmixing + step / 3**shortening
        allowed = not symmetric or np.linalg.eigvalsh(trial)[0] > 0
        if allowed and misfit(roots, trial, dof) < here:
            return trial
    return None
