"""The table of a fit's parameters, and what each part's parameters mean."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zkjax.fitting.binding import designs_by_part, part_names
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, covariance_of
from zkjax.inference import covariance, intervals
from zkjax.inference.delta import z_test
from zkjax.likelihood.structure import HURDLE, MODIFY

_ByParameter = Float[np.ndarray, "datasets parameters"]
_LINKS = {"positive": "log", "nonnegative": "log", "unit": "log-odds", "real": ""}


def _link_name(state: FitState, part: int) -> str:
    """Return the name of the link of a part with covariates; nothing for the identity."""
    parameters = state.model.base.parameters
    return _LINKS[parameters[part].range] if part < len(parameters) else "log-odds"


def is_coefficient(state: FitState) -> Bool[np.ndarray, " parameters"]:
    """Return which parameters belong to a part with covariates."""
    structure = state.fitted.problem.structure
    return structure.mask(part for part, width in enumerate(structure.widths) if width)


def is_ratio(state: FitState) -> Bool[np.ndarray, " parameters"]:
    """Return which parameters are the logs of rate ratios or odds ratios."""
    structure = state.fitted.problem.structure
    return is_coefficient(state) & structure.mask(
        part for part in range(len(structure.widths)) if _link_name(state, part)
    )


def as_ratios(
    chosen: Bool[np.ndarray, " parameters"],
    estimate: _ByParameter,
    se: _ByParameter,
    lower: _ByParameter,
    upper: _ByParameter,
) -> tuple[_ByParameter, _ByParameter, _ByParameter, _ByParameter]:
    """Return the estimates, errors and limits, with the exponential taken of the chosen ones."""
    with np.errstate(over="ignore"):
        estimate, lower, upper = (np.where(chosen, np.exp(values), values) for values in (estimate, lower, upper))
        return estimate, np.where(chosen, estimate * se, se), lower, upper


def tidy(state: FitState, level: float, exp: bool, options: SeOptions) -> pd.DataFrame:
    """Return each parameter's estimate, error and Wald limits, with a test for each coefficient."""
    structure = state.fitted.problem.structure
    estimate = state.fitted.params
    variances = covariance_of(state, options, diagonal_only=True)
    se = covariance.standard_errors(state.fitted, variances)
    lower, upper, _ = intervals.wald(estimate, se, level, *intervals.variance_ranges(structure))
    z, p = z_test(np.where(is_coefficient(state), estimate, np.nan), se)
    if exp:
        estimate, se, lower, upper = as_ratios(is_ratio(state), estimate, se, lower, upper)
    table = state.table({"estimate": estimate, "se": se, "z": z, "p": p, "lower": lower, "upper": upper})
    return state.noting_failures(table, variances.failed_resamples)


def _base_heading(state: FitState, part: int) -> str:
    """Return what the parameters of one part of the base mean."""
    structure = state.fitted.problem.structure
    base = state.model.base
    name = base.parameters[part].name
    subject = f"{name}, {base._meanings[name]}" if name in base._meanings else name
    if structure.widths[part] and (link := _link_name(state, part)):
        subject = base._regressed if part == 0 and base._regressed else f"{link} of {subject}"
    if part:
        return f"Dispersion: {subject}"
    is_truncated = structure.kind == HURDLE or state.model.support is not None
    heading = f"Base ({base.name}{', before truncation' if is_truncated else ''}): {subject}"
    sources = state.dataset.sources
    for kind, words in (("exposure", "per unit of exposure"), ("offset", "less the offset")):
        if kind in sources:
            heading += f", {words} {sources[kind] or ''}".rstrip()
    return heading


def _mass_heading(state: FitState, part: int) -> str:
    """Return what the parameters of one mass mean. Constant masses share their words."""
    structure = state.fitted.problem.structure
    point = state.model.points[part - structure.mass_parts.start]
    if structure.widths[part]:
        if structure.kind == HURDLE:
            return f"Hurdle at {point}: log-odds of Y = {point}, against a count from the base"
        return f"Mass at {point}: log-odds of an extra {point}, against a count from the base"
    is_one = len(structure.constant_masses) == 1
    k = point if is_one else "k"
    name = part_names(state.model, not structure.is_table)[part].replace(f"_{point}", f"_{k}")
    if structure.kind == HURDLE:
        return f"Hurdle: {name}, the probability that Y = {k}"
    if structure.kind == MODIFY:
        return f"Mass: {name}, the probability of an extra {k}, or if negative of a lacking one"
    return f"Mass: {name}, the probability of an extra {k}"


def sections(state: FitState, exp: bool) -> dict[str, list[str]]:
    """Return the names of the parameters under a heading for each part, which names its link and its event."""
    structure = state.fitted.problem.structure
    by_heading: dict[str, list[str]] = {}
    designs = designs_by_part(state.model, state.dataset)
    for part, (place, design) in enumerate(zip(structure.slices, designs)):
        heading = _base_heading(state, part) if part in structure.base_parts else _mass_heading(state, part)
        if design and design.offset:
            heading += f", less {' + '.join(design.offset.names)}"
        if exp and structure.widths[part] and (link := _link_name(state, part)):
            ratios = "odds ratios" if link == "log-odds" else "ratios" if part else "rate ratios"
            heading += f"; shown as {ratios}"
        by_heading.setdefault(heading, []).extend(state.names[place])
    if grouping := state.dataset.grouping:
        what = "standard deviations and correlations" if structure.effects.pairs else "standard deviations"
        heading = f"Random effects of {grouping.name}: {what}, on the scale of the links"
        by_heading[heading] = state.names[structure.fixed.size :]
    return by_heading
