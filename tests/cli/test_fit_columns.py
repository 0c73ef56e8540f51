"""`zkjax fit-columns`, and the flags of `fit` that the reader's questions name."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import scipy.io
import statsmodels.formula.api as smf
from scipy import sparse, stats

from zkjax.cli.main import run

pytestmark = pytest.mark.xdist_group("columns")

GENERATOR = np.random.default_rng(0)
CELLS = pd.DataFrame(
    {"condition": np.resize(["a", "b"], 300), "age": GENERATOR.normal(size=300)}, [f"c{row}" for row in range(300)]
)
COUNTS = pd.DataFrame(GENERATOR.poisson(2, (300, 6)), CELLS.index, [f"gene{column}" for column in range(6)])
FLAGS = "--base poisson --formula '~ condition + age' --total-exposure --test condition --out table.csv"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_h5ad():
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(sparse.csr_matrix(COUNTS), CELLS.copy(), pd.DataFrame(index=COUNTS.columns))
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad("m.h5ad")


WAYS = {
    "m.csv --exclude year": lambda: COUNTS.join(CELLS).assign(year=2020).to_csv("m.csv"),
    "m.tsv.gz --transpose --covariates cells.csv": lambda: COUNTS.T.to_csv("m.tsv.gz", sep="\t", index_label=False),
    "m.csv --exclude name --covariates cells.csv": lambda: COUNTS.rename_axis("name").to_csv("m.csv"),
    "m.parquet --covariates cells.csv": lambda: COUNTS.to_parquet("m.parquet"),
    "m.mtx --transpose --covariates cells.csv --names genes.tsv": lambda: scipy.io.mmwrite(
        "m.mtx", sparse.coo_array(COUNTS[::-1].T)
    ),
    "m.h5ad": write_h5ad,
}


@pytest.mark.parametrize("way", WAYS)
def test_the_table_matches_statsmodels(way, capsys):
    WAYS[way]()
    CELLS[::-1].rename_axis("barcode").to_csv("cells.csv")
    pd.Series("symbol", COUNTS.columns).to_csv("genes.tsv", sep="\t", header=False)
    assert run(["fit-columns", *shlex.split(f"{way} {FLAGS}")]) == 0
    assert "6 columns: 6 converged" in capsys.readouterr().out
    row = pd.read_csv("table.csv", index_col="column").loc["gene4"]
    full, null = (
        smf.poisson(formula, COUNTS.join(CELLS), exposure=COUNTS.sum(axis=1)).fit(disp=0)
        for formula in ("gene4 ~ condition + age", "gene4 ~ age")
    )
    expected = [full.params.iloc[1], full.bse.iloc[1], stats.chi2.sf(2 * (full.llf - null.llf), 1)]
    assert row[["condition[T.b]", "se:condition[T.b]", "p"]].tolist() == pytest.approx(expected, rel=1e-6)
    assert row["p"] <= row["p_adjusted"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--covariates cells.csv --formula '~ age'", "--transpose"),
        ("--formula '~ age'", "--covariates"),
        ("--covariates cells.csv --out cells.csv", "would overwrite"),
    ],
)
def test_bad_input(flags, words, capsys):
    scipy.io.mmwrite("m.mtx", sparse.coo_array(COUNTS.T))
    CELLS.to_csv("cells.csv")
    assert run(["fit-columns", "m.mtx", *shlex.split(flags)]) == 2
    assert words in capsys.readouterr().err


def fit_json(file, flags, capsys):
    assert run(["fit", file, "--json", *shlex.split(flags)]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_a_dot_leaves_out_row_names_and_a_category_may_hold_text(capsys):
    frame = CELLS.assign(y=COUNTS["gene0"], stage=np.resize(["1", "2", "3", "unclear"], 300))
    frame.reset_index(drop=True).drop(columns="stage").to_csv("a.csv")
    frame.to_csv("b.csv")
    assert list(fit_json("a.csv", "--formula 'y ~ .'", capsys)["params"]) == ["Intercept", "condition[T.b]", "age"]
    assert len(fit_json("b.csv", "--formula 'y ~ C(stage)'", capsys)["params"]) == 4


@pytest.mark.slow
def test_a_tally_of_several_columns_is_a_question(capsys):
    CELLS.assign(y=COUNTS["gene0"]).value_counts(["y", "condition"]).to_csv("a.csv")
    assert run(["fit", "a.csv", "--formula", "y ~ condition"]) == 2
    assert "--frequency 'count'" in capsys.readouterr().err
    assert fit_json("a.csv", "--formula 'y ~ condition' --frequency count", capsys)["n"] == 300


def test_a_column_of_measurements_is_not_added_to_the_totals(capsys):
    COUNTS.join(CELLS).assign(altitude=812.5).to_csv("m.csv")
    assert run(["fit-columns", "m.csv", *shlex.split(FLAGS)]) == 2
    assert "total: altitude" in " ".join(capsys.readouterr().err.split())
