"""The few models and datasets that the cases share, so that they also share compiled code."""

from functools import cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import zkjax as zk

POISSON = zk.Model("poisson")
ZIP = zk.Model("poisson", inflate=[0])
ZKIP = zk.Model("poisson", inflate=[0, 2])
HURDLE = zk.Model("poisson", modify=[0])
GEOMETRIC = zk.Model("geometric")
NEGBIN = zk.Model("negbin")
ZINB = zk.Model("negbin", inflate=[0])
MARGINS = {"a": ZIP, "b": POISSON}

FREQUENCIES = {0: 58, 1: 17, 2: 41, 3: 14, 4: 9, 5: 5, 6: 3, 7: 1}
COUNTS = np.repeat(list(FREQUENCIES), list(FREQUENCIES.values()))


def slow(case):
    """Return the case, marked to run with the slow tests."""
    case.slow = True
    return case


def needs(package):
    """Return a decorator that marks a case to run only where an optional package is installed."""

    def marked(case):
        case.needs = package
        return case

    return marked


@cache
def fitted(model):
    """Return the fit of a model to `FREQUENCIES`."""
    return zk.fit(model, FREQUENCIES)


def visits():
    """Return 240 rows of zero-inflated, overdispersed counts `y`, with a column for each role in a regression."""
    generator = np.random.default_rng(1)
    rows = np.arange(240)
    frame = pd.DataFrame({"x": generator.normal(size=240).round(2)}, index=rows + 100)
    frame["group"] = np.array(["a", "b", "c"])[rows % 3]
    frame["site"] = np.where(rows % 2, "north", "south")
    frame["family"] = rows // 8
    frame["years"] = 1 + rows % 5 / 4
    frame["log_years"] = np.log(frame["years"]).round(3)
    frame["times"] = 1 + (rows % 7 == 0)
    mean = frame["years"] * np.exp(1.2 + 0.3 * frame["x"] + 0.2 * (frame["group"] == "b"))
    counts = generator.poisson(mean * generator.gamma(3, 1 / 3, 240))
    frame["y"] = counts * (generator.random(240) > 0.3)
    frame["y_upper"] = np.where(frame["y"] >= 12, np.inf, frame["y"])
    return frame


def trial():
    """Return 16 sites of 10 rows. `z` has a random intercept and slope, and `y` is `z` with extra zeros."""
    generator = np.random.default_rng(1)
    rows = np.arange(160)
    site = rows // 10
    frame = pd.DataFrame({"site": [f"s{number:02}" for number in site], "x": generator.normal(size=160).round(2)})
    frame["trt"] = site % 2
    frame["arm"] = np.where(site < 8, "early", "late")
    frame["years"] = 1 + rows % 5 / 4
    frame["times"] = 1 + (rows % 7 == 0)
    intercept, slope, zeros = generator.normal(size=(3, 16))[:, site]
    mean = np.exp(1.5 + 0.6 * intercept + (0.3 + 0.3 * slope) * frame["x"] + 0.4 * frame["trt"])
    frame["z"] = generator.poisson(mean)
    frame["y"] = frame["z"] * (generator.logistic(size=160) > 1.2 * zeros - 1)
    return frame


def patients():
    """Return 200 rows of the three dependent counts `a`, `b` and `c`, of which `a` has extra zeros."""
    generator = np.random.default_rng(1)
    rows = np.arange(200)
    frame = pd.DataFrame({"x": generator.normal(size=200).round(2)})
    frame["ward"] = np.where(rows < 100, "east", "west")
    frame["wing"] = rows // 50
    frame["family"] = rows // 5
    frame["years"] = 1 + rows % 5 / 8
    frame["times"] = 1 + (rows % 7 == 0)
    frame["weight"] = 1 + rows % 3 / 2
    shared = generator.poisson(0.8, 200)
    frame["a"] = (shared + generator.poisson(np.exp(0.7 + 0.3 * frame["x"]))) * (generator.random(200) > 0.25)
    frame["b"] = shared + generator.poisson(np.exp(-0.3 - 0.2 * frame["x"]))
    frame["c"] = shared + generator.poisson(generator.gamma(1, 2, 200))
    return frame


def new_axes():
    """Return empty Matplotlib axes."""
    return Figure().subplots()


def error_of(call):
    """Return the name of the public type of exception that a call raises, or None."""
    try:
        call()
    except zk.InputError:
        return "InputError"
    except Exception as error:
        return type(error).__name__
    return None


def local_cluster():
    """Return a Dask cluster of one worker inside this process."""
    from distributed import LocalCluster

    return LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
