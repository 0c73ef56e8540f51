"""A truth whose counts cannot be drawn is refused, and never gives the points alone."""

import numpy as np
import pytest
from scipy import stats

import zkjax as zk
from zkjax.data.rows import placeholder_rows
from zkjax.errors import InputError
from zkjax.likelihood.drawing.host import probability_table
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure

pytestmark = pytest.mark.xdist_group("impossible truths")
ZIP = zk.Model(inflate=[0])


@pytest.mark.parametrize(
    ("base", "params", "words"),
    [
        ("poisson", {"Intercept": 800, "x": 0}, "'Intercept': 800.* overflows"),
        ("poisson", {"Intercept": 0, "x": 900}, "overflows"),
        ("poisson", {"Intercept": 40, "x": 0}, "pass the limit of 1,000,000,000,000"),
        ("geometric", {"Intercept": 40, "x": 0}, "pass the limit"),
        ("poisson_lindley", {"Intercept": 800, "x": 0}, "overflows"),
        pytest.param("cmp", {"Intercept": 1, "x": 0, "nu": 0}, "cannot be summed", marks=pytest.mark.slow),
    ],
)
def test_rows_that_cannot_be_drawn(base, params, words):
    with pytest.raises(InputError, match=words):
        zk.Study(
            truth=zk.Model(base, inflate=[0]),
            formula="y ~ x",
            params=params | {"pi_0": 0.2},
            covariates={"x": "normal"},
            n=30,
            replicates=2,
        ).run()


def table_of(lam, mass):
    problem = Problem(Structure.of(ZIP), placeholder_rows(), np.zeros((1, 1)))
    return probability_table(problem, np.array([[lam, mass]]))


@pytest.mark.parametrize("mass", [0.2, 1 - 1e-7])
def test_a_table_past_the_limit_on_counts(mass):
    with pytest.raises(InputError, match="most likely count .* past the limit"):
        table_of(1e20, mass)


def test_a_mass_near_one_does_not_hide_a_distant_base():
    counts, (chance,) = table_of(300.0, 1 - 1e-7)
    np.testing.assert_allclose(chance[counts == 300], [1e-7 * stats.poisson.pmf(300, 300)], rtol=1e-8)
