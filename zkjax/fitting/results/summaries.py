"""The printed summary of a fit, and the table that sums up a batch."""

import numpy as np
import pandas as pd

from zkjax.data.dataset import dropped_rows
from zkjax.data.inputs.grouping import sampling_units
from zkjax.errors import probability
from zkjax.fitting.results.coefficients import sections, tidy
from zkjax.fitting.results.explanation import group_counts, inaccuracy
from zkjax.fitting.results.shapes import Shapes
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, standard_errors
from zkjax.report.estimates import in_sections
from zkjax.report.text import Report

# With fewer, the t distribution's 95% limits are more than 4% wider than the normal ones.
_FEW_DEGREES_OF_FREEDOM = 30
DATASETS_SHOWN = 10


def _notes(state: FitState, message: str) -> list[str]:
    """Return what a reader must know about a single fit's status and data."""
    dataset = state.dataset
    notes = []
    if state.statuses[0] != "converged" or state.fitted.has_higher_supremum[0] or state.penalty or inaccuracy(state):
        notes.append(f"{message[0].upper()}{message[1:]}.")
    is_from_file = dataset.origin and dataset.frame is not None
    if state.dropped[0] or is_from_file:
        notes.append(dropped_rows(int(state.dropped[0]), as_sentence=True))
    if dataset.origin:
        notes.append(f"Data: {dataset.origin}.")
    return notes


def design_note(state: Shapes, options: SeOptions) -> list[str]:
    """Return a line on the weights, clusters and strata behind a single fit's errors, if there are any."""
    dataset = state.dataset
    if not dataset.is_sampled and not options.has_design:
        return []
    facts = []
    if dataset.is_sampled:
        column = dataset.sources["sampling_weights"]
        facts.append("sampling weights" if column is None else f"sampling weights in {column!r}")
    (units,) = sampling_units(dataset, options.cluster, options.strata)
    if options.cluster is not None:
        facts.append(f"{len(units.stratum):,} clusters")
    if options.strata is not None:
        facts.append(f"{len(np.unique(units.stratum)):,} strata")
    note = f"Design: {', '.join(facts)}."
    with_weight = np.unique(units.of_row[dataset.given_rows.weight[0] > 0])
    df = int(units.repeats[with_weight].sum()) - len(np.unique(units.stratum[with_weight]))
    if df < _FEW_DEGREES_OF_FREEDOM:
        note += f" It has only {df} degrees of freedom, so the normal limits and p-values are optimistic."
    return [note]


def _random_effects_notes(state: FitState) -> list[str]:
    """Return lines on the limits and the quadrature of a single fit's random effects, if it has any."""
    if state.fitted.integration is None:
        return []
    nodes = state.fitted.integration.nodes[0]
    effects = state.fitted.problem.structure.effects
    each = " for each effect" if effects.dimension > 1 else ""
    way = "Laplace's method" if nodes == 1 else f"adaptive quadrature with {nodes} nodes{each}"
    scales = "A standard deviation's limits are taken on the log scale"
    if effects.pairs:
        scales += ", and a correlation's on Fisher's"
    return [f"{scales}.", f"Likelihood: {way}."]


def fit_summary(state: FitState, message: str, level: float, exp: bool, options: SeOptions) -> Report:
    """Return a single fit's summary. `message` is the cause of its status."""
    fitted = state.fitted
    groups = f" in {group_counts(state)[0]:,} groups" if state.dataset.grouping else ""
    title = f"{state.model}\nn = {state.sizes.item(0):,}{groups}, status: {state.statuses[0]}"
    notes = _notes(state, message)
    methods = f"Standard errors: {options.method_for(state)}. Limits: {100 * probability('level', level):g}% Wald."
    if not fitted.has_estimates[0]:
        return Report.of(title, pd.DataFrame(), notes)
    title += f"\n{'pseudo-' if state.dataset.is_sampled else ''}log-likelihood {fitted.loglik[0]:.4f}"
    if state.penalty:
        title += " at the penalised estimates"
    elif not state.dataset.is_sampled:
        aic, bic = (fitted.criterion(name)[0] for name in ("aic", "bic"))
        title += f", AIC {aic:.3f}, BIC {bic:.3f}"
    table = tidy(state, level, exp, options)
    if fitted.problem.structure.is_table:
        table = table.drop(columns=["z", "p"])
    return in_sections(
        title,
        table,
        sections(state, exp),
        [methods, *_random_effects_notes(state), *design_note(state, options), *notes],
    )


def batch_summary(state: FitState, options: SeOptions) -> pd.DataFrame:
    """Return a row for each dataset: its status, size, log-likelihood, estimates and standard errors."""
    facts = {"status": state.statuses.astype(str), "n": state.sizes, "dropped": state.dropped, "loglik": state.suprema}
    if state.fitted.problem.prior_sd is not None:
        facts["prior_sd"] = np.full(len(state.fitted), state.fitted.problem.prior_sd)
    if integration := state.fitted.integration:
        facts |= {"nodes": integration.nodes, "quadrature_error": integration.error}
    errors = standard_errors(state, options).add_prefix("se:")
    return pd.concat([pd.DataFrame(facts, state.labels), state.vector(state.fitted.params), errors], axis=1)


def status_counts(state: Shapes) -> str:
    """Return how many fits have each status, as in "8 converged, 2 boundary"."""
    counts = pd.Series(state.statuses).value_counts()
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def batch_report(state: FitState) -> Report:
    """Return a batch as it is printed: how its fits ended, and the first few estimates."""
    title = f"{state.model}\n{len(state.fitted):,} datasets: {status_counts(state)}"
    if state.penalty:
        title += f"\n{state.penalty}"
    notes = [f"Data: {state.dataset.origin}."] if state.dataset.origin else []
    return Report.of(title, state.vector(state.fitted.params).head(DATASETS_SHOWN), notes)
