"""The interpreter gives what XLA gives, for every primitive that it claims to know."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from jax import lax
from jax.extend.core import jaxprs_in_params
from support import interpreted, quickly

from zkjax.runtime.interpreted.arrays import ON_ARRAYS
from zkjax.runtime.interpreted.elementwise import ELEMENTWISE
from zkjax.runtime.interpreted.kernels import interpretation_of
from zkjax.runtime.interpreted.program import Meter, OverBudget

FLOATS = np.array([-np.inf, -1e300, -3, -2.5, -1, -0.3, 0, 1e-300, 0.3, 0.5, 1, 1.5, 7, 1e10, 1e300, np.inf, np.nan])
INTEGERS = np.array([-7, -2, -1, 0, 1, 2, 7])
UNARY = (
    "neg abs sign is_finite floor ceil round square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic atan sinh cosh "
    "tanh lgamma erf erfc erf_inv"
)
BINARY = "add sub mul div rem max min eq ne lt le gt ge"


def elementwise(x, y, i, j):
    moderate = jnp.clip(x, -10, 10)
    return {
        **{name: getattr(lax, name)(x) for name in UNARY.split()},
        **{name: (getattr(lax, name)(x, y), getattr(lax, name)(i, j)) for name in BINARY.split()},
        "circular": (jnp.sin(moderate), jnp.cos(moderate), jnp.tan(moderate)),
        "digamma": lax.digamma(jnp.where(x == 0, 1, x)),  # at 0, versions of XLA differ
        "polygamma": [lax.polygamma(order, jnp.abs(moderate) + 0.1) for order in (0.0, 1.0, 2.0)],
        "powers": ([x**power for power in (-3, 0, 1, 2, 5)], i**3, moderate**y, moderate**j),
        "rounded": (
            jnp.round(x),
            jnp.nextafter(moderate + 11, y),
            lax.clamp(-1.0, x, 2.0),
            i // j,
            i % j,
            moderate % 3,
        ),
        "searched": [jnp.searchsorted(FLOATS, x, side) for side in ("left", "right")],
        "logic": ((x < y) & (i > 0), (x < y) | (i > 0), (x < y) ^ (i > 0), ~(x < y), ~i, i & j),
        "converted": (x.astype(np.int32), x.astype(np.int64), x.astype(bool), i.astype(float), (x > 0).astype(float)),
        "selected": (jnp.where(x > y, x, 1), jnp.where(i > j, i, j), lax.select_n(jnp.abs(i) % 3, i, -i, 2 * i)),
        "slope of tanh": jax.grad(lambda at: jnp.tanh(at / 10).sum())(moderate),
        "tangent": jax.grad(lambda at: (at * at).sum())(moderate),
    }


def rearranging(a, index):
    """`a` is 3 by 4, and `index` holds two positions, which may lie outside."""
    row = jnp.broadcast_to(a[0], (2, 3, 4))
    column = jnp.broadcast_to(a[:, :1], (3, 4))
    return {
        "repeated": [
            (
                array.T,
                array.reshape(2, -1),
                array[..., 1:, ::2],
                array.sum(-1),
                array[:, None],
                list(array),
                array * jnp.broadcast_to(a, array.shape),
            )
            for array in (row, column, jnp.full((3, 4), a[0, 0]))
        ],
        "reduced": (a.sum(), a.prod(0), a.max(1), a.min(), (a > 0).all(0), (a > 0).any(), a.argmax(1), a.argmin()),
        "of nothing": (a[:0].sum(0), lax.reduce_max(a[:0], (0,)), (a[:0] > 0).any(0), a[:, :0] @ a[:0]),
        "running": [
            accumulate(a, axis, reverse)
            for accumulate in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp)
            for axis, reverse in ((0, False), (1, True))
        ],
        "joined": (jnp.concatenate([a, column], 1), jnp.stack([a, column]), jnp.stack([a, column], 2), jnp.tile(a, 2)),
        "cut": (
            jnp.split(a, [1], 1),
            jnp.unstack(a, axis=1),
            a[::-1],
            jnp.eye(3),
            lax.broadcasted_iota(int, (2, 3), 0),
        ),
        "by platform": jnp.diagonal(a[:, :3]),
        "padded": (jnp.pad(a, 1), lax.pad(a, a[0, 0], [(-1, 2, 1), (1, -2, 0)])),
        "sorted": (jnp.sort(a, 0), jnp.argsort(jnp.round(a), 1), lax.sort((jnp.round(a), -a, a), num_keys=2)),
        "products": (a @ a.T, a[0] @ a[1], a @ a[0], a[:, 0] @ a, jnp.einsum("bij,bik->bkj", row, row)),
        "windows": (lax.dynamic_slice(a, index, (2, 3)), lax.dynamic_update_slice(a, a[:2, :2], index), a[index[0]]),
        "gathered": [
            (a.at[index].get(mode=mode), a.at[:, index].get(mode=mode), a.at[index, index].get(mode=mode))
            for mode in ("clip", "fill")
        ],
        "scattered": [
            (at.add(1.0, mode=mode), at.multiply(2.0, mode=mode), at.min(0.0, mode=mode), at.set(5.0, mode=mode))
            for at in (a.at[index], a.at[1:, index], a.at[index[0], index[1]])
            for mode in ("clip", "drop")
        ],
        "largest": a.at[index].max(a[:2]),
    }


def controlling(a, index):
    def halve(state):
        x, steps = state
        # A loop in a loop, with a part that neither changes.
        inner = lax.fori_loop(0, index[0], lambda k, total: total + k * jnp.exp(a[0]) + x[0], jnp.zeros(4))
        return x / 2 + 1e-9 * jnp.tanh(inner)[None], steps + 1

    def add_row(total, row):
        return total * a[0, 0] + row, (total.sum(), a[1])

    return {
        "while": lax.while_loop(lambda state: jnp.abs(state[0]).max() > 0.01, halve, (a, 0)),
        "scan": [lax.scan(add_row, jnp.zeros(4), a, reverse=reverse) for reverse in (False, True)],
        "no steps": lax.scan(add_row, jnp.zeros(4), a[:0]),
        "switch": lax.switch(index[1], [jnp.sin, lambda x: x + a[2], lambda x: jnp.ones(4)], a[0]),
        "calls": (jax.checkpoint(jnp.cos)(a), jax.nn.relu(a), jax.grad(lambda x: jax.nn.softplus(x).sum())(a)),
    }


COMPILED = {function: quickly(function) for function in (elementwise, rearranging, controlling)}
MATRICES = arrays(float, (3, 4), elements=st.integers(-40, 40).map(lambda n: n / 8))
POSITIONS = arrays(np.int64, 2, elements=st.integers(-5, 6))


def assert_same(found, expected):
    def check(path, first, second):
        assert (first.shape, first.dtype) == (second.shape, second.dtype), path
        np.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-300, err_msg=str(path))

    jax.tree.map_with_path(check, found, expected)


def test_elementwise_primitives_at_awkward_values(x64):
    grids = [grid.ravel() for values in (FLOATS, INTEGERS) for grid in np.meshgrid(values, values)]
    arguments = [np.resize(grid, len(FLOATS) ** 2) for grid in grids]
    expected = COMPILED[elementwise](*arguments)
    assert_same(interpreted(elementwise, *arguments), expected)

    # Single numbers are NumPy's scalars, which have operators of their own.
    code = interpretation_of(elementwise, [np.asarray(argument[0]) for argument in arguments])
    results = [code.run(Meter(np.inf), [np.asarray(value) for value in values]) for values in zip(*arguments)]
    assert_same(jax.tree.unflatten(code.tree, map(np.stack, zip(*results))), expected)


@pytest.mark.parametrize("function", [rearranging, controlling])
def test_primitives_on_arrays_alone_and_in_lanes(function, x64):
    alone = interpretation_of(function, [np.zeros((3, 4)), np.zeros(2, int)])
    in_lanes = interpretation_of(jax.vmap(function), [np.zeros((2, 3, 4)), np.zeros((2, 2), int)])
    stored = pickle.loads(pickle.dumps(alone))

    @given(MATRICES, POSITIONS, MATRICES, POSITIONS)
    def check(a, index, other_a, other_index):
        expected = COMPILED[function](a, index)
        assert_same(jax.tree.unflatten(alone.tree, stored.run(Meter(np.inf), [a, index])), expected)
        both = in_lanes.run(Meter(np.inf), [np.stack([other_a, a]), np.stack([other_index, index])])
        assert_same(jax.tree.unflatten(alone.tree, [result[1] for result in both]), expected)

    check()


def test_these_tests_cover_every_rule(x64):
    def names(jaxpr):
        inner = [names(sub) for equation in jaxpr.eqns for sub in jaxprs_in_params(equation.params)]
        return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)

    covered = names(jax.jit(elementwise).trace(FLOATS[:7], FLOATS[:7], INTEGERS, INTEGERS).lojax.jaxpr.jaxpr)
    covered |= names(jax.make_jaxpr(rearranging)(np.zeros((3, 4)), np.zeros(2, int)).jaxpr)
    # The oldest JAX writes `stack` as a concatenation, and only the newest has `one_minus_square`.
    absent = {"stack"} if hasattr(lax, "one_minus_square") else {"stack", "one_minus_square"}
    assert {*ELEMENTWISE, *ON_ARRAYS} - covered <= absent


@given(array_shapes(min_dims=0, max_dims=4, max_side=3), st.data())
def test_a_repeated_value_survives_any_rearrangement(shape, data):
    stored = [data.draw(st.sampled_from([1, length])) for length in shape]
    values = np.arange(float(np.prod(stored))).reshape(stored)
    order = data.draw(st.permutations(range(len(shape))))
    window = tuple(slice(data.draw(st.integers(0, shape[axis])), None) for axis in order)

    def rearranged(xp, array):
        moved = xp.transpose(xp.broadcast_to(array, shape), order)
        return moved[window], xp.squeeze(moved)[None], moved.reshape(shape), moved.sum()

    assert_same(interpreted(lambda array: rearranged(jnp, array), values), rearranged(np, values))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.cholesky(jnp.diag(x)),
        lambda x: jax.random.normal(jax.random.key(0), 3) + x,
        lambda x: x.astype(jnp.bfloat16) * 3,
        lambda x: lax.reshape(jnp.outer(x, x), (9,), dimensions=(1, 0)),
        lambda x: x.at[jnp.array([0])].apply(jnp.exp),
        lambda x: (jax.debug.print("{}", x), x)[1],
    ],
    ids=["primitive", "keys", "dtype", "parameter", "function in a scatter", "effect"],
)
def test_what_is_unknown_is_refused(function):
    assert interpretation_of(function, [np.ones(3)]) is None


def test_a_long_loop_stops_at_its_budget():
    code = interpretation_of(lambda n: lax.fori_loop(0, n, lambda _, x: jnp.sqrt(x) + 1, 1.0), [np.array(0)])
    meter = Meter(1e6)
    assert code.run(meter, [np.array(100)])[0] == pytest.approx((3 + 5**0.5) / 2)
    with pytest.raises(OverBudget):
        code.run(meter, [np.array(10**15)])
