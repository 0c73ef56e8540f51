"""From the random terms of a fit's formulas to its `Grouping`, and to each row's group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zkjax import limits
from zkjax.data.dataset import BASE, DISPERSION, Dataset, Design, Effect, Grouping, Role
from zkjax.data.formulas.random_terms import RandomTerm
from zkjax.data.frames import column
from zkjax.errors import InputError, whole_number

RandomTerms = Mapping[Role, Sequence[RandomTerm]]
"""The random terms of each role's formula."""

UNSEEN = -1
"""In place of a new row's group: the fit has none of that name."""


def factor_of(random_terms: RandomTerms) -> tuple[str, ...]:
    """Return the columns of the one grouping factor, or none; or raise `InputError` if there are several."""
    factors = {frozenset(term.factor): term.factor for terms in random_terms.values() for term in terms}
    if len(factors) > 1:
        names = " and ".join(":".join(factor) for factor in factors.values())
        raise InputError(
            f"{names} are different grouping factors, and zkjax fits one, neither crossed nor nested: "
            "keep the one with the most groups, and make the others fixed terms"
        )
    if random_terms.get(DISPERSION):
        raise InputError("the dispersion takes no random effect: only the base and the masses do")
    return next(iter(factors.values()), ())


def _design_role(owner: Role, position: int) -> str:
    """Return the role under which a dataset keeps the columns of one random term."""
    return f"random term {position} of {owner}"


def formulas_of(random_terms: RandomTerms) -> dict[Role, str]:
    """Return the formula of each random term's columns, under a role of its own."""
    return {
        _design_role(owner, position): term.effects
        for owner, terms in random_terms.items()
        for position, term in enumerate(terms)
    }


def effects_of(random_terms: RandomTerms, designs: Mapping[Role, Design]) -> tuple[Effect, ...]:
    """Return an effect for each column of each term. A mass's is correlated with those of the base's first term."""
    effects = []
    for owner, terms in random_terms.items():
        for position, term in enumerate(terms):
            role = _design_role(owner, position)
            names = designs[role].names
            if owner != BASE and names != ["Intercept"]:
                raise InputError(f"a mass takes a random intercept alone, as in (1 | site), and not {term.effects!r}")
            correlated_set = position if term.is_correlated else None
            effects += [Effect(owner, role, column, correlated_set) for column in range(len(names))]
    return tuple(effects)


def _keys(frame: pd.DataFrame, factor: Sequence[str]) -> pd.Index:
    """Return each row's label."""
    columns = [column(frame, name) for name in factor]
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def numbered_groups(frame: pd.DataFrame, factor: Sequence[str]) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """Return the number of each row's group, and the groups' labels in sorted order. No row may lack its label."""
    keys = _keys(frame, factor)
    numbers, labels = keys.factorize(sort=True)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return numbers, labels.set_names(keys.names)


def with_groups(
    dataset: Dataset, random_terms: RandomTerms, frame: pd.DataFrame, kept: Int[np.ndarray, " kept"]
) -> Dataset:
    """Return the dataset of the `kept` rows of a frame, with its grouping if its formulas have random terms."""
    factor = factor_of(random_terms)
    if not factor:
        return dataset
    group = np.zeros(len(frame))
    group[kept], labels = numbered_groups(frame[list(factor)].iloc[kept], factor)
    if len(labels) < 2:
        raise InputError(f"{':'.join(factor)} has a single group, from which no variance can be estimated")
    grouping = Grouping(factor, labels, effects_of(random_terms, dataset.designs))
    return replace(dataset, rows=dataset.rows._replace(group=group[dataset.positions]), grouping=grouping)


def with_quadrature(dataset: Dataset, quadrature: int | None) -> Dataset:
    """Return the dataset with the user's number of nodes, or raise `InputError` if it cannot be used."""
    if dataset.grouping is None:
        if quadrature is not None:
            raise InputError("quadrature integrates over random effects, and no formula has one, such as (1 | site)")
        return dataset
    if dataset.is_sampled:
        raise InputError(
            "random effects take no sampling_weights, since each level would need weights of its own: "
            "leave the effects out, and give the groups as cluster= of se"
        )
    nodes = None if quadrature is None else whole_number("quadrature", quadrature, 1, limits.NODES_FOR_AN_EFFECT)
    return replace(dataset, grouping=replace(dataset.grouping, quadrature=nodes))


def groups_of_new_rows(grouping: Grouping, frame: pd.DataFrame) -> Float[np.ndarray, "1 rows"] | None:
    """Return each new row's group: `UNSEEN` for a new label, and NaN for none. Without the column, return None."""
    if not set(grouping.factor) <= set(frame.columns):
        return None
    numbers = grouping.labels.get_indexer(_keys(frame, grouping.factor))
    has_label = frame[list(grouping.factor)].notna().all(axis=1).to_numpy()
    return np.where(has_label, numbers, np.nan)[None]
