"""Studies of counts in groups and of joint counts: the data of a seed, and the results."""

import zkjax as zk
from release.cases.common import MARGINS, POISSON, ZIP, error_of, slow
from release.cases.studies import COEFFICIENTS, measures

TRIAL = {"Intercept": 1.2, "trt": 0.4, "sd:site": 0.7}
JOINT = {"a:lam": 3, "a:pi_0": 0.3, "b:lam": 1.5, "rho:a:b": 0.5}


def trial_study(groups, group_size, **design):
    return zk.Study(
        POISSON,
        TRIAL,
        seed=2,
        formula="y ~ trt + (1 | site)",
        groups=groups,
        group_size=group_size,
        group_covariates={"trt": [0, 1]},
        **design,
    )


def case_data_of_groups():
    study = trial_study(4, [3, [2, 4], {"mean": 3, "cv": 0.6}])
    return [study.n, repr(study), study.data(0), study.data(3, scenario=1), study.data(3, scenario=2)]


@slow
def case_data_of_several_effects():
    effects = {"sd:site": 0.5, "sd:site:x": 0.3, "cor:site:Intercept:x": 0.4}
    study = zk.Study(
        ZIP,
        COEFFICIENTS | effects,
        seed=2,
        formula="y ~ x + (1 + x | site)",
        covariates={"x": "normal", "t": [0, 1]},
        offset="t",
        groups=4,
        group_size=3,
        group_covariates={"u": "uniform"},
    )
    return study.data(3)


def case_data_of_joint_counts():
    study = zk.Study(MARGINS, JOINT, 12, seed=2)
    return [study.data(0), study.data(3)]


@slow
def case_data_of_joint_regressions():
    params = {"a:Intercept": 1, "a:x": 0.3, "a:pi_0": 0.3, "b:Intercept": 0.5, "b:x": -0.2, "rho:a:b": -0.4}
    truth = {response: {"model": model, "formula": "~ x"} for response, model in MARGINS.items()}
    return zk.Study(truth, params, 12, seed=2, covariates={"x": "normal"}).data(3)


@slow
def case_results_of_groups():
    models = {"mixed": {"model": POISSON, "quadrature": 1}, "plain": {"model": POISSON, "formula": "y ~ trt"}}
    tests = {
        "trt": {"test": "wald", "model": "mixed", "term": "trt"},
        "variance": {"test": "lr", "model": "mixed", "term": "sd:site"},
        "clustered": {"test": "wald", "model": "plain", "term": "trt", "cluster": "site"},
    }
    result = trial_study(16, 10, replicates=4, models=models, tests=tests, estimands={"mean": "mean"}).run()
    return [result.scenarios, result.estimates(se="hessian"), result.tests(), measures(result, "bias", "width")]


@slow
def case_results_of_joint_counts():
    models = {"joint": MARGINS, "alone": {"a": ZIP}}
    tests = {"independence": {"test": "independence", "model": "joint"}}
    result = zk.Study(MARGINS, JOINT, 200, 4, 2, models=models, tests=tests).run()
    return [result.estimates(se="hessian"), result.tests(), measures(result, "bias", "width")]


def case_bad_input():
    return {
        "groups on the device": error_of(lambda: trial_study(4, 3, draws="device")),
        "joint counts on the device": error_of(lambda: zk.Study(MARGINS, JOINT, 12, draws="device")),
        "groups and n": error_of(lambda: trial_study(4, 3, n=12)),
    }
