"""Tests hold their size, and intervals their coverage. `python -m bench.calibration` measures all of them."""

import pytest

import zkjax as zk
from bench import calibration

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("hypothesis", ["mass at 0", "masses at 0 and 3", "masses at 0, 2 and 4"])
def test_boundary_tests_hold_their_size(hypothesis):
    assert calibration.sizes(hypothesis)[["lr", "score", "gradient"]].tolist() == pytest.approx([5] * 3, abs=1)


def test_the_search_for_inflation_allows_for_itself():
    tests = {"search": {"test": "find_inflation", "model": "poisson"}}
    assert 3.5 <= calibration.rejections(zk.Model(), {"lam": 2}, {"poisson": zk.Model()}, tests, 2000).item() <= 6.5


def test_intervals_cover():
    methods = {"se": ["hessian", "expected", "opg", "sandwich"], "intervals": ["wald", "wald_link", "profile"]}
    summary = zk.Study(calibration.ZKIP, calibration.INTERIOR, 500, 10_000, 1, **methods).run().summary()
    assert summary.query("measure == 'coverage'")["value"].tolist() == pytest.approx([0.95] * 27, abs=0.015)
