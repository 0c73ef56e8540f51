"""A study's tables and figures, with 48 scenarios and 6 methods."""

import io
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import POISSON, ZIP

import zkjax as zk
from zkjax.report.rounding import with_errors

pytestmark = pytest.mark.xdist_group("study_reports")
METHODS = ["zip", "poisson", "own_1", "own & 2", "own 3 (100%)", "=own 4"]


@pytest.fixture(scope="module")
def result():
    def method(data, fits, rng):
        return {"mean": {"estimate": rng.normal(2), "se": 1, "pvalue": rng.random()}}

    params = {"lam": [1, 1.5, 2, 2.5, 3, 4, 5, 6], "pi_0": [0.1, 0.15, 0.2, 0.3, 0.4, 0.5]}
    models = {"zip": ZIP, "poisson": POISSON}
    methods = dict.fromkeys(METHODS[2:], method)
    tests = {"zeros": {"test": "lr", "null": "poisson", "full": "zip"}}
    options = {"estimands": {"mean": "mean"}, "se": ["hessian", "sandwich"], "tests": tests}
    return zk.Study(ZIP, params, [100, 50], 8, models=models, methods=methods, **options).run()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("values", "errors", "entries"),
    [
        ([0.9462, 0.6401, 1], [0.0051, 0.0107, 0], ["0.946 (0.005)", "0.640 (0.011)", "1.000 (0.000)"]),
        ([-0.0002, 12345.6], [0.0096, 340], ["0.00 (0.01)", "12350 (340)"]),
        ([np.nan, np.inf, 1.2345], [np.nan] * 3, ["", "inf", "1.23"]),
        ([1.234e-12], [2e-14], ["1.23e-12 (2e-14)"]),
        ([1e-17, 0.3], [1e-17, 0.02], ["0.00 (0.00)", "0.30 (0.02)"]),
    ],
)
def test_rounding(values, errors, entries):
    assert with_errors(values, errors) == entries


@given(st.lists(st.tuples(st.floats(-1e10, 1e10), st.floats(1e-4, 1e9)), min_size=1, max_size=4))
def test_rounding_loses_less_than_the_error(pairs):
    for (value, error), entry in zip(pairs, with_errors(*zip(*pairs))):
        shown, shown_error = map(float, entry.rstrip(")").split(" ("))
        assert abs(shown - value) <= 0.53 * error
        assert shown_error == pytest.approx(error, rel=0.34)


def test_each_entry_is_the_summarys(result):
    table = result.table("bias", parameter="mean", columns="model")
    assert (list(table.columns), table.index.names, len(table)) == (METHODS, ["lam", "pi_0", "n"], 96)
    for row in result.summary(measure="bias", parameter="mean", labelled=True).itertuples():
        value, mcse = map(float, table.loc[(row.lam, row.pi_0, row.n), row.model].rstrip(")").split(" ("))
        assert (value, mcse) == pytest.approx((row.value, row.mcse), abs=0.53 * row.mcse)


def test_keys_that_tell_entries_apart_are_added(result):
    coverage = result.table(["coverage", "bias"], parameter="mean", lam=2, model=["zip", "own_1"])
    assert coverage.index.names == ["pi_0", "n"]
    assert coverage["coverage"].columns.tolist() == [("zip", "hessian"), ("zip", "sandwich"), ("own_1", "")]
    by_size = result.table("mse", columns="n", model="zip", lam=2)
    assert (by_size.index.names, by_size.columns.tolist()) == (["parameter", "pi_0"], [100, 50])
    assert result.table("rejection", lam=2).columns.tolist() == [*METHODS[2:], "zeros"]
    with pytest.raises(zk.InputError, match="unknown entry of columns"):
        result.table("bias", columns="methods")


def test_no_filter_takes_a_measure_away(result):
    table = result.table(["bias", "width", "failed"], level=0.95, parameter="mean", model="own_1")
    assert table.columns.tolist() == [("bias", "own_1"), ("width", "own_1"), ("failed", "own_1")]
    with pytest.raises(zk.InputError, match="for the measure 'bias': unknown method 'hessian'"):
        result.table(["bias", "width"], method="hessian")


def test_labels_may_be_latex(result):
    table = result.table("bias", parameter="mean", model="zip", pi_0=0.1).rename_axis(index={"lam": r"$\lambda$"})
    assert r"$\lambda$ & n & zip" in table.to_latex(escape=False)


def test_csv_and_markdown_hold_the_same_entries(result, tmp_path):
    table = result.table("bias", parameter="mean", lam=2, columns=["n", "model"])
    table.to_csv(tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv", index_col=0)
    assert (read.columns[0], read.to_numpy().tolist()) == ("n = 100, zip", table.to_numpy().tolist())
    assert table.to_markdown().splitlines()[2].strip("| ").split(" | ") == ["0.1", *table.iloc[0]]
    assert pd.read_csv(io.StringIO(result.table("bias", parameter="mean").to_csv())).columns[-1] == "'=own 4"


def test_latex_has_spanning_headings_and_compiles(result, tmp_path):
    table = result.table("bias", parameter="mean", lam=[1, 2], columns=["n", "model"])
    latex = table.to_latex(caption="Bias of $\\hat\\mu$", label="tab:bias")
    assert r"\multicolumn{6}{c}{n = 100} & \multicolumn{6}{c}{n = 50}" in latex
    rows = [line for line in latex.splitlines() if line.endswith(r"\\") and "multicolumn" not in line]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {13}
    if not shutil.which("pdflatex") or subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs pdflatex and booktabs")
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + latex + r"\end{document}"
    (tmp_path / "table.tex").write_text(document)
    subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True)


def two_axes(**options):
    return plt.subplots(1, 2, **options)[1][0]


@pytest.mark.parametrize(
    "draw",
    [
        lambda result: result.plot("bias", parameter="mean"),
        lambda result: result.plot("coverage", two_axes(), lam=2),
        lambda result: result.plot_power("pi_0"),
        lambda result: result.plot_power("pi_0", two_axes(layout="constrained")),
        lambda result: result.plot_power("pi_0", two_axes(figsize=(5, 1.5))),
        lambda result: result.plot("bias", x="pi_0", facet=["n", "lam"], parameter="mean", lam=[1, 2]),
        lambda result: result.plot_nested("coverage", parameter="mean"),
        lambda result: result.plot_zip("mean", model="own_1"),
    ],
)
def test_a_legend_covers_no_axes_and_stays_in_the_figure(result, draw):
    figure = draw(result).figure
    figure.draw_without_rendering()
    (legend,) = figure.legends or filter(None, (ax.get_legend() for ax in figure.axes))
    box = legend.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert not any(box.overlaps(ax.bbox) for ax in figure.axes)


def test_each_facet_holds_its_own_rows(result):
    figure = result.plot("bias", x="pi_0", facet="model", parameter="mean", lam=2, n=50)
    assert [ax.get_title() for ax in figure.axes] == METHODS
    expected = result.summary(measure="bias", parameter="mean", lam=2, n=50, model="poisson", labelled=True)
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_xydata(), expected[["pi_0", "value"]])
    with pytest.raises(zk.InputError, match="takes no ax"):
        result.plot("bias", two_axes(), facet="model")


def test_the_nested_loops_follow_their_order(result):
    ax = result.plot_nested("bias", parameter="mean", order=["pi_0", "lam"])
    rows = result.summary(measure="bias", parameter="mean", model="poisson", labelled=True)
    np.testing.assert_array_equal(ax.lines[1].get_ydata()[:-1], rows.sort_values(["pi_0", "lam", "n"])["value"])
    assert [text.get_text().split(":")[0] for text in ax.texts] == ["pi_0", "lam", "n"]
