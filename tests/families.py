"""One model for each base and each kind of modification, a user-defined base included."""

import jax.numpy as jnp
import pytest
from jax.scipy.special import gammaln

import zkjax as zk


class Borel(zk.Base):
    parameters = (zk.Parameter("mu", "unit"),)
    support = (1, None)

    def log_pmf(self, y, mu):
        return (y - 1) * jnp.log(mu * y) - mu * y - gammaln(y + 1)

    def start(self, mean, variance):
        return (jnp.clip(1 - 1 / mean, 0.05, 0.95),)

    def tail_ratio(self, mu):
        return mu * jnp.exp(1 - mu)


def bessel_coefficient(y):
    return -2 * gammaln(y + 1)


BASES = {
    "poisson": ("poisson", [2.5]),
    "geometric": ("geometric", [1.8]),
    "negbin": ("negbin", [3.0, 0.6]),
    "negbin1": ("negbin1", [3.0, 1.2]),
    "genpoisson": ("genpoisson", [3.0, 0.4]),
    "cmp_mean": ("cmp_mean", [3.0, 0.7]),
    "cmp": ("cmp", [3.0, 0.8]),
    "poisson_lindley": ("poisson_lindley", [0.7]),
    "binomial": (zk.Binomial(9), [0.35]),
    "logseries": ("logseries", [0.75]),
    "power_series": (zk.PowerSeries(bessel_coefficient), [9.0]),
    "user": (Borel(), [0.5]),
}
MODIFICATIONS = {
    "inflate": ({"inflate": [0, 2]}, [0.15, 0.1]),
    "modify": ({"modify": [1]}, [-0.05]),
    "support": ({"inflate": [2], "support": (1, 7)}, [0.2]),
}
QUICK = {("poisson", "inflate"), ("poisson_lindley", "modify")}


def family(base, modification):
    (name, values), (options, masses) = BASES[base], MODIFICATIONS[modification]
    model = zk.Model(name, **options)
    return model, dict(zip(model.parameter_names, values + masses))


FAMILIES = [
    pytest.param(
        *family(base, modification),
        id=f"{base}-{modification}",
        marks=[pytest.mark.xdist_group(base + modification)] + [pytest.mark.slow] * ((base, modification) not in QUICK),
    )
    for base in BASES
    for modification in MODIFICATIONS
]
