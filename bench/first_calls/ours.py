"""zkjax's side of each job. A job yields the name of each step as it ends, with the numbers to compare."""

import warnings

import pandas as pd
import scipy.io

from zkjax import FitWarning, Model, compare, fit, fit_columns

warnings.simplefilter("ignore", FitWarning)

POISSON = Model("poisson")
NEGBIN = Model("negbin")
ZINB = Model("negbin", inflate=[0])
HURDLE = Model("negbin", modify=[0])


def _summarised(model, frame, terms):
    """Return the fit with these terms in all its parts, once its summary is written."""
    inflation = f"~ {terms}" if model.points else None
    result = fit(model, frame, formula=f"visits ~ {terms}", inflation=inflation)
    str(result.summary())
    return result


def first_fit(path, terms):
    frame = pd.read_csv(path)
    yield "read", None
    yield "ZINB", _summarised(ZINB, frame, terms).loglik


def analysis(path, terms):
    frame = pd.read_csv(path)
    fewer_terms = terms.rpartition(" + ")[0]
    yield "read", None

    fits = {}
    for name, model in {"Poisson": POISSON, "NB": NEGBIN, "ZINB": ZINB, "Hurdle": HURDLE}.items():
        fits[name] = _summarised(model, frame, fewer_terms)
        yield name, fits[name].loglik
    larger = _summarised(ZINB, frame, terms)
    yield "A term added", larger.loglik
    yield "Rows dropped", _summarised(ZINB, frame.iloc[: len(frame) * 3 // 4], terms).loglik
    yield "A joint test", larger.test(["gender", "income"]).statistic
    yield "compare", compare(fits).loc["NB", "aic"]
    yield "Predictions", larger.predict(frame.head(100)).mean()
    yield "Residuals", (larger.residuals("pearson") ** 2).mean()


def pbmc(folder, formula):
    counts = scipy.io.mmread(f"{folder}/pbmc_counts.mtx.gz").T.tocsr()
    cells = pd.read_csv(f"{folder}/pbmc_cells.csv")
    yield "read", None
    batch = fit_columns(NEGBIN, counts, formula, covariates=cells, exposure="library_size")
    yield "NB", {"effect": batch.params.iloc[:, 1].tolist(), "se": batch.se().iloc[:, 1].tolist()}
