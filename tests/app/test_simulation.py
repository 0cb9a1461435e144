import numpy as np
import pytest
from scipy.special import erf, expit

from steinlink.simulation import simulate
from steinlink_core.errors import InputError

SMALL = {"target_rows": 20, "source_rows": 20, "test_rows": 20}


def test_features_and_noise_have_the_stated_distribution():
    world = simulate(0, sources=0, dimension=5, sparsity=2, test_rows=200_000)
    x, y = world.test
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    np.testing.assert_allclose(np.cov(x.T), 0.125**lags, atol=0.01)
    assert np.std(y - erf(x @ world.index)) == pytest.approx(0.5, abs=0.005)


def test_a_similar_source_has_one_coefficient_moved_and_a_tenth_left_behind():
    world = simulate(1, **SMALL)
    assert np.flatnonzero(world.index).tolist() == list(range(40))
    for index in world.source_indices:
        (new,) = 40 + np.flatnonzero(index[40:])
        ratios = index[:40] / world.index[:40]
        old, scale = ratios.argmin(), ratios.max()
        np.testing.assert_allclose(np.sort(ratios) / scale, [0.1] + [1] * 39)
        assert index[new] == pytest.approx(scale * world.index[old])
        assert np.linalg.norm(index) == pytest.approx(1)


def test_a_spiked_source_has_two_coordinates_grown_by_a_half():
    world = simulate(2, sources=1, spiked=10, **SMALL)
    for index in world.source_indices[1:]:
        scale = np.median(index[:40] / world.index[:40])
        np.testing.assert_allclose(np.sort(abs(index / scale) - abs(world.index)), [0] * 98 + [0.5] * 2, atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "site", "link"),
    [
        ({"case": 2}, 3, lambda z: np.tanh(z - 0.75)),
        ({"case": 3}, 2, lambda z: np.sin(z - 0.25)),
        ({"case": 3}, 7, lambda z: expit(z + 0.5)),
        ({"case": 3}, 8, lambda z: erf(z - 0.25)),
        ({"link_shift": 0.5}, 4, lambda z: np.tanh(z - 0.5)),
    ],
)
def test_each_site_has_the_link_that_the_paper_gives_it(settings, site, link):
    world = simulate(3, sources=8, noise=0, **settings, **SMALL)
    x, y = world.sources[site - 1]
    np.testing.assert_allclose(y, link(x @ world.source_indices[site - 1]))
    np.testing.assert_allclose(world.train.y, np.tanh(world.train.x @ world.index))


def test_more_sources_leave_the_earlier_sites_unchanged():
    few, many = simulate(4, sources=1, **SMALL), simulate(4, sources=3, **SMALL)
    np.testing.assert_array_equal(few.sources[0].y, many.sources[0].y)
    assert not np.array_equal(few.train.y, simulate(5, sources=1, **SMALL).train.y)


@pytest.mark.parametrize("settings", [{"case": 4}, {"dimension": 10}])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match="Choose"):
        simulate(0, **settings)
