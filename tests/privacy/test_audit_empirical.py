"""The faults are patched in from outside: the product has no switch that weakens a release."""

import numpy as np
import pytest
from scipy import stats

from steinlink_core.errors import InputError
from steinlink_privacy.audit import empirical
from steinlink_privacy.audit.empirical import SCENARIOS, epsilon_lower_bound, run_privacy_test
from steinlink_privacy.mechanism.estimation.contributions import Bounds
from steinlink_privacy.mechanism.sums import grid, noise, people
from tests.support.private import seed_noise


def test_the_real_release_passes_on_every_route():
    result = run_privacy_test(1, delta=1e-6, trials=100)
    assert result.passed
    assert result.to_fields()["lower_bound"] == result.lower_bound
    assert "passed" in result.describe()
    assert {attack.route for attack in result.attacks} == {
        "one-moment",
        "short-descent",
        "long-descent",
        "refined-gram",
    }


@pytest.mark.parametrize(("share", "passes"), [(1, True), (0.25, False)])
def test_a_quarter_of_the_noise_is_flagged(share, passes, monkeypatch):
    seed_noise(monkeypatch)
    monkeypatch.setattr(empirical, "SCENARIOS", SCENARIOS[:1])
    add_noise = noise.add_noise
    monkeypatch.setattr(noise, "add_noise", lambda sums, scale: add_noise(sums, scale * share))
    result = run_privacy_test(2, delta=1e-6, trials=1000)
    assert result.passed == passes
    assert result.lower_bound > 0


def test_clipping_removed_is_flagged(monkeypatch):
    def unclipped(self, x, residuals, spare=0):
        return np.pad(x.values / self.radius, [(0, 0), (0, 1 + spare)]), residuals / self.limit

    monkeypatch.setattr(empirical, "SCENARIOS", SCENARIOS[:1])
    monkeypatch.setattr(Bounds, "apply", unclipped)
    # The curator's own clipping holds even when the estimator's is gone.
    assert run_privacy_test(1, delta=1e-6, trials=100).passed
    monkeypatch.setattr(grid, "to_grid", lambda rows, radius: np.rint(rows * radius))
    result = run_privacy_test(1, delta=1e-6, trials=100)
    assert not result.passed
    assert "FAILED" in result.describe()


def test_an_ignored_cap_on_rows_is_flagged(monkeypatch):
    seed_noise(monkeypatch)
    monkeypatch.setattr(empirical, "SCENARIOS", SCENARIOS[1:2])
    monkeypatch.setattr(people.Selection, "of", lambda self, batch: np.ones(len(batch.y), bool))
    assert not run_privacy_test(1, delta=1e-6, trials=1200).passed


@pytest.mark.parametrize(("true", "false"), [(300, 12), (1000, 0), (0, 0), (1000, 1000)])
def test_the_bound_uses_exact_binomial_intervals(true, false):
    least, most = (stats.binomtest(count, 1000).proportion_ci(0.95) for count in (true, false))
    expected = np.log(max((least.low - 0.01) / most.high, 1))
    assert epsilon_lower_bound(np.array(true), np.array(false), 1000, 0.01, 0.05) == pytest.approx(expected)


def test_too_few_trials_are_refused():
    with pytest.raises(InputError, match="5 trials"):
        run_privacy_test(1, delta=1e-6, trials=5)
