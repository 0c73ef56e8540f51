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
ZINB = zk.Model("negbin", inflate=[0])

FREQUENCIES = {0: 58, 1: 17, 2: 41, 3: 14, 4: 9, 5: 5, 6: 3, 7: 1}
COUNTS = np.repeat(list(FREQUENCIES), list(FREQUENCIES.values()))


def slow(case):
    """Return the case, marked to run with the slow tests."""
    case.slow = True
    return case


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
