"""A model from the plain values that a flag or a design file can hold."""

from collections.abc import Iterable, Sequence
from typing import cast

from zkjax.distributions.bases.binomial import Binomial
from zkjax.distributions.model import Model
from zkjax.distributions.truncation import Support
from zkjax.errors import InputError


def model_of(
    base: str,
    trials: int | str | None = None,
    inflate: Iterable[int] | None = None,
    modify: Iterable[int] | None = None,
    support: Sequence[int | None] | None = None,
) -> Model:
    """Return the model with the named base. A `support` of one number has no upper end."""
    if (base == "binomial") != (trials is not None):
        raise InputError("the binomial base, and only it, takes its number of trials: give the base binomial with them")
    if isinstance(support, list) and len(support) == 1:
        support = [support[0], None]
    ends = cast(Support | None, support)  # `Model` checks them
    return Model(base if trials is None else Binomial(trials), inflate=inflate, modify=modify, support=ends)
