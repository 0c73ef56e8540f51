"""A user's own methods: what they get, what becomes of their output and their failures, and where they run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import POISSON, ZIP, blocks

import zkjax as zk
from zkjax.runtime.devices.cores import cores
from zkjax.runtime.processes import pool
from zkjax.studies import runner, simulation
from zkjax.studies.own.fingerprints import fingerprint

TRUTH = {"lam": 2, "pi_0": 0.3}
VERSION_3 = Path(__file__).parent.parent / "formats" / "version_3"
GROUPS = {"distribution": "categorical", "levels": ["b", "a"]}
REGRESSION = {
    "truth": ZIP,
    "params": {"Intercept": 0.7, "g[T.b]": 0.2, "x": 0.3, "pi_0": 0.2},
    "n": 120,
    "formula": "y ~ g + x",
    "covariates": {"g": GROUPS, "x": "normal", "t": [1, 2, 3]},
    "exposure": "t",
}


# The stored study of version 3 resumes only while this function's code is unchanged.
def sample_mean(data, fits):
    y = np.repeat(data.lower, data.frequency)
    if y.max() > 6:
        raise ValueError("a count above 6")
    return {"mean": {"estimate": y.mean(), "se": y.std() / np.sqrt(len(y))}}


def mean_in_jax(data, fits):
    mean = (data.frequency * data.lower).sum() / data.n
    variance = (data.frequency * (data.lower - mean) ** 2).sum() / data.n
    return {"mean": {"estimate": mean, "se": jnp.sqrt(variance / data.n)}}


def study_of(replicates=30, **methods):
    return zk.Study(ZIP, TRUTH, 60, replicates, estimands={"mean": "mean"}, se="sandwich", methods=methods)


def values(result, model, **options):
    return result.summary(model=model, parameter="mean", **options).set_index("measure")[["value", "mcse", "used"]]


def test_the_sample_mean_has_every_measure_of_the_zip_fits_mean():
    result = study_of(300, plain=sample_mean, jax={"function": mean_in_jax, "vmap": True}).run()
    pd.testing.assert_frame_equal(values(result, "jax"), values(result, "model"), rtol=1e-6)
    assert values(result, "plain")["used"].max() < 300
    on_complete = [values(result, model, complete=True) for model in ("plain", "model")]
    pd.testing.assert_frame_equal(*on_complete, rtol=1e-6)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_method_gets_the_data_and_the_fits_that_a_user_would(fixed):
    seen = []

    def spoil(data, fits):
        data["y"] = 0
        data.loc[0, "x"] = 99

    def record(data, fits):
        seen.append((data, fits))

    models = {"zip": ZIP, "table": {"model": POISSON, "formula": None, "exposure": None}}
    methods = {"spoil": spoil, "record": record}
    study = zk.Study(**REGRESSION, replicates=3, models=models, methods=methods, fixed_covariates=fixed)
    study.run()
    data, fits = seen[2]
    pd.testing.assert_frame_equal(data, study.data(2))
    assert list(fits) == ["zip", "table"]
    assert fits["table"].params["lam"] == pytest.approx(data["y"].mean())
    fit = zk.fit(ZIP, data, formula="y ~ g + x", exposure="t")
    for ask in (
        lambda fit: fit.tidy("sandwich", cluster="t"),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.predict(data[:3].assign(x=1.0, t=5)),
        lambda fit: fit.residuals("pearson"),
        lambda fit: fit.test("g", method="lr").pvalue,
    ):
        np.testing.assert_allclose(ask(fits["zip"]), ask(fit), rtol=1e-6)


def test_a_jax_method_gets_columns_estimates_and_a_key():
    def method(data, fits, rng):
        treated = (data["y"] * data.g).sum() / data.g.sum()
        return {
            "treated": {"estimate": treated},
            "x": {"estimate": fits["model"].params["x"]},
            "u": {"estimate": jax.random.uniform(rng)},
        }

    study = zk.Study(**REGRESSION, replicates=5, methods={"own": {"function": method, "vmap": True}})
    result = study.run()
    own, fitted = (result.estimates().query("model == @name") for name in ("own", "model"))
    assert own["treated"].iloc[3] == pytest.approx(study.data(3).query("g == 'b'")["y"].mean())
    assert own["x"].tolist() == fitted["x"].tolist()
    assert own["u"].nunique() == 5
    bias = result.summary(parameter="x", measure="bias")["value"]
    assert bias.iloc[0] == pytest.approx(bias.iloc[1])


def test_each_output_gives_the_measures_that_it_allows():
    def method(data, fits, rng):
        u = rng.random()
        return {
            "lam": {"lower": [2 + u - 0.9, 1], "upper": [3, 3]},
            "pi_0": {"estimate": 0.3, "se": 1.0, "upper": u},
            "mean": {"se": 0.5, "estimate": None},
            "zeros": {"pvalue": u},
            "other": {"estimate": u},
        }

    result = zk.Study(ZIP, TRUTH, 20, 400, levels=[0.9, 0.99], estimands={"mean": "mean"}, methods={"m": method}).run()
    u = result.tests().query("test == 'm:zeros'")["pvalue"].to_numpy()
    assert stats.kstest(u, "uniform").pvalue > 0.001

    def found(parameter, measure):
        return result.summary(model="m", parameter=parameter, measure=measure)["value"].tolist()

    assert found("lam", "coverage") == pytest.approx([(u <= 0.9).mean(), 1])
    assert found("pi_0", "coverage") == pytest.approx([(u >= 0.3).mean()])
    assert found("zeros", "rejection") == pytest.approx([(u <= 0.1).mean(), (u <= 0.01).mean()])
    assert found("mean", None) == [0.5]
    assert found("other", None) == pytest.approx([u.mean(), u.std(ddof=1)])


def test_failures_are_counted_and_the_first_message_is_kept(tmp_path, monkeypatch):
    def never(data, fits):
        return fits["zinb"]

    def impossible(data, fits):
        return {"mean": {"estimate": 1, "se": -1}}

    # Some blocks of two have no success, and so none of the method's columns.
    monkeypatch.setattr(simulation, "_MOST_FOR_PLAIN_METHODS", 2)
    study = zk.Study(ZIP, {"lam": 2.5, "pi_0": 0.3}, 60, 40, estimands={"mean": "mean"})
    tables = [study.data(number) for number in range(40)]
    fails = np.array([table.lower.max() > 6 for table in tables])
    assert fails.reshape(-1, 2).all(1).any()
    methods = {"mine": sample_mean, "never": never, "impossible": impossible}
    zk.Study(ZIP, {"lam": 2.5, "pi_0": 0.3}, 60, 40, estimands={"mean": "mean"}, methods=methods).run(tmp_path)
    result = zk.StudyResult.load(tmp_path)
    assert result.summary(measure="failed")["value"].tolist() == pytest.approx([0, fails.mean(), 1, 1])
    means = np.array([table.lower @ table.frequency / 60 for table in tables])[~fails]
    assert values(result, "mine").loc["bias"].tolist() == pytest.approx(
        [means.mean() - 1.75, stats.sem(means), len(means)]
    )
    assert (result.estimates().query("model == 'mine'")["status"] == "failed").tolist() == fails.tolist()
    notes = {note.split("'")[1]: note for note in result.notes}
    assert notes["mine"].endswith(
        f"failed in {fails.sum()} of 40 replicates, first on study.data({fails.argmax()}, n=60, scenario=0): "
        "ValueError: a count above 6"
    )
    assert notes["never"].endswith("KeyError: 'zinb'")
    assert notes["impossible"].endswith("the se of 'mean' is negative")


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (1.5, "must return a dict"),
        ({"estimate": 1.5}, "must return a dict"),
        ({"mean": {"p_value": 0.5}}, "did you mean 'pvalue'"),
        ({"mean": {"estimate": [1, 2]}}, "2 numbers, not one"),
        ({"mean": {"estimate": "high"}}, "is no number"),
    ],
)
def test_an_output_of_the_wrong_form_stops_the_run(output, words):
    with pytest.raises(zk.InputError, match=words):
        study_of(3, mine=lambda data, fits: output).run()


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"model": sample_mean}, "has the name of a model"),
        ({"mine": lambda data: None}, r"must take \(data, fits\)"),
        ({"mine": "ols"}, "must be a function"),
        ({"mine": {"function": sample_mean, "jax": True}}, "key of the method"),
        ({"mine": {"function": sample_mean, "vmap": True}}, "cannot run under vmap"),
    ],
)
def test_a_wrong_method_is_refused_before_any_work(methods, words):
    with pytest.raises(zk.InputError, match=words):
        study_of(**methods)


def test_a_stored_study_of_version_3_opens_resumes_and_extends(tmp_path, monkeypatch):
    def design(replicates, method=sample_mean):
        estimands = {"mean": lambda m: m.mean(), "zeros": "P(Y = 0)"}
        methods = {"mine": method} if method else {}
        return zk.Study(ZIP, TRUTH, 60, replicates, estimands=estimands, se="sandwich", methods=methods)

    folder = shutil.copytree(VERSION_3 / "results", tmp_path / "results")
    expected = pd.read_csv(VERSION_3 / "summary.csv")
    before = blocks(folder)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "simulate", lambda *_: pytest.fail("a stored block was recomputed"))
        for result in (zk.StudyResult.load(folder), design(20).run(folder)):
            np.testing.assert_allclose(result.summary()[["value", "mcse"]], expected[["value", "mcse"]], atol=1e-12)
            assert result.notes[0].endswith("ValueError: a count above 6")
    assert design(30).run(folder).summary()["used"].max() == 30
    assert set(before) < set(blocks(folder))
    assert json.loads((folder / "manifest.json").read_text())["format"] == 3
    for other in (mean_in_jax, None):
        with pytest.raises(zk.InputError, match=r"another design \(methods\)"):
            design(30, other).run(folder)


SCRIPT = """
import types
import numpy as np
import pandas as pd
from scipy import stats

K, calls, counts, total = 2, [], {"calls": 0}, 0
law, table, settings = stats.t(5), pd.Series([1.5]), types.SimpleNamespace(trim=0.1)

@np.vectorize
def helper(y):
    return y * K

class Estimator:
    def __init__(self, shift):
        self.shift, self.seen = shift, 0
    def __call__(self, y):
        self.seen += 1
        return self.scaled(y) + self.shift
    def scaled(self, y):
        return y / 4

estimator = Estimator(7)

def make(**options):
    def method(y):
        global total
        total += 1
        counts["calls"] += 1
        calls.append(y)
        return helper(y) + estimator(y) + options["c"] + law.ppf(settings.trim) + table[0]
    return method

method = make(c=0.5)
n, g, f = 10, lambda y: y - 1, lambda y: method(y) + 3
"""


def fingerprints_of(source, folder):
    """Return the fingerprints of the script's `f` with its source at hand, and without."""
    file = folder / f"script{len(list(folder.iterdir()))}.py"
    file.write_text(source)
    with_file, without = ({"__name__": "__main__"} for _ in range(2))
    exec(compile(source, file, "exec"), with_file)
    exec(compile(source, "<stdin>", "exec"), without)
    return fingerprint(with_file["f"]), fingerprint(without["f"])


@pytest.mark.parametrize(
    "edit",
    [
        "= 2,|= 3,",
        "y * K|y / K",
        "+ 3|+ 4",
        "g, f|f, g",
        "t(5)|t(6)",
        "stats.t|stats.chi2",
        "1.5|2.5",
        "0.1|0.2",
        "y / 4|y / 5",
        "(7)|(8)",
        "0.5|0.6",
    ],
)
def test_an_edit_that_can_change_a_result_changes_the_fingerprint(edit, tmp_path):
    before, after = (fingerprints_of(source, tmp_path) for source in (SCRIPT, SCRIPT.replace(*edit.split("|"))))
    assert all(first != second for first, second in zip(before, after))


@pytest.mark.parametrize("edit", ["10|20", "y * K|y*K  # scaled", "y - 1|y - 2", "+ 3\n|+ 3\nf(1)\n"])
def test_comments_other_code_and_state_leave_the_fingerprint(edit, tmp_path):
    assert fingerprints_of(SCRIPT, tmp_path) == fingerprints_of(SCRIPT.replace(*edit.split("|")), tmp_path)


def test_bound_arguments_are_part_of_the_fingerprint():
    assert fingerprint(partial(sample_mean, fits=[1])) != fingerprint(partial(sample_mean, fits=[2]))


def test_a_study_that_runs_again_sees_what_its_functions_read_now():
    settings = {"shift": 0}
    estimands = {"shifted": lambda m: m.mean() + settings["shift"]}
    spy = mock.Mock(return_value=None)
    jitted = jax.jit(lambda n: n * 1.0)
    methods = {
        "jax": {"function": lambda data, fits: {"n": {"estimate": jitted(data.n) + settings["shift"]}}, "vmap": True},
        "spy": spy,
    }
    study = zk.Study(POISSON, {"lam": 2}, 10, 2, estimands=estimands, methods=methods)
    for shift in (0, 5):
        settings["shift"] = shift
        found = study.run().estimates().query("model == 'jax'").iloc[0]
        assert [found["truth:shifted"], found["estimate:n"]] == pytest.approx([2 + shift, 10 + shift])
    assert spy.call_count == 4
    assert fingerprint(jitted) != fingerprint(jax.jit(lambda n: n * 2.0))


def test_a_sample_size_can_rest_on_an_own_test():
    def method(data, fits):
        return {"large": {"pvalue": float(data.n < 37)}}

    assert zk.Study(POISSON, {"lam": 2}, 10, 2, methods={"mine": method}).sample_size("mine").n == 37
    with pytest.raises(zk.InputError, match="needs one p-value"):
        study_of(2, mine=sample_mean).sample_size("mine")


def test_the_whole_line_is_an_interval():
    def method(data, fits, rng):
        return {"mean": {"lower": -np.inf, "upper": np.inf} if rng.random() < 0.5 else {"lower": 5, "upper": 6}}

    rows = values(study_of(40, mine=method).run(), "mine")
    assert (rows["used"]["coverage"], rows["value"]["coverage"] + rows["value"]["miss_left"]) == (40, pytest.approx(1))
    assert 0 < rows["value"]["coverage"] < 1


def test_a_response_among_the_covariates_is_pointed_out():
    covariates = pd.DataFrame({"days": [1, 2], "x": [0, 1]})
    with pytest.warns(UserWarning, match="'days' is one of the covariates"):
        zk.Study(
            POISSON, {"Intercept": 0, "x": 0}, 10, formula="days ~ x", covariates=covariates, methods={"m": sample_mean}
        )


@pytest.fixture
def _eager_processes(monkeypatch):
    monkeypatch.setattr(pool, "_SECONDS_TO_WATCH", 0.05)
    monkeypatch.setattr(pool, "_SECONDS_THAT_PAY", 0)


SHIFT = 0


def with_process(data, fits, rng):
    time.sleep(0.01)
    effect = fits["model"].predict(data[:1]).iloc[0] + data["y"].mean() + rng.random() + SHIFT
    return {"effect": {"estimate": effect}, "process": {"estimate": os.getpid()}}


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="needs two cores")
@pytest.mark.parametrize("fixed", [False, True])
def test_a_long_method_moves_to_other_processes_with_the_same_results(fixed, monkeypatch, request):
    monkeypatch.setitem(globals(), "SHIFT", 5)
    study = zk.Study(**REGRESSION, replicates=120, methods={"mine": with_process}, fixed_covariates=fixed)
    with monkeypatch.context() as patch:
        patch.setattr(pool, "_SECONDS_THAT_PAY", np.inf)
        here = study.run().estimates().query("model == 'mine'")
    request.getfixturevalue("_eager_processes")
    spread = study.run().estimates().query("model == 'mine'")
    assert set(here["process"]) == {os.getpid()}
    assert len(set(spread["process"]) - {os.getpid()}) >= 2
    np.testing.assert_allclose(spread["effect"], here["effect"], rtol=1e-9)


@pytest.mark.skipif(cores() < 2, reason="needs two cores")
@pytest.mark.usefixtures("_eager_processes")
def test_a_method_that_cannot_be_pickled_stays_here():
    lock = threading.Lock()

    def locked(data, fits):
        with lock:
            time.sleep(0.01)
        return {"mean": {"estimate": 1}}

    with pytest.warns(UserWarning, match="the method 'mine' runs on one core"):
        result = study_of(20, mine=locked).run()
    assert values(result, "mine")["used"].min() == 20


KILLED = """
import os, pathlib, time, zkjax as zk

def slow(data, fits):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(0.1)

zk.Study(zk.Model(), {"lam": 2}, 20, 5000, methods={"slow": slow}).run()
"""


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2 or sys.platform != "linux", reason="needs two cores and /proc")
@pytest.mark.parametrize("signal_name", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_leaves_no_process(signal_name, tmp_path):
    def is_alive(file):
        stat = Path("/proc", file.stem, "stat")
        return stat.exists() and stat.read_text().split()[2] != "Z"

    def soon(condition, seconds):
        return any(condition() or time.sleep(0.1) for _ in range(10 * seconds))

    run = subprocess.Popen([sys.executable, "-c", KILLED], cwd=tmp_path, stderr=subprocess.DEVNULL)
    try:
        assert soon(lambda: len(list(tmp_path.glob("*.pid"))) >= 3, 90)
        run.send_signal(getattr(signal, signal_name))
        assert soon(lambda: not any(map(is_alive, tmp_path.glob("*.pid"))), 15)
    finally:
        run.kill()
        run.wait()
