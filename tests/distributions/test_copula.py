"""Bivariate normal rectangles, against mpmath and R's mvtnorm."""

import json

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import REFERENCE, quickly

from zkjax.distributions.copula.normal import FAR, log_interval, scaled_tail, upper_quantile
from zkjax.distributions.copula.rectangle import Sides, log_rectangle
from zkjax.inference.joint.probabilities import log_pairs

pytestmark = [pytest.mark.xdist_group("copula"), pytest.mark.usefixtures("x64")]


def log_box(values):
    return log_rectangle(Sides(*values[:4]), values[4])


compiled_log_box = quickly(log_box)


def exact_box(lower_x, upper_x, lower_y, upper_y, rho):
    """Return the integral over x of its density times the probability of y's interval, in pieces that are smooth."""
    spread = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)

    def density(x):
        lower, upper = (lower_y - rho * x) / spread, (upper_y - rho * x) / spread
        lower, upper = (-upper, -lower) if lower > 0 else (lower, upper)
        return mpmath.npdf(x) * (mpmath.ncdf(upper) - mpmath.ncdf(lower))

    first = max(lower_x, min(upper_x, 0) - 12)
    ends = mpmath.linspace(first, min(upper_x, max(lower_x, 0) + 12), 41)
    highest = max(map(density, ends))
    return highest * mpmath.quad(lambda x: density(x) / highest, ends, method="gauss-legendre")


@pytest.mark.parametrize(
    "box",
    [
        (-0.4, 0.7, -1.1, 0.2, 0.3),
        (-FAR, 0.5, -FAR, -0.2, 0.99),
        (1.0, 1.3, 1.9, 2.2, 0.99),  # about 1e-7
        (0.1, 0.6, 1.47, 1.9, 0.99),  # 1e-12, across the ridge
        (6.5, 6.9, 6.4, 7.0, 0.99),  # 1e-11, along it
        (6.9, FAR, 6.8, FAR, 0.99),
        (-FAR, -4.3, -FAR, -4.4, 0.1),
        (2.2, 2.6, 2.3, 2.7, -0.75),
        (-1.2, -0.9, -0.4, -0.05, -0.99),
        (4.5, 4.5001, -3.0, -2.999, -0.4),
        (30.0, 30.2, -0.3, 0.4, 0.05),
        (-FAR, -40.0, 1.0, 2.0, -0.02),
        (3.0, 3.5, -3.5, -3.0, 0.99),  # far below the smallest float
        (0.3, 0.8, 0.5, 0.9, 0.999999),
    ],
)
def test_a_rectangle_has_nine_digits_however_small(box):
    with mpmath.workdps(20):
        exact = float(mpmath.log(exact_box(*box)))
    assert float(compiled_log_box(np.array(box))) == pytest.approx(exact, abs=1e-9, rel=0)


def test_rectangles_match_mvtnorm():
    boxes = [(-1, 0.5, -0.3, 2, 0.4), (0.2, 0.3, 0.1, 0.6, 0.99), (-FAR, 1, 0.5, FAR, -0.7), (1, 2, -2, -1, -0.99)]
    expected = json.loads((REFERENCE / "copula.json").read_text())["rectangles"]
    np.testing.assert_allclose([np.exp(compiled_log_box(np.array(box))) for box in boxes], expected, rtol=1e-9)


ENDS = st.lists(st.floats(-9, 9), min_size=3, max_size=3).map(lambda ends: np.sort(ends) + [0, 0.001, 0.002])


@given(ENDS, ENDS, st.floats(-0.99, 0.99))
def test_two_halves_add_up_to_their_rectangle(x, y, rho):
    halves = [compiled_log_box(np.array([x[0], x[2], *ends, rho])) for ends in (y[:2], y[1:])]
    transposed = compiled_log_box(np.array([y[0], y[2], x[0], x[2], rho]))
    assert float(np.logaddexp(*halves)) == pytest.approx(float(transposed), abs=1e-9, rel=1e-11)


def test_autodiff_gives_the_gradient_and_hessian_of_a_rectangle():
    box = np.array([0.3, 1.1, 1.5, 2.4, 0.8])
    gradient = quickly(jax.grad(log_box))
    moves = 1e-5 * np.eye(5)
    slopes = [(compiled_log_box(box + move) - compiled_log_box(box - move)) / 2e-5 for move in moves]
    np.testing.assert_allclose(gradient(box), slopes, rtol=1e-7)
    curvatures = [(gradient(box + move) - gradient(box - move)) / 2e-5 for move in moves]
    np.testing.assert_allclose(quickly(jax.hessian(log_box))(box), curvatures, rtol=1e-6)


def test_the_normal_distribution_on_the_log_scale():
    x = np.append(np.linspace(0, 40, 401), np.logspace(2, 9, 8))
    np.testing.assert_allclose(quickly(scaled_tail)(x), special.erfcx(x / np.sqrt(2)) / 2, rtol=1e-13)
    np.testing.assert_allclose(quickly(upper_quantile)(special.log_ndtr(-x)), x, rtol=1e-13, atol=1e-13)
    intervals = quickly(log_interval)(np.array([-1.0, 50, -FAR]), np.array([2.0, FAR, -3]))
    expected = [np.log(special.ndtr(2) - special.ndtr(-1)), special.log_ndtr(-50), special.log_ndtr(-3)]
    np.testing.assert_allclose(intervals, expected, rtol=1e-13)


@pytest.mark.parametrize("rho", [0.3, -0.99])
def test_a_count_in_the_gap_between_a_mass_and_the_bulk_keeps_its_digits(rho):
    """Under a ZIP with the mean 60, the count 1 has a latent interval of width 1e-24."""
    log_chance = np.log(0.7) + stats.poisson.logpmf(1, 60)
    place = special.ndtri(0.3)
    other = np.log([special.ndtr(0.2), special.ndtr(0.9) - special.ndtr(0.2), special.ndtr(-0.9)])
    given_place = np.diff(special.ndtr((np.array([0.2, 0.9]) - rho * place) / np.sqrt(1 - rho**2)))
    found = log_pairs(np.array([np.log(0.3), log_chance, np.log(0.7)])[:, None], other[:, None], np.array(rho))
    np.testing.assert_allclose(found, log_chance + np.log(given_place), rtol=0, atol=1e-9)
