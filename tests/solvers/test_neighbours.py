import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from emulith._solvers import neighbours


def test_leading_points_are_spread_nearly_as_by_exact_maximin():
    points = np.random.default_rng(0).random((2000, 2))
    order = neighbours.coarse_to_fine(points)
    assert sorted(order) == list(range(2000))
    distances, exact = cdist(points, points), [0]
    while len(exact) < 300:
        exact.append(distances[exact].min(axis=0).argmax())
    for count in (30, 300):
        assert pdist(points[order[:count]]).min() > 0.5 * pdist(points[exact[:count]]).min()


def test_sets_hold_the_nearest_earlier_points(monkeypatch):
    monkeypatch.setattr(neighbours, "_SLACK", 0.0)
    points = np.random.default_rng(1).random((400, 3))
    order = neighbours.coarse_to_fine(points)
    sets = neighbours.conditioning_sets(points, order, 7)
    for rank, run in enumerate(order):
        earlier = order[:rank]
        nearest = earlier[cdist(points[[run]], points[earlier])[0].argsort()[:7]]
        assert sets[run, -1] == run
        assert set(sets[run, :-1]) - {neighbours.NOBODY} == set(nearest)


def test_the_quick_search_misses_only_outer_neighbours():
    points, places = np.random.default_rng(2).random((2, 3000, 8))
    found = neighbours.nearest(neighbours.tree_of(points), places[:100], 30)
    distances = cdist(places[:100], points)
    ratios = np.take_along_axis(distances, found, axis=1) / np.sort(distances)[:, :30]
    assert np.mean(ratios[:, :5] == 1) > 0.95
    assert ratios.mean() < 1.03


@pytest.mark.parametrize("places", [1, 3])
def test_coincident_points_still_get_distinct_earlier_neighbours(places):
    points = (np.arange(300) % places)[:, None].astype(float)
    order = neighbours.coarse_to_fine(points)
    sets, rank = neighbours.conditioning_sets(points, order, 5)[order[5:]], np.argsort(order)
    assert (rank[sets[:, :-1]] < rank[sets[:, -1:]]).all()
    assert all(len(set(row)) == 6 for row in sets)
