"""Theorem 2 and the decomposition, against eigenvalues."""

import numpy as np
import pandas as pd
import pytest

from emulith import InputError
from emulith import kernels as k

GROUPS = [[0, 3, 4], [1], [2, 5]]
LABELS = np.array([0, 1, 2, 0, 0, 2])


def block_matrix(covariances, variances):
    matrix = np.asarray(covariances, dtype=float)[np.ix_(LABELS, LABELS)]
    np.fill_diagonal(matrix, np.asarray(variances)[LABELS])
    return matrix


def test_the_verdict_agrees_with_the_eigenvalues():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(400):
        half = rng.uniform(-0.35, 0.5, (3, 3))
        matrix = block_matrix(half + half.T, rng.uniform(0.5, 1.5, 3))
        check = k.check_blocks(matrix, GROUPS)
        assert check.valid == check.definite == (np.linalg.eigvalsh(matrix)[0] > 0)
        verdicts.append(check.valid)
    assert 0.2 < np.mean(verdicts) < 0.8


def test_the_parts_rebuild_the_matrix():
    matrix = block_matrix([[0.5, 0.2, -0.1], [0.2, 0, 0.1], [-0.1, 0.1, -0.3]], [1, 2, 1])
    matrix[np.ix_(GROUPS[0], GROUPS[0])] += 0.1 * np.outer([1, -1, 0], [1, -1, 0])
    check = k.check_blocks(matrix, GROUPS)
    rebuilt = check.between[np.ix_(LABELS, LABELS)]
    for rows, basis, part in zip(GROUPS, check.bases, check.within, strict=True):
        rebuilt[np.ix_(rows, rows)] += basis @ part @ basis.T
    assert check.valid
    assert [len(part) for part in check.within] == [2, 0, 1]
    assert np.allclose(rebuilt, matrix)


def test_a_singular_matrix_is_valid_but_not_definite():
    check = k.check_blocks(np.ones((6, 6)), GROUPS)
    assert (check.valid, check.definite) == (True, False)
    assert "singular" in str(check)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0, 0.1], [0, 1, 0.2], [0.1, 0.2, 1]], "between groups 0 and 1 is not constant"),
        ([[1, 1.2, 0], [1.2, 1, 0], [0, 0, 1]], "M_0 has the eigenvalue -0.2"),
        ([[1, -1, 0.1], [-1, 1, 0.1], [0.1, 0.1, 1]], "B* has"),  # The exclusion property.
        ([[1, 0, 1.05], [0, 4, 1.05], [1.05, 1.05, 1]], "unequal sums"),
    ],
)
def test_the_failed_condition_is_named(matrix, message):
    frame = pd.DataFrame(matrix, list("abc"), list("abc"))
    (failure,) = k.check_blocks(frame, [["a", "b"], ["c"]]).failures
    assert message in failure


@pytest.mark.parametrize(
    ("matrix", "groups", "message"),
    [
        (np.ones((2, 3)), [[0, 1]], "square"),
        ([[1, 0.5], [0, 1]], [[0, 1]], "symmetric"),
        ([[1, np.nan], [np.nan, 1]], [[0, 1]], "NaN"),
        (np.eye(3), [[0, 1], [1, 2]], "each of the 3 rows once"),
        (np.eye(3), [2, 1], "each of the 3 rows once"),
    ],
)
def test_bad_input_is_refused(matrix, groups, message):
    with pytest.raises(InputError, match=message):
        k.check_blocks(matrix, groups)
