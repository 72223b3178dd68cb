"""What leave-one-out errors say about averaging models: weights, widths and correlations."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import nnls

from emulith._arrays import Array, chunks

_EVENNESS = 0.3
"""A ridge penalty, relative to the best member's squared error. It draws weights toward equal."""

_OWN_SHARE = 0.5
"""How far an output's weights go by its own errors, rather than those of all the outputs."""

_MOST_OWN_WEIGHTS = 5000
_DOFS = np.array([4.0, 5, 6, 8, 12, 20, 40, 100])


def error_products(errors: list[Array]) -> Array:
    """From each member's errors (runs, outputs), their inner products (outputs, members, members),
    relative to the best member's."""
    products = np.empty((errors[0].shape[1], len(errors), len(errors)))
    for piece in chunks(len(products), len(errors) * len(errors[0])):
        stacked = np.stack([member[:, piece].T for member in errors], axis=1)
        products[piece] = stacked @ stacked.mT + 1e-24 * np.eye(len(errors))
    return products / np.einsum("okk->ok", products).min(axis=1)[:, None, None]


def stacking_weights(products: Array) -> Array:
    """The weights (members, outputs), none negative, under which the average errs least."""
    # Without the cap, one output that a member gets badly wrong would bar it from all.
    sizes = np.sqrt(np.einsum("okk->ok", products))
    capped = np.minimum(sizes, 3.0) / sizes
    common = np.einsum("okl,ok,ol->kl", products, capped, capped) / len(products)
    if len(products) > _MOST_OWN_WEIGHTS:
        return np.repeat(_best_weights(common)[:, None], len(products), axis=1)
    blends = _OWN_SHARE * products + (1 - _OWN_SHARE) * common
    return np.array([_best_weights(blend) for blend in blends]).T


def _best_weights(products: Array) -> Array:
    """Minimises `w' C w` on the simplex, as a non-negative least squares problem."""
    sizes = products.diagonal()
    root = np.linalg.cholesky(products + np.diag(_EVENNESS * sizes.min() + 1e-9 * sizes))
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()


class Widths(NamedTuple):
    inflation: Array
    """A factor on each output's standard deviation."""
    dof: float


def calibrated_widths(scores: Array) -> Widths:
    """The Student t whose 95% interval would have held these standardised errors.

    `scores` is (runs, outputs), with NaN for gaps. An output's own errors count as far as there
    are enough of them, then those of all outputs, then the model's own word.
    """
    runs = (~np.isnan(scores)).sum(axis=0)
    own = np.clip(np.sqrt(np.nanmean(np.minimum(scores**2, 25.0), axis=0)), 0.05, None)
    pooled = np.exp(np.log(own).mean())
    trust = runs / (runs + 40)
    relative = own**trust * pooled ** (1 - trust)
    sample = np.abs(scores / relative)[~np.isnan(scores)]
    sample = np.sort(sample)[:: max(1, len(sample) // 20_000)]
    dof = min(_likeliest_dof(sample), max(float(np.median(runs)) - 1, _DOFS[0]))
    reach = special.stdtrit(dof, 0.975) * np.sqrt((dof - 2) / dof)
    tail = max(np.quantile(sample, 0.95, method="weibull") / reach, 0.3)
    inflation = relative * tail ** (len(sample) / (len(sample) + 50))
    # Narrowing an interval takes more evidence than widening it.
    return Widths(inflation ** (runs / (runs + np.where(inflation < 1, 30, 5))), dof)


def _likeliest_dof(sample: Array) -> float:
    dof, squares = _DOFS[:, None], sample**2 + 1e-12
    scale = np.full(dof.shape, squares.mean())
    for _ in range(12):  # Expectation-maximisation for the squared scale.
        scale = ((dof + 1) * squares / (dof + squares / scale)).mean(axis=1, keepdims=True)
    kernel = -(dof + 1) / 2 * np.log1p(squares / (dof * scale))
    constant = -special.betaln(0.5, dof / 2) - 0.5 * np.log(dof * scale)
    return float(_DOFS[(kernel + constant).sum(axis=1).argmax()])


class CorrelationRoot(NamedTuple):
    """The symmetric root `floor * I + directions' diag(gains) directions`."""

    floor: float
    gains: Array
    directions: Array


def error_correlation(scores: Array) -> CorrelationRoot:
    """Between outputs, shrunk toward none as far as sampling noise could explain it
    (Schäfer and Strimmer 2005)."""
    (runs, outputs), unit = scores.shape, np.clip(np.nan_to_num(scores), -5, 5)
    unit[0, ~unit.any(axis=0)] = 1.0
    unit /= np.linalg.norm(unit, axis=0)
    _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
    signal = max(float((sizes**4).sum()) - outputs, 1e-12)
    shrinkage = float(np.clip((outputs * (outputs - 1) - signal) / runs / signal, 1e-9, 1.0))
    gains = np.sqrt((1 - shrinkage) * sizes**2 + shrinkage) - np.sqrt(shrinkage)
    return CorrelationRoot(np.sqrt(shrinkage), gains, directions)
