"""Studies that draw on the device: the data of a seed, and the results."""

import warnings

import numpy as np
import pandas as pd

import zkjax as zk
from release.cases.common import HURDLE, ZINB, ZIP, error_of, slow
from release.cases.studies import COEFFICIENTS, EVERY_DISTRIBUTION, MODELS, PARAMS, ZEROS, measures


def case_data_of_tables():
    study = zk.Study(ZIP, {"lam": 2, "pi_0": [0.1, 0.3]}, [40, 60], seed=2, draws="device")
    return [study.draws, study.data(0), study.data(5, 60, 1), study.data(10**6)]


def case_data_of_large_and_wide_tables():
    # Each of the three has a sampler of its own.
    large = zk.Study(ZIP, PARAMS, 10**6, seed=2, draws="device")
    wide = zk.Study(ZIP, {"lam": 400, "pi_0": 0.3}, 12, seed=2, draws="device")
    wider = zk.Study(ZIP, {"lam": 40_000, "pi_0": 0.3}, 12, seed=2, draws="device")
    return [large.data(3), wide.data(3), wider.data(3)]


def case_data_of_rows():
    study = zk.Study(ZIP, COEFFICIENTS, 8, seed=2, formula="y ~ x", covariates=EVERY_DISTRIBUTION, draws="device")
    return [study.data(0), study.data(3)]


@slow
def case_data_of_other_designs():
    def rows(covariates, **design):
        return zk.Study(ZIP, COEFFICIENTS, 8, seed=2, formula="y ~ x", covariates=covariates, draws="device", **design)

    studies = {
        "fixed": rows({"x": "uniform"}, fixed_covariates=True),
        "frame": rows(pd.DataFrame({"x": np.arange(8) / 4})),
        "negbin": zk.Study(ZINB, PARAMS | {"alpha": 0.5}, 60, seed=2, draws="device"),
        "deflated": zk.Study(HURDLE, {"lam": 1, "pi_0": -0.3}, 60, seed=2, draws="device"),
    }
    return {name: study.data(3) for name, study in studies.items()}


@slow
def case_results():
    study = zk.Study(ZIP, PARAMS, 60, 12, 2, se=["louis", "bootstrap"], resamples=19, draws="device")
    result = study.run()
    return [result.estimates(se="louis"), measures(result, "bias", "mean_se", "coverage", "width")]


@slow
def case_results_by_way_of_the_host():
    with warnings.catch_warnings(action="ignore"):
        study = zk.Study(ZIP, PARAMS, 60, 12, 2, models=MODELS, tests=ZEROS, draws="device")
    return study.run().tests()


def case_bad_input():
    return error_of(lambda: zk.Study(ZIP, PARAMS, 60, draws="gpu"))
