"""The printed summary of a fit, and the table that sums up a batch."""

import math

import numpy as np
import pandas as pd

from zkjax.data.dataset import dropped_rows
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, standard_errors
from zkjax.inference.covariance import default_method
from zkjax.inference.fitted import critical_value
from zkjax.report.text import Report

_DATASETS_SHOWN = 10


def _notes(state: FitState, message: str) -> list[str]:
    """Return what a reader must know about a single fit's status and data."""
    dataset = state.dataset
    notes = []
    if state.statuses[0] != "converged" or state.fitted.has_higher_supremum[0] or state.penalty:
        notes.append(f"{message[0].upper()}{message[1:]}.")
    is_from_file = dataset.origin and dataset.frame is not None
    if state.dropped[0] or is_from_file:
        notes.append(dropped_rows(int(state.dropped[0]), as_sentence=True))
    if dataset.origin:
        notes.append(f"Data: {dataset.origin}.")
    return notes


def _two_sided_p_value(z: float) -> float:
    """Return the normal p-value, without the wait for SciPy's import."""
    return math.erfc(abs(z) / math.sqrt(2))


def _parameter_table(state: FitState, z: float, options: SeOptions) -> pd.DataFrame:
    """Return the estimates with their errors, the limits at `z` errors, and p-values for coefficients."""
    estimate = state.vector(state.fitted.params)
    se = standard_errors(state, options)
    table = pd.DataFrame({"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se})
    structure = state.fitted.problem.structure
    if not structure.is_table:
        is_coefficient = structure.mask(part for part, width in enumerate(structure.widths) if width)
        table["p"] = (estimate / se).map(_two_sided_p_value).where(is_coefficient)
    return table


def fit_summary(state: FitState, message: str, level: float, options: SeOptions) -> Report:
    """Return a single fit's summary. `message` is the cause of its status."""
    fitted = state.fitted
    z = critical_value(level)
    title = f"{state.model}\nn = {state.sizes.item(0):,}, status: {state.statuses[0]}"
    notes = _notes(state, message)
    if not fitted.has_estimates[0]:
        return Report.of(title, pd.DataFrame(), notes)
    title += f"\nlog-likelihood {fitted.loglik[0]:.4f}"
    if state.penalty:
        title += " at the penalised estimates"
    else:
        aic, bic = (fitted.criterion(name)[0] for name in ("aic", "bic"))
        title += f", AIC {aic:.3f}, BIC {bic:.3f}"
    methods = f"Standard errors: {options.method or default_method(fitted)}. Limits: {100 * level:g}% Wald."
    return Report.of(title, _parameter_table(state, z, options), [methods, *notes])


def batch_summary(state: FitState, options: SeOptions) -> pd.DataFrame:
    """Return a row for each dataset: its status, size, log-likelihood, estimates and standard errors."""
    facts = {"status": state.statuses.astype(str), "n": state.sizes, "dropped": state.dropped, "loglik": state.suprema}
    if state.fitted.problem.prior_sd is not None:
        facts["prior_sd"] = np.full(len(state.fitted), state.fitted.problem.prior_sd)
    errors = standard_errors(state, options).add_prefix("se:")
    return pd.concat([pd.DataFrame(facts, state.dataset.labels), state.vector(state.fitted.params), errors], axis=1)


def batch_report(state: FitState) -> Report:
    """Return a batch as it is printed: how its fits ended, and the first few estimates."""
    counts = pd.Series(state.statuses).value_counts()
    endings = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    title = f"{state.model}\n{len(state.fitted):,} datasets: {endings}"
    if state.penalty:
        title += f"\n{state.penalty}"
    return Report.of(title, state.vector(state.fitted.params).head(_DATASETS_SHOWN))
