"""The bases negbin1, genpoisson and cmp_mean, against mpmath, SciPy and glmmTMB."""

from functools import cache
from itertools import accumulate
from operator import mul

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats
from support import base_log_pmf, hard_frame, interpreted, quickly, quiet_fit

import zkjax as zk
from zkjax.data.rows import Rows
from zkjax.distributions.second_order import second_order
from zkjax.likelihood.cells import cells_of
from zkjax.likelihood.loglik import base_terms
from zkjax.likelihood.structure import Structure

pytestmark = pytest.mark.xdist_group("mean bases")

BASES = ["negbin1", "genpoisson", "cmp_mean"]
OVERDISPERSED = BASES[:2]
mp = mpmath.mp.clone()
mp.dps = 90


def exact_negbin1(y, lam, alpha):
    if alpha == 0:
        return y * mp.log(lam) - lam - mp.loggamma(y + 1)
    size = lam / alpha
    if y < 1000:
        # The product also serves just below alpha = 0, where differences reach.
        rising = mp.log(mp.fprod(lam + alpha * j for j in range(y)))
    else:
        rising = mp.loggamma(y + size) - mp.loggamma(size) + y * mp.log(alpha)
    return rising - (y + size) * mp.log1p(alpha) - mp.loggamma(y + 1)


def exact_genpoisson(y, lam, alpha):
    theta, delta = lam / (1 + alpha), alpha / (1 + alpha)
    return mp.log(theta) + (y - 1) * mp.log(theta + delta * y) - theta - delta * y - mp.loggamma(y + 1)


@cache
def exact_factors(nu):
    return [mp.mpf(y) ** -nu for y in range(1, 180)]


@cache
def exact_rate_and_sum(lam, nu):
    counts = range(180)
    at_zero, at_one = base_log_pmf("cmp_mean", np.array(counts), float(lam), float(nu))[:2]
    rate = mp.exp(at_one - at_zero)
    distances = [y - lam for y in counts]
    for _ in range(4):
        terms = list(accumulate((rate * factor for factor in exact_factors(nu)), mul, initial=1))
        weighted = list(map(mul, terms, distances))
        rate *= 1 - mp.fsum(weighted) / mp.fdot(weighted, counts)
    return rate, mp.fsum(terms)


def exact_cmp_mean(y, lam, nu):
    rate, total = exact_rate_and_sum(lam, nu)
    return y * mp.log(rate) - nu * mp.loggamma(y + 1) - mp.log(total)


EXACT = {"negbin1": cache(exact_negbin1), "genpoisson": cache(exact_genpoisson), "cmp_mean": exact_cmp_mean}
# Central differences on five points, for the derivatives of the orders 0 to 4.
STENCILS = [[0, 0, 1, 0, 0], [0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]]


@cache
def exact_derivative(base, y, lam, dispersion, orders):
    """Return a derivative of the log-pmf in log(lam), and in nu or log(1 + alpha)."""
    link, inverse = (mp.mpf, mp.mpf) if base == "cmp_mean" else (mp.log1p, mp.expm1)
    step = mp.mpf(10) ** -12
    total = 0
    for i, across in enumerate(STENCILS[orders[0]], -2):
        for j, along in enumerate(STENCILS[orders[1]], -2):
            if across and along:
                moved = (lam * mp.exp(i * step), inverse(link(dispersion) + j * step))
                total += across * along * EXACT[base](y, *moved)
    return float(total / step ** sum(orders))


OF_ALPHA = [(y, 2.5, alpha) for y in (0, 1, 2, 30) for alpha in (0, 1e-9, 0.019, 0.021, 1.5, 200)]
OF_ALPHA += [(0, 1e-6, 0.5), (3, 1e-6, 0.5), (480, 500, 0), (480, 500, 3), (10**6 + 900, 1e6, 2)]
# These reach both kinds of sum, and both sides of the border between them.
OF_NU = [(2.5, 0), (2.5, 1), (1e-6, 0.7), (0.4, 9), (3.9, 5), (19, 1), (39, 1), (41, 1), (12, 0.3), (60, 2), (6, 40)]
CASES = {
    "negbin1": OF_ALPHA,
    "genpoisson": OF_ALPHA,
    "cmp_mean": [(y, lam, nu) for lam, nu in OF_NU for y in (0, int(lam) + 2)],
}


@pytest.mark.slow
@pytest.mark.parametrize("base", BASES)
def test_the_terms_have_exact_derivatives_of_their_own(base, x64):
    """A Laplace approximation differentiates the value, the score and the curvature twice more."""
    structure = Structure.of(zk.Model(base), (1, None))

    def of_row(y, lam, dispersion):
        cells = cells_of(structure, Rows(y[None], np.ones(1)))

        def terms(*eta):
            value, score, hessian = base_terms(structure, cells, np.zeros(0), list(eta), derive=True)
            return [value, score[0], hessian[0, 0], score[1], hessian[0, 1], hessian[1, 1]]

        eta = [structure.link(part).forward(param[None]) for part, param in enumerate((lam, dispersion))]
        return second_order(terms, eta)

    jets = interpreted(jax.vmap(of_row), *np.array(CASES[base], float).T)
    found = list(zip([(1, 0), (2, 0), (0, 1), (1, 1), (0, 2)], (jet.value for jet in jets[1:])))
    for order, (value, score, hessian) in enumerate(jets[:3]):
        found += [((order, 0), value), ((order + 1, 0), score[0]), ((order, 1), score[1])]
        found += [((order + 2, 0), hessian[0, 0]), ((order + 1, 1), hessian[0, 1]), ((order, 2), hessian[1, 1])]
    for orders, values in found:
        expected = [exact_derivative(base, *case, orders) for case in CASES[base]]
        # Each derivative is a sum of terms that are as large as the count or the mean.
        sizes = np.array([max(case[:2]) for case in CASES[base]]) + np.abs(expected)
        errors = np.abs(values[:, 0] - expected) / sizes
        assert errors.max() < (1e-10 if sum(orders) <= 2 else 1e-7), (orders, CASES[base][errors.argmax()])


@pytest.mark.parametrize("base", OVERDISPERSED)
def test_the_pmf_keeps_its_digits_near_the_poisson_and_at_huge_counts(base, x64):
    cases = [
        (int(lam + z * np.sqrt(lam * (1 + alpha))), lam, alpha)
        for lam in (1e-30, 40.0, 300.0, 1e6, 1e12)
        for alpha in (0, 1e-14, 1e-7, 0.3, 30)
        for z in (0, 0.5, 3)
    ]
    y, lam, alpha = np.array(cases).T
    found = zk.Model(base).logpmf(y, {"lam": lam, "alpha": alpha})
    expected = [float(EXACT[base](count, mp.mpf(mean), mp.mpf(extra))) for count, mean, extra in cases]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_cmp_has_the_mean_that_it_is_given(x64):
    means = [1e-80, 1e-5, 0.3, 0.999, 1, 5, 17.9, 18.1, 39.5, 40.5, 70]
    lam, nu = np.array([(lam, nu) for lam in means for nu in (0, 1e-9, 0.1, 0.4, 1, 3, 5.1, 40, 600)]).T
    y = np.arange(3500.0)
    pmf = interpreted(lambda lam, nu: zk.Model("cmp_mean").pmf(y[:, None], {"lam": lam, "nu": nu}), lam, nu)
    np.testing.assert_allclose(pmf.sum(0), 1, rtol=1e-12)
    np.testing.assert_allclose(y @ pmf, lam, rtol=1e-12)
    np.testing.assert_allclose(pmf[:60, nu == 1], stats.poisson.pmf(y[:60, None], means), rtol=1e-11, atol=1e-300)
    geometric = stats.geom.pmf(y[:3, None] + 1, 1 / (1 + np.array(means[1:])))
    np.testing.assert_allclose(pmf[:3, nu == 0][:, 1:], geometric, rtol=1e-10)


@pytest.mark.slow
def test_a_cmp_works_in_float32():
    pmf = quickly(zk.Model("cmp_mean").pmf)(np.arange(12.0), {"lam": 3.0, "nu": 0.7})
    assert pmf.dtype == np.float32
    np.testing.assert_allclose(pmf, np.exp(base_log_pmf("cmp_mean", np.arange(200), 3, 0.7))[:12], rtol=1e-5)


# From glmmTMB 1.1.5 with nbinom1, genpois and compois: the log-likelihood, `fit$par`, and the errors of the base's
# coefficients. The calls had `x + offset(log(t))`; and `ziformula = ~ z` for "inflated", `dispformula = ~ g` for "g".
GLMMTMB = {
    ("negbin1", "y"): (-476.9686831, [1.196545, 0.383768, 0.494845], [0.058663, 0.058130]),
    ("negbin1", "inflated"): (-415.6131119, [1.215954, 0.408706, -0.858108, 0.710632, 0.541130], [0.078438, 0.079711]),
    ("negbin1", "g"): (-475.4254609, [1.191467, 0.410722, 0.105542, 0.645582], [0.058316, 0.059623]),
    ("genpoisson", "y"): (-477.0105150, [1.197487, 0.380995, 0.998918], [0.059347, 0.058076]),
    ("genpoisson", "inflated"): (
        -415.7815361,
        [1.226032, 0.398418, -0.826501, 0.704379, 1.016729],
        [0.077919, 0.079512],
    ),
    ("genpoisson", "g"): (-475.6549155, [1.193455, 0.405538, 0.772902, 0.399970], [0.059001, 0.059557]),
    ("cmp_mean", "y"): (-478.3345928, [1.194365, 0.402536, 1.373323], [0.056985, 0.058471]),
    ("cmp_mean", "inflated"): (-413.3114384, [1.185266, 0.442620, -0.928924, 0.742672, 1.555300], [0.080410, 0.078697]),
    ("cmp_mean", "g"): (-476.8337800, [1.191866, 0.433982, 0.985734, 0.739694], [0.056262, 0.060344]),
}
SIGMA = {"negbin1": lambda alpha: alpha, "genpoisson": lambda alpha: (1 + alpha) ** 2, "cmp_mean": lambda nu: 1 / nu}


@pytest.mark.parametrize(
    ("base", "case"), [pytest.param(*key, marks=[pytest.mark.slow] * (key[1] != "inflated")) for key in GLMMTMB]
)
def test_regressions_agree_with_glmmtmb(base, case):
    loglik, estimates, errors = GLMMTMB[base, case]
    options = {"y": {}, "inflated": {"inflation": "~ z"}, "g": {"dispersion": "~ g"}}[case]
    model = zk.Model(base, inflate=[0] * (case == "inflated"))
    response = "inflated" if case == "inflated" else "y"
    fit = zk.fit(model, hard_frame("overdispersed"), formula=f"{response} ~ x", exposure="t", **options)
    params = fit.params.to_numpy()
    if case == "g":
        first, second = np.log(SIGMA[base](np.exp(params[2:].cumsum())))
        in_their_terms = [*params[:2], first, second - first]
    else:
        in_their_terms = [*params[:2], *params[3:], np.log(SIGMA[base](params[2]))]
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    np.testing.assert_allclose(in_their_terms, estimates, atol=1e-4)
    np.testing.assert_allclose(fit.se("louis")[:2], errors, atol=1e-5)


@pytest.mark.parametrize("base", OVERDISPERSED)
def test_underdispersed_counts_end_at_the_poisson(base):
    counts = np.repeat([1, 2, 3, 4], [10, 40, 35, 5])
    fit = quiet_fit(zk.Model(base), counts)
    assert fit.status == "boundary"
    assert fit.params.to_dict() == {"lam": pytest.approx(counts.mean()), "alpha": 0}
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).sum())
    with pytest.raises(zk.InputError, match="alpha must be nonnegative"):
        zk.Model(base).pmf(1, {"lam": 2, "alpha": -0.1})


@pytest.mark.parametrize("base", BASES)
def test_the_poisson_is_nested_in_each(base):
    table = {0: 20, 1: 25, 2: 22, 3: 14, 4: 8, 5: 4, 7: 2}
    null, full = zk.fit(zk.Model(), table), zk.fit(zk.Model(base), table)
    two_sided = stats.chi2.sf(2 * (full.loglik - null.loglik), 1)
    expected = two_sided if base == "cmp_mean" else two_sided / 2
    assert zk.lr_test(null, full).pvalue == pytest.approx(expected)
    assert full.test("nu = 1" if base == "cmp_mean" else "alpha", method="lr").pvalue == pytest.approx(expected)


@pytest.mark.parametrize("base", BASES)
def test_huge_counts_are_fitted_as_a_normal_sample_is(base):
    counts = np.round(1e9 + 2 * np.sqrt(1e9) * stats.norm.ppf(np.arange(0.5, 16) / 16))
    index = counts.var() / counts.mean()
    dispersion = {"negbin1": index - 1, "genpoisson": np.sqrt(index) - 1, "cmp_mean": 1 / index}[base]
    fit = zk.fit(zk.Model(base), counts)
    assert fit.status == "converged"
    assert fit.params.iloc[0] == pytest.approx(counts.mean(), rel=1e-12)
    assert fit.params.iloc[1] == pytest.approx(dispersion, rel=1e-4)


@pytest.mark.slow
def test_a_study_gives_alpha_a_true_value_only_in_its_own_base():
    models = {base: zk.Model(base) for base in ("negbin1", "genpoisson")}
    study = zk.Study(models["negbin1"], {"lam": 3.0, "alpha": 1.0}, 100, 4, models=models)
    truths = study.run().summary(measure="bias", labelled=True).set_index(["model", "parameter"])["truth"]
    assert truths.dropna().to_dict() == {("negbin1", "lam"): 3, ("negbin1", "alpha"): 1, ("genpoisson", "lam"): 3}
