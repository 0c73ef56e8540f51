"""A model from the plain values that a flag or a design file can hold."""

from typing import Any

from zkjax.distributions.bases.binomial import Binomial
from zkjax.distributions.model import Model
from zkjax.errors import InputError


def model_of(base: Any, trials: Any = None, inflate: Any = None, modify: Any = None, support: Any = None) -> Model:
    """A `support` of one number has no upper end."""
    if (base == "binomial") != (trials is not None):
        raise InputError("the binomial base, and only it, takes its number of trials")
    if isinstance(support, list) and len(support) == 1:
        support = [support[0], None]
    return Model(base if trials is None else Binomial(trials), inflate=inflate, modify=modify, support=support)
