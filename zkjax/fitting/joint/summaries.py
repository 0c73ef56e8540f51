"""A joint fit in words: why it ended as it did, its printed summary, and the table that sums up a batch."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zkjax.data.dataset import dropped_rows
from zkjax.errors import listing, probability
from zkjax.fitting.joint.state import JointState
from zkjax.fitting.joint.uncertainty import se_method, standard_errors, tidy
from zkjax.fitting.results import explanation
from zkjax.fitting.results.coefficients import sections
from zkjax.fitting.results.runaways import beyond_in_words
from zkjax.fitting.results.summaries import DATASETS_SHOWN, design_note, status_counts
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.report.estimates import in_sections
from zkjax.report.text import Report
from zkjax.solvers import status

_MOST_NAMED = 8


def _named(state: JointState, chosen: Bool[np.ndarray, " parameters"]) -> str:
    """Return the names of the chosen parameters."""
    return listing([name for name, is_chosen in zip(state.names, chosen) if is_chosen], _MOST_NAMED)


def _on_boundary(state: JointState) -> str:
    """Return which boundaries the maximum lies on."""
    boundaries = []
    if held := _named(state, state.fitted.on_boundary[0]):
        boundaries.append(f"the boundary of {held}")
    if state.fitted.answer.is_singular[0]:
        boundaries.append("the boundary of the valid correlation matrices, where one latent normal is a sum of others")
    return f"the maximum is on {', and on '.join(boundaries)}; the other standard errors hold it there"


def _run_off(state: JointState) -> str:
    """Return what runs away in a fit without a finite maximum."""
    fitted = state.fitted
    (runaways,) = fitted.runaways
    is_rho = np.arange(len(runaways)) >= fitted.structure.correlations.start
    if (runaways & is_rho).any():
        end = np.sign(fitted.solution.params[0, (runaways & is_rho).argmax()])
        return (
            f"the likelihood keeps rising as {_named(state, runaways & is_rho)} runs to {end:.0f}: no two observations "
            f"order the counts {'differently' if end > 0 else 'alike'}, or the data say nothing of it"
        )
    words = f"the likelihood keeps rising as these run to the end of their range: {_named(state, runaways)}"
    return f"{words}. The other parameters have the estimates of that limit" if fitted.is_limit[0] else words


def _beyond(state: JointState) -> list[str]:
    """Return a sentence for each margin whose own likelihood is a little higher at infinity than at its maximum."""
    by_response = {response: beyond_in_words(margin) for response, margin in state.margins.items()}
    return [f"For {response} alone, {words}" for response, words in by_response.items() if words]


def explain(state: JointState) -> str:
    """Return the cause of a single fit's status, with what else a reader of its estimates must know."""
    return ". ".join([_cause(state), *_beyond(state)])


def _cause(state: JointState) -> str:
    """Return the cause of a single fit's status."""
    solution = state.fitted.solution
    code, steps = solution.status[0], solution.steps[0]
    if code == status.CONVERGED:
        return "the optimality conditions hold"
    if code == status.BOUNDARY:
        return _on_boundary(state)
    if state.fitted.has_run_off[0]:
        return _run_off(state)
    for response, margin in state.margins.items():
        if margin.codes[0] == code:
            return f"{response}: {explanation.explain(margin)}"
    if code == status.INVALID:
        return "the likelihood is not finite at the margins' own estimates"
    if code == status.NOT_IDENTIFIED:
        return "the search ended at a saddle of the likelihood, or on a ridge"
    return f"no maximum was found in {steps} steps"


def _models(state: JointState) -> str:
    """Return the heading that names the model."""
    return "\n".join(["Gaussian copula of", *(f"  {response}: {model}" for response, model in state.models.items())])


def _sections(state: JointState, exp: bool) -> dict[str, list[str]]:
    """Return the names of the parameters, under a heading for each part of each margin, and one for the copula."""
    by_heading = {
        f"{response}. {heading}": [f"{response}:{name}" for name in names]
        for response, margin in state.margins.items()
        for heading, names in sections(margin, exp).items()
    }
    correlations = state.names[state.fitted.structure.correlations]
    return by_heading | {"Copula: the correlation of the latent normals, not of the counts": correlations}


def fit_summary(state: JointState, message: str, level: float, exp: bool, options: SeOptions) -> Report:
    """Return a single fit's summary. `message` is the cause of its status."""
    fitted = state.fitted
    title = f"{_models(state)}\nn = {state.sizes.item(0):,}, status: {state.statuses[0]}"
    notes = []
    if state.codes[0] != status.CONVERGED or _beyond(state):
        # A response's name keeps its case.
        begins_with_name = message.startswith(tuple(f"{response}:" for response in state.models))
        notes.append(f"{message if begins_with_name else message[0].upper() + message[1:]}.")
    if state.dropped[0]:
        notes.append(dropped_rows(int(state.dropped[0]), as_sentence=True))
    if state.dataset.origin:
        notes.append(f"Data: {state.dataset.origin}.")
    methods = f"Standard errors: {se_method(state, options)}. Limits: {100 * probability('level', level):g}% Wald."
    if not fitted.has_estimates[0]:
        return Report.of(title, pd.DataFrame(), notes)
    kind = ("pairwise " if fitted.structure.is_pairwise else "") + ("pseudo-" if state.dataset.is_sampled else "")
    title += f"\n{kind}log-likelihood {fitted.loglik[0]:.4f}"
    if not kind:
        title += f", AIC {fitted.criterion('aic')[0]:.3f}, BIC {fitted.criterion('bic')[0]:.3f}"
    notes = [methods, "A correlation's limits and test are on Fisher's scale.", *design_note(state, options), *notes]
    return in_sections(title, tidy(state, level, exp, options), _sections(state, exp), notes)


def batch_summary(state: JointState, options: SeOptions) -> pd.DataFrame:
    """Return a row for each dataset: its status, size, log-likelihood, estimates and standard errors."""
    fitted = state.fitted
    facts = {"status": state.statuses.astype(str), "n": state.sizes, "dropped": state.dropped, "loglik": fitted.loglik}
    errors = standard_errors(state, options).add_prefix("se:")
    return pd.concat([pd.DataFrame(facts, state.labels), state.vector(fitted.params), errors], axis=1)


def batch_report(state: JointState) -> Report:
    """Return a batch as it is printed: how its fits ended, and the first few estimates."""
    title = f"{_models(state)}\n{len(state.fitted):,} datasets: {status_counts(state)}"
    return Report.of(title, state.vector(state.fitted.params).head(DATASETS_SHOWN), [])
