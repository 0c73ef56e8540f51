"""`fit_columns`, sparse batches, and what any batch offers: selection and tests."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import statsmodels.formula.api as smf
from scipy import sparse, stats
from statsmodels.stats.multitest import multipletests
from support import POISSON, REFERENCE, private_file

import zkjax as zk
from zkjax.likelihood import problem
from zkjax.runtime.sparse import SparseStack

pytestmark = pytest.mark.xdist_group("columns")

NEGBIN = zk.Model("negbin")
FORMULA = "~ condition + age"


def simulated(rows=300, columns=6, seed=0):
    generator = np.random.default_rng(seed)
    cells = pd.DataFrame(
        {
            "condition": generator.choice(["a", "b"], rows),
            "age": generator.normal(size=rows),
            "size": generator.uniform(0.5, 2, rows),
            "donor": generator.integers(0, 20, rows),
        },
        [f"cell{row}" for row in range(rows)],
    )
    effects = np.outer(cells["condition"] == "b", np.linspace(0, 1, columns))
    mean = cells["size"].to_numpy()[:, None] * np.exp(effects)
    counts = generator.negative_binomial(2, 2 / (2 + mean))
    return pd.DataFrame(counts, cells.index, [f"gene{column}" for column in range(columns)]), cells


COUNTS, CELLS = simulated()


def fitted(counts=COUNTS, covariates=CELLS, model=POISSON, **options):
    return zk.fit_columns(model, counts, FORMULA, covariates=covariates, **{"exposure": "size", **options})


def by_statsmodels(kind, gene, formula=FORMULA, counts=COUNTS, cells=CELLS):
    frame = cells.assign(y=counts[gene]).dropna()
    return kind(f"y {formula}", frame, exposure=frame["size"]).fit(method="newton", disp=0)


@pytest.fixture(scope="module")
def batch():
    return fitted()


def test_the_table_of_tests_matches_statsmodels(batch):
    full = [by_statsmodels(smf.poisson, gene) for gene in COUNTS]
    null = [by_statsmodels(smf.poisson, gene, "~ age") for gene in COUNTS]
    p = stats.chi2.sf([2 * (larger.llf - smaller.llf) for larger, smaller in zip(full, null)], 1)
    table = batch.test("condition", "lr").to_frame()
    assert list(table.index) == list(COUNTS)
    np.testing.assert_allclose(table["p_adjusted"], multipletests(p, method="fdr_bh")[1], rtol=1e-6)
    np.testing.assert_allclose(batch.tidy().loc["gene2", "se"], full[2].bse, rtol=1e-7)


@pytest.mark.slow
def test_a_tally_changes_no_negative_binomial_result():
    batch = fitted(model=NEGBIN)
    assert batch._state.fitted.problem.tally is not None
    for gene in COUNTS:
        expected = by_statsmodels(smf.negativebinomial, gene)
        np.testing.assert_allclose(batch.params.loc[gene], expected.params, rtol=1e-6)
        np.testing.assert_allclose(batch.se().loc[gene], expected.bse, rtol=1e-5)
        assert batch[gene].loglik == pytest.approx(expected.llf, abs=1e-8)
    spread = batch[:2].se("nonparametric_bootstrap", resamples=200)
    np.testing.assert_allclose(spread, batch[:2].se("sandwich"), rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parts"),
    [
        (zk.Model("negbin", inflate=[0, 1]), {}),
        (zk.Model("negbin", inflate=[0, 3]), {}),
        (zk.Model("negbin", inflate=[0]), {"inflation": "~ age"}),
        (NEGBIN, {"dispersion": "~ condition"}),
        (zk.Model("poisson", modify=[0]), {"inflation": "~ age"}),
    ],
)
def test_each_column_gets_its_own_fit_with_formulas_on_every_part(model, parts):
    cells = CELLS.assign(w=np.arange(300) % 3)
    batch = fitted(COUNTS.iloc[:, :2], cells, model, weights="w", **parts)
    for gene in batch.params.index:
        alone = zk.fit(
            model, cells.assign(y=COUNTS[gene]), formula=f"y {FORMULA}", exposure="size", weights="w", **parts
        )
        assert batch[gene].loglik == pytest.approx(alone.loglik, abs=1e-7)
        np.testing.assert_allclose(batch.se().loc[gene], alone.se(), rtol=1e-4)


SHUFFLED = CELLS.sample(frac=1, random_state=0)
IDS = np.random.default_rng(0).permutation(300) + 7
CONTAINERS = {
    "array": lambda: fitted(COUNTS.to_numpy()),
    "csr": lambda: fitted(sparse.csr_matrix(COUNTS, dtype=np.float32)),
    "csc": lambda: fitted(sparse.csc_array(COUNTS), names=COUNTS.columns),
    "coo with repeats": lambda: fitted(sparse.coo_array(twice_halved(COUNTS.to_numpy()), shape=COUNTS.shape)),
    "sparse frame": lambda: fitted(COUNTS.astype(pd.SparseDtype(int, 0)).join(CELLS), None),
    "polars": lambda: fitted(pl.from_pandas(COUNTS), pl.from_pandas(CELLS)),
    "one frame": lambda: fitted(COUNTS.join(CELLS.drop(columns="donor")), None),
    "by index": lambda: fitted(COUNTS, SHUFFLED, exposure=SHUFFLED["size"]),
    "by column": lambda: fitted(COUNTS.reset_index(), SHUFFLED.reset_index(names="barcode"), exposure="size"),
    "by number": lambda: fitted(COUNTS.reset_index(drop=True).assign(id=IDS), CELLS.assign(id=IDS).iloc[::-1]),
    "by integer index": lambda: fitted(COUNTS.set_axis(IDS), CELLS.assign(id=IDS).iloc[::-1].reset_index(drop=True)),
    "renamed by R": lambda: fitted(COUNTS.set_axis([f"X{n}" for n in IDS]), CELLS.assign(id=IDS).iloc[::-1]),
    "identifiers and totals": lambda: fitted(
        pd.DataFrame({"SampleID": IDS}).join(COUNTS.assign(Total=COUNTS.sum(axis=1)).reset_index(drop=True)),
        CELLS.assign(sample=IDS).iloc[::-1],
    ),
    "values": lambda: fitted(sparse.csr_matrix(COUNTS), exposure=np.asmatrix(CELLS["size"]).T),
}


def twice_halved(counts):
    rows, columns = np.indices(counts.shape).reshape(2, -1)
    halves = np.concatenate([counts.ravel() // 2, counts.ravel() - counts.ravel() // 2])
    return halves, (np.tile(rows, 2), np.tile(columns, 2))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_fits(container, batch):
    np.testing.assert_allclose(CONTAINERS[container]().params, batch.params, rtol=1e-10)


def test_anndata(batch, tmp_path):
    anndata = pytest.importorskip("anndata")
    counts = sparse.csr_matrix(COUNTS)
    data = anndata.AnnData(counts.log1p(), CELLS.copy(), pd.DataFrame(index=COUNTS.columns), layers={"counts": counts})
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(tmp_path / "cells.h5ad")
    pd.testing.assert_frame_equal(fitted(data, None, layer="counts").params, batch.params)
    from_file = zk.read(tmp_path / "cells.h5ad", rows=True, sheet="counts")
    pd.testing.assert_frame_equal(fitted(from_file, None).params, batch.params)
    with pytest.raises(zk.InputError, match="raw counts.*the layers 'counts'"):
        fitted(data, None)


@pytest.mark.parametrize(
    ("counts", "options", "words"),
    [
        (sparse.csr_array(COUNTS.T), {}, "transposed"),
        (COUNTS.T, {}, "transposed"),
        (np.log1p(COUNTS), {}, "raw counts"),
        (COUNTS, {"covariates": CELLS[1:]}, "no row for 'cell0'"),
        (COUNTS, {"covariates": CELLS.rename(index=str.upper)}, "names such as"),
        (COUNTS.reset_index(drop=True), {"covariates": CELLS.reset_index(drop=True)[::-1]}, "different orders"),
        (COUNTS, {"covariates": SHUFFLED, "exposure": SHUFFLED["size"].to_numpy()}, "in doubt"),
        (COUNTS, {"exposure": np.arange(300)}, "exposure must be positive.*cell0"),
        (COUNTS, {"names": ["a"]}, "each of the 6 columns"),
        (COUNTS.where(COUNTS > 0).astype(pd.SparseDtype(float)), {}, "stand for nan"),
    ],
)
def test_a_matrix_that_cannot_be_used(counts, options, words):
    with pytest.raises(zk.InputError, match=words):
        fitted(counts, **options)


def test_a_bad_or_missing_value_touches_only_its_column():
    counts, cells = COUNTS.astype(float), CELLS.copy()
    counts.loc["cell3", "gene0"] = 2.5
    counts.loc["cell4", "gene1"] = np.nan
    cells.loc["cell1", "age"] = np.nan
    batch = fitted(counts, cells)
    assert (batch.status[0], batch.dropped.tolist()) == ("invalid", [1, 2, 1, 1, 1, 1])
    assert batch["gene0"].message == "the count 2.5 at row cell3 is not a whole number"
    for gene in ("gene1", "gene2"):
        np.testing.assert_allclose(
            batch.params.loc[gene], by_statsmodels(smf.poisson, gene, FORMULA, counts, cells).params
        )
    tables = zk.fit_columns(POISSON, counts)
    np.testing.assert_allclose(tables.params["lam"], counts.mean().where(counts.columns != "gene0"))


def test_a_lone_sparse_dataset_with_a_fault_is_invalid():
    batch = zk.fit_batch(POISSON, sparse.csr_array([[1, -2, 3]]))
    assert (batch.status[0], batch[0].message) == ("invalid", "the count -2 at row 1 is negative")


def test_fit_batch_takes_sparse_counts():
    counts = sparse.csr_array(COUNTS.T)
    design = np.column_stack([np.ones(300), CELLS["condition"] == "b", CELLS["age"]])
    batch = zk.fit_batch(POISSON, counts, X=design, exposure=CELLS["size"].to_numpy())
    np.testing.assert_allclose(batch.params.loc[3], by_statsmodels(smf.poisson, "gene3").params)
    np.testing.assert_allclose(zk.fit_batch(POISSON, counts).params["lam"], COUNTS.mean())
    assert zk.fit_batch(POISSON, frequencies=sparse.csr_array([[3, 0, 1], [0, 2, 0]])).params["lam"].tolist() == [
        0.5,
        1,
    ]


@pytest.mark.slow
def test_the_matrix_is_never_dense_as_a_whole(monkeypatch):
    counts, cells = simulated(rows=4000, columns=600)
    largest = []
    dense = SparseStack.dense

    def watched(self, datasets=slice(None)):
        array = dense(self, datasets)
        largest.append(len(array))
        return array

    monkeypatch.setattr(SparseStack, "dense", watched)
    monkeypatch.setattr(problem, "_VALUES_IN_COPIES", 2**20)
    batch = fitted(sparse.csr_array(counts), cells, NEGBIN)
    batch.tidy()
    batch.se("sandwich", cluster="donor")
    batch.marginal_effects()
    for method in ("wald", "lr", "score"):
        batch.test("condition", method)
    batch.test("age = 0.1", "lr")
    batch.inflation_test()
    assert 0 < max(largest) <= 300


def test_selection(batch):
    p = batch.test("condition").to_frame()["p"].sort_values()
    chosen = {
        ("gene1", "gene2"): [batch[1:3], batch[[1, 2]], batch["gene1":"gene2"], batch.loc[["gene1", "gene2"]]],
        ("gene5", "gene0"): [batch[[-1, 0]], batch[pd.Index(["gene5", "gene0"])], batch[::-5]],
        tuple(sorted(p.index[:2])): [batch[p <= p.iloc[1]], batch.loc[p.sort_index().to_numpy() <= p.iloc[1]]],
    }
    for genes, parts in chosen.items():
        for part in parts:
            pd.testing.assert_frame_equal(part.params, batch.params.loc[list(genes)])
    pd.testing.assert_frame_equal(batch[::-1].se(), batch.se()[::-1])
    for key in ([0, 0], [True, False], pd.Series([True] * 6)):
        with pytest.raises(IndexError):
            batch[key]


@pytest.mark.parametrize("columns", [1, 6])
def test_an_empty_selection(batch, columns):
    none = batch[:columns][np.zeros(columns, bool)]
    assert (len(none), list(none), none.tidy().shape, none.summary().shape) == (0, [], (0, 6), (0, 10))
    assert none.test("condition", "lr").to_frame().empty


def test_selection_of_groups_keeps_their_faults_and_rows():
    frame = pd.DataFrame({"g": list("aabbbcc"), "y": [1, 3, 2, None, 6, -1, 1]})
    part = zk.fit_batch(POISSON, frame, formula="y", by="g")[["c", "b"]]
    assert (part.dropped.tolist(), part["b"].params["lam"]) == ([0, 1], pytest.approx(4))
    assert "-1" in part["c"].message


def test_inflation_in_each_dataset():
    from statsmodels.discrete.count_model import ZeroInflatedPoisson

    counts = np.repeat(np.arange(5), [112, 52, 26, 8, 2])
    inflated = ZeroInflatedPoisson(counts, np.ones(200)).fit(disp=0)
    statistic = 2 * (inflated.llf - stats.poisson.logpmf(counts, counts.mean()).sum())
    for model in (POISSON, zk.Model("poisson", inflate=[0])):
        table = zk.fit_batch(model, {"a": counts, "b": [1, 2, 1, 3]}).inflation_test().to_frame()
        assert table["p"].tolist() == pytest.approx([stats.chi2.sf(statistic, 1) / 2, 1], rel=1e-5)
        assert table.loc["a", "p_adjusted"] == pytest.approx(2 * table.loc["a", "p"])


@pytest.mark.slow
def test_a_level_of_zeros_leaves_the_test_of_the_other_rows():
    cells = CELLS.assign(kind=np.resize(list("pqr"), 300))
    counts = COUNTS.mul(cells["kind"] != "p", axis=0)
    test = zk.fit_columns(POISSON, counts, "~ condition + kind", covariates=cells, exposure="size").test(
        "condition", "lr"
    )
    rest = cells[cells["kind"] != "p"]
    full, null = (by_statsmodels(smf.poisson, "gene1", text, counts, rest) for text in ("~ condition + kind", "~ kind"))
    assert (test.law[1], test.pvalue[1]) == (
        "chi-square(1)",
        pytest.approx(stats.chi2.sf(2 * (full.llf - null.llf), 1)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "formula"), [("donor", "~ condition + donor"), ("cell_type", "~ condition + donor + cell_type")]
)
def test_pbmc_against_mass_and_under_permutation(design, formula):
    cells = private_file("pbmc_cells")
    counts = scipy.io.mmread(Path(os.environ["ZKJAX_TEST_DATA"]) / "pbmc_counts.mtx.gz").T
    mass = pd.read_csv(REFERENCE / "pbmc_mass.csv")
    batch = zk.fit_columns(NEGBIN, counts, formula, covariates=cells, exposure="library_size")
    assert batch.test("condition", "lr").to_frame()["p"].notna().all()
    gain = batch.loglik - mass[f"loglik:{design}"]
    matches = (batch.params["condition[T.stim]"] - mass[f"effect:{design}"]).abs() < 1e-5
    is_known = gain.notna()
    # Where alpha is 0, glm.nb stops at a huge size, at which R's dnbinom is off in the sixth decimal.
    assert (gain[is_known & (batch.status != "boundary")] > -1e-6).all()
    # A gene that is all zeros under one condition has an infinite effect, for which glm.nb gives a huge one.
    is_infinite = ~batch.identified["condition[T.stim]"] & (mass[f"effect:{design}"].abs() > 20)
    assert (matches | is_infinite | (gain > 1e-6))[is_known].all()
    assert matches.mean() > 0.97

    # Genes are correlated, so one permutation moves all their p-values together.
    generator = np.random.default_rng(0)
    shares = []
    for _ in range(20):
        permuted = cells.assign(condition=generator.permutation(cells["condition"]))
        null = zk.fit_columns(NEGBIN, counts, formula, covariates=permuted, exposure="library_size")
        shares.append((null.test("condition", "lr").pvalue[:, None] < [0.01, 0.05, 0.25, 0.5, 0.75]).mean(0))
    np.testing.assert_allclose(np.mean(shares, 0), [0.01, 0.05, 0.25, 0.5, 0.75], atol=0.02)
