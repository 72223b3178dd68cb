"""Covariances as records, from their single-point form, and the search for the nearest runs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from emulith._arrays import Array
from emulith._export.known import refusal
from emulith._export.records import Record, Symbol
from emulith._solvers.pointwise import LEVELS, PROFILES
from emulith._solvers.warps import log_scale_rows, warp_rows
from emulith._tables.schema import Inputs
from emulith.kernels._combined import ProductCovariance, SumCovariance
from emulith.kernels._covariance import Constant, Covariance
from emulith.kernels._features import Features
from emulith.kernels._flat import FlatFactor, FlatTerm, NoFlatForm
from emulith.kernels._levels import LevelCovariance
from emulith.kernels._stationary import StationaryCovariance

_OWN_KERNEL = (
    "It has a kernel that is written in Python, and so has no form in C. "
    "Fit it with the kernels of emulith.kernels."
)


def kernel(covariance: Covariance, theta: Array, points: Array, count: int) -> Record:
    """The covariance with the runs at `points`, of which `count` are asked for at once.

    Sums and products are kept as they are, since multiplying them out would repeat their parts.
    """
    if type(covariance) is SumCovariance or type(covariance) is ProductCovariance:
        parts = [kernel(part, own, points, count) for part, own in covariance.split(theta)]
        if isinstance(covariance, SumCovariance):
            return weighted_sum(covariance.shares(theta), parts, count)
        return product(parts, count)
    terms = _flat(covariance, theta, points)
    parts = [product([_factor(f, points) for f in term.factors], count) for term in terms]
    return weighted_sum(np.array([term.share for term in terms]), parts, count)


def weighted_sum(shares: Array, parts: list[Record], count: int) -> Record:
    if shares.tolist() == [1.0]:
        return parts[0]
    fields = {"count": len(parts), "shares": shares, "parts": parts}
    return Record("sum", fields, "kernel", scratch=(("MOST_RUNS", count),))


def product(parts: list[Record], count: int) -> Record:
    if len(parts) == 1:
        return parts[0]
    scratch = (("MOST_RUNS", count),)
    return Record("product", {"count": len(parts), "parts": parts}, "kernel", scratch=scratch)


def levels(position: int, variances: Array, with_runs: Array) -> Record:
    """From each level's variance, and its covariance with the runs, (levels, runs)."""
    table, columns = np.unique(with_runs, axis=1, return_inverse=True)
    fields = {"input": position, "width": table.shape[1], "variances": variances, "table": table}
    return Record("levels", fields | {"column_of_run": columns}, "kernel")


def _flat(covariance: Covariance, theta: Array, points: Array) -> list[FlatTerm]:
    """A subclass that changes the matrix must not pass for its parent by inheriting `flat`."""
    nearest = next(c for c in type(covariance).__mro__ if {"matrix", "flat"} & vars(c).keys())
    if "flat" not in vars(nearest):
        raise refusal(_OWN_KERNEL)
    try:
        return covariance.flat(theta, points)
    except NoFlatForm:
        raise refusal(_OWN_KERNEL) from None


def _factor(factor: FlatFactor, points: Array) -> Record:
    last = float(factor.settings[-1])
    if factor.kind == LEVELS:
        return levels(int(last), factor.projections[:, 0], factor.known)
    features = list(_features(factor, points))
    profile = Symbol(f"{PROFILES[factor.kind].__name__}_profile")
    fields = {"profile": profile, "shape": last, "count": len(features), "features": features}
    return Record("stationary", fields, "kernel")


def _features(factor: FlatFactor, points: Array) -> Iterator[Record]:
    bends, origins = factor.settings[:-1].reshape(2, -1)
    linear = len(factor.known) - len(factor.fronts)
    for weights, at_runs in zip(factor.projections[:linear], factor.known, strict=False):
        used = np.flatnonzero(weights)
        offsets = log_scale_rows(np.ascontiguousarray(points[used]), origins[used])[0] - 0.5
        warped = warp_rows(offsets, bends[used])[0] if bends[used].any() else offsets
        if np.abs(weights[used] @ warped - at_runs).max() > 1e-9 * np.abs(weights).sum():
            raise refusal(_OWN_KERNEL)  # Its features are not what its single-point form says.
        weights, scale = weights[used], 1.0
        if len(used) == 1:  # Kernels that differ only in their lengths then share one array.
            weights, scale, at_runs = np.ones(1), float(weights[0]), warped[0]
        yield _feature(used, scale, at_runs, origins=origins[used], bends=bends[used], weights=weights)
    for (height, surface), at_runs in zip(factor.fronts, factor.known[linear:], strict=True):
        used = np.flatnonzero((surface.any(axis=0) | surface.any(axis=1))[1:])
        own = surface[np.ix_(*[np.r_[0, used + 1]] * 2)]
        yield _feature(used, height, at_runs / height, origins=origins[used], surface=own)


def _feature(inputs: Array, scale: float, at_runs: Array, **arrays: Array) -> Record:
    fields = {"count": len(inputs), "inputs": inputs, **arrays, "scale": scale, "at_runs": at_runs}
    return Record("feature", fields, scratch=(("INPUTS", 1),))


def _rescaled(feature: Record, factor: float) -> Record:
    scale = feature.fields["scale"]
    assert isinstance(scale, float)
    return replace(feature, fields={**feature.fields, "scale": scale * factor})


def kernel_axes(covariance: Covariance, theta: Array, points: Array) -> list[Record]:
    """The features in which Vecchia's neighbours are found, as in `Local.axes`."""
    if type(covariance) is SumCovariance or type(covariance) is ProductCovariance:
        summed = isinstance(covariance, SumCovariance)
        shares = covariance.shares(theta) if summed else np.ones(len(covariance.parts))
        return [
            _rescaled(axis, float(np.sqrt(share)))
            for share, (part, own) in zip(shares, covariance.split(theta), strict=True)
            for axis in kernel_axes(part, own, points)
        ]
    if isinstance(covariance, LevelCovariance):
        each = np.tile(np.arange(len(covariance.column.levels), dtype=float), (len(points), 1))
        position, codes = np.array([covariance.position]), covariance.codes(points)
        axes = covariance.local(theta, each).axes()
        return [_feature(position, 1.0, axis[codes], by_level=axis) for axis in axes]
    if type(covariance) not in (StationaryCovariance, Constant):
        raise refusal(f"There is no C code to find neighbours under {type(covariance).__name__}.")
    factors = _flat(covariance, theta, points)[0].factors
    return [feature for factor in factors for feature in _features(factor, points)]


def input_axes(
    inputs: Inputs, positions: Sequence[int], lengths: Array, points: Array
) -> list[Record]:
    """Some numeric inputs on their own scales, each over its length."""
    features, one = Features(inputs, positions, [None], warp=False), np.ones(1)
    rows = zip(positions, lengths, features.offsets(points), features.origins, strict=True)
    return [
        _feature(np.array([i]), 1 / length, row, origins=origin * one, bends=0 * one, weights=one)
        for i, length, row, origin in rows
    ]


def search_tree(tree: KDTree, axes: list[Record], wanted: int, slack: float = 0.0) -> Record:
    """Python's own tree. Where the search is approximate, no other would find the same runs."""
    links: list[tuple[int, int, int]] = []
    cuts: list[tuple[float, float, float]] = []
    order: list[int] = []
    cells = [(tree.tree, tree.mins, tree.maxes)]
    for node, low, high in cells:  # The list grows as cells are split.
        if isinstance(node, KDTree.leafnode):
            links.append((-1, len(order), len(order) + len(node.idx)))
            cuts.append((0.0, 0.0, 0.0))
            order.extend(node.idx)
            continue
        axis, split = node.split_dim, node.split
        links.append((axis, len(cells), len(cells) + 1))
        cuts.append((low[axis], split, high[axis]))
        along = np.arange(tree.m) == axis
        cells.append((node.less, low, np.where(along, split, high)))
        cells.append((node.greater, np.where(along, split, low), high))
    fields = {
        "count": len(axes),
        "axes": axes,
        "low": tree.mins,
        "high": tree.maxes,
        "links": np.array(links),
        "cuts": np.array(cuts),
        "order": np.array(order),
        "reach": (1 + slack) ** -2,
    }
    leaves = len(cells) // 2 + 2  # One to spare, as compilers suspect a heap with room for one.
    scratch = (("MOST_LEAVES", leaves), ("MOST_NEIGHBOURS", wanted + 1), ("MOST_AXES", tree.m))
    return Record("tree", fields, scratch=scratch)
