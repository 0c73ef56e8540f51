"""What every call to the public interface can rely on."""

import pickle
import subprocess
import sys

import pytest
from support import ZIP, T

import zkjax as zk


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict(type="zero"),
        lambda fit: fit.summary(resample=10),
        lambda fit: fit.confint(method="percentile", parametric=False),
        lambda fit: zk.fit(ZIP, T, weight=[1]),
        lambda fit: zk.find_inflation(fit, formulas="y"),
        lambda fit: zk.fit_batch(ZIP, [T, T]).summary(level=0.9),
    ],
)
def test_an_unknown_keyword_is_an_error(call):
    with pytest.raises(TypeError, match="unexpected keyword"):
        call(zk.fit(ZIP, T))


@pytest.mark.parametrize(
    "call",
    [
        lambda: zk.fit(ZIP, [0, 0, 0]),
        lambda: zk.choose_k([0, 0, 0]),
        lambda: zk.fit(ZIP, {0: 3, 1: 1, 3: 1}).se_table(["bootstrap"]),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(zk.FitWarning) as caught:
        call()
    assert {(warning.filename, warning.lineno) for warning in caught} == {(__file__, call.__code__.co_firstlineno)}


def test_a_pickle_opens_in_the_same_version():
    fit, batch = zk.fit(ZIP, T), zk.fit_batch(ZIP, {"a": T, "b": [0, 0, 1, 3, 2]})
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    assert pickle.loads(pickle.dumps(batch))["b"].summary() == batch["b"].summary()


def test_tables_and_files_need_no_jax():
    script = "import sys, zkjax as zk; zk.read, zk.datasets.load('sunburn'); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("select", [zk.choose_k, zk.find_inflation])
def test_a_selection_for_several_groups_needs_their_batch(select):
    with pytest.raises(zk.InputError, match="fit_batch"):
        select({"y": [0, 1, 2, 0, 3, 1], "site": list("aaabbb")}, formula="y", by="site")
