"""What runs to infinity in a single regression, in words."""

import numpy as np
from jaxtyping import Bool, Float

from zkjax.distributions.bases.registry import NAMED, OVERDISPERSED
from zkjax.fitting.binding import designs_by_part, part_names
from zkjax.fitting.results.state import FitState
from zkjax.inference.separation import Limits, limits_of
from zkjax.solvers.rivals.ends import DECISIVE_GAIN
from zkjax.solvers.search import FAR_PREDICTOR, far_predictor

_MOST_LEVELS_NAMED = 4
# The variance of a row's predictor under `Limits.flat`, above which it has no limit.
_MOVED = 1e-8
_NO_LOSS = 1e-6


def _listed(words: list[str]) -> str:
    """Return the words joined by commas and a last "and"."""
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _without_idle_runs(state: FitState) -> tuple[Float[np.ndarray, " parameters"], Limits]:
    """Return a fit's point and limits, with each coefficient brought back whose run gains nothing.

    Once a group's mean is 0, say, its mass may drift anywhere, and has no direction.
    """
    fitted = state.fitted
    problem = fitted.problem.merged()
    structure = problem.structure
    used = problem.rows.weight[0] > 0
    point = fitted.point[0]
    limits = fitted.limits._replace(heading=fitted.limits.heading.copy())
    if structure.random:
        limits.heading[0, structure.fixed.size :] = 0
        return point, limits
    for position in np.flatnonzero(~limits.identified[0])[::-1]:
        if structure.widths[structure.part_of[position]] is None:
            continue
        returned = point.copy()
        returned[position] -= limits.run[0, position]
        loglik = problem.rows.weight[0, used] @ problem.quantity("loglik", returned[None])[0, used]
        is_idle = loglik > fitted.loglik[0] - _NO_LOSS
        limits.heading[0, position] = 0 if is_idle else np.sign(limits.run[0, position])
        point = returned if is_idle else point
    return point, limits


def _is_log_series(state: FitState, limits: Limits) -> bool:
    """Return whether a negative binomial without its zeros has a constant alpha that runs up."""
    structure = state.fitted.problem.structure
    lacks_zeros = 0 in state.model.modify or structure.truncated.lower > 0
    if structure.base != NAMED["negbin"] or structure.widths[1] or not lacks_zeros:
        return False
    return bool(limits.heading[0, structure.slices[1].start] > 0)


def _headings(state: FitState, limits: Limits) -> str:
    """Return where the parameters run, as in "a runs to -inf and b to +inf"."""
    running = [(name, heading) for name, heading in zip(state.names, limits.heading[0]) if heading]
    if not running:
        return "its parameters run to the end of their range"
    structure = state.fitted.problem.structure
    words: list[str] = []
    for name, heading in running:
        is_coefficient = structure.widths[structure.part_of[state.names.index(name)]]
        end = "+inf" if heading > 0 else "-inf"
        words.append(
            f"{name} {'' if words else 'runs '}to {end if is_coefficient or heading > 0 else 'its least value'}"
        )
    return _listed(words)


def _rows_in_words(state: FitState, part: int, chosen: Bool[np.ndarray, " rows"]) -> str:
    """Return the number of chosen rows, with the levels of a variable that pick out just these, if there is one."""
    dataset = state.dataset
    used = dataset.rows.weight[0] > 0
    if chosen[used].all():
        return "every row"
    count = int(chosen[used].sum())
    rows = "1 row" if count == 1 else f"{count:,} rows"
    design = designs_by_part(state.model, dataset)[part]
    if design is None or design.columns is None or dataset.frame is None or dataset.positions is None:
        return rows
    for variable in design.columns.variables:
        values = dataset.frame[variable].iloc[dataset.positions[0][used]]
        levels = values[chosen[used]].unique()
        if len(levels) <= min(_MOST_LEVELS_NAMED, count / 2) and (values.isin(levels) == chosen[used]).all():
            return f"the {rows} with {variable} = {' or '.join(sorted(map(str, levels)))}"
    return rows


def _ends_of_part(state: FitState, part: int, point: Float[np.ndarray, " parameters"], limits: Limits) -> str | None:
    """Return the rows in which a part with covariates is at an end of its range, or None if there are none."""
    problem = state.fitted.problem
    structure = problem.structure
    design = problem.rows.design(part)
    if design is None:
        return None
    where = structure.slices[part]
    predictor = point[where] @ design[0]
    if part and (offset := problem.rows.offset_of(part)) is not None:
        predictor = predictor + offset[0]
    has_no_limit = ((limits.flat[0, where, where] @ design[0]) * design[0]).sum(0) > _MOVED
    has_no_limit &= problem.rows.weight[0] > 0

    name = part_names(state.model, has_covariates=True)[part]
    lowest, highest = "0", "1"
    if part == 0:
        name = "the base"
        lowest, highest = "at the bottom of its range", "at the top of its range"
    elif part in structure.base_parts:
        highest = "infinite"
    elif len(structure.varying_masses) > 1:
        highest = "infinitely more likely than the base"

    phrases = []
    if (is_high := has_no_limit & (predictor > far_predictor(structure, part))).any():
        phrases.append(f"{highest} in {_rows_in_words(state, part, is_high)}")
    if (is_low := has_no_limit & (predictor < -FAR_PREDICTOR)).any():
        phrases.append(f"{lowest} in {_rows_in_words(state, part, is_low)}")
        if part == 1 and structure.base in OVERDISPERSED:
            phrases[-1] += ", where there is no overdispersion"
    return f"{name} is {' and '.join(phrases)}" if phrases else None


def limit_in_words(state: FitState) -> str:
    """Return which parameters of a separated fit run away and where to, and what that means for the rows."""
    fitted = state.fitted
    point, limits = _without_idle_runs(state)
    structure = fitted.problem.structure
    sentences = [f"the likelihood keeps rising as {_headings(state, limits)}"]
    running_parts = set(structure.part_of[~limits.identified[0]].tolist()) - {len(structure.widths)}
    ends = []
    if _is_log_series(state, limits):
        ends.append("the base is a log-series distribution")
        running_parts -= set(structure.base_parts)
    if not running_parts <= set(structure.base_parts[1:]):
        sentences[0] = f"separation: {sentences[0]}"

    ends += [words for part in sorted(running_parts) if (words := _ends_of_part(state, part, point, limits))]
    if ends:
        sentences.append(f"In the limit, {'; '.join(ends)}")
    is_adrift = ~limits.identified[0] & (limits.heading[0] == 0)
    if is_adrift.any():
        sentences.append(f"That leaves no value for {_listed(np.array(state.names)[is_adrift].tolist())}")
    if limits.identified[0].any():
        sentences.append("The other estimates and their errors are those of the limit")
    if fitted.problem.prior_sd is None:
        sentences.append("To keep every term finite, simplify the model or set prior_sd")
    return ". ".join(sentences)


def beyond_in_words(state: FitState) -> str | None:
    """Return what reaches a higher likelihood than a finite maximum, or None if nothing is known to."""
    fitted = state.fitted
    if fitted.beyond is None or not fitted.has_higher_supremum[0]:
        return None
    structure = fitted.problem.structure
    params = fitted.beyond.params
    solution = fitted.solution._replace(params=params, on_boundary=structure.bounded & (params <= 0))
    limits = limits_of(fitted.problem, solution, np.ones(1, bool))

    steps = []
    for mass in structure.varying_masses:
        design = designs_by_part(state.model, state.dataset)[mass]
        assert design is not None
        is_stepped = (limits.heading[0, structure.slices[mass]] != 0) & (np.ptp(design.values[0], axis=1) > 0)
        if is_stepped.any():
            name = part_names(state.model, has_covariates=True)[mass]
            steps.append(f"a step in {_listed(np.array(design.names)[is_stepped].tolist())} for {name}")
    way = f"with {_listed(steps)}" if steps else f"as {_headings(state, limits)}"
    return (
        f"the log-likelihood reaches at least {fitted.beyond.loglik[0]:.4f} at infinity, {way}. "
        f"That is less than {DECISIVE_GAIN} higher, so the finite maximum is reported"
    )
