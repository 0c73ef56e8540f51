"""Tests on a joint fit, from the text of a hypothesis to its result."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from zkjax.data.formulas.text import words_of
from zkjax.errors import InputError, require_choice, warn_of_fit
from zkjax.fitting.joint.state import JointState, joint_names
from zkjax.fitting.joint.uncertainty import covariance_of
from zkjax.fitting.results.outcomes import TEST_TITLES, TestResult, result_of
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.equations import MaskedText, all_zero, texts_of
from zkjax.fitting.results.term_tests.hypothesis import positions_named
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.inference.constraints.linear import Constraints
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.joint import hypotheses
from zkjax.inference.joint.fitted import joint_ranges
from zkjax.likelihood.joint.structure import JointStructure

JOINT_TEST_METHODS = ("lr", "wald")
_NO_VALUE = {
    "wald": "a parameter in it is on its boundary or has no finite estimate, or the covariance is singular",
    "lr": "the search under the hypothesis found no maximum, or one above the fit's own",
}


class _Parameters:
    """The parameters of a joint model, to be looked up by name."""

    def __init__(self, margins: Mapping[str, FitState]) -> None:
        self.names = joint_names({response: margin.names for response, margin in margins.items()})
        self.structure = JointStructure(tuple(margin.fitted.problem.structure for margin in margins.values()))
        self._margins = margins
        self._starts = {response: where.start for response, where in zip(margins, self.structure.slices)}
        # A correlation may name its responses in either order.
        pairs = enumerate(itertools.combinations(margins, 2), self.structure.correlations.start)
        self.aliases = {f"rho:{second}:{first}": position for position, (first, second) in pairs}

    def _in_margin(self, response: str, term: str) -> list[int]:
        """Return the positions of a term in one response."""
        return [self._starts[response] + position for position in positions_named(self._margins[response], term)]

    def positions(self, text: str) -> list[int]:
        """Return the positions of a parameter, of a term in the response before its colon, or of a term in all."""
        response, _, term = map(str.strip, text.partition(":"))
        if response in self._margins and term:
            return self._in_margin(response, term)
        name = text.strip("`")
        if name in self.names:
            return [self.names.index(name)]
        if name in self.aliases:
            return [self.aliases[name]]
        found: list[int] = []
        for response in self._margins:
            with suppress(InputError):
                found += self._in_margin(response, text)
        if not found:
            require_choice("term or parameter", text, self.names)
        return found

    def require_within_range(self, constraints: Constraints) -> None:
        """Raise `InputError` if the constraints give a parameter a value that it cannot have."""
        lowest, highest = joint_ranges(self.structure)
        for position, value in constraints.fixed.items():
            if not (lowest[position] < value < highest[position] or (self.structure.bounded[position] and value == 0)):
                raise InputError(f"{self.names[position]} = {value:g} lies outside that parameter's range")


def constraints_of(margins: Mapping[str, FitState], given: str | Sequence[str]) -> tuple[Constraints, str]:
    """Return the constraints that all the given terms are 0 and all the equations hold, and those in words."""
    parameters = _Parameters(margins)
    equations = []
    statements = []
    at_zero: list[int] = []
    for text in texts_of(given):
        masked = MaskedText(text, parameters.names, parameters.aliases)
        for clause in masked.clauses():
            if "=" in words_of(clause):
                equations += masked.equations(clause)
                statements.append(masked.unmasked(clause))
            else:
                at_zero += parameters.positions(masked.unmasked(clause))
    at_zero = list(dict.fromkeys(at_zero))
    if at_zero:
        equations += list(np.eye(len(parameters.names) + 1)[at_zero])
        statements.insert(0, all_zero([parameters.names[position] for position in at_zero]))
    constraints = Constraints.of(np.array(equations))
    parameters.require_within_range(constraints)
    return constraints, ", ".join(statements)


def outcome_of(state: JointState, constraints: Constraints, method: str, options: SeOptions) -> Outcome:
    """Return the outcome of a test by one of `JOINT_TEST_METHODS`."""
    require_choice("test method for a joint model", method, JOINT_TEST_METHODS)
    if method == "wald":
        return hypotheses.wald_test(state.fitted, constraints, covariance_of(state, options))
    if options.method is not None or options.has_design:
        raise InputError("a likelihood-ratio test uses no standard error: for se=, cluster= or strata=, use 'wald'")
    return hypotheses.lr_test(state.fitted, constraints)


def test_of(state: JointState, hypothesis: str | Sequence[str], method: str, options: SeOptions) -> TestResult:
    """Return the test of a hypothesis, with a warning if a sound single fit gives it no value."""
    constraints, words = constraints_of(state.margins, hypothesis)
    outcome = outcome_of(state, constraints, method, options)
    if state.is_single and state.fitted.has_estimates[0] and np.isnan(outcome.pvalue[0]):
        warn_of_fit(f"{TEST_TITLES[method]} has no value: {_NO_VALUE[method]}")
    return result_of(state, TEST_TITLES[method], outcome, words)


def independence_test(state: JointState, method: str | None, options: SeOptions) -> TestResult:
    """Return the test that every correlation is 0; by default Wald's if there are errors to use, and else the ratio."""
    uses_errors = options.method is not None or options.has_design or state.dataset.is_sampled
    correlations = [f"`{name}`" for name in state.names[state.fitted.structure.correlations]]
    return test_of(state, correlations, method or ("wald" if uses_errors else "lr"), options)
