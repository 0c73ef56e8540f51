"""Tests hold their size, and intervals their coverage. `python -m bench.calibration` measures all of them."""

import pytest
from scipy import stats

import zkjax as zk
from bench import calibration

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("hypothesis", ["mass at 0", "masses at 0 and 3", "masses at 0, 2 and 4"])
def test_boundary_tests_hold_their_size(hypothesis):
    assert calibration.sizes(hypothesis)[["lr", "score", "gradient"]].tolist() == pytest.approx([5] * 3, abs=1)


@pytest.mark.parametrize(
    ("hypothesis", "share", "least"),
    [
        ("mass at 3; `pi_0` is 0", 0.2, 4),
        ("mass at 3; `pi_0` is 0, bound alone", 0.2, 0),
        ("a ZINB coefficient; `pi_0` is 0", 0.1, 3.5),
        ("no mass in two groups, NB", 0.05, 3),
        ("no mass along a covariate, bound alone", 0.025, 0),
    ],
)
def test_tests_without_a_single_law_hold_their_size(hypothesis, share, least):
    found = calibration.edge_sizes(hypothesis, share)
    for level in calibration.LEVELS:
        rejections = round(found[level] / 100 * found["replicates"])
        assert stats.binom.sf(rejections - 1, found["replicates"], level) > 0.001
    assert found[0.05] >= least


def test_the_search_for_inflation_allows_for_itself():
    tests = {"search": {"test": "find_inflation", "model": "poisson"}}
    assert 3.5 <= calibration.rejections(zk.Model(), {"lam": 2}, {"poisson": zk.Model()}, tests, 2000).item() <= 6.5


def test_intervals_cover():
    methods = {"se": ["hessian", "expected", "opg", "sandwich"], "intervals": ["wald", "wald_link", "profile"]}
    summary = zk.Study(calibration.ZKIP, calibration.INTERIOR, 500, 10_000, 1, **methods).run().summary()
    assert summary.query("measure == 'coverage'")["value"].tolist() == pytest.approx([0.95] * 27, abs=0.015)
