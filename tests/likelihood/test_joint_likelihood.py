"""The joint likelihood of every family: its value against SciPy, and its derivatives against differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from families import BASES, MODIFICATIONS, family
from joint import POISSON, TWO, frame_of, pair_logs
from scipy import stats

import zkjax as zk
from zkjax.data.formulas.scope import NO_SCOPE
from zkjax.data.joint.entry import Response, joint_datasets
from zkjax.data.joint.forms import LongForm
from zkjax.fitting.joint.state import joint_problem_of
from zkjax.likelihood.joint.loglik import Pairwise, loglik

pytestmark = pytest.mark.xdist_group("joint likelihood")


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "never")


def problem_of(models, frame, **response):
    responses = {name: Response(**response) if name == "a" else Response() for name in models}
    return joint_problem_of(models, joint_datasets(responses, LongForm(frame), None, None, None, NO_SCOPE))


def evaluation(structure, grids, rows, points, x):
    return Pairwise(structure, grids, rows, points, x).evaluation()


def by_plain_autodiff(structure, grids, rows, points, x):
    def value(at):
        return loglik(structure, grids, rows, points, at)

    return value(x), jax.grad(value)(x), -jax.hessian(value)(x)


def check_derivatives(problem, x):
    """A coordinate at 0 is on its bound, so it moves up only."""
    value, gradient, information = (array[0] for array in problem.run(evaluation, x[None]))
    step = 1e-5
    for position, move in enumerate(step * np.eye(len(x))):
        shifts, weights = ([0, 1, 2], [-1.5, 2, -0.5]) if x[position] == 0 else ([-1, 1], [-0.5, 0.5])
        near = [problem.run(evaluation, (x + shift * move)[None]) for shift in shifts]
        slope = sum(weight * at.value[0] for weight, at in zip(weights, near)) / step
        curvature = sum(weight * at.gradient[0] for weight, at in zip(weights, near)) / step
        assert gradient[position] == pytest.approx(slope, rel=1e-5, abs=1e-4)
        np.testing.assert_allclose(information[position], -curvature, rtol=1e-4, atol=1e-3)
    return value


CASES = [
    pytest.param(base, list(MODIFICATIONS)[number % 3], marks=[pytest.mark.slow] * (base != "poisson"))
    for number, base in enumerate(BASES)
]


@pytest.mark.parametrize(("base", "modification"), CASES)
@pytest.mark.parametrize("formula", [None, "~ 1"], ids=["on a grid", "by row"])
def test_every_family_as_a_margin(base, modification, formula, x64):
    model, params = family(base, modification)
    a, b = np.arange(1, 8).repeat(2), np.array([0, 2, 1, 3, 0, 1, 2, 4, 1, 2, 5, 3, 2, 6])
    problem = problem_of({"a": model, "b": POISSON}, pd.DataFrame({"a": a, "b": b}), formula=formula)
    margin = problem.searched.margins[0]
    values = list(params.values())
    if model.modify:
        values[-1] = float(model.pmf(model.points[0], params))
    x = np.array([*(margin.link(part).forward(value) for part, value in enumerate(values)), np.log(2), np.arctanh(0.6)])
    cdfs = np.asarray(model.cdf(np.stack([a - 1, a]), params))
    expected = pair_logs(cdfs, stats.poisson.cdf([b - 1, b], 2), 0.6).sum()
    assert check_derivatives(problem, x) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("formula", [None, "~ x"])
def test_derivatives_on_the_bounds_of_a_mass_and_a_dispersion(formula):
    problem = problem_of({"a": zk.Model("negbin", inflate=[0]), "b": POISSON}, frame_of(30), formula=formula)
    check_derivatives(problem, np.array([0.7, *([0.1] if formula else []), 0, 0, 0.5, -0.4]))


@pytest.mark.slow
def test_the_two_stages_give_the_hessian_of_plain_autodiff(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "auto")
    frame = frame_of(20).assign(c=lambda rows: (rows["a"] + rows["site"]) % 4)
    problem = problem_of({**TWO, "c": POISSON}, frame, formula="~ x", inflation="~ x")
    x = np.array([[0.9, 0.2, -0.7, 0.3, 0.4, 0.3, 0.5, -0.2, 0.1]])
    for staged, plain in zip(problem.run(evaluation, x), problem.run(by_plain_autodiff, x)):
        np.testing.assert_allclose(staged, plain, rtol=1e-9, atol=1e-10)


def test_without_correlation_the_likelihood_is_the_sum_of_the_separate_ones():
    """The last rows are far out in each margin."""
    frame = pd.concat([frame_of(40), pd.DataFrame({"a": [120, 0, 400], "b": [0, 90, 300]})])
    problem = problem_of(TWO, frame[["a", "b"]])
    (value,) = problem.run(loglik, np.array([[np.log(2.5), 0.3, np.log(1.5), 0]]))
    of_a = np.logaddexp(np.log(0.7) + stats.poisson.logpmf(frame["a"], 2.5), np.where(frame["a"], -np.inf, np.log(0.3)))
    assert value == pytest.approx(of_a.sum() + stats.poisson.logpmf(frame["b"], 1.5).sum(), abs=1e-8, rel=0)
