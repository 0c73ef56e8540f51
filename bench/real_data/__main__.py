"""Fit inflated and hurdle regressions to the count data of R's packages, and compare zkjax's answers with pscl's.

The exit code is 1 if a fit neither gives pscl's identified estimates and errors, nor a higher likelihood.
"""

import argparse
import sys
import tempfile
import warnings

import numpy as np

import zkjax as zk
from bench.harness import r_version
from bench.maxima.verdicts import LOGLIK_TOLERANCE, OK
from bench.pages import table
from bench.real_data.cases import CASES, MODELS
from bench.real_data.pscl import pscl_fit, rows_of
from bench.real_data.reference import likelihood_of, reference
from bench.real_data.verdicts import Answer, Verdict, verdict

HEADER = ["Data", "Model", "Rows", "Status", "Log-likelihood", "Over pscl's", "Verdict", "Why"]


def our_answer(rows, model):
    """Return zkjax's answer, with its default options and errors."""
    design = rows.design.to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zk.FitWarning)
        fit = zk.fit(zk.Model(**MODELS[model]), rows.y, X=design, inflation=design, offset=rows.offset)
        params = fit.params.to_numpy()
        se = fit.se().to_numpy() if np.isfinite(params).any() else params
    dispersion = ["alpha"] if MODELS[model]["base"] == "negbin" else []
    names = [*rows.design, *dispersion, *(f"zero:{column}" for column in rows.design)]
    return Answer(str(fit.status), fit.loglik, np.array(names), params, se)


def judged(answer, pscl, likelihood):
    """Return the verdict on an answer, after checking an ok fit's log-likelihood at its parameters."""
    if answer.status in OK:
        (value,), _, _ = likelihood.evaluate(answer.params[None])
        if not abs(value - answer.loglik) <= LOGLIK_TOLERANCE:
            return Verdict(False, "a wrong log-likelihood")
    return verdict(answer, pscl, pscl and reference(likelihood, pscl.params))


def compared(case, model, cache):
    """Return whether one fit passes, and its row of the table."""
    rows = rows_of(case, cache)
    pscl = pscl_fit(case, model, cache)
    answer = our_answer(rows, model)
    passed, words = judged(answer, pscl, likelihood_of(rows, model))
    gap = f"{answer.loglik - pscl.loglik:+.4f}" if pscl else ""
    outcome = "passed" if passed else "**failed**"
    return passed, [case.name, model, f"{len(rows.y):,}", answer.status, f"{answer.loglik:.4f}", gap, outcome, words]


def parsed(arguments):
    """Return the options of the command line, with the cases that they choose."""
    parser = argparse.ArgumentParser(prog="python -m bench.real_data", description=__doc__)
    parser.add_argument("only", nargs="*", metavar="NAME", help="only these data, as quine or NMES1988-visits")
    parser.add_argument("--model", choices=MODELS, help="fit only this model")
    parser.add_argument("--cache", metavar="FOLDER", help="store R's rows and fits here, and reuse them")
    options = parser.parse_args(arguments)
    chosen = set(options.only)
    unknown = chosen - {name for case in CASES for name in (case.data, case.name)}
    if unknown:
        parser.error(f"unknown data: {', '.join(sorted(unknown))}")
    options.cases = [case for case in CASES if not chosen or chosen & {case.data, case.name}]
    needed = {"pscl"} | {case.package for case in options.cases}
    missing = sorted(package for package in needed if not r_version(package))
    if missing:
        parser.error(f"R is needed, with the packages {', '.join(missing)}")
    return options


def main(arguments=None):
    """Print a row for each fit as it ends, and return 1 if one failed."""
    options = parsed(arguments)
    models = [options.model] if options.model else MODELS
    outcomes = []
    print(table(HEADER, []))
    with tempfile.TemporaryDirectory() as scratch:
        for case in options.cases:
            for model in models:
                passed, cells = compared(case, model, options.cache or scratch)
                outcomes.append(passed)
                print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\n{sum(outcomes)} of {len(outcomes)} fits passed.")
    return int(not all(outcomes))


if __name__ == "__main__":
    sys.exit(main())
