"""The tables of the categorical kernels, against their formulas and finite differences."""

import numpy as np
import pytest
from scipy import stats

from emulith import InputError
from emulith import kernels as k
from emulith._tables.schema import Categorical, Continuous, Inputs

LEVELS = tuple("abcdefgh")
GROUPS = [["a", "d", "e", "h"], ["b"], ["c", "f", "g"]]
KERNELS = [
    k.CompoundSymmetry("u"),
    k.CompoundSymmetry("u", variances="separate"),
    k.General("u"),
    k.General("u", variances="separate"),
    k.LowRank("u"),
    k.LowRank("u", rank=3, variances="separate"),
    k.Ordinal("u"),
    k.Ordinal("u", warping="normal", kernel=k.PowerExponential()),
    k.Ordinal("u", list("hgfabcde"), warping="beta", kernel=k.Matern32()),
    k.Ordinal("u", kernel="cosine", angle=None),
    k.Group("u", [LEVELS]),
    k.Group("u", GROUPS, within=["general", "general", "compound"]),
    *(
        k.Group("u", GROUPS, within=within, between=between)
        for within in ("compound", "general")
        for between in ("general", "common", "compound")
    ),
]


def bound(kernel, unseen=""):
    counts = tuple(0 if level in unseen else 2 for level in LEVELS)
    column = Categorical("u", LEVELS, False, counts, (3, 1, 7, 0, 2, 6, 5, 4))
    return kernel._bind(Inputs((column,), (0,)))


def table(kernel, unseen=""):
    covariance = bound(kernel, unseen)
    return covariance.table(covariance.parameters.random_start(np.random.default_rng(0)))


def jacobian(covariance, theta):
    nudges = 1e-6 * np.eye(len(theta))
    changes = [covariance.table(theta + h) - covariance.table(theta - h) for h in nudges]
    return np.array(changes) / 2e-6


@pytest.mark.parametrize("unseen", ["", "bde"])
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_every_parameter_vector_gives_a_covariance(kernel, unseen):
    covariance, rng = bound(kernel, unseen), np.random.default_rng(0)
    box = covariance.parameters
    for scale in np.repeat([0.5, 3, 100], 15):
        matrix = covariance.table(box.clip(scale * rng.standard_normal(len(box))))
        assert np.allclose(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12
        assert matrix.diagonal().mean() == pytest.approx(1)


@pytest.mark.parametrize("unseen", ["", "bde"])
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_derivatives_match_differences(kernel, unseen):
    covariance, rng = bound(kernel, unseen), np.random.default_rng(1)
    theta = covariance.parameters.random_start(rng)
    codes = rng.integers(8, size=20)
    slopes = jacobian(covariance, theta)[:, codes][:, :, codes]
    weights, vector = np.triu(rng.standard_normal((20, 20))), rng.standard_normal(20)
    factor, points = weights + weights.T, codes[None].astype(float)
    gram = covariance.gram(points)
    assert np.allclose(
        np.triu(gram.build(theta)), np.triu(covariance.matrix(theta, points, points))
    )
    assert np.allclose(gram.pullback(weights), (slopes * weights).sum(axis=(1, 2)), atol=1e-6)
    assert np.allclose(gram.push(vector), slopes @ vector, atol=1e-6)
    assert np.allclose(gram.push(vector, factor), (slopes * factor) @ vector, atol=1e-6)


@pytest.mark.parametrize(
    ("within", "between", "count"),
    [  # Three groups, one of a single level, and s = 6 + 0 + 3.
        ("compound", "compound", 3 + 2 - 1),
        ("compound", "common", 2 * 3 + 1 - 1),
        ("compound", "general", 3 * (3 + 3) // 2 - 1),
        ("general", "compound", 2 + 9),
        ("general", "general", 3 * 4 // 2 + 9),
    ],
)
def test_group_kernels_have_the_dimensions_of_table_1(within, between, count):
    covariance = bound(k.Group("u", GROUPS, within=within, between=between))
    theta = covariance.parameters.random_start(np.random.default_rng(0))
    slopes = jacobian(covariance, theta).reshape(len(theta), -1)
    assert np.linalg.matrix_rank(slopes, tol=1e-6) == count - 1  # The structure has the variance.
    rows = [[LEVELS.index(level) for level in group] for group in GROUPS]
    assert k.check_blocks(covariance.table(theta), rows).definite


def test_compound_symmetry_spans_its_whole_range():
    covariance = bound(k.CompoundSymmetry("u"))
    assert covariance.table(covariance.parameters.lower)[0, 1] == pytest.approx(-1 / 7, abs=1e-6)
    assert covariance.table(covariance.parameters.upper)[0, 1] == pytest.approx(1, abs=1e-6)
    assert table(k.CompoundSymmetry("u", correlation=-0.1))[2, 5] == pytest.approx(-0.1)


def test_fixed_settings_give_the_hierarchical_formula():
    correlation = np.array([[1, 0.2, -0.5], [0.2, 1, 0.1], [-0.5, 0.1, 1]])
    variances, spreads = np.array([0.5, 1.0, 1.5]), np.array([0.1, 0.2, 0.3])
    kernel = k.Group("u", GROUPS, correlation=correlation, variances=variances, spread=spreads)
    group = np.array([0, 1, 2, 0, 0, 2, 2, 0])
    same = group[:, None] == group
    expected = (correlation * np.sqrt(np.outer(variances, variances)))[np.ix_(group, group)]
    expected += spreads[group] * (np.eye(8) - same / same.sum(axis=0))
    assert np.allclose(table(kernel), expected / expected.diagonal().mean())


def test_a_general_matrix_can_be_given_by_level_name():
    matrix = 0.5 ** np.abs(np.subtract.outer(range(8), range(8)))
    order = list("bacdefgh")
    found = table(k.General("u", correlation=matrix, levels=order))
    assert (found[0, 2], found[1, 2]) == (0.5, 0.25)
    assert table(k.General("u", correlation=k.Bounds(0, 1))).min() >= 0
    variances = table(k.General("u", variances={"a": 1, "c": 4})).diagonal()
    assert variances[2] / variances[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("warping", "shape", "cdf"),
    [
        ("linear", [1, 3, 5, 7, 9, 11, 13], np.square),
        ("beta", [2, 0.5], stats.beta(2, 0.5).cdf),
        ("normal", [0.3, 0.2], stats.truncnorm(-1.5, 3.5, 0.3, 0.2).cdf),
    ],
)
def test_ordinal_kernels_warp_then_measure(warping, shape, cdf):
    places = cdf(np.linspace(0, 1, 8))
    gaps = places[:, None] - places
    smooth = k.Ordinal("u", warping=warping, shape=shape, kernel=k.Gaussian(lengths=0.4))
    assert np.allclose(table(smooth), np.exp(-0.5 * (gaps / 0.4) ** 2))
    cosine = bound(k.Ordinal("u", LEVELS[::-1], warping=warping, shape=shape, kernel="cosine"))
    (facts,) = cosine.facts(cosine.parameters.start).levels
    assert np.allclose(facts.covariance[::-1, ::-1], np.cos(np.pi * gaps))
    assert np.allclose(facts.positions[::-1], places)


def test_a_level_with_no_runs_is_not_determined_by_a_centred_group():
    matrix = table(k.Group("u", [LEVELS], spread=1e6), unseen="h")
    left = matrix[7, 7] - matrix[7, :7] @ np.linalg.solve(matrix[:7, :7], matrix[7, :7])
    assert left == pytest.approx((matrix[0, 0] - matrix[0, 1]) * (1 + 1 / 7))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: k.CompoundSymmetry(3), "one column name"),
        (lambda: k.CompoundSymmetry("u", correlation=-0.2), "above -0.1429"),
        (lambda: k.CompoundSymmetry("u", variances={"z": 1}), "'z' is not a known level"),
        (lambda: k.General("u", correlation=2 * np.eye(8) - 1), "not positive semidefinite"),
        (lambda: k.General("u", correlation=[[1, 0], [0, 1]]), "8 lists of 8"),
        (lambda: k.LowRank("u", rank=0), "at least 1"),
        (lambda: k.Ordinal("u", order="abc"), "list of one or more levels"),
        (lambda: k.Ordinal("u", order=list("abc")), "Add 'd', 'e'"),
        (lambda: k.Ordinal("u", kernel=k.Matern52("x")), "no columns named"),
        (lambda: k.Ordinal("u", shape=[1, 2]), "list of 7"),
        (lambda: k.Group("u", list("abc")), "lists of levels"),
        (lambda: k.Group("u", [["a", "b"], ["b"]]), "repeats 'b'"),
        (lambda: k.Group("u", [LEVELS, ["A"]]), "repeats 'a'"),
        (lambda: k.Group("u", [LEVELS, []]), "one or more levels"),
        (lambda: k.Group("u", GROUPS, within=["general"]), "list of 3"),
        (lambda: k.Group("u", "auto", spread=[1, 2]), "group by group"),
        (lambda: k.Group("u", GROUPS)._with(between="free"), "between cannot be 'free'"),
        (lambda: k.LowRank("u")._with(rank=-3), "at least 1"),
    ],
)
def test_nonsense_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        bound(make())


def test_a_numeric_column_is_refused():
    with pytest.raises(InputError, match="is numeric"):
        k.General("x")._bind(Inputs((Continuous("x", 0, 1),), (0,)))
