"""The bases that have a name."""

from zkjax.distributions.base import Base, Parameter
from zkjax.distributions.bases.cmp import ConwayMaxwellPoisson
from zkjax.distributions.bases.cmp_mean import MeanConwayMaxwellPoisson
from zkjax.distributions.bases.genpoisson import GeneralisedPoisson
from zkjax.distributions.bases.geometric import Geometric
from zkjax.distributions.bases.logseries import LogSeries
from zkjax.distributions.bases.negbin import NegativeBinomial
from zkjax.distributions.bases.negbin1 import LinearNegativeBinomial
from zkjax.distributions.bases.poisson import Poisson
from zkjax.distributions.bases.poisson_lindley import PoissonLindley
from zkjax.errors import InputError, require_choice

NAMED: dict[str, Base] = {
    base.name: base
    for base in (
        Poisson(),
        NegativeBinomial(),
        Geometric(),
        ConwayMaxwellPoisson(),
        PoissonLindley(),
        LogSeries(),
        LinearNegativeBinomial(),
        MeanConwayMaxwellPoisson(),
        GeneralisedPoisson(),
    )
}
OVERDISPERSED = (NAMED["negbin"], NAMED["negbin1"], NAMED["genpoisson"])
"""The bases whose `alpha` adds variance to the Poisson, which they are at 0."""


def _require_contract(base: Base) -> None:
    """Raise `InputError` unless a subclass of `Base` has all that a model needs of it."""
    parameters = getattr(base, "parameters", ())
    if not parameters or not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise InputError(f"{base.name}.parameters must be a tuple of zkjax.Parameter")
    if len({parameter.name for parameter in parameters}) < len(parameters):
        raise InputError(f"{base.name}.parameters repeats a name")
    for method in ("log_pmf", "start"):
        if getattr(type(base), method) is getattr(Base, method):
            raise InputError(f"{base.name} must define {method}")
    try:
        hash(base)
    except TypeError:
        raise InputError(f"{base.name} must be hashable: keep its attributes to numbers and tuples") from None


def resolve_base(base: str | Base) -> Base:
    """Return the base with this name, or the instance itself once it is checked."""
    if isinstance(base, str):
        if base == "binomial":
            raise InputError("the binomial base needs its number of trials: use Binomial(trials)")
        require_choice("base", base, NAMED)
        return NAMED[base]
    if not isinstance(base, Base):
        raise InputError(f"a base is a name or an instance of a subclass of zkjax.Base, not {base!r}")
    _require_contract(base)
    return base
