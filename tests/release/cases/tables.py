"""Frequency tables, the bundled datasets and the file reader."""

import io
from pathlib import Path

import pandas as pd
import pyreadstat
import rdata
from scipy.io import mmwrite
from scipy.sparse import coo_array

import zkjax as zk
from release.cases.common import error_of


def contents(table):
    return [type(table).__name__, repr(table), table.source]


def case_table():
    table = zk.Table(frequencies={0: 12, 1: 5, "2-3": 2, ">3": 1}, source="a survey")
    weighted = zk.Table.from_counts(counts=[2, 0, 2, 5], weights=[1, 4, 2, 1], source="a tally")
    return {
        "attributes": [table.lower, table.upper, table.frequency, table.n, table.labels, table.source],
        "frames": [table.to_frame(), weighted.to_frame()],
        "recoded": [contents(table.recode("lower")), contents(table.recode(coding="rank"))],
        "from counts": [contents(weighted), contents(zk.Table.from_counts([1, 1, "3+"]))],
        "from a series": contents(zk.Table(pd.Series([0, 0, 3]).value_counts())),
        "equal": [weighted == zk.Table({0: 4, 1: 0, 2: 3, 5: 1}), weighted == table],
        "html": "<table" in table._repr_html_(),
    }


def case_datasets():
    catalogue = zk.datasets.catalogue()
    return {
        "columns": list(catalogue.columns),
        "sizes": catalogue["n"],
        "tables": [repr(zk.datasets.load(name=name)) for name in catalogue.index],
        "credited": zk.datasets.load("sunburn").source == catalogue.loc["sunburn", "source"],
    }


def case_read_tables():
    Path("table.csv").write_text("count,frequency\n0,12\n1,5\n2-3,2\n>3,1\nTotal,20\n")
    Path("columns.csv").write_text("a,b,c\n0,4,7\n1,3,7\n2,5,8\n-99,1,9\nNA,2,9\n")
    Path("single.txt").write_text("12\n5\n2\n")
    Path("czech.csv").write_bytes("počet|lidé\n0|1.200\n1|35\n".encode("cp1250"))
    tables = [
        zk.read("table.csv"),
        zk.read(file=Path("columns.csv"), column="a", frequency="b", replace={"-99": "NA"}),
        zk.read("single.txt", layout="counts"),
        zk.read("single.txt", layout="frequencies"),
        zk.read("czech.csv", layout="table", encoding="cp1250", delimiter="|", decimal=","),
        zk.read(io.StringIO("0\n0\n3\n")),
    ]
    return [contents(table) for table in tables]


def case_read_headers():
    return [contents(zk.read(io.StringIO("0\n0\n3\n"), header=header)) for header in (True, False)]


def case_read_rows():
    Path("rows.csv").write_text("y;x;code\n0;1,5;1.1\n2;NA;1.10\n1;0,25;1.1\n")
    return [zk.read("rows.csv", rows=True, labels=["code"]), zk.read("rows.csv", rows=["y", "x"])]


def case_read_binary_files():
    frame = pd.DataFrame({"y": [0, 0, 1, 4]})
    frame.to_parquet("counts.parquet")
    frame.to_stata("counts.dta", write_index=False)
    with pd.ExcelWriter("counts.xlsx") as workbook:
        frame.to_excel(workbook, sheet_name="first", index=False)
        (frame + 1).to_excel(workbook, sheet_name="second", index=False)
    tables = [zk.read("counts.parquet"), zk.read("counts.dta"), zk.read("counts.xlsx", sheet="second")]
    return [contents(table) for table in tables]


def case_read_labelled_files_and_matrices():
    frame = pd.DataFrame({"y": [0.0, 0, 1, 4], "sex": [1.0, 2, 2, 1]})
    pyreadstat.write_sav(frame, "rows.sav", variable_value_labels={"sex": {1: "female", 2: "male"}})
    pyreadstat.write_xport(frame, "rows.xpt")
    rdata.write_rds("rows.rds", frame)
    mmwrite("matrix.mtx", coo_array(frame.astype(int)))
    return [zk.read(name, rows=True) for name in ("rows.sav", "rows.xpt", "rows.rds", "matrix.mtx")]


def case_bad_input():
    return {
        "negative count": error_of(lambda: zk.Table({-1: 3})),
        "overlap": error_of(lambda: zk.Table({"1-3": 3, 2: 1})),
        "dataset": error_of(lambda: zk.datasets.load("sunburnt")),
        "no file": error_of(lambda: zk.read("absent.csv")),
        "two columns": error_of(lambda: zk.read(io.StringIO("a,b\n1,2\n1,3\n"))),
    }
