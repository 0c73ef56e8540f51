"""Draw the manual's figures: `python docs/figures/make.py [FOLDER]`. The default is this script's own folder."""

import sys
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image
from statsmodels.datasets import randhie

import zkjax as zk

ZIP = zk.Model("poisson", inflate=[0])


def fit_table(name, models):
    """Return the fits of several models to a bundled table, under the models' names."""
    table = zk.datasets.load(name)
    return {label: zk.fit(model, table) for label, model in models.items()}


def panels(count):
    """Return a figure as wide as a page, and its axes side by side."""
    return plt.subplots(1, count, figsize=(9, 3.4), layout="constrained")


def rootograms(fits):
    """Return a figure with a titled rootogram for each fit."""
    figure, axes = panels(len(fits))
    for ax, (label, fit) in zip(axes, fits.items()):
        zk.plot.rootogram(fit, ax=ax).set_title(label)
        ax.set_ylim(-7, 53)  # One scale for both panels, with room under the lowest bar.
    return figure


def off_days():
    """Return the README's figure, in which a second mass captures a peak that the first misses."""
    fits = fit_table("off_days", {"mass at 0": ZIP, "masses at 0 and 2": zk.Model(inflate=[0, 2])})
    figure = rootograms(fits)
    figure.suptitle("Days off work for back pain: a Poisson distribution with extra mass")
    return figure


def sunburn_fits():
    """Return the fits that the pages compare on the sunburn data."""
    models = {"ZIP": ZIP, "ZOIP": zk.Model(inflate=[0, 1]), "negative binomial": zk.Model("negbin")}
    return fit_table("sunburn", models)


def sunburn_rootograms():
    """Return the rootograms of the two best models of the sunburn data."""
    fits = sunburn_fits()
    del fits["ZIP"]
    return rootograms(fits)


def frequencies_and_qq():
    """Return the sunburn data's frequencies beside a Q-Q plot of the ZIP fit."""
    fits = sunburn_fits()
    figure, (left, right) = panels(2)
    zk.plot.frequencies(fits, ax=left)
    zk.plot.qq(fits["ZIP"], ax=right)
    return figure


def likelihood():
    """Return a profile log-likelihood beside joint confidence regions."""
    fit = sunburn_fits()["ZIP"]
    figure, (left, right) = panels(2)
    zk.plot.profile(fit, "lam", ax=left)
    zk.plot.surface(fit, "lam", "pi_0", ax=right)
    return figure


def power():
    """Return the power curves of the test for extra zeros, beside the intervals of one cell."""
    study = zk.Study(
        truth=ZIP,
        params={"lam": 2, "pi_0": [0, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2]},
        n=[100, 200],
        replicates=2000,
        seed=1,
        models={"poisson": zk.Model("poisson"), "zip": ZIP},
        tests={"zeros": {"test": "lr", "null": "poisson", "full": "zip"}},
    )
    result = study.run(progress=False)
    figure, (left, right) = panels(2)
    result.plot_power("pi_0", ax=left).set_xticks([0, 0.05, 0.1, 0.15, 0.2])
    result.plot_zip("lam", ax=right, model="zip", scenario=4, n=200)
    return figure


def _sample_mean(data, fits):
    y = np.repeat(data.lower, data.frequency)
    return {"mean": {"estimate": y.mean(), "se": y.std(ddof=1) / np.sqrt(len(y))}}


@cache
def _study_of_the_mean():
    """Return a study of three models and an own method, for the mean of ZIP counts."""
    study = zk.Study(
        truth=ZIP,
        params={"lam": [1, 3, 8], "pi_0": [0, 0.1, 0.2, 0.4]},
        n=[30, 100, 300],
        seed=1,
        models={"Poisson": zk.Model("poisson"), "negative binomial": zk.Model("negbin"), "ZIP": ZIP},
        estimands={"mean": "mean"},
        methods={"sample mean": _sample_mean},
    )
    return study.run(progress=False)


def facets():
    """Return the coverage of the mean, with a panel for each `lam`."""
    return _study_of_the_mean().plot("coverage", x="pi_0", facet="lam", parameter="mean", n=100)


def nested_loop():
    """Return the coverage of the mean in all scenarios."""
    return _study_of_the_mean().plot_nested("coverage", parameter="mean").figure


def predictions():
    """Return the two plots of predictions for doctor visits in the RAND experiment."""
    frame = randhie.load_pandas().data
    rating = frame["hlthg"] + 2 * frame["hlthf"] + 3 * frame["hlthp"]
    frame["health"] = pd.Categorical.from_codes(rating, ["excellent", "good", "fair", "poor"])
    terms = "lncoins + idp + disea + health"
    fit = zk.fit(zk.Model("negbin", modify=[0]), frame, formula=f"mdvis ~ {terms}", inflation=f"~ {terms}")
    figure, (left, right) = panels(2)
    zk.plot.predictions(fit, "disea", left, at={"health": ["excellent", "poor"]})
    zk.plot.predictions(fit, "health", right, by="idp", which="P(Y > 0)")
    return figure


def joint_cells():
    """Return the two-way table of doctor visits and hospital stays, against its joint fit."""
    frame = pd.read_csv(Path(__file__).parent.parent / "data/nmes.csv")
    models = {"visits": zk.Model("negbin", inflate=[0]), "stays": zk.Model("negbin")}
    figure, ax = panels(1)
    zk.plot.cells(zk.fit_joint(models, frame, weights="people"), ax, responses=["stays", "visits"])
    return figure


FIGURES = {
    "off-days.png": off_days,
    "sunburn-rootograms.png": sunburn_rootograms,
    "frequencies-and-qq.png": frequencies_and_qq,
    "likelihood.png": likelihood,
    "predictions.png": predictions,
    "joint-cells.png": joint_cells,
    "power.png": power,
    "facets.png": facets,
    "nested-loop.png": nested_loop,
}


def main(folder):
    """Write every figure into `folder`."""
    for name, draw in FIGURES.items():
        figure = draw()
        figure.savefig(folder / name, dpi=110)
        plt.close(figure)
        # A palette keeps the file small.
        Image.open(folder / name).convert("RGB").quantize(128).save(folder / name, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
