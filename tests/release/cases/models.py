"""Models and their bases."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import zkjax as zk
from release.cases.common import FREQUENCIES, HURDLE, ZIP, ZKIP, error_of, slow

PARAMS = {"lam": 2.5, "pi_0": 0.2, "pi_2": 0.3}
POINTS = np.arange(5.0)


class GeneralisedPoisson(zk.Base):
    """A user's base that leaves nearly everything to the defaults."""

    parameters = (zk.Parameter("theta"), zk.Parameter(name="delta", range="unit"))

    def log_pmf(self, y, theta, delta):
        rate = theta + delta * y
        return jnp.log(theta) + (y - 1) * jnp.log(rate) - rate - gammaln(y + 1)

    def start(self, mean, variance):
        delta = jnp.clip(1 - jnp.sqrt(mean / variance), 0.05, 0.9)
        return mean * (1 - delta), delta

    def tail_ratio(self, theta, delta):
        return delta * jnp.exp(1 - delta)


class ShiftedPoisson(zk.Base):
    """A user's base that sets every optional member."""

    parameters = (zk.Parameter("rate", "positive"),)
    name = "shifted"
    support = (1, None)
    normalised = False

    def log_pmf(self, y, rate):
        return (y - 1) * jnp.log(rate) - gammaln(y)

    def start(self, mean, variance):
        return (mean,)

    def mode(self, rate):
        return jnp.floor(rate) + 1

    def moments(self, rate):
        return rate + 1, rate

    def sample(self, key, rate):
        return jax.random.poisson(key, rate) + 1


def log_coefficient(y):
    return -2 * gammaln(y + 1)


def distribution(model, params):
    """Return probabilities, moments and draws."""
    with jax.enable_x64(True):
        return {
            "repr": repr(model),
            "names": model.parameter_names,
            "logpmf": model.logpmf(POINTS, params),
            "moments": [model.mean(params), model.variance(params)],
            "draws": model.sample(jax.random.key(7), params, 24),
        }


def base_members(base, *params):
    """Return what each member of a base gives."""
    with jax.enable_x64(True):
        params = [jnp.full(5, value) for value in params]
        return {
            "facts": [base.name, base.support, base.normalised, [parameter.name for parameter in base.parameters]],
            "log_pmf": base.log_pmf(jnp.asarray(POINTS + 1), *params),
            "start": base.start(jnp.asarray(2.0), jnp.asarray(3.0)),
            "mode": base.mode(*params),
            "tail_ratio": base.tail_ratio(*params),
            "moments": base.moments(*params),
            "sample": base.sample(jax.random.key(7), *params),
        }


def case_attributes():
    models = [zk.Model(), zk.Model(base="cmp", inflate=[3, 0], support=(0, 9)), zk.Model("negbin", modify=[1])]
    return {
        "models": [
            [repr(model), model.base.name, model.inflate, model.modify, model.support, model.points] for model in models
        ],
        "equal": [zk.Model(inflate=[0]) == ZIP, ZIP == HURDLE, hash(zk.Model(inflate=[0])) == hash(ZIP)],
    }


def case_methods():
    with jax.enable_x64(True):
        return {
            "logpmf": ZKIP.logpmf(y=POINTS, params=PARAMS),
            "pmf": ZKIP.pmf(y=POINTS, params=PARAMS),
            "cdf": ZKIP.cdf(y=POINTS, params=PARAMS),
            "sf": ZKIP.sf(y=POINTS * 6, params=PARAMS),
            "quantile": ZKIP.quantile(q=POINTS / 4.1, params=PARAMS),
            "loglik": [ZKIP.loglik(PARAMS, POINTS), ZKIP.loglik(params=PARAMS, y=POINTS, weights=POINTS[::-1])],
            "moments": [ZKIP.mean(params=PARAMS), ZKIP.variance(params=PARAMS), ZKIP.dispersion_index(params=PARAMS)],
            "mgf": ZKIP.mgf(t=0.3, params=PARAMS),
            "pgf": ZKIP.pgf(z=0.3, params=PARAMS),
            "gradient": jax.grad(ZKIP.loglik)(PARAMS, POINTS),
        }


def case_poisson_draws():
    with jax.enable_x64(True):
        return ZKIP.sample(key=jax.random.key(7), params=PARAMS | {"lam": np.array([2.5, 400])}, shape=(16, 2))


@slow
def case_single_precision():
    draws = ZKIP.sample(jax.random.key(7), PARAMS | {"lam": np.arange(1.0, 25)})
    return [draws, str(draws.dtype), str(ZKIP.pmf(POINTS, PARAMS).dtype)]


@slow
def case_named_bases():
    params = {
        "negbin": {"lam": 3, "alpha": 0.5},
        "geometric": {"lam": 3},
        "cmp": {"lam": 6, "nu": 1.4},
        "poisson_lindley": {"theta": 0.7},
        "logseries": {"p": 0.7},
    }
    return {base: distribution(zk.Model(base, inflate=[0]), params[base] | {"pi_0": 0.2}) for base in params}


@slow
def case_bases_by_their_mean():
    params = {"negbin1": {"alpha": 0.5}, "genpoisson": {"alpha": 0.5}, "cmp_mean": {"nu": 1.4}}
    return {base: distribution(zk.Model(base), {"lam": 3} | params[base]) for base in params}


@slow
def case_deflated_and_truncated():
    return {
        "deflated": distribution(HURDLE, {"lam": 1, "pi_0": -0.3}),
        "truncated": distribution(zk.Model(inflate=[2], support=(1, 6)), {"lam": 3, "pi_2": 0.2}),
    }


@slow
def case_binomial():
    base = zk.Binomial(trials=9)
    return [base.trials, base_members(base, 0.3), distribution(zk.Model(base, inflate=[0]), {"p": 0.3, "pi_0": 0.2})]


@slow
def case_power_series():
    base = zk.PowerSeries(log_coefficient=log_coefficient, radius=50)
    model = zk.Model(zk.PowerSeries(log_coefficient))
    with jax.enable_x64(True):
        return {
            "attributes": [base.log_coefficient is log_coefficient, base.radius, model.base.radius],
            "members": base_members(base, 4.0),
            "pmf": model.pmf(POINTS, {"theta": 4}),
            "draws": model.sample(jax.random.key(7), {"theta": 4}, 24),
        }


@slow
def case_own_bases():
    model = zk.Model(GeneralisedPoisson(), inflate=[0])
    fit = zk.fit(model, FREQUENCIES | {12: 4})
    return {
        "defaults": base_members(GeneralisedPoisson(), 2.0, 0.2),
        "generalised": distribution(model, {"theta": 2, "delta": 0.2, "pi_0": 0.2}),
        "shifted": distribution(zk.Model(ShiftedPoisson()), {"rate": 2}),
        "fit": [fit.status, fit.params, fit.se()],
    }


def case_parameter_ranges():
    parameters = [zk.Parameter("a", kind) for kind in ("positive", "nonnegative", "unit", "real")]
    return [[p.name, p.range, p.bounds, p.reaches_zero, p.admits(value=POINTS / 2 - 0.5)] for p in parameters]


def case_bad_input():
    with jax.enable_x64(True):
        return {
            "base": error_of(lambda: zk.Model("poison")),
            "both kinds of mass": error_of(lambda: zk.Model(inflate=[0], modify=[1])),
            "trials": error_of(lambda: zk.Binomial(0)),
            "range": error_of(lambda: zk.Parameter("a", "negative")),
            "missing parameter": error_of(lambda: ZKIP.mean({"lam": 2})),
            "invalid parameter": error_of(lambda: ZKIP.mean(PARAMS | {"lam": -1})),
            "kinds": [issubclass(zk.InputError, ValueError), issubclass(zk.FitWarning, UserWarning)],
        }
