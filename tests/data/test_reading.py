"""Files as people save them give the clean result, or a message that names the cause."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zkjax as zk

TABLE = zk.Table({0: 2124, 1: 84, "2-3": 264, "4+": 14})
CLEAN = "count,frequency\n0,2124\n1,84\n2-3,264\n4+,14\n"
COUNTS = zk.Table.from_counts([0, 3, 1, 0, 1200])


def read(text, encoding="utf-8", **options):
    return zk.read(io.BytesIO(text.encode(encoding)), **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert read("Durée;Fréquence\r\n0;2124\r\n1;84\r\n2–3;264\r\n4+;14\r\n", encoding) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " ").replace("4+", "4 or more"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,,\n"),
        CLEAN.replace("count,frequency", " COUNT , Frequency "),
        CLEAN.replace("2124", '"2,124"').replace("84", "84.0"),
        CLEAN.replace("2124", '"2,124"'),
        CLEAN.replace(",", ";").replace("2124", "2.124"),
        CLEAN.replace(",", ";").replace("2124", "2\u202f124,0"),
        *(CLEAN.replace("4+", spelling) for spelling in (">3", "≥4", ">= 4", "4 or more", "4 +")),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Days off, 2015 survey\nExported,2024-01-31\n\n" + CLEAN + "Total,2486\n\nSource: the survey\n",
        CLEAN + "NA,5\n",
        CLEAN + ",2486\n",
        "frequency,days off\n2124,0\n84,1\n264,2-3\n14,4+\n",
        ",count,frequency,percent\n0,0,2124,85.4\n1,1,84,3.4\n2,2-3,264,10.6\n3,4+,14,0.6\n",
        "count,0,1,2-3,4+,Total\nfrequency,2124,84,264,14,2486\n",
        "0,1,2-3,4+\n2124,84,264,14\n",
        CLEAN.partition("\n")[2],
    ],
)
def test_frequency_tables(text):
    assert read(text) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        "0\n3\n1\n0\n1200",
        "0 3 1 0 1200\n",
        "0,3,1,0,1200\n",
        "Number of visits\n0\n3.0\n1\n0\n1200\n",
        "visits\n0,0\n3,0\n1,0\n0,0\n1200,0\n",
        "visits\n0\n3\n1\n0\n1,200\n",
        'visits\n0\n3\n1\n0\n"1,200"\n',
        "Clinic report\n\nvisits\n0\n3\n\n1\n0\n1200\nTotal,1204\n",
        "name,visits\nAl,0\nBo,3\nCy,1\nDi,0\nEd,1200\n",
        '"","x"\n"1",0\n"2",3\n"3",1\n"4",0\n"5",1200\n',
    ],
)
def test_raw_counts(text):
    assert read(text) == COUNTS


@pytest.mark.parametrize("spelling", ["NA", "n/a", "NaN", "null", ".", "-", "#N/A", "None"])
def test_missing_values_are_dropped_and_counted(spelling):
    table = read(f"visits\n{spelling}\n0\n3\n1\n{spelling}\n0\n1200\n")
    assert table == COUNTS
    assert "2 rows dropped" in table.source


@pytest.mark.parametrize(
    ("text", "words", "options", "expected"),
    [
        ("age,visits\n30,0\n41,3\n52,1\n30,0\n9,1200\n", "'age', 'visits'.*--column", {"column": " VISITS"}, COUNTS),
        ("0,2\n1,1\n3,1\n1200,1\n", "--layout table", {"layout": "table"}, COUNTS),
        (
            "freq\n5\n2\n1\n",
            "--layout counts or --layout frequencies",
            {"layout": "frequencies"},
            zk.Table({0: 5, 1: 2, 2: 1}),
        ),
        (CLEAN.replace("2-3", "02-Mar"), "line 4.*date.*--replace", {"replace": {"02-Mar": "2-3"}}, TABLE),
        (CLEAN.replace("2-3", "45325"), "line 4.*date.*--replace", {"replace": {"45325": "2-3"}}, TABLE),
        (CLEAN.replace("4+", "3+"), "2-3 and 3\\+ overlap.*--replace", {"replace": {"3+": "4+"}}, TABLE),
        (CLEAN + "Total,2500\n", "says 2500.*sum to 2486", {"replace": {"2500": "NA"}}, TABLE),
        ("visits\n0\n3\n1\n0\n1.200\n", "line 6.*thousands or decimals.*--decimal", {"decimal": ","}, COUNTS),
        ("visits\n0\n3\n-99\n1\n0\n1200\n", "-99.*line 4.*negative", {"replace": {"-99": "NA"}}, COUNTS),
        ("visits\n0\n3\n1\nO\n1200\n", "line 5.*'O' is not a number", {"replace": {"O": "0"}}, COUNTS),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, words, options, expected):
    with pytest.raises(ValueError, match=words):
        read(text)
    assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("count,frequency\n0,\n1,\n2,\n", "line 2: a frequency is missing"),
        *((f"visits\n{text}\n1\n2\n3\n", "line 2.*not a number") for text in ("inf", "#DIV/0!", "about 3")),
        ("count,frequency\n", "no numbers"),
        (CLEAN.replace("2124", "2,124"), "line 2 has more fields"),
        (CLEAN.replace("0,2124", "O,2124"), "'O' is not a number"),
        ("PK\x03\x04 cut short", "damaged"),
    ],
)
def test_broken_files(text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_excel_parquet_and_stata(tmp_path):
    frame = pd.DataFrame({"visits": [0, 3, 1, np.nan, 0, 1200]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"visits": {0: "none"}})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.to_excel(book, sheet_name="rows", index=False, startrow=2, startcol=1)
        pd.DataFrame({"count": [0, 1, datetime.date(2024, 2, 3)], "frequency": [5, 4, 3]}).to_excel(
            book, sheet_name="table", index=False
        )
    assert (
        zk.read(tmp_path / "a.parquet")
        == zk.read(tmp_path / "a.dta")
        == zk.read(tmp_path / "a.xlsx", sheet="rows")
        == COUNTS
    )
    for options, words in (({}, "--sheet"), ({"sheet": "table"}, "line 4.*is a date")):
        with pytest.raises(ValueError, match=words):
            zk.read(tmp_path / "a.xlsx", **options)


def test_a_regression_file():
    clean = read("y,âge moyen,sex\n0,31.5,f\n2,1040.25,m\n1,,f\n3,7,NA\n", rows=True)
    saved = read(
        "Étude\n\n Y ;Âge  Moyen;SEX\n0;31,5;f \n2,0;1.040,25;m\n;;\n1;n/a;f\n3;7;\nTotal;;\n",
        "cp1252",
        rows=list(clean),
    )
    assert clean["âge moyen"].tolist()[:2] == [31.5, 1040.25]
    assert (saved.index.tolist(), clean.isna().sum().tolist()) == ([4, 5, 7, 8], [0, 1, 1])
    pd.testing.assert_frame_equal(saved.reset_index(drop=True), clean.reset_index(drop=True))
    for text, words in (
        ("y,x\n0,1\n1,2\n1,3 kg\n", "line 4.*not a number"),
        ("y,g\n0,Male\n1,male\n2,f\n", "differ only in case"),
    ):
        with pytest.raises(ValueError, match=words):
            read(text, rows=True)


@given(st.dictionaries(st.integers(0, 999), st.integers(1, 10**7), min_size=1, max_size=12), st.sampled_from(",;\t| "))
def test_a_written_table_reads_back(frequencies, delimiter):
    table = zk.Table(frequencies)
    assert read(table.to_frame().to_csv(index=False, sep=delimiter)) == table
