"""Fits to the columns of a count matrix, in Python and by the command `fit-columns`."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, sparse

import zkjax as zk
from release.cases.command_line import command, table_of
from release.cases.common import NEGBIN, POISSON, ZINB, error_of, slow, trial, visits

GENES = ["g0", "g1", "g2"]


def cells():
    """Return the covariates of 240 samples."""
    return visits().drop(columns=["y", "y_upper"]).reset_index(drop=True)


def counts():
    """Return three columns of overdispersed counts with extra zeros, of which the first depends on `x`."""
    y = visits()["y"].to_numpy()
    return pd.DataFrame({gene: np.roll(y, 7 * number) for number, gene in enumerate(GENES)})


@cache
def genes():
    matrix = sparse.csr_array(counts())
    return zk.fit_columns(model=NEGBIN, counts=matrix, formula="~ x", covariates=cells(), names=GENES, exposure="years")


def write_files():
    counts().join(cells()[["x", "years", "site"]]).to_csv("cells.csv", index=False)
    counts().to_csv("counts.csv", index=False)
    cells().to_csv("samples.csv", index=False)


def case_sparse_matrix():
    batch = genes()
    return [
        batch.status,
        batch.n,
        batch.loglik,
        batch.identified,
        batch.tidy(),
        batch.test("x").to_frame(),
        repr(batch),
    ]


def case_picking_datasets():
    batch = genes()
    picked = [batch[:2], batch[[2, 0]], batch[["g1"]], batch.loc[["g2", "g1"]], batch[batch.params["x"] > 0.2]]
    return [batch.loc["g1"].params, [part.params.index for part in picked], picked[0].test("x").to_frame()]


def case_kinds_of_data():
    frame = counts().join(cells()[["x", "years"]])
    names = [f"cell{row}" for row in range(240)]
    flawed = counts().assign(g1=0, g2=counts()["g2"].mask(lambda y: y.index < 2), g3=0.5)
    batches = [
        zk.fit_columns(NEGBIN, frame, "~ x", exposure="years", method="newton", progress=False),
        zk.fit_columns(NEGBIN, counts().to_numpy(), "~ x", covariates=cells(), offset="log_years", weights="times"),
        zk.fit_columns(NEGBIN, counts().set_axis(names), "~ x", covariates=cells().set_axis(names)[::-1]),
        zk.fit_columns(NEGBIN, flawed, "~ x", covariates=cells(), exposure="years"),
    ]
    return [[batch.status, batch.dropped, batch.params] for batch in batches]


@slow
def case_likelihood_ratio_tests():
    batch = genes()
    return [
        batch.test(hypothesis="x", method="lr").to_frame(),
        batch.test("x", "score").to_frame(),
        batch.inflation_test(point=0, resamples=9, seed=3).to_frame(),
    ]


@slow
def case_other_models():
    parts = zk.fit_columns(ZINB, counts()[["g0"]], "~ x", covariates=cells(), inflation="~ x", dispersion="~ x")
    penalised = zk.fit_columns(NEGBIN, counts(), "~ x", covariates=cells(), prior_sd=0.5)
    survey = zk.fit_columns(NEGBIN, counts(), "~ x", covariates=cells(), sampling_weights="years")
    return [parts.params, penalised.params, survey.tidy()]


@slow
def case_random_effects():
    frame = trial()
    covariates = frame[["x", "trt", "site"]]
    batch = zk.fit_columns(POISSON, frame[["y", "z"]], "~ x + trt + (1 | site)", covariates=covariates, quadrature=1)
    frame[["y", "z", "x", "trt", "site"]].to_csv("trial.csv", index=False)
    return [
        batch.tidy(),
        table_of(
            "fit-columns trial.csv --base poisson --formula ~x+trt+(1|site) --quadrature 1 --test trt "
            "--out-random-effects effects.csv"
        ),
        pd.read_csv("effects.csv")[::5],
    ]


def case_command():
    write_files()
    finished = command("fit-columns cells.csv --formula ~x --exposure years --test x --test-method wald --out all.csv")
    return [finished, pd.read_csv("all.csv")]


@slow
def case_command_reads_files():
    write_files()
    io.mmwrite("counts.mtx", sparse.coo_array(counts().T))
    Path("names.txt").write_text("\n".join(GENES))
    czech = counts().assign(věk=cells()["x"], rok=2020).replace({"g0": {1: -99}})
    czech.to_csv("czech.csv", sep="|", decimal=",", index=False, encoding="cp1250")
    with pd.ExcelWriter("book.xlsx") as workbook:
        counts()[:9].to_excel(workbook, sheet_name="first", index=False)
        counts().to_excel(workbook, sheet_name="second", index=False)
    return [
        table_of("fit-columns counts.mtx --transpose --names names.txt --covariates samples.csv --formula ~x"),
        table_of(
            "fit-columns czech.csv --formula ~věk --exclude rok --encoding cp1250 --delimiter | --decimal , "
            "--replace=-99=NA --header"
        ),
        table_of("fit-columns book.xlsx --sheet second --covariates samples.csv --formula ~x"),
        command("fit-columns counts.csv --no-header").code,
    ]


@slow
def case_command_tests_and_errors():
    write_files()
    return [
        table_of("fit-columns cells.csv --formula ~x --exposure years --test x --test Intercept --test-inflation"),
        table_of("fit-columns counts.csv --covariates samples.csv --formula ~x --total-exposure --prior-sd 0.5"),
        table_of(
            "fit-columns counts.csv --covariates samples.csv --formula ~x --offset log_years --method newton "
            "--se sandwich --sampling-weights years --cluster family --strata site --test x"
        ),
    ]


@slow
def case_command_other_models():
    write_files()
    return [
        table_of(
            "fit-columns counts.csv --exclude g1 --exclude g2 --covariates samples.csv --inflate 0 --formula ~x "
            "--inflation ~x --dispersion ~x"
        ),
        table_of("fit-columns counts.csv --base poisson --modify 0"),
        table_of("fit-columns counts.csv --base binomial --trials 60 --support 0,50"),
    ]


def case_bad_input():
    return {
        "transposed": error_of(lambda: zk.fit_columns(NEGBIN, counts().T.to_numpy(), "~ x", covariates=cells())),
        "normalised": error_of(lambda: zk.fit_columns(NEGBIN, np.log1p(counts()))),
        "layer of a frame": error_of(lambda: zk.fit_columns(NEGBIN, counts(), layer="raw")),
        "no file": command("fit-columns absent.csv").code,
    }
