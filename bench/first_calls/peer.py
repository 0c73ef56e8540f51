"""statsmodels' side of each job, with the steps of `ours`."""

import warnings

import numpy as np
import pandas as pd
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.formula.api import negativebinomial, poisson

warnings.simplefilter("ignore")

# The default of 35 steps stops short of the maximum.
_TO_THE_END = {"method": "bfgs", "maxiter": 1000, "disp": 0}


def _summarised(result):
    str(result.summary())
    return result


def _zinb(frame, terms):
    plain = poisson(f"visits ~ {terms}", frame).data
    model = ZeroInflatedNegativeBinomialP(plain.orig_endog, plain.orig_exog, exog_infl=plain.orig_exog)
    return _summarised(model.fit(**_TO_THE_END))


def _hurdle(frame, terms):
    # statsmodels has no logistic hurdle, so its zeros have a censored Poisson, and its likelihood is not compared.
    plain = poisson(f"visits ~ {terms}", frame).data
    model = HurdleCountModel(plain.orig_endog, plain.orig_exog, dist="negbin", zerodist="poisson")
    return _summarised(model.fit(**_TO_THE_END | {"maxiter": 100}))


def first_fit(path, terms):
    frame = pd.read_csv(path)
    yield "read", None
    yield "ZINB", _zinb(frame, terms).llf


def analysis(path, terms):
    frame = pd.read_csv(path)
    fewer_terms = terms.rpartition(" + ")[0]
    yield "read", None

    fits = {"Poisson": _summarised(poisson(f"visits ~ {fewer_terms}", frame).fit(disp=0))}
    yield "Poisson", fits["Poisson"].llf
    fits["NB"] = _summarised(negativebinomial(f"visits ~ {fewer_terms}", frame).fit(**_TO_THE_END))
    yield "NB", fits["NB"].llf
    fits["ZINB"] = _zinb(frame, fewer_terms)
    yield "ZINB", fits["ZINB"].llf
    fits["Hurdle"] = _hurdle(frame, fewer_terms)
    yield "Hurdle", None
    larger = _zinb(frame, terms)
    yield "A term added", larger.llf
    yield "Rows dropped", _zinb(frame.iloc[: len(frame) * 3 // 4], terms).llf

    is_tested = larger.params.index.str.contains("gender|income")
    yield "A joint test", larger.wald_test(np.eye(len(is_tested))[is_tested], scalar=True).statistic
    ranking = pd.DataFrame({name: {"aic": fit.aic, "bic": fit.bic} for name, fit in fits.items()}).T.sort_values("aic")
    yield "compare", ranking.loc["NB", "aic"]
    new_rows = larger.model.exog[:100]
    yield "Predictions", larger.predict(new_rows, exog_infl=new_rows).mean()
    yield "Residuals", (larger.resid**2 / larger.predict(which="var")).mean()
