"""The globals that an own method names only in a text go with it to other processes, and identify it in a folder."""

import os
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from support import POISSON

import zkjax as zk
from zkjax.runtime.devices.cores import cores
from zkjax.runtime.processes import pool
from zkjax.studies.own.fingerprints import fingerprint
from zkjax.studies.own.travel import Parcel

NOTEBOOK = '''
import os
import threading
from functools import partial

import numpy as np
import statsmodels.formula.api as smf
import zkjax as zk

SHIFT, CUT, LEVELS = 10, 1.5, [2, 1]
FORMULA = "y ~ center(x)"
TERMS = {"np.log(x)": "a log"}
x = 3
intercept = threading.Lock()  # cannot be pickled, and is only the namesake of a key

def center(values):
    return values - SHIFT

def through_text(values):
    return values.to_frame().eval("x - @CUT")

def fitted(formula, data, fits=None):
    """Return the intercept (a docstring is no formula)."""
    estimate = smf.ols(formula, data).fit().params.iloc[0]
    return {"intercept": {"estimate": estimate}, "process": {"estimate": os.getpid()}}

def with_transform(name, data):
    return fitted(f"y ~ {name}(x)", data)

def by_zkjax(data):
    return {"intercept": {"estimate": zk.fit(zk.Model(), data, formula="y ~ center(x)").params.iloc[0]}}

methods = {
    "literal": lambda data: fitted("y ~ center(x) + C(g, levels=LEVELS)", data),
    "global": lambda data: fitted(FORMULA, data),
    "default": lambda data, formula="y ~ I(x > CUT)": fitted(formula, data),
    "partial": partial(fitted, "y ~ np.log(x)"),
    "joined": lambda data: fitted("y ~ " + " + ".join(TERMS), data),
    "word": partial(with_transform, "center"),
    "nested": lambda data: fitted("y ~ through_text(x)", data),
    "zkjax": by_zkjax,
}
'''
DATA = pd.DataFrame({"y": [0, 2, 1, 5, 3, 7], "x": [1, 1.2, 1.4, 2, 2.5, 3], "g": [1, 2] * 3})


def cell(source=NOTEBOOK):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names


@pytest.mark.parametrize("name", ["literal", "global", "default", "partial", "joined", "word", "nested", "zkjax"])
def test_a_copy_of_a_method_gives_what_the_method_does(name):
    method = cell()["methods"][name]
    copy = pickle.loads(cloudpickle.dumps(Parcel(method, [method])))
    assert copy is not method
    assert copy(DATA) == method(DATA)


@pytest.mark.parametrize(
    ("edit", "is_noticed"),
    [("values - SHIFT|values + SHIFT", True), ("= 10,|= 11,", True), ("[2, 1]|[1, 2]", True), ("x = 3|x = 4", False)],
)
def test_a_formulas_functions_and_settings_identify_a_method_but_not_a_namesake_of_a_column(edit, is_noticed):
    sources = NOTEBOOK, NOTEBOOK.replace(*edit.split("|"))
    before, after = (fingerprint(cell(source)["methods"]["literal"]) for source in sources)
    assert (before != after) == is_noticed


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="needs two cores")
@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_a_formula_calls_the_users_own_center_in_other_processes(where, monkeypatch):
    from distributed import Client

    names = cell()
    method = names["partial"](names["fitted"], "y ~ center(x)")
    covariates = {"x": "normal"}
    study = zk.Study(
        POISSON, {"Intercept": 1, "x": 0.3}, 30, 12, formula="y ~ x", covariates=covariates, methods={"ols": method}
    )
    if where == "processes":
        monkeypatch.setattr(pool, "_SECONDS_TO_WATCH", 0)
        monkeypatch.setattr(pool, "_SECONDS_THAT_PAY", 0)
        result = study.run()
    else:
        with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
            result = study.run(client=client)
    found = result.estimates().query("model == 'ols'")
    expected = [np.polyfit(data["x"] - 10, data["y"], 1)[1] for data in map(study.data, range(12))]
    assert set(found["process"]) != {os.getpid()}
    np.testing.assert_allclose(found["intercept"], expected, rtol=1e-9)
