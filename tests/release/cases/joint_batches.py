"""Batches of joint fits."""

from functools import cache

import zkjax as zk
from release.cases.common import MARGINS, patients, slow


@cache
def tables():
    return zk.fit_joint(MARGINS, patients(), by="ward")


def case_attributes():
    batch = tables()
    return {
        "type": [isinstance(batch, zk.JointBatchFit), isinstance(batch[0], zk.JointFit), len(batch)],
        "estimates": [batch.params, batch.loglik, batch.aic, batch.bic, batch.identified],
        "facts": [list(batch.models), batch.n, batch.dropped, batch.status, batch.ok],
        "members": [batch.loc["west"].params, batch[:1].loglik, batch[batch.ok].n, [fit.message for fit in batch]],
        "text": [batch.summary(), repr(batch), "<table" in batch._repr_html_()],
    }


@slow
def case_kinds_of_data():
    frame = patients()
    tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12], [2, 5, 9]], [[9, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]]]
    batches = [
        zk.fit_joint(MARGINS, {"first": frame[:100], "second": frame[100:]}),
        zk.fit_joint(MARGINS, frame[["a", "b"]].to_numpy().reshape(2, -1, 2)),
        zk.fit_joint(MARGINS, frequencies=tables),
    ]
    return [[batch.status, batch.params] for batch in batches]


@slow
def case_resampled_errors():
    batch = tables()
    return [
        batch.se(method="bootstrap", resamples=9, seed=3),
        batch.cov(method="bootstrap", resamples=9, seed=3),
        batch.tidy(se="bootstrap", level=0.9, resamples=9, seed=3),
        batch.summary(se="bootstrap", resamples=9, seed=3),
        batch.confint(level=0.9, method="wald_link", se="bootstrap", resamples=9, seed=3),
        batch.delta(function=lambda p: p["rho:a:b"] ** 2, level=0.9, se="bootstrap", resamples=9, seed=3),
        batch.test(hypothesis="a:lam = 3", method="wald", se="bootstrap", resamples=9, seed=3),
        batch.independence_test(method="wald", se="bootstrap", resamples=9, seed=3),
        batch.probability(counts={"a": 0}, given={"b": "1+"}, level=0.9, se="bootstrap", resamples=9, seed=3),
        batch.correlation(responses=["a", "b"], level=0.9, se="bootstrap", resamples=9, seed=3),
        [draws[::20] for draws in batch.simulate(size=1, seed=3)],
    ]


@slow
def case_regressions():
    batch = zk.fit_joint(MARGINS, patients(), "~ x", by="ward", exposure="years")
    new = patients().head(1)
    return [
        batch.params,
        batch.independence_test().to_frame(),
        batch.predict(new=new, which="variance"),
        batch.se("sandwich", cluster="family", strata="wing"),
        batch.cov("sandwich", cluster="family", strata="wing"),
        batch.tidy("sandwich", exp=True, cluster="family", strata="wing"),
        batch.summary("sandwich", cluster="family", strata="wing"),
        batch.confint(se="sandwich", cluster="family", strata="wing"),
        batch.delta(lambda p: p["a:x"] - p["b:x"], se="sandwich", cluster="family", strata="wing"),
        batch.test("x", se="sandwich", cluster="family", strata="wing"),
        batch.independence_test("wald", se="sandwich", cluster="family", strata="wing"),
        batch.probability({"a": 0}, new=new, level=0.9, se="sandwich", cluster="family", strata="wing"),
        batch.correlation(new=new, level=0.9, se="sandwich", cluster="family", strata="wing"),
    ]
