"""A comparison is only fair if the competitors work."""

import numpy as np
import pytest
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.paper.competitors.linear import a_trans_glm, detect_sources, lasso
from benchmarks.paper.competitors.network import joint_network
from benchmarks.paper.measures import index_errors
from steinlink.simulation import Sample, simulate


def linear_sample(rng, weights, rows, level=0.0):
    x = rng.normal(size=(rows, len(weights)))
    return Sample(x, level + x @ weights + 0.5 * rng.normal(size=rows))


def test_index_errors_ignore_sign_and_length():
    errors = index_errors(np.array([-3.0, -3.0]), np.array([1.0, 0.0]))
    assert errors == pytest.approx({"l2": 2 * np.sin(np.pi / 8), "l1": 1.0, "angle": 45.0})


def test_the_lasso_is_that_of_scikit_learn():
    x, y = linear_sample(np.random.default_rng(0), np.repeat([0.3, 0.0], 10), 80, level=3)
    x = 1 + x * np.arange(1, 21)
    reference = make_pipeline(StandardScaler(), LassoCV(alphas=30, cv=KFold(5, shuffle=True, random_state=0)))
    np.testing.assert_allclose(lasso(Sample(x, y)).predict(x), reference.fit(x, y).predict(x), atol=1e-3)


def test_a_trans_glm_borrows_what_is_shared_and_corrects_what_is_not():
    rng, truth = np.random.default_rng(0), np.full(30, 0.3)
    target, source = linear_sample(rng, truth, 60), linear_sample(rng, truth + np.eye(30)[0], 2_000, level=2)
    fitted = a_trans_glm(target, [source])
    assert np.linalg.norm(fitted.index - truth) < 0.6 * np.linalg.norm(lasso(target).index - truth)
    assert fitted.r2(linear_sample(rng, truth, 1_000)) > 0.87  # The truth has 0.915.


def test_trans_glm_keeps_a_like_source_and_drops_an_opposed_one():
    rng, truth = np.random.default_rng(0), np.full(10, 0.3)
    sources = [linear_sample(rng, sign * truth, 500) for sign in (1, -1)]
    losses, most = detect_sources(linear_sample(rng, truth, 90), sources)
    assert losses[0] < most < losses[1]


def test_the_joint_network_learns_a_curve_that_the_lasso_cannot():
    world = simulate(0, sources=0, dimension=10, sparsity=4, noise=0.1, target_rows=400)
    fitted = joint_network(world.train, seed=0)
    assert index_errors(fitted.index, world.index)["l2"] < 0.1
    assert fitted.r2(world.test) > lasso(world.train).r2(world.test) + 0.04
