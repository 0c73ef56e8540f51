"""The counter-based generator against JAX's and published outputs, and its samplers against SciPy's distributions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from zkjax.distributions.counter.binomial import draw_binomial
from zkjax.distributions.counter.binomial_tables import binomial_tables, look_up
from zkjax.distributions.counter.generator import bits_at, folded, uniform
from zkjax.likelihood.drawing.device import counters, fetch_tables, fetch_weights, table_law

pytestmark = pytest.mark.xdist_group("counter")
DRAWS = 100_000
# Some 200 tests are made here, so a sound sampler fails one with a chance of 2 in 10,000.
LEVEL = 1e-6
STREAM = (2026, 1224)
WORDS = st.integers(0, 2**32 - 1)


def p_value(observed, expected):
    """Return that of Pearson's test, in which all cells that expect fewer than 10 are one."""
    observed, expected = np.ravel(observed), np.ravel(expected)
    assert not observed[expected == 0].any()
    is_large = expected >= 10
    observed = np.append(observed[is_large], observed[~is_large].sum())
    expected = np.append(expected[is_large], expected[~is_large].sum())
    if expected[-1] < 10:
        observed, expected = (np.append(cells[:-2], cells[-2:].sum()) for cells in (observed, expected))
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1) if len(expected) > 1 else 1


def edges_of(law, bins):
    """Return the upper ends of about equally likely bins, of which the last is left open."""
    return np.unique(law.ppf([1e-3, *np.arange(1, bins) / bins, 1 - 1e-3]))


def chances(cumulative):
    return np.diff(cumulative, prepend=0, append=1).clip(0)


def binomial_p_value(draws, n, p):
    edges = edges_of(stats.binom(n, p), 50)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return p_value(observed, len(draws) * chances(stats.binom.cdf(edges, n, p)))


def pair_p_value(first, second, n, p, q):
    """Return the p-value of two cells' joint frequencies. Given the first, the second is binomial."""
    rows, columns = edges_of(stats.binom(n, p), 8), edges_of(stats.binom(n, q), 8)
    values = np.arange(stats.binom.ppf(1e-14, n, p), stats.binom.isf(1e-14, n, p) + 1)
    given = chances(stats.binom.cdf(columns[None], n - values[:, None], min(q / (1 - p), 1)))
    expected = np.zeros((len(rows) + 1, len(columns) + 1))
    np.add.at(expected, np.searchsorted(rows, values), stats.binom.pmf(values, n, p)[:, None] * given)
    observed = np.zeros_like(expected)
    np.add.at(observed, (np.searchsorted(rows, first), np.searchsorted(columns, second)), 1)
    return p_value(observed, len(first) * expected)


@given(WORDS, WORDS, WORDS, WORDS)
def test_keys_are_jaxs_threefry(key_high, key_low, high, low):
    expected = threefry_2x32(np.array([key_high, key_low], np.uint32), np.array([high, low], np.uint32))
    with jax.enable_x64(True):
        found = int(folded(jnp.uint64(key_high << 32 | key_low), jnp.uint64(high << 32 | low)))
    assert [found >> 32, found % 2**32] == expected.tolist()


def test_bits_are_splitmix64_and_uniforms_avoid_both_ends(x64):
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert bits_at(jnp.uint64(1234567), jnp.arange(3)).tolist() == published
    assert uniform(jnp.array([0, 2**64 - 1], jnp.uint64)).tolist() == [2.0**-53, 1 - 2.0**-53]


_binomials = jax.jit(jax.vmap(lambda number, n, p: draw_binomial(folded(jnp.uint64(7), number), n, p), (0, None, None)))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (7, 0.5),
        (120, 0.45),
        (123, 0.5),
        (124, 0.5),
        (1000, 0.97),
        (5000, 0.3),
        (10**12, 3e-11),
        (10**12, 0.6),
    ],
)
def test_binomial_draws(n, p, x64):
    assert binomial_p_value(np.asarray(_binomials(np.arange(DRAWS), float(n), p)), n, p) > LEVEL


def test_binomial_draws_ignore_the_last_bits_of_round_probabilities(x64):
    numbers = np.arange(DRAWS)
    for n, p in [(100, 0.5), (1000, 0.5), (999, 0.1), (620, 0.1)]:
        below, above = (_binomials(numbers, float(n), np.nextafter(p, end)) for end in (0, 1))
        np.testing.assert_array_equal(below, above)
    for n, p in [(0, 0.4), (9, 0.0), (9, 1.0), (10**12, 1.0)]:
        assert (_binomials(numbers, float(n), p) == n * (p == 1)).all()


_looked_up = jax.jit(jax.vmap(look_up, (None, None, 0, None)))


@given(st.integers(1, 3000), st.floats(1e-6, 1 - 1e-6))
def test_a_table_gives_scipys_quantiles(n, p):
    tables = jax.tree.map(lambda array: array[0], binomial_tables(n, np.array([p, 1.0])))
    u = np.append(np.random.default_rng(n).random(50), [1e-15, 1e-9, 1 - 1e-9])
    with jax.enable_x64(True):
        np.testing.assert_array_equal(_looked_up(tables, 0, u, float(n)), stats.binom.ppf(u, n, p))


def zkip(cells=24):
    chance = 0.4 * stats.poisson.pmf(np.arange(cells), 2)
    chance[[0, 2]] += 0.2, 0.4
    return chance / chance.sum()


@pytest.mark.parametrize(
    ("n", "tabulate", "is_tabulated"),
    [(1, True, True), (60, True, True), (1000, True, True), (60, False, False), (10**5, True, False)],
)
def test_cells_and_pairs_of_cells(n, tabulate, is_tabulated):
    chance = zkip()
    law = table_law(np.arange(24.0), chance, n, tabulate)
    assert (law.tables is not None) == is_tabulated
    tables = fetch_tables(law, counters(STREAM, np.arange(DRAWS)), DRAWS).weight
    assert (tables.sum(1) == n).all()
    for cell in range(12):
        assert binomial_p_value(tables[:, cell], n, chance[cell]) > LEVEL, cell
    for i, j in itertools.combinations((0, 1, 2, 4, 7), 2):
        assert pair_p_value(tables[:, i], tables[:, j], n, chance[i], chance[j]) > LEVEL, (i, j)
    assert abs(np.corrcoef(tables[1:, 0], tables[:-1, 0])[0, 1]) < 5 / np.sqrt(DRAWS)


def test_cells_and_pairs_of_cells_of_a_wide_table_and_of_resampled_rows():
    chance = stats.geom.pmf(np.arange(1, 3001), 0.02)
    law = table_law(np.arange(3000.0), chance, 20)
    resamples = counters(STREAM, np.array([3]), range(1, 20_001))
    rows = fetch_tables(law, resamples, 1)
    low, middle = ((rows.weight * (rows.count // 30 == part)).sum(1) for part in (0, 1))
    assert pair_p_value(low, middle, 20, chance[:30].sum(), chance[30:60].sum()) > LEVEL
    weights = fetch_weights(11, resamples, 1)
    assert (weights.sum(1) == 11).all()
    assert pair_p_value(weights[:, 0], weights[:, 10], 11, 1 / 11, 1 / 11) > LEVEL


def test_the_tests_would_notice_a_small_error():
    generator = np.random.default_rng(0)
    assert binomial_p_value(generator.binomial(1000, 0.3005, DRAWS), 1000, 0.3) < LEVEL
    independent = generator.binomial(60, [[0.1], [0.2]], (2, DRAWS))
    assert pair_p_value(*independent, 60, 0.1, 0.2) < LEVEL
