"""The jobs, each of which `harness.timed` runs in a process of its own."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

from bench.harness import ALL_CORES

ZEROS = 0.95


def pbmc(formula):
    import zkjax as zk

    folder = Path(os.environ["ZKJAX_TEST_DATA"])
    counts = scipy.io.mmread(folder / "pbmc_counts.mtx.gz").T.tocsr()
    cells = pd.read_csv(folder / "pbmc_cells.csv")

    def run():
        batch = zk.fit_columns(zk.Model("negbin"), counts, formula, covariates=cells, exposure="library_size")
        return {"effect": batch.params.iloc[:, 1].tolist(), "se": batch.se().iloc[:, 1].tolist()}

    return run, 1


def simulated_matrix(rows, columns):
    """Return negative binomial counts in compressed rows, as an AnnData holds them, and their covariates."""
    generator = np.random.default_rng(0)
    cells = pd.DataFrame(
        {
            "condition": generator.choice(["control", "treated"], rows),
            "donor": generator.choice(["a", "b"], rows),
            "size": generator.lognormal(0, 0.4, rows),
        }
    )
    level = generator.lognormal(-3.57, 1.2, columns)
    means = np.stack([level, level * generator.lognormal(0, 0.3, columns)])
    is_treated = (cells["condition"] == "treated").to_numpy(int)

    def block(start):
        some = slice(start, start + 200)
        mean = cells["size"].to_numpy()[some, None] * means[is_treated[some]]
        counts = np.random.default_rng([1, start]).negative_binomial(2, 2 / (2 + mean))
        return sparse.csr_matrix(counts.astype(np.float32))

    with ThreadPoolExecutor(len(ALL_CORES)) as pool:
        return sparse.vstack(list(pool.map(block, range(0, rows, 200))), "csr"), cells


def simulated(rows, columns):
    import zkjax as zk

    counts, cells = simulated_matrix(rows, columns)

    def run():
        batch = zk.fit_columns(zk.Model("negbin"), counts, "~ condition + donor", covariates=cells, exposure="size")
        batch.tidy()
        p = batch.test("condition", "lr").to_frame()["p"]
        return {"zeros": 1 - counts.nnz / rows / columns, "tested": float(p.notna().mean())}

    return run, 1


def write_file(path, kind, rows):
    """Write one kind of long file, and return the arguments with which pandas reads it."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"visits": np.minimum(generator.poisson(2, rows), 9)})
    if kind == "identifiers":
        frame["id"] = "P" + frame.index.astype(str)
    elif kind != "counts":
        frame["age"] = generator.uniform(18, 80, rows).round(1)
        frame["income"] = generator.lognormal(10, 1, rows).round(2)
        frame["sex"] = generator.choice(["f", "m"], rows)
        frame.loc[::1001, "age"] = np.nan
    dialect = {"sep": ";", "decimal": ","} if kind == "european" else {}
    if kind == "r":
        frame.set_axis(frame.index + 1).to_csv(path, quoting=2, na_rep="NA", lineterminator="\r\n")
    else:
        frame.to_csv(path, index=False, **dialect)
    return dialect


def with_pandas(path, dialect):
    return (lambda: {"total": int(pd.read_csv(path, **dialect)["visits"].sum())}), 1


def as_rows(path):
    import zkjax as zk

    return (lambda: {"total": int(zk.read(path, rows=True)["visits"].sum())}), 1


def as_table(path):
    import zkjax as zk

    def run():
        table = zk.read(path, column="visits")
        return {"total": int(table.lower @ table.frequency)}

    return run, 1
