"""The index without noise, against the true index and against scikit-learn's ridge."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from steinlink_core.arrays import unit
from steinlink_core.errors import TableError
from steinlink_core.stein import estimate_plain_index
from steinlink_core.stein.ridge import fit_ridge
from steinlink_core.stein.sums import Moments
from tests.support.designs import Gaussian
from tests.support.private import Table, standard_study

STUDY = standard_study(20)
TRUTH = unit(np.array([3.0, -2, 0, 0, 1.5, *[0] * 15]))


def site(seed, rows=2_000, link=np.tanh):
    rng = np.random.default_rng(seed)
    x = Gaussian(20).draw(rng, rows)
    return x, link(x @ TRUTH) + rng.normal(0, 0.5, rows)


def index_of(x, y, **table):
    return estimate_plain_index(STUDY, Table(x, y, **table))


def test_the_moment_is_a_ridge_regression():
    x, y = site(0, rows=80)
    z = np.column_stack([x, y, np.ones(len(y))])
    fitted = fit_ridge(Moments.from_gram(z.T @ z))
    root = np.sqrt(len(y) * fitted.penalty)
    assert fitted.estimate.moment == pytest.approx(Ridge(alpha=1).fit(x / root, y).coef_ / root)


@pytest.mark.parametrize(("link", "sign"), [(np.tanh, 1), (np.exp, 1), (lambda z: 40 - np.tanh(z), -1)])
def test_correlated_features_give_the_true_direction_whatever_the_link(link, sign):
    index = index_of(*site(1, rows=10_000, link=link))
    assert np.linalg.norm(index.direction) == pytest.approx(1)
    assert np.linalg.norm(index.direction - sign * TRUTH) < 0.1
    assert index.rows == 10_000


def test_the_threshold_removes_most_idle_features_and_no_real_one():
    kept = np.array([index_of(*site(seed)).direction != 0 for seed in range(20)])
    assert kept[:, TRUTH != 0].all()
    assert kept[:, TRUTH == 0].mean() < 0.3


def test_stated_errors_match_the_scatter_between_samples():
    indices = [index_of(*site(seed)) for seed in range(60)]
    scatter = np.std([index.direction[4] for index in indices])
    assert np.mean([index.errors[4] for index in indices]) == pytest.approx(scatter, rel=0.35)


@pytest.mark.parametrize("link", [np.square, np.cos, np.zeros_like])
def test_a_symmetric_or_flat_link_reports_no_signal(link):
    assert sum(index_of(*site(seed, link=link)).has_signal for seed in range(30)) <= 2


def test_the_size_of_batches_changes_nothing():
    x, y = site(2)
    assert index_of(x, y, batch_rows=37).direction == pytest.approx(index_of(x, y).direction, abs=1e-9)


def test_rows_without_an_outcome_are_not_counted():
    x, y = site(3)
    y[::4] = np.nan
    assert index_of(x, y).rows == 1_500
    with pytest.raises(TableError, match="No row has a value"):
        index_of(x, y * np.nan)
