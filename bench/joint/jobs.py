"""The data and the timed jobs of joint models."""

import numpy as np
from scipy import special

from bench.joint import peer

POINTS = (2, 3)
TRUTH = {
    **{"a:lam": 3.0, "a:nu": 0.8, "a:pi_0": 0.2, "a:pi_2": 0.15},
    **{"b:lam": 6.0, "b:nu": 1.2, "b:pi_0": 0.3, "b:pi_3": 0.15},
    "rho:a:b": 0.5,
}
_WIDTH = 32


def models():
    import zkjax as zk

    return {name: zk.Model("cmp", inflate=[0, point]) for name, point in zip("ab", POINTS)}


def table_of(number, n=500, rho=0.5):
    """Return one two-way table with ZkICMP margins."""
    values = list(TRUTH.values())
    normals = np.random.default_rng([20, number]).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)
    cdfs = [peer.zkicmp_cdf(point, _WIDTH, *own)[1:-1] for point, own in zip(POINTS, (values[:4], values[4:8]))]
    table = np.zeros((_WIDTH, _WIDTH))
    np.add.at(table, tuple(map(np.searchsorted, cdfs, special.ndtr(normals.T))), 1)
    return table


def _answer(params, errors, loglik):
    return {"params": np.asarray(params).tolist(), "se": np.asarray(errors).tolist(), "loglik": list(loglik)}


def batch(datasets, rho):
    """All the tables in one call, with their errors."""
    import zkjax as zk

    tables = np.stack([table_of(number, rho=rho) for number in range(datasets)])

    def run():
        fits = zk.fit_joint(models(), frequencies=tables)
        assert fits.ok.all()
        return _answer(fits.params[:50], fits.se()[:50], fits.loglik[:50])

    return run, datasets


def scipy_loop(datasets, rho, normal_cdf):
    """One table after another."""
    tables = [table_of(number, rho=rho) for number in range(datasets)]

    def run():
        return _answer(*zip(*(peer.fit_table(table, POINTS, getattr(peer, normal_cdf)) for table in tables)))

    return run, datasets
