import numpy as np
import pytest
from scipy.optimize import nnls

from steinlink_aggregator.combining.paper import occe, sae
from steinlink_aggregator.combining.ranking import align_signs, contrasts, rank_sources
from steinlink_core.arrays import unit
from steinlink_core.thresholds import hard_threshold, soft_threshold


def unit_rows(matrix):
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def noisy_indices(seed, count, dimension, spread=0.5):
    rng = np.random.default_rng(seed)
    truth = unit(rng.normal(size=dimension))
    indices = unit_rows(truth + spread * rng.normal(size=(count + 1, dimension)) / np.sqrt(dimension))
    return indices[0], indices[1:]


def exact_occe(base, sources, gamma):
    """The best cosine over a cone is the projection onto it. Dependent candidates have no weights of their own."""
    candidates = unit_rows(base + np.clip(sources - base, -gamma, gamma))
    weights, _ = nnls(candidates.T, base, maxiter=100 * len(sources))
    is_unique = np.linalg.matrix_rank(candidates) == len(candidates)
    return unit(weights @ candidates), weights / weights.sum() if is_unique else None


def test_thresholds_cut_small_entries_and_only_the_soft_one_shrinks_the_rest():
    values = np.array([-3.0, -1.0, 0.5, 2.0])
    assert hard_threshold(values, 1.0).tolist() == [-3, 0, 0, 2]
    assert soft_threshold(values, 1.0).tolist() == [-2, 0, 0, 1]
    assert soft_threshold(values, np.array([4, 0.5, 0, 1])).tolist() == [0, -0.5, 0.5, 1]


def test_sae_follows_a_worked_example():
    base, sources = np.array([1.0, 0, 0]), np.array([[0.8, 0.6, 0], [0.96, 0, 0.28]])
    # The mean is (0.88, 0.3, 0.14): only its second coordinate is more than 0.2 from the base.
    direction, weights = sae(base, sources, 0.2)
    np.testing.assert_allclose(direction, unit(np.array([0.88, 0.2, 0.14])))
    assert weights.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("combine", [sae, occe])
def test_gamma_runs_from_the_base_to_the_source(combine):
    base, sources = noisy_indices(0, 1, 20)
    np.testing.assert_allclose(combine(base, sources, 0.0)[0], base)
    np.testing.assert_allclose(combine(base, sources, 2.0)[0], sources[0])


@pytest.mark.parametrize(("count", "dimension"), [(2, 3), (7, 100), (40, 10), (300, 300)])
@pytest.mark.parametrize("gamma", [0.01, 0.1, 2.0])
@pytest.mark.parametrize("spread", [0.3, 5.0])
def test_frank_wolfe_agrees_with_exact_non_negative_least_squares(count, dimension, gamma, spread):
    base, sources = noisy_indices(count, count, dimension, spread)
    sources, _ = align_signs(base, sources)
    direction, weights = occe(base, sources, gamma)
    exact, exact_weights = exact_occe(base, sources, gamma)
    assert np.linalg.norm(direction - exact) < 1e-3
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    if exact_weights is not None:
        np.testing.assert_allclose(weights, exact_weights, atol=1e-3)


def test_occe_takes_a_gamma_for_each_source():
    base, sources = noisy_indices(1, 3, 20)
    direction, weights = occe(base, sources, np.array([2.0, 0.0, 2.0]))
    np.testing.assert_allclose(direction, base)
    np.testing.assert_allclose(weights, [0, 1, 0])


def test_occe_copes_with_repeated_sources_opposed_sources_and_no_base():
    base, sources = noisy_indices(2, 3, 20)
    np.testing.assert_allclose(occe(base, np.tile(sources, (3, 1)), 2)[0], occe(base, sources, 2)[0], atol=1e-4)
    np.testing.assert_allclose(occe(base, -sources, 2)[0], -sources[(sources @ base).argmin()])
    np.testing.assert_allclose(occe(0 * base, sources, 2)[0], unit(sources.mean(axis=0)))


def test_a_source_with_a_falling_link_is_turned_before_it_is_ranked():
    base = np.array([0.6, 0.8, 0])
    aligned, flipped = align_signs(base, np.array([[0.8, 0.6, 0], [0, 0.6, 0.8], [-0.6, -0.8, 0]]))
    assert flipped.tolist() == [False, False, True]
    np.testing.assert_allclose(contrasts(base, aligned), [0.2, 0.8, 0])
    assert rank_sources(base, aligned).tolist() == [2, 0, 1]
    assert rank_sources(base, aligned, top_k=2).tolist() == [2, 0]


def test_a_source_without_signal_ranks_last_even_beside_a_dense_base():
    base = np.full(100, 0.1)
    sources = np.array([np.zeros(100), unit(base + 0.3 * np.eye(100)[0])])
    assert contrasts(base, sources).argmin() == 0
    assert rank_sources(base, sources).tolist() == [1, 0]
