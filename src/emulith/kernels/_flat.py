"""Fitted covariances multiplied out into the flat arrays that predict a few points quickly."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array
from emulith._solvers.pointwise import LEVELS, PROFILES, Kernels
from emulith.kernels._combined import ProductCovariance, SumCovariance
from emulith.kernels._covariance import Constant, Covariance
from emulith.kernels._levels import LevelCovariance
from emulith.kernels._stationary import StationaryCovariance

_MOST_TERMS = 64


class NoFlatForm(Exception):
    """The model must predict by its general route."""


class _Factor(NamedTuple):
    kind: int
    settings: Array
    projections: Array
    known: Array


_Term = tuple[float, list[_Factor]]


def flatten(fits: Sequence[tuple[Covariance, Array, Array]]) -> Kernels:
    """From each block's covariance, parameters and runs."""
    terms = [(block, *term) for block, fit in enumerate(fits) for term in _terms(*fit)]
    factors = [factor for *_, own in terms for factor in own]
    if not factors:
        raise NoFlatForm
    return Kernels(
        np.c_[[block for block, *_ in terms], _spans([len(own) for *_, own in terms])],
        np.array([share for _, share, _ in terms]),
        np.c_[[factor.kind for factor in factors], _spans([len(f.known) for f in factors])],
        np.array([factor.settings for factor in factors]),
        np.concatenate([factor.projections for factor in factors]),
        stack_padded([factor.known for factor in factors]),
    )


def _spans(counts: Sequence[int]) -> Array:
    return np.c_[np.cumsum(counts) - counts, np.cumsum(counts)]


def stack_padded(parts: Sequence[Array]) -> Array:
    """The rows of all the parts, with zeros to make them equally long."""
    stacked = np.zeros((sum(map(len, parts)), max(part.shape[1] for part in parts)))
    for part, (first, end) in zip(parts, _spans(list(map(len, parts))), strict=True):
        stacked[first:end, : part.shape[1]] = part
    return stacked


def _terms(covariance: Covariance, theta: Array, runs: Array) -> list[_Term]:
    match covariance:
        case Constant():
            return [(1.0, [])]
        case StationaryCovariance() if covariance.profile in PROFILES:
            return [(1.0, _stationary(covariance, theta, runs))]
        case LevelCovariance():
            return [(1.0, [_levels(covariance, theta, runs)])]
        case SumCovariance():
            parts = zip(covariance.shares(theta), covariance.split(theta), strict=True)
            return [(w * share, own) for w, part in parts for share, own in _terms(*part, runs)]
        case ProductCovariance():
            return _multiplied([_terms(*part, runs) for part in covariance.split(theta)])
    raise NoFlatForm


def _multiplied(sums: Sequence[list[_Term]]) -> list[_Term]:
    if np.prod([float(len(terms)) for terms in sums]) > _MOST_TERMS:
        raise NoFlatForm
    return [
        (float(np.prod([share for share, _ in picks])), [f for _, own in picks for f in own])
        for picks in product(*sums)
    ]


def _stationary(covariance: StationaryCovariance, theta: Array, runs: Array) -> list[_Factor]:
    features, kind = covariance.features, PROFILES.index(covariance.profile)
    bends, projections = np.zeros(len(runs)), np.zeros((features.count, len(runs)))
    bends[features.positions], projections[:, features.positions] = features.recipe(theta)
    known = features(theta, runs)
    return [
        _Factor(kind, np.r_[bends, theta[exponent].sum()], projections[rows], known[rows])
        for rows, exponent in covariance.factors
    ]


def _levels(covariance: LevelCovariance, theta: Array, runs: Array) -> _Factor:
    table, first = covariance.table(theta), np.arange(len(runs)) == 0
    settings = np.r_[np.zeros(len(runs)), covariance.position]
    variances = np.outer(table.diagonal(), first)
    return _Factor(LEVELS, settings, variances, table[:, covariance.codes(runs)])
