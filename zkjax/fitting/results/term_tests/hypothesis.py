"""From the text of a hypothesis to linear constraints on a fit's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zkjax.data.dataset import Design
from zkjax.data.formulas.columns import Term
from zkjax.data.formulas.terms import terms_of
from zkjax.data.formulas.text import words_of
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import designs_by_part, part_names
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.equations import Equation, MaskedText, all_zero, texts_of
from zkjax.inference.constraints.linear import Constraints
from zkjax.inference.intervals import parameter_ranges
from zkjax.likelihood.structure import HURDLE


class Hypothesis(NamedTuple):
    """A null hypothesis about one fit."""

    constraints: Constraints
    removed_parts: list[int]
    """The masses and dispersions with covariates that are 0 in every row. Their constraints only count them."""
    words: str


def _unit(state: FitState, position: int) -> Equation:
    """Return the equation that puts one parameter at 0."""
    return np.eye(1, len(state.names) + 1, position)[0]


# Terms


def _matching(terms: list[Term], labels: set[str]) -> list[Term]:
    """Return the term with these factors, or else those whose factors are functions of them, as C(g) is of g."""
    exact = [term for term in terms if {factor.label for factor in term.factors} == labels]

    def named(term: Term) -> set[str]:
        return {
            factor.label if factor.label in labels or len(factor.variables) != 1 else factor.variables[0]
            for factor in term.factors
        }

    return exact or [term for term in terms if named(term) == labels]


def _columns_of_term(design: Design | None, labels: set[str]) -> list[int]:
    """Return the positions of a term's columns in one design. Each column of an array is a term."""
    if design is None:
        return []
    if design.columns is None:
        return [position for position, name in enumerate(design.names) if {name} == labels]
    return [position for term in _matching(design.columns.terms, labels) for position in term.positions]


def _term_positions(state: FitState, text: str, parts: Sequence[int]) -> list[int]:
    """Return the positions of the parameters of the terms that the text names; none unless these parts have each."""
    designs = designs_by_part(state.model, state.dataset)
    slices = state.fitted.problem.structure.slices

    def positions_of(labels: set[str]) -> list[int]:
        return [slices[part].start + column for part in parts for column in _columns_of_term(designs[part], labels)]

    if found := positions_of({text}):
        return found
    if "-" in words_of(text):
        return []
    try:
        parsed = terms_of(f"0 + {text}")
    except InputError:
        return []
    by_term = [positions_of({parsed.codes[key].label for key in product}) for product in parsed.products]
    return (
        [position for positions in by_term for position in positions] if all(by_term) and all(parsed.products) else []
    )


def _parts_by_name(state: FitState) -> dict[str, int]:
    """Return the position of each part, by its name. The first is also "base"."""
    names = part_names(state.model, bool(state.dataset.designs))
    return {"base": 0, **{name: part for part, name in enumerate(names)}}


def _known_names(state: FitState) -> list[str]:
    """Return the terms and the parameters of a fit, for an error that lists them."""
    designs = [design for design in state.dataset.designs.values() if design.columns]
    labels = [term.label for design in designs if design.columns for term in design.columns.terms]
    return list(dict.fromkeys([*labels, *state.names]))


def positions_named(state: FitState, text: str) -> list[int]:
    """Return the positions of a term's parameters, in all parts or the one before its colon, or of one parameter."""
    if found := _term_positions(state, text, range(len(state.fitted.problem.structure.widths))):
        return found
    if state.dataset.grouping and text.strip("`") == state.dataset.grouping.name:
        return list(state.fitted.problem.structure.spreads)
    prefix, _, rest = map(str.strip, text.partition(":"))
    part = _parts_by_name(state).get(prefix)
    if part is not None and rest and (found := _term_positions(state, rest, [part])):
        return found
    name = rest if part == 0 and rest in state.names else text
    if name not in state.names:
        if "-" in words_of(text):
            raise InputError(f"{text!r} is neither a term nor an equation: for a contrast, write '{text} = 0'")
        require_choice("term", text, [known for known in _known_names(state) if known != text])
    return [state.names.index(name)]


def _part_named(state: FitState, text: str) -> int | None:
    """Return the part that the text names, or None. Raise `InputError` if that part cannot be left out."""
    part = _parts_by_name(state).get(text)
    structure = state.fitted.problem.structure
    if part is None or _term_positions(state, text, range(len(structure.widths))):
        return None
    is_removable = structure.kind != HURDLE if part in structure.mass_parts else text == "alpha"
    if not is_removable:
        raise InputError(f"{text} cannot be left out of the model: name a term, or give a value as in '{text} = 1'")
    return part


def _untested_relatives(state: FitState, positions: set[int]) -> list[str]:
    """Return the terms that share a variable and a part with a tested term, and contain it or have no others."""
    relatives = []
    designs = designs_by_part(state.model, state.dataset)
    for design, place in zip(designs, state.fitted.problem.structure.slices):
        terms = design.columns.terms if design and design.columns else []
        variables = [{name for factor in term.factors for name in factor.variables} for term in terms]
        is_tested = [{place.start + column for column in term.positions} <= positions for term in terms]
        tested = [names for names, chosen in zip(variables, is_tested) if chosen and names]
        for term, names, chosen in zip(terms, variables, is_tested):
            if not chosen and any(other <= names for other in tested):
                relatives.append(term.label)
    return list(dict.fromkeys(relatives))


# Equations


def _prefixed_names(state: FitState) -> dict[str, int]:
    """Return the position of each of the base's coefficients, by its name with the part before it."""
    spellings: dict[str, int] = {}
    structure = state.fitted.problem.structure
    first_part = part_names(state.model, has_covariates=True)[0]
    for position, name in enumerate(state.names):
        if structure.widths[0] and structure.part_of[position] == 0:
            spellings |= {f"base:{name}": position, f"{first_part}:{name}": position}
    return spellings


def _require_within_range(state: FitState, constraints: Constraints) -> None:
    """Raise `InputError` if the constraints leave the parameters no room inside their ranges."""
    structure = state.fitted.problem.structure
    lowest, highest = parameter_ranges(structure)
    fixed = constraints.fixed
    for position, value in fixed.items():
        is_hurdle_mass = structure.kind == HURDLE and structure.part_of[position] in structure.mass_parts
        is_on_bound = structure.bounded[position] and value == 0 and not is_hurdle_mass
        if not (lowest[position] < value < highest[position] or is_on_bound):
            raise InputError(f"{state.names[position]} = {value:g} lies outside that parameter's range")
    for row, value in zip(constraints.matrix, constraints.values):
        used = row != 0
        least, greatest = np.sort([row[used] * lowest[used], row[used] * highest[used]], axis=0).sum(1)
        if used.sum() > 1 and not least < value < greatest:
            raise InputError("the constraints hold only at or past the end of a range: give each parameter its value")
    if sum(fixed.get(position, 0) for position in structure.positions(structure.constant_masses)) >= 1:
        raise InputError("the masses must add up to less than 1")


def hypothesis_of(state: FitState, given: str | Sequence[str]) -> Hypothesis:
    """Return the hypothesis that all the given terms are 0 and all the equations hold, or raise `InputError`."""
    structure = state.fitted.problem.structure
    equations: list[Equation] = []
    statements = []
    at_zero: list[int] = []
    removed_parts = []
    for text in texts_of(given):
        masked = MaskedText(text, state.names, _prefixed_names(state))
        for clause in masked.clauses():
            written = masked.unmasked(clause)
            if "=" in words_of(clause):
                equations += masked.equations(clause)
                statements.append(written)
            elif (part := _part_named(state, written)) is None:
                at_zero += positions_named(state, written)
            elif structure.widths[part]:
                removed_parts.append(part)
                statements.append(f"{written} = 0 in every row")
            else:
                at_zero.append(structure.slices[part].start)

    at_zero = list(dict.fromkeys(at_zero))
    equations += [_unit(state, position) for position in [*at_zero, *structure.positions(removed_parts)]]
    constraints = Constraints.of(np.array(equations))
    _require_within_range(state, constraints)
    if at_zero:
        statements.insert(0, all_zero([state.names[position] for position in at_zero]))
    words = ", ".join(statements)
    if relatives := _untested_relatives(state, set(at_zero)):
        words += f" (with {' and '.join(relatives)} left in the model)"
    return Hypothesis(constraints, removed_parts, words)
