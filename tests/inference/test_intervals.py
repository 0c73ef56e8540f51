"""Profile and bootstrap intervals against SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import POISSON, ZIP, T, oracle_loglik

import zkjax as zk

pytestmark = pytest.mark.xdist_group("inference")
FREQUENCIES = np.array(list(T.values()))


def profile_drop(model, frequencies, best, index, value, bounds):
    def loss(other):
        return -oracle_loglik(model, [value, other] if index == 0 else [other, value], frequencies)

    return 2 * (best + optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-11}).fun)


@pytest.mark.parametrize(("model", "masses"), [(ZIP, (0, 0.9)), (zk.Model(modify=[0]), (-0.3, 0.9))])
def test_profile_limits_are_where_the_likelihood_ratio_is_critical(model, masses):
    fit = zk.fit(model, T)
    for index, limits in enumerate(fit.confint(method="profile").to_numpy()):
        drops = [
            profile_drop(model, FREQUENCIES, fit.loglik, index, value, (0.1, 3) if index else masses)
            for value in limits
        ]
        assert drops == pytest.approx([3.841459] * 2, abs=1e-5)


def test_a_profile_interval_is_one_sided_at_a_boundary():
    frequencies = np.array([46, 76, 24, 9, 1])
    fit = zk.fit(ZIP, dict(enumerate(frequencies)))
    lower, upper = fit.confint(method="profile").loc["pi_0"]
    assert lower == 0
    assert profile_drop(ZIP, frequencies, fit.loglik, 1, upper, (0.1, 3)) == pytest.approx(3.841459, abs=1e-5)


@pytest.mark.parametrize(("method", "peer"), [("nonparametric_percentile", "percentile"), ("nonparametric_bca", "BCa")])
def test_bootstrap_intervals_of_a_mean_match_scipy(method, peer):
    skewed = np.random.default_rng(0).geometric(0.05, 25) ** 2
    right = stats.bootstrap([skewed], np.mean, n_resamples=100_000, method=peer, random_state=np.random.default_rng(1))
    found = zk.fit(POISSON, skewed).confint(method=method, resamples=100_000).loc["lam"]
    assert found.tolist() == pytest.approx(list(right.confidence_interval), abs=0.1 * right.standard_error)
