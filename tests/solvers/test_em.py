"""EM's step against the paper's corrected update, and its monotonicity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_tables import COUNTS, problem_of, tables
from support import ZKIP, oracle_loglik, quickly

import zkjax as zk
from zkjax.data.rows import Rows
from zkjax.likelihood.structure import Structure
from zkjax.solvers.search import Search, search_by_em_or_lbfgs
from zkjax.solvers.steps.em import em_update


@quickly
def _one_em_step(table, params):
    structure = Structure.of(ZKIP)
    job = Search(structure, Rows(jnp.array(COUNTS), table), jnp.array([0.0, 2]), jnp.zeros(3, bool))
    objective, x = job.objective("em"), job.coordinates.working(params)
    return job.coordinates.natural(x + em_update(structure, True, table.sum(), objective, x, objective.evaluate(x)))


@given(tables, st.floats(1, 9), st.floats(0.01, 0.4), st.floats(0.01, 0.4))
def test_an_em_step_is_the_corrected_update(table, lam, a, c):
    with jax.enable_x64(True):
        found = np.asarray(_one_em_step(table, np.array([lam, a, c])))
    weights = np.array([a, c])
    at_0, at_2 = table[[0, 2]] * weights / (weights + (1 - a - c) * stats.poisson.pmf([0, 2], lam))
    n = table.sum()
    np.testing.assert_allclose(found, [(COUNTS @ table - 2 * at_2) / (n - at_0 - at_2), at_0 / n, at_2 / n], rtol=1e-11)


@given(tables)
def test_accelerated_em_never_lowers_the_likelihood(table):
    path = problem_of(ZKIP, table).run(search_by_em_or_lbfgs, np.arange(1, 33), static=("em",)).params
    values = np.array([oracle_loglik(ZKIP, params, table) for params in path])
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0]


def test_modify_has_neither_em_nor_louis():
    model, table = zk.Model(modify=[0]), zk.datasets.load("rabbit_lesions")
    for call in (
        lambda: zk.fit(model, table, method="em"),
        zk.fit(model, table).louis,
        lambda: zk.fit(model, table).se("louis"),
    ):
        with pytest.raises(ValueError, match="latent mixture"):
            call()
