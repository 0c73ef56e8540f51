"""Plots draw the numbers that they claim to."""

import io
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import POISSON, ZIP, T, oracle_loglik, survey_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("inference")
OBSERVED = np.array(list(T.values()))


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), format="png", dpi=30)
    plt.close("all")


def test_frequency_plots():
    fit = zk.fit(POISSON, T)
    expected = 200 * np.append(stats.poisson.pmf(range(4), 0.68), stats.poisson.sf(3, 0.68))
    ax = zk.plot.frequencies({r"$\broken{$": fit, "_zip": zk.fit(ZIP, T)})
    assert [bar.get_height() for bar in ax.patches] == OBSERVED.tolist()
    assert len(ax.get_legend().get_texts()) == 3
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    np.testing.assert_allclose(
        [bar.get_y() for bar in zk.plot.rootogram(fit).patches], np.sqrt(expected) - np.sqrt(OBSERVED)
    )
    gaps = OBSERVED - expected
    np.testing.assert_allclose(
        [bar.get_height() for bar in zk.plot.differences(fit).patches], gaps / np.abs(gaps).max()
    )


def test_residual_plots_do_not_depend_on_the_form_of_the_data():
    fits = [zk.fit(ZIP, data) for data in (T, np.repeat(list(T), OBSERVED)[::-1])]
    for plot, line in ((zk.plot.residuals, 0), (zk.plot.qq, 1)):
        first, second = (plot(fit).lines[line].get_xydata() for fit in fits)
        np.testing.assert_allclose(first, second)
        np.testing.assert_allclose(first[:, 1], np.sort(fits[0].residuals()))


def test_likelihood_plots():
    x, y = zk.plot.profile(fit := zk.fit(POISSON, T), "lam").lines[0].get_data()
    np.testing.assert_allclose(y, [oracle_loglik(POISSON, [lam], OBSERVED) - fit.loglik for lam in x], atol=1e-8)
    ax = zk.plot.surface(fit := zk.fit(ZIP, T), "lam", "pi_0")
    contour = ax.collections[1].get_paths()[2].vertices
    np.testing.assert_allclose(
        [fit.loglik - oracle_loglik(ZIP, point, OBSERVED) for point in contour], -np.log(0.05), rtol=0.03
    )


def test_study_plots():
    tests = {"lr": {"test": "lr", "null": "poisson", "full": "zip"}}
    result = zk.Study(
        ZIP, {"lam": 2, "pi_0": [0, 0.1]}, [100, 50], 300, models={"poisson": POISSON, "zip": ZIP}, tests=tests
    ).run()
    summary = result.summary().sort_values("n", kind="stable")
    coverage = summary.query("measure == 'coverage' and model == 'zip' and parameter == 'lam' and scenario == 1")[
        "value"
    ]
    assert (
        result.plot("coverage", model="zip", parameter="lam", scenario=1).lines[0].get_ydata().tolist()
        == coverage.tolist()
    )
    power = result.plot_power("pi_0", n=100).lines[0]
    assert power.get_ydata().tolist() == summary.query("measure == 'rejection' and n == 100")["value"].tolist()
    covers, misses = (
        len(lines.get_segments()) for lines in result.plot_zip("lam", model="zip", scenario=1, n=50).collections
    )
    assert covers / (covers + misses) == pytest.approx(coverage.iloc[0])


@pytest.mark.parametrize("last", [3, 41])
def test_a_rootogram_labels_its_tail(last):
    ax = zk.plot.rootogram(zk.fit(zk.Model(inflate=[0]), T), last=last)
    assert (len(ax.patches), ax.get_xticks()[-1], ax.get_xticklabels()[-1].get_text()) == (last + 1, last, f"{last}+")
    assert ax.patches[-1].get_height() ** 2 == pytest.approx(10 if last == 3 else 0)


def test_tick_labels_of_a_narrow_panel_stay_apart():
    figure, axes = plt.subplots(1, 4, figsize=(9, 3))
    ax = zk.plot.rootogram(zk.fit(zk.Model(inflate=[0]), T), axes[0], last=15)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.slow
def test_a_plot_of_predictions_has_a_curve_and_a_band_for_each_group():
    frame = survey_frame()
    fit = zk.fit(zk.Model(), frame, formula="y ~ x + sex")
    ax = zk.plot.predictions(fit, "x", by="sex", level=0.9, cluster="site")
    assert [line.get_label() for line in ax.lines] == ["f", "m"]
    for line, band in zip(ax.lines, ax.collections):
        x, y = line.get_data()
        expected = fit.predict({"x": np.asarray(x), "sex": line.get_label()}, level=0.9, cluster="site")
        assert (min(x), max(x)) == (frame["x"].min(), frame["x"].max())
        assert y == pytest.approx(expected["estimate"].to_numpy())
        edges = band.get_paths()[0].vertices[:, 1]
        assert (edges.min(), edges.max()) == pytest.approx((expected["lower"].min(), expected["upper"].max()))

    ax = zk.plot.predictions(fit, "sex", at={"x": 1}, which="P(Y = 0)")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["f", "m"]
    assert ax.lines[0].get_ydata() == pytest.approx(np.exp(-fit.predict({"x": 1, "sex": ["f", "m"]})).to_numpy())
    assert list(zk.plot.predictions(fit, "x", at={"x": [5, 0]}).lines[0].get_xdata()) == [0, 5]
    with pytest.raises(zk.InputError, match="along the axis"):
        zk.plot.predictions(fit, "sex", by="sex")
