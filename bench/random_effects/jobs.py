"""The jobs that are timed, each from a frame to estimates with their errors."""

import numpy as np
import pandas as pd

import zkjax as zk

ZIP = zk.Model("poisson", inflate=[0])
FORMULA = "y ~ x1 + x2 + (1 | group)"
TRUTH = {"Intercept": 0.8, "x1": 0.4, "x2": -0.3, "pi_0": 0.25, "sd:group": 0.6}


def frame_of(number, sizes, sd=TRUTH["sd:group"], arm_effect=TRUTH["x2"]):
    """Return one ZIP dataset. `x1` varies by row, and `x2` is 1 in every second group."""
    generator = np.random.default_rng(number)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x1, x2 = generator.normal(size=len(group)), group % 2
    effect = generator.normal(0, sd, len(sizes))[group]
    counts = generator.poisson(np.exp(TRUTH["Intercept"] + TRUTH["x1"] * x1 + arm_effect * x2 + effect))
    is_extra = generator.random(len(group)) < TRUTH["pi_0"]
    return pd.DataFrame({"y": np.where(is_extra, 0, counts), "x1": x1, "x2": x2, "group": group})


def long_frame(datasets, sizes, **truth):
    return pd.concat([frame_of(number, sizes, **truth).assign(id=number) for number in range(datasets)])


def sizes_of(groups, size, are_unequal=False):
    """Return the groups' sizes. Unequal ones fall like 1 / rank, and have about the same sum."""
    shares = 1 / np.arange(1, groups + 1) if are_unequal else np.ones(groups)
    return np.maximum(np.round(groups * size * shares / shares.sum()), 1).astype(int)


def fits(datasets, groups, size, are_unequal=False, quadrature=1, checked=20):
    frame = long_frame(datasets, sizes_of(groups, size, are_unequal))

    def fit():
        if datasets == 1:
            result = zk.fit(ZIP, frame, formula=FORMULA, quadrature=quadrature)
        else:
            result = zk.fit_batch(ZIP, frame, formula=FORMULA, by="id", quadrature=quadrature)
        assert np.all(result.ok)
        result.se()
        coefficients = np.atleast_2d(result.params)[:checked, :3]
        return {"loglik": np.atleast_1d(result.loglik)[:checked].tolist(), "params": coefficients.tolist()}

    return fit, datasets


def study(replicates, groups, size):
    """The same fits as a study of a cluster-randomised trial, which also draws and summarises them."""
    design = zk.Study(
        truth=ZIP,
        params=TRUTH,
        formula=FORMULA,
        groups=groups,
        group_size=size,
        covariates={"x1": "normal"},
        group_covariates={"x2": [0, 1]},
        replicates=replicates,
        models={"zip": ZIP},
        tests={"arm": {"test": "wald", "model": "zip", "term": "x2"}},
    )
    return lambda: {"rows": len(design.run(progress=False).summary())}, replicates
