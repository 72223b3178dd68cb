"""It does not matter whether the mean or the standard deviation is asked for first."""

import numpy as np
import pytest

import emulith as em
from emulith._gp.exact import ExactBlock

RNG = np.random.default_rng(0)
X = RNG.random((30, 2))
Y = np.c_[np.sin(4 * X[:, 0]) + X[:, 1], np.cos(3 * X.sum(axis=1)), X.prod(axis=1) - 0.5]
POINTS = 0.1 + 0.8 * RNG.random((1100, 2))


@pytest.mark.parametrize("structure", sorted({*em.structures.__all__} - {"Structure"}))
def test_either_order_gives_the_same_digits(structure):
    kind = getattr(em.structures, structure)
    emulator = em.fit(X, Y, structure=kind([0, 1, 2]) if structure == "OuterProduct" else kind())
    for points in (POINTS[:1], POINTS):
        first = emulator.predict(points)
        sd, mean = first.sd, first.mean
        for _ in range(3):
            second = emulator.predict(points)
            np.testing.assert_array_equal(second.mean, mean)
            np.testing.assert_array_equal(second.sd, sd)


def test_a_habit_of_asking_for_both_costs_one_pass(monkeypatch):
    emulator, passes, cross = em.fit(X, Y, structure="shared"), [], ExactBlock._cross
    monkeypatch.setattr(
        ExactBlock, "_cross", lambda block, at: passes.append(1) or cross(block, at)
    )
    solves, spread = [], ExactBlock._spread
    monkeypatch.setattr(ExactBlock, "_spread", lambda *given: solves.append(1) or spread(*given))

    def cost(count, sd):
        passes.clear(), solves.clear()
        prediction = emulator.predict(POINTS[:count])
        assert prediction.mean.size and (not sd or prediction.sd.size)
        return len(passes), len(solves)

    assert [cost(100, True) for _ in range(3)] == [(2, 1), (2, 1), (1, 1)]
    assert cost(400, False) == (1, 0)  # More points than both were ever wanted at.
    assert cost(100, False) == (1, 0)
