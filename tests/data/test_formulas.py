"""The designs that formulas give, for fitted rows and for new ones."""

import pickle
from math import log as scale  # an import that must not displace the built-in function

import numpy as np
import pandas as pd
import pytest
import scipy.special

import zkjax as zk
from zkjax.data.dataset import BASE
from zkjax.data.formulas.expressions import mentioned
from zkjax.data.formulas.scope import caller_scope
from zkjax.data.inputs.entry import dataset_of

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": RNG.poisson(2, 40),
        "x": RNG.normal(size=40),
        "age": RNG.integers(30, 71, 40),
        "income": RNG.integers(3_000_000, 9_000_000, 40),
        "g": np.tile(list("abcb"), 10),
        "a": RNG.random(40) < 0.5,
        "b": RNG.random(40) < 0.5,
        "C": RNG.normal(size=40),
        "ph.ecog": RNG.uniform(1, 2, 40),
        "it's (kg": RNG.uniform(1, 2, 40),
        "class": RNG.uniform(1, 2, 40),
        "\N{MICRO SIGN}g": RNG.uniform(1, 2, 40),
    }
)
X, AGE, INCOME, A, B = (FRAME[name].to_numpy(float) for name in ("x", "age", "income", "a", "b"))
KNOT = 45
I = np.eye(2)  # noqa: E741, a variable that must not displace the built-in function
assert scale(1) == 0


def cube(values):
    return values * values * values


def z_score(values):
    return (values - values.mean()) / values.std()


def winsorised(values):
    return values.clip(upper=values.quantile(0.9))


def standardize(values):
    return values / 10


def design_of(terms, frame=FRAME, **names):
    scope = {**globals(), "special": scipy.special, **names}
    return dataset_of(frame, formula=f"y ~ {terms}", scope=scope).designs[BASE]


ONE_COLUMN = {
    "I(age^2)": AGE**2,
    "I(2*(age - 40)^2 + 1)": 2 * (AGE - 40) ** 2 + 1,
    "I(-x^2)": -(X**2),
    "I(age^-1)": 1 / AGE,
    "I((x > 0) ^ a)": (X > 0) != A,
    "I((a ^ b) * x^2)": (A != B) * X**2,
    "I(income**3)": INCOME**3,
    "np.log(income**3)": 3 * np.log(INCOME),
    "np.power(income, 3)": INCOME**3,
    "cube(income)": INCOME**3,
    "I(2**age)": 2**AGE,
    "I(income**3 > 1e20)": INCOME**3 > 1e20,
    "income:I(income + 1):I(income + 2)": INCOME * (INCOME + 1) * (INCOME + 2),
    "I(age.astype(str).str.len() * x)": 2 * X,
    "I(age & 1)": AGE % 2,
    "I(a + b)": A + B,
    "I(a - b)": A - B,
    "I(-a)": -A,
    "I(~a)": 1 - A,
    "I((x > 0) + (x > 1))": (X > 0) * 1 + (X > 1),
    "I((age > 50) & a)": (AGE > 50) * A,
    "exp10(x)": 10**X,
    "I((x - x.mean()) / x.std())": (X - X.mean()) / X.std(ddof=1),
    "I(x / np.max(x))": X / X.max(),
    "I(x > x.median())": np.median(X) < X,
    "I(x - x[g == 'a'].mean())": X - X[::4].mean(),
    "g.map(g.value_counts())": np.tile([10, 20, 10, 20], 10),
    "I(scale(x) * scale(x))": (X - X.mean()) ** 2 / X.var(ddof=1),
    "standardize(x)": X / 10,
    "np.maximum(age - KNOT, 0)": np.maximum(AGE - 45, 0),
    "special.expit(x)": 1 / (1 + np.exp(-X)),
    "age.map(lambda x: max(x, KNOT))": np.maximum(AGE, 45),
    "I(g.isin(['a', '.', '~)']))": np.tile([1, 0, 0, 0], 10),
    "I(C * 2)": 2 * FRAME["C"],
    "np.log(ph.ecog)": np.log(FRAME["ph.ecog"]),
    "np.log(`it's (kg`)": np.log(FRAME["it's (kg"]),
    "np.log(Q('class'))": np.log(FRAME["class"]),
    "np.log(`class`)": np.log(FRAME["class"]),
    "np.log(\N{MICRO SIGN}g)": np.log(FRAME["\N{MICRO SIGN}g"]),
}


@pytest.mark.parametrize("term", ONE_COLUMN)
def test_a_term_has_its_value_in_fitted_and_in_new_rows(term):
    expected = np.asarray(ONE_COLUMN[term], float)
    design = design_of(f"0 + {term}")
    assert design.values[0, 0] == pytest.approx(expected, rel=1e-12)
    columns = pickle.loads(pickle.dumps(design.columns))
    for rows in ([7], [30, 2, 11]):
        assert columns.values(FRAME.iloc[rows])[:, 0] == pytest.approx(expected[rows], rel=1e-12)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("C(g) + C", ["C(g)[T.b]", "C(g)[T.c]", "C"]),
        ("C(g,contr.treatment('b')):a", [f"C(g, contr.treatment('b'))[{level}]:a" for level in "abc"]),
        ("I(age^2) + C(age // 40)", ["I(age ** 2)", "C(age // 40)[T.1]"]),
        ("pd.cut(age, [29, 50, 70])", ["pd.cut(age, [29, 50, 70])[T.(50, 70]]"]),
        ("pd.cut(age, [0, 29, 50, 70], labels=list('xyz'))", ["pd.cut(age, [0, 29, 50, 70], labels=list('xyz'))[T.z]"]),
        ("np.where(a, 'no', 'yes')", ["np.where(a, 'no', 'yes')[T.yes]"]),
        ("(x + age)^2", ["x", "age", "x:age"]),
        ("poly(x, 2) + I(`x`)", ["poly(x, 2)[1]", "poly(x, 2)[2]", "I(x)"]),
    ],
)
def test_names_of_columns(terms, names):
    assert design_of(terms).names == ["Intercept", *names]


@pytest.mark.parametrize(
    ("dtype", "names"),
    [(bool, ["a", "C(b)[T.True]"]), (object, ["a[T.True]", "C(b)[T.True]"]), ("boolean", ["a", "C(b)[T.1]"])],
)
def test_names_of_booleans(dtype, names):
    design = design_of("a + C(b)", FRAME.astype({"a": dtype, "b": dtype}))
    assert design.names[1:] == names
    assert design.columns.values(FRAME)[:, 1:].tolist() == np.column_stack([A, B]).tolist()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("age + age**2", r"write I\(age\*\*2\)"),
        ("np.log(age)^3", r"write I\(np.log\(age\)\*\*3\)"),
        ("(x:age)**2", r"I\(\(x\*age\)\*\*2\)"),
        ("age + (age - 40)^2", r"write I\(\(age-40\)\*\*2\)"),
        ("((age + 1))**2", "crosses a term with itself"),
        ("age - 40", "subtracts nothing"),
        ("age / 10", "cannot be used"),
        ("x * x", r"I\(x\*\*2\)"),
        ("x:g:x", r"I\(x\*\*2\)"),
        ("I(age > 50 & a)", "each comparison in brackets"),
        ("I(x > 0 | age < 40)", "each comparison in brackets"),
        ("x + (1 | g) + (1 | a)", "neither crossed nor nested"),
        ("factor(g)", "use C"),
        ("sqrt(age)", "use np.sqrt"),
        ("np.log(agee)", "did you mean 'age'"),
        ("KNOT", "unknown column 'KNOT'"),
        ("I(x.mean())", "a value for each row"),
        ("I(FRAME.x)", "names columns by themselves"),
        ("I(x +)", "not valid Python"),
        ("I(x * 1j)", "complex"),
        ("C(g, levels=['a', 'b'])", "leaves out levels.*'c'"),
        ("np.where(a, g, None)", "not finite at row"),
        ("pd.cut(age, [50, 60, 70])", "not finite at row"),
    ],
)
def test_a_term_that_would_mislead_is_refused(terms, words):
    with pytest.raises(zk.InputError, match=words):
        zk.fit(zk.Model(), FRAME, formula=f"y ~ {terms}")


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (pd.date_range("2020-01-01", periods=40), "dates"),
        (X * 1j, "neither real numbers nor labels"),
        ([[1], [2]] * 20, "neither real numbers nor labels"),
        ([1, "1"] * 20, "two levels that both read '1'"),
    ],
)
def test_a_column_that_cannot_be_coded_is_refused(values, words):
    with pytest.raises(zk.InputError, match=words):
        design_of("v", FRAME.assign(v=values))


@pytest.mark.parametrize(("terms", "words"), [("x - age", "takes away age"), ("x + one", "single level")])
def test_a_term_does_not_vanish_silently(terms, words):
    with pytest.warns(zk.FitWarning, match=words):
        assert design_of(terms, FRAME.assign(one="same")).names == ["Intercept", "x"]


def test_a_column_that_is_taken_away_costs_no_rows():
    design = design_of(". - note", FRAME[["y", "x"]].assign(note=[None, "text"] * 20))
    assert (design.names, design.values.shape[2]) == (["Intercept", "x"], 40)


@pytest.mark.parametrize("term", ["z_score(x)", "winsorised(x)", "x.rank()", "I(x - x.iloc[0])", "np.sort(x)"])
def test_a_term_of_the_other_rows_has_only_its_fitted_values(term):
    design = design_of(term)
    assert design.columns.values(FRAME.iloc[[9, 3]]) == pytest.approx(design.values[0].T[[9, 3]])
    with pytest.raises(zk.InputError, match=r"depends on the other rows.*scale\(\)"):
        design.columns.values(FRAME.assign(x=X + 0.1))


def test_a_term_of_the_rows_order_needs_all_the_rows():
    design = design_of("np.cumsum(a)")
    assert design.columns.values(FRAME)[:, 1] == pytest.approx(np.cumsum(A))
    with pytest.raises(zk.InputError, match="depends on the other rows"):
        design.columns.values(FRAME[:5])


@pytest.mark.parametrize("term", ["pd.qcut(x, 3)", "pd.cut(x, 3, right=False)", "pd.qcut(x, 3, labels=False)"])
def test_bins_from_the_data_are_kept(term):
    design = design_of(term)
    order = np.argsort(X)[[0, 1, 20, 39]]
    nudged = X[order] + 1e-9 * np.array([1, 1, 1, -1])
    assert design.columns.values(pd.DataFrame({"x": nudged})) == pytest.approx(design.values[0].T[order])
    if "labels" not in term:
        with pytest.raises(zk.InputError, match="no level for x = 99"):
            design.columns.values(pd.DataFrame({"x": [99.0]}))


def test_a_spline_goes_on_past_its_range_with_a_warning():
    columns = design_of("bs(age, df=4)").columns
    inside = AGE.max() - np.arange(4.0)
    cubic = np.polynomial.polynomial.polyfit(inside - AGE.max(), columns.values(pd.DataFrame({"age": inside})), 3)
    with pytest.warns(zk.FitWarning, match="beyond the range"):
        beyond = columns.values(pd.DataFrame({"age": [AGE.max() + 2]}))
    assert beyond[0] == pytest.approx(np.polynomial.polynomial.polyval(2, cubic), abs=1e-9)


def test_later_changes_to_the_callers_objects_change_nothing_or_are_noticed(monkeypatch):
    shift = [1.0]

    def moved(x):
        return x + shift[0]

    kept = [
        design_of("I(x + shift[0])", shift=shift).columns,
        design_of("moved(x)", moved=moved).columns,
        design_of("capped(x)", capped=lambda x: np.minimum(x + 1, KNOT)).columns,
    ]
    nested = design_of("outer(x)", outer=lambda x: moved(x)).columns
    shift[0] = 100.0
    monkeypatch.setitem(globals(), "KNOT", 5.5)
    new = pd.DataFrame({"x": [5.0]})
    assert [columns.values(new)[0, 1] for columns in kept] == [6, 6, 6]
    with pytest.raises(zk.InputError, match="changed since the fit"):
        nested.values(new)


@pytest.mark.parametrize("ending", ["", ".droplevel(0)"])
def test_a_result_in_another_order_is_aligned(ending):
    design = design_of(f"x.groupby(g).apply(lambda s: s - s.mean()){ending}")
    assert design.values[0, 1] == pytest.approx(X - FRAME.groupby("g")["x"].transform("mean"))


@pytest.mark.parametrize("term", ["x.shift(1, fill_value=0)", "x.fillna(0)"])
def test_a_term_that_misses_dropped_rows_says_so(term):
    with pytest.warns(zk.FitWarning, match="computed after the rows"):
        design_of(term, FRAME.assign(x=FRAME["x"].mask(FRAME.index == 3)))


@pytest.mark.parametrize("term", ["I(v > 7.3)", "I(v >= 7.1)", "I(v == 7.1)", "pd.cut(v, [6, 7.3, 9])", "C(v)"])
def test_float32_is_compared_as_it_was_written(term):
    exact = FRAME.assign(v=np.tile([7.0, 7.1, 7.3, 7.4], 10))
    narrow = exact.astype({"v": "float32"})
    expected, design = design_of(term, exact), design_of(term, narrow)
    assert (design.names, design.values.tolist()) == (expected.names, expected.values.tolist())
    for columns, new in (
        (design.columns, exact),
        (design.columns, narrow.astype({"v": float})),
        (expected.columns, narrow),
    ):
        assert columns.values(new).tolist() == expected.values[0].T.tolist()


def test_a_function_that_writes_to_its_argument_spoils_nothing():
    def doubled(values):
        values *= 2
        return values

    design = design_of("doubled(x) + np.exp(x)", doubled=doubled)
    assert design.columns.values(FRAME) == pytest.approx(np.column_stack([np.ones(40), 2 * X, np.exp(X)]))


def test_the_callers_array_is_a_column():
    gappy = FRAME.assign(x=FRAME["x"].mask(FRAME.index < 3))
    design = design_of("x + extra", gappy, extra=AGE)
    assert design.values[0, 2].tolist() == AGE[3:].tolist()
    with pytest.raises(zk.InputError, match="unknown column 'extra'"):
        design.columns.values(FRAME)
    with pytest.raises(zk.InputError, match="index of extra"):
        design_of("extra", extra=FRAME["age"][::-1])


def test_the_scope_reaches_into_a_comprehension():
    local_name = 7
    (scope,) = [caller_scope() for _ in range(1)]
    assert (scope["local_name"], scope["KNOT"]) == (local_name, 45)


@pytest.mark.parametrize(
    ("fitted", "new", "words"),
    [
        (FRAME["g"], ["a", "q"], "never saw: 'q'"),
        (FRAME["g"].astype("category"), ["q"], "never saw: 'q'"),
        (pd.Categorical(np.tile([1, 2], 20)), [3], "never saw: 3"),
        (np.tile(["1", "2"], 20), [1], "never saw: 1"),
        (X, ["1.5"], "was numeric"),
    ],
)
def test_new_values_of_another_kind_are_refused(fitted, new, words):
    for term in ("v", "C(v)") if fitted is not X else ("v", "I(v > 0)"):
        with pytest.raises(zk.InputError, match=words):
            design_of(term, FRAME.assign(v=fitted)).columns.values(pd.DataFrame({"v": new}))


def test_an_ordered_category_keeps_its_order_in_new_rows():
    grades = pd.Categorical(np.tile(["low", "mid", "high", "mid"], 10), ["low", "mid", "high"], ordered=True)
    columns = design_of("I(grade >= 'mid')", FRAME.assign(grade=grades)).columns
    assert columns.values(pd.DataFrame({"grade": ["high", "low"]}))[:, 1].tolist() == [1, 0]


def test_the_columns_that_a_formula_mentions():
    formula = "y ~ C(g, contr.sum) + age.clip(0, 80) + np.log(ph.ecog):`a b` + Q('c d') + k.map(lambda v: int(v))"
    assert mentioned(formula) == ["y", "g", "age", "ph.ecog", "a b", "c d", "k"]
