"""The bases that have a name."""

from zkjax.distributions.base import Base, Parameter
from zkjax.distributions.bases.cmp import ConwayMaxwellPoisson
from zkjax.distributions.bases.geometric import Geometric
from zkjax.distributions.bases.logseries import LogSeries
from zkjax.distributions.bases.negbin import NegativeBinomial
from zkjax.distributions.bases.poisson import Poisson
from zkjax.distributions.bases.poisson_lindley import PoissonLindley
from zkjax.errors import InputError, require_choice

NAMED = {
    base.name: base
    for base in (
        Poisson(),
        NegativeBinomial(),
        Geometric(),
        ConwayMaxwellPoisson(),
        PoissonLindley(),
        LogSeries(),
    )
}


def resolve_base(base: str | Base) -> Base:
    if isinstance(base, str):
        if base == "binomial":
            raise InputError("the binomial base needs its number of trials: use Binomial(trials)")
        require_choice("base", base, NAMED)
        return NAMED[base]
    if not isinstance(base, Base):
        raise InputError(f"a base is a name or an instance of a subclass of zkjax.Base, not {base!r}")
    parameters = getattr(base, "parameters", ())
    if not parameters or not all(isinstance(p, Parameter) for p in parameters):
        raise InputError(f"{base.name}.parameters must be a tuple of zkjax.Parameter")
    if len({p.name for p in parameters}) < len(parameters):
        raise InputError(f"{base.name}.parameters repeats a name")
    for method in ("log_pmf", "start"):
        if getattr(type(base), method) is getattr(Base, method):
            raise InputError(f"{base.name} must define {method}")
    try:
        hash(base)
    except TypeError:
        raise InputError(f"{base.name} must be hashable: keep its attributes to numbers and tuples") from None
    return base
