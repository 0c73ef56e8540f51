"""What holds for any frame and formula. Every formula has three columns and an intercept, to share compiled code."""

import decimal
import os
from unittest import mock

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import POISSON

import zkjax as zk

pytestmark = pytest.mark.xdist_group("formulas")

ROWS = 60
NAMES = ["x", "C", "I", "np", "class", "body mass", "a.b", "it's", "f(x)", "2020", "x+z", "größe", "~", "lam", "[", "."]
# Values of each role, as Python objects, to a pandas column of each type.
PANDAS_TYPES = {
    "real": ["float64", "float32", "Float64", object, pd.ArrowDtype(pa.float64()), pd.SparseDtype(float), "decimal"],
    "whole": ["float64", "Int8", "Int64", "UInt16", object, pd.ArrowDtype(pa.int32()), "int8", "uint64"],
    "label": [object, "str", "string", "category", "ordered", "codes", "interval", pd.ArrowDtype(pa.string())],
    "flag": ["boolean", object, pd.ArrowDtype(pa.bool_()), "bool"],
}
POLARS_TYPES = {
    "real": [polars.Float64, polars.Float32, polars.Decimal(10, 4)],
    "whole": [polars.Int8, polars.Int64, polars.UInt32, polars.Int128],
    "label": [polars.String, polars.Categorical, polars.Enum(["a", "b", "c", "unused"])],
    "flag": [polars.Boolean],
}
# The formulas of a list span the same columns. In each, R is real, W whole, L a label and F a flag.
EQUIVALENT = [
    ["R + L", "scale(R) + C(L)", "I((R - R.mean()) / R.std()) + C(L, contr.sum)", "0 + L + I(3 * R)"],
    ["R * F", "center(R) * C(F)", "R + I(~F) + I(R * F)"],
    ["W + I(W**2) + I(W**3)", "poly(W, 3)", "bs(W, df=3)", "I(W - 50) + I((W - 50)^2) + np.power(W, 3)"],
    ["I(W >= 40) + I(W >= 60) + R", "pd.cut(W, [0, 39.5, 59.5, 99]) + R", "C(np.digitize(W, [40, 60])) + R"],
    ["np.log(W) + R + F", "np.log(W**12) + I(R + F) + F", "log2(W) + R + np.where(F, 'yes', 'no')"],
    ["W + I(W >= 50) + F", "scale(W) + C(W < 50) + F"],
]


def pandas_column(values, dtype):
    has_gaps = None in values
    if dtype == "decimal":
        return pd.Series([None if value is None else decimal.Decimal(value) for value in values])
    if dtype in ("ordered", "codes", "interval"):
        intervals = pd.IntervalIndex.from_breaks(range(5))
        categories = {"ordered": list("abcd"), "codes": [1, 2, 3, 4], "interval": intervals}[dtype]
        codes = [-1 if value is None else "abc".index(value) for value in values]
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=dtype == "ordered"))
    if has_gaps and dtype in ("int8", "uint64", "bool"):
        dtype = object
    if isinstance(dtype, pd.SparseDtype):
        return pd.Series(values, dtype=float).astype(dtype)
    return pd.Series(values, dtype=dtype)


class Case:
    """A random frame, with the same data in plain types under the names R, W, L and F."""

    def __init__(self, seed, names, types, has_gaps, is_polars):
        rng = np.random.default_rng(seed)
        values = {
            "real": (rng.integers(-32, 33, ROWS) / 16).tolist(),
            "whole": rng.permutation(np.arange(20, 20 + ROWS)).tolist(),
            "label": ["a", "b", "c", *rng.choice(list("abc"), ROWS - 3).tolist()],
            "flag": (rng.random(ROWS) < 0.5).tolist(),
        }
        counts = 1 + rng.poisson(np.exp(1 + 0.3 * np.array(values["real"])))
        for column in values.values():
            for row in rng.choice(range(3, ROWS), 2 * has_gaps):
                column[row] = None
        self.names = dict(zip("RWLF", names))
        self.plain = pd.DataFrame({"y": counts, **dict(zip("RWLF", values.values()))})
        choices = POLARS_TYPES if is_polars else PANDAS_TYPES
        dtypes = [choices[role][number % len(choices[role])] for role, number in zip(values, types)]
        if is_polars:
            columns = [
                polars.Series(name, column).cast(dtype) for name, column, dtype in zip(names, values.values(), dtypes)
            ]
            self.frame = polars.DataFrame(columns).with_columns(y=counts)
        else:
            columns = {
                name: pandas_column(column, dtype) for name, column, dtype in zip(names, values.values(), dtypes)
            }
            self.frame = pd.DataFrame({**columns, "y": counts})

    def fit(self, terms):
        quoted = "".join(f"`{self.names[letter]}`" if letter in self.names else letter for letter in terms)
        return zk.fit(POISSON, self.frame, formula=f"y ~ {quoted}")

    def rows(self, positions):
        return self.frame[positions] if isinstance(self.frame, polars.DataFrame) else self.frame.iloc[positions]

    def __repr__(self):
        return repr(self.frame.dtypes)


CASES = st.builds(
    Case,
    st.integers(0, 999),
    st.permutations(NAMES).map(lambda names: names[:4]),
    st.lists(st.integers(0, 23), min_size=4, max_size=4),
    st.booleans(),
    st.booleans(),
)
FORMULAS = st.sampled_from([terms for group in EQUIVALENT for terms in group])


def with_every_type(**arguments):
    """Return a decorator that adds an example for each column type, with and without missing values."""

    def decorate(test):
        for number, is_polars in [*((number, False) for number in range(8)), *((number, True) for number in range(4))]:
            for has_gaps in (False, True):
                case = Case(number, NAMES[number : number + 4], [number] * 4, has_gaps, is_polars)
                test = example(case=case, **arguments)(test)
        return test

    return decorate


@with_every_type(terms="R + L", positions=[5, 0, 5])
@with_every_type(terms="W + I(W >= 50) + F", positions=[9])
@given(case=CASES, terms=FORMULAS, positions=st.lists(st.integers(0, ROWS - 1), min_size=1, max_size=8))
@settings(max_examples=50)
def test_any_of_the_fitted_rows_has_its_fitted_value(case, terms, positions):
    fit = case.fit(terms)
    used = [letter for letter in "RWLF" if letter in terms]
    assert fit.dropped == case.plain[used].isna().any(axis=1).sum()
    expected = fit.predict().reindex(positions).to_numpy()
    assert fit.predict(case.rows(positions)).to_numpy() == pytest.approx(expected, rel=1e-10, nan_ok=True)


@given(case=CASES, group=st.sampled_from(EQUIVALENT), choice=st.integers(0, 11))
def test_equivalent_formulas_give_equal_predictions_and_effects(case, group, choice):
    reference = zk.fit(POISSON, case.plain, formula=f"y ~ {group[0]}")
    terms = group[choice % len(group)]
    fit = case.fit(terms)
    assert fit.predict(level=0.9).to_numpy() == pytest.approx(reference.predict(level=0.9).to_numpy(), rel=1e-6)
    for letter in (letter for letter in "RWLF" if letter in terms):
        found = fit.marginal_effects(variables=case.names[letter])[["estimate", "se"]]
        expected = reference.marginal_effects(variables=letter)[["estimate", "se"]]
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5, abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*beyond the range")
@given(case=CASES, terms=FORMULAS)
def test_each_effect_is_a_difference_of_predictions(case, terms):
    fit = zk.fit(POISSON, case.plain, formula=f"y ~ {terms}")
    rows = case.plain.loc[fit.predict().index]

    def change(name, before, after):
        return (fit.predict(rows.assign(**{name: after})) - fit.predict(rows.assign(**{name: before}))).mean()

    def slope(name):
        # Just above each value, since no step begins there.
        return change(name, rows[name] + 1e-7, rows[name] + 3e-6) / 2.9e-6

    for label, estimate in fit.marginal_effects()["estimate"].items():
        name, _, levels = label.rstrip("]").partition("[")
        if not levels:
            assert estimate == pytest.approx(slope(name), rel=1e-4, abs=1e-6)
        elif levels.startswith("jump at"):
            assert estimate == pytest.approx(change(name, 50 - 1e-9, 50))
        else:
            words = levels.split()
            after, before = words[0], words[-1]
            value_of = {"W": float, "L": str, "F": lambda word: word == "True"}[name]
            assert estimate == pytest.approx(change(name, value_of(before), value_of(after)))


def spoil(result):
    """Overwrite a result, as a user may."""
    if isinstance(result, pd.Series | pd.DataFrame):
        result.index.names = ["spoilt"] * result.index.nlevels
        result.iloc[:] = result.iloc[::-1].to_numpy()
    elif isinstance(result, np.ndarray):
        result[:] = 0


CALLS = {
    "params": lambda fit, case: fit.params,
    "cov": lambda fit, case: fit.cov(),
    "tidy": lambda fit, case: fit.tidy(exp=True),
    "summary": lambda fit, case: fit.summary(),
    "fitted": lambda fit, case: fit.predict(),
    "one row": lambda fit, case: fit.predict(case.rows([1]), level=0.9),
    "other types": lambda fit, case: fit.predict({name: list(case.rows([2, 0])[name]) for name in case.frame.columns}),
    "effects": lambda fit, case: fit.marginal_effects(),
    "test": lambda fit, case: fit.test(
        f"`{fit.params.index[1]}` = 0" if "`" not in fit.params.index[1] else "Intercept"
    ).to_frame(),
    "frequencies": lambda fit, case: fit.frequencies(),
}


@mock.patch.dict(os.environ, ZKJAX_COMPILE="never")  # the last digits change where a loop is compiled
@given(case=CASES, terms=FORMULAS, order=st.permutations(list(CALLS)))
@settings(max_examples=8)
def test_no_method_changes_what_a_later_one_returns(case, terms, order):
    def shown(result):
        return result if isinstance(result, str) else result.to_csv()

    expected = {name: shown(call(case.fit(terms), case)) for name, call in CALLS.items()}
    fit = case.fit(terms)
    for name in order:
        spoil(CALLS[name](fit, case))
    assert {name: shown(CALLS[name](fit, case)) for name in order} == expected
