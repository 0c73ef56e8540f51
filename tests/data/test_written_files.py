"""What R and pandas write in their usual ways reads back as the same data, or gets a question."""

import io
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zkjax as zk

# To try other data, point this to a folder that write.R has filled.
FROM_R = Path(os.environ.get("ZKJAX_TEST_R_FILES", Path(__file__).parent / "written_by_r"))
TRUTH = pd.read_csv(FROM_R / "truth.csv")


def assert_same_rows(frame, truth):
    assert list(frame) == list(truth)
    for name in truth:
        read, written = (
            [None if pd.isna(value) else value for value in column] for column in (frame[name], truth[name])
        )
        assert read == written


def answered(open_file, is_table):
    """Return the table, after answering each question as one would who knows whether the file is tabulated."""
    options = {}
    for _ in range(3):
        try:
            return zk.read(open_file(), **options)
        except zk.InputError as error:
            question = str(error)
        if match := re.search(r"if so, give (.*?); .* give (.*)", question):
            flags = shlex.split(match[1 if is_table else 2])
            options = {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2])}
        elif "one list of counts" in question:
            options["layout"] = "counts"
        elif "--column" in question and "column" not in options:
            options["column"] = "visits"
        else:
            assert "--layout table" in question
            options["layout"] = "table"
    raise AssertionError(question)


@pytest.mark.parametrize("path", sorted((FROM_R / "rows").iterdir()), ids=lambda path: path.name)
def test_rows_from_r(path):
    assert_same_rows(zk.read(path, rows=True), TRUTH)
    assert zk.read(path, column="visits") == zk.Table.from_counts(TRUTH["visits"])


@pytest.mark.parametrize("path", sorted((FROM_R / "counts").iterdir()), ids=lambda path: path.name)
def test_counts_from_r(path):
    assert answered(lambda: path, "vector." not in path.name[:7]) == zk.Table.from_counts(TRUTH["visits"])


@pytest.mark.parametrize("name", ["matrix.csv", "matrix.rds", "sparse_matrix.rds", "matrix.mtx"])
def test_matrices_from_r(name):
    truth = pd.read_csv(FROM_R / "matrix.csv", index_col=0)
    frame = zk.read(FROM_R / name, rows=True)
    np.testing.assert_array_equal(frame.to_numpy(float), truth)
    if name != "matrix.mtx":
        assert (list(frame.index), list(frame)) == (list(truth.index), list(truth))


def random_frame(seed, rows):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "visits": generator.negative_binomial(2, generator.uniform(0.25, 0.7), rows),
            "age": generator.uniform(18, 80, rows).round(1),
            "site": generator.choice(["Source", "Total knee", "#5", "Côte, sud", "All"], rows),
        }
    )
    frame.loc[generator.choice(rows, 2), "age"] = np.nan
    frame.loc[generator.choice(rows, 1), "site"] = np.nan
    return frame


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return lambda: io.BytesIO(stream.getvalue())


ROWS_FROM_PANDAS = {
    "csv": lambda frame, file: frame.to_csv(file),
    "no index": lambda frame, file: frame.to_csv(file, index=False),
    "no index label": lambda frame, file: frame.to_csv(file, index_label=False),
    "shuffled index": lambda frame, file: frame.set_axis(frame.index[::-1] * 3).to_csv(file),
    "twice": lambda frame, file: pd.read_csv(io.StringIO(frame.to_csv())).to_csv(file),
    "reset index": lambda frame, file: frame.reset_index().to_csv(file, index=False),
    "european": lambda frame, file: frame.to_csv(file, sep=";", decimal=",", encoding="cp1252"),
    "spaces": lambda frame, file: frame.to_csv(file, sep=" ", index=False),
    "tabs": lambda frame, file: frame.to_csv(file, sep="\t", na_rep="NA", lineterminator="\r\n"),
    **{
        method: lambda frame, file, method=method: frame.to_csv(file, compression=method)
        for method in ("gzip", "bz2", "xz", "zip", "tar")
    },
    "excel": lambda frame, file: frame.to_excel(file),
    "parquet": lambda frame, file: frame.set_axis(frame.index * 2).to_parquet(file),
    "feather": lambda frame, file: frame.to_feather(file),
    "stata": lambda frame, file: frame.fillna({"site": ""}).to_stata(file, version=118),
}
TABLES_FROM_PANDAS = {
    "value_counts": lambda frame: frame["visits"].value_counts().to_csv(),
    "sorted": lambda frame: frame["visits"].value_counts().sort_index().to_csv(),
    "unnamed": lambda frame: frame["visits"].rename(None).value_counts().to_csv(),
    "reset": lambda frame: frame["visits"].value_counts().reset_index().to_csv(),
    "size": lambda frame: frame.groupby("visits").size().to_csv(),
    "size as column": lambda frame: frame.groupby("visits", as_index=False).size().to_csv(index=False),
    "two keys": lambda frame: frame.assign(old=frame["age"] > 50).value_counts(["visits", "old"]).to_csv(),
    "crosstab": lambda frame: pd.crosstab(frame["visits"], frame["age"] > 50, margins=True).to_csv(),
    "crosstab across": lambda frame: pd.crosstab(frame["age"] > 50, frame["visits"], margins=True).to_csv(),
    "across": lambda frame: frame["visits"].value_counts().sort_index().to_frame().T.to_csv(),
}
RAW_FROM_PANDAS = {
    "series": lambda frame: frame["visits"].to_csv(),
    "unnamed": lambda frame: frame["visits"].rename(None).to_csv(),
    "no header": lambda frame: frame["visits"].to_csv(index=False, header=False),
    "shuffled": lambda frame: frame["visits"].sample(frac=1, random_state=0).to_csv(),
}


@pytest.mark.parametrize("way", ROWS_FROM_PANDAS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), rows=st.sampled_from([12, 60, 1100]))
def test_rows_from_pandas(way, seed, rows):
    frame = random_frame(seed, rows)
    assert_same_rows(zk.read(saved(lambda file: ROWS_FROM_PANDAS[way](frame, file))(), rows=True), frame)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), rows=st.sampled_from([30, 60, 1100]))
def test_counts_from_pandas(seed, rows):
    frame = random_frame(seed, rows)
    for is_table, ways in ((True, TABLES_FROM_PANDAS), (False, RAW_FROM_PANDAS)):
        for way, write in ways.items():
            text = write(frame)
            assert answered(lambda text=text: io.StringIO(text), is_table) == zk.Table.from_counts(frame["visits"]), way
