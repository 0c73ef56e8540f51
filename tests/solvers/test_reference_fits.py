"""Fits of the papers' data against independent high-precision refits."""

import numpy as np
import pytest
from support import FITS, reference_fit


def cases(chosen):
    return [
        pytest.param(
            case,
            id=f"{case['dataset']}-{case['coding']}-{'-'.join(map(str, case['model'].values()))}",
            marks=[pytest.mark.xdist_group(f"{case['model']['base']}{len(case['params'])}")]
            + [pytest.mark.slow] * is_costly(case),
        )
        for case in FITS
        if chosen(case)
    ]


def is_costly(case):
    """Each of these needs a compilation of its own, of a kind that a quicker case covers."""
    many_points = len(case["model"].get("inflate", [])) in (4, 5, 6, 8) and case["dataset"].startswith("alcohol")
    return many_points or (
        case["coding"] == "interval"
        and (len(case["params"]) > 3 or case["model"]["base"] != "poisson" or "support" in case["model"])
    )


def check(fit, case, se="hessian"):
    errors = np.array(list(case["se"].values()), float)
    assert list(fit.params.index) == list(case["params"])
    assert fit.status == ("boundary" if np.isnan(errors).any() else "converged")
    np.testing.assert_allclose(fit.params, list(case["params"].values()), rtol=1e-5, atol=0)
    np.testing.assert_allclose(fit.se(se), errors, rtol=1e-5)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-7, rel=0)
    assert (fit.n, fit.aic, fit.bic) == pytest.approx((case["n"], case["aic"], case["bic"]), abs=1e-6, rel=0)


def test_the_reference_is_whole():
    assert (len(FITS), sum(bool(case["formula"]) for case in FITS)) == (161, 14)


@pytest.mark.parametrize("case", cases(lambda case: True))
def test_every_reference_fit(case):
    check(reference_fit(case), case)


def is_plain_poisson(case):
    return case["model"]["base"] == "poisson" and not (
        {"modify", "support"} & set(case["model"]) or case["formula"] or case["coding"] == "interval"
    )


@pytest.mark.parametrize("method", ["auto", "newton", "em", "lbfgs"])
@pytest.mark.parametrize("case", cases(is_plain_poisson))
def test_inflated_poisson_by_every_method(case, method):
    fit = reference_fit(case, method=method)
    check(fit, case, "louis")
    np.testing.assert_allclose(fit.params, list(case["params"].values()), rtol=0, atol=1e-6)
