"""A formula's design, built inside a kernel from drawn covariates.

A term's columns are a product of covariates' own numbers, times a row of a table. The table has a row for each
combination of the levels of the term's other covariates, and the formula itself fills it on the host.
"""

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.data.formulas.columns import Columns, Term
from zkjax.errors import InputError
from zkjax.runtime.array_kinds import EitherArray
from zkjax.runtime.hints import compute_once
from zkjax.studies.covariates import Settings
from zkjax.studies.device.covariates import Covariate, has_numbers, levels_of

_MOST_COMBINATIONS = 2**14


class OutOfReach(Exception):
    """A part of a design cannot run inside a replicate's kernel. The message names that part."""


class CodedTerm(NamedTuple, Generic[EitherArray]):
    """One term of a formula. The covariates are in the order of their names."""

    table: Float[EitherArray, "*#datasets columns combinations"]
    strides: Int[EitherArray, "*#datasets covariates"]
    """How far a step in each covariate's level moves along the table."""
    multiplies: Bool[EitherArray, "*#datasets covariates"]


def _coded_term(
    columns: Columns, term: Term, recipe: Mapping[str, Settings], pilot: pd.DataFrame
) -> CodedTerm[np.ndarray]:
    """Return a term as a shared argument, or raise `OutOfReach` unless it has the form that a kernel can build."""
    refusal = OutOfReach(f"the term {term.label}")
    multiplying = []
    levels = {}
    for factor in term.factors:
        if factor.is_column and factor.levels is None and has_numbers(recipe[factor.variables[0]]):
            multiplying += factor.variables
            continue
        for name in factor.variables:
            of_variable = levels_of(recipe[name])
            if of_variable is None:
                raise refusal
            levels[name] = of_variable
    sizes = [len(of_variable) for of_variable in levels.values()]
    combinations = math.prod(sizes)
    if combinations > _MOST_COMBINATIONS or not all(factor.is_rowwise for factor in term.factors):
        raise refusal

    strides = {name: math.prod(sizes[:position]) for position, name in enumerate(levels)}
    combination = np.arange(combinations)
    frame = pilot.iloc[np.zeros(combinations, int)].reset_index(drop=True)
    for name, of_variable in levels.items():
        frame[name] = of_variable[combination // strides[name] % len(of_variable)]
    values = {}
    for key, factor in columns.factors.items():
        if factor not in term.factors:
            values[key] = factor.fitted[np.zeros(combinations, int)]
        elif factor.is_column and factor.variables[0] in multiplying:
            values[key] = np.ones((combinations, 1))
        else:
            try:
                values[key] = factor.values(frame)
            except InputError:
                raise refusal from None
    table = columns.design(values, combinations)[:, term.positions]
    names = sorted(recipe)
    return CodedTerm(
        table.T.copy()[None],
        np.array([[strides.get(name, 0) for name in names]], np.int32),
        np.array([[name in multiplying for name in names]]),
    )


def coded_terms(
    columns: Columns, recipe: Mapping[str, Settings], pilot: pd.DataFrame
) -> tuple[CodedTerm[np.ndarray], ...]:
    """Return a formula's terms in the order of their columns, or raise `OutOfReach`."""
    terms = sorted((term for term in columns.terms if term.positions), key=lambda term: term.positions)
    return tuple(_coded_term(columns, term, recipe, pilot) for term in terms)


def _term_columns(term: CodedTerm[Array], covariates: list[Covariate], length: int) -> Float[Array, "columns rows"]:
    """Return one term's columns."""
    product = jnp.ones(length)
    combination = jnp.zeros(length, jnp.int32)
    for position, covariate in enumerate(covariates):
        if covariate.number is not None:
            product *= jnp.where(term.multiplies[position], covariate.number, 1)
        if covariate.level is not None:
            combination += term.strides[position] * covariate.level
    from_table = term.table if term.table.shape[1] == 1 else term.table[:, combination]
    return from_table * product[None]


def design_of(
    terms: tuple[CodedTerm[Array], ...], covariates: list[Covariate], length: int
) -> Float[Array, "columns rows"]:
    """Return the design of a dataset's covariates."""
    return compute_once(jnp.concatenate([_term_columns(term, covariates, length) for term in terms]))
