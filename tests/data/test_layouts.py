"""A guess that changes the data is certain, or stated, or a question; and every line left out is counted."""

import gzip
import io
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zkjax as zk
from zkjax import limits
from zkjax.data.files.text import bulk, splitting

VISITS = [1, 0, 3, 5, 1, 0, 5, 3, 0, 2]
COUNTS = zk.Table.from_counts(VISITS)
TABLE = zk.Table({0: 17, 1: 10, 2: 11, 3: 12, 5: 3})
CELLS = "0,17\n1,10\n2,11\n3,12\n5,3\n"


def read(text, **options):
    return zk.read(io.StringIO(text), **options)


def with_labels(labels, header="site,visits"):
    return "".join(f"{line}\n" for line in [header, *(f"{label},{y}" for label, y in zip(labels, VISITS))])


@pytest.mark.parametrize(
    "labels",
    [
        ["Mouth"] * 5 + ["Source"] * 5,
        ["Mouth"] * 9 + ["Source"],
        ["Source", "Notes"] * 5,
        [f"#{row}" for row in range(10)],
        [f"# {row}" for row in range(10)],
        [f"T{row}" for row in range(7)] + ["#58", "*59", "# 60"],
        ["Hip"] * 9 + ["Total knee"],
        ["Partial", "Total"] * 5,
        ["Some"] * 9 + ["All"],
    ],
)
def test_a_row_that_fits_its_columns_is_data(labels):
    assert read(with_labels(labels)) == COUNTS
    assert read(with_labels(labels), rows=True)["site"].tolist() == labels


@pytest.mark.parametrize("label", ["Total", "Total visits", "Sum", "All"])
def test_a_row_that_adds_up_the_others_is_not(label):
    table = read(with_labels("abcdefghij") + f"{label},20\n")
    assert table == COUNTS
    assert "the Total row at line 12 left out" in table.source


def test_every_line_left_out_is_counted():
    text = "# made by a tool\nSurvey\n\nsite,visits\na,1\n\n# checked\nsite,visits\nb,2\n,\n# end\nSource: us\n\n"
    source = read(text).source
    assert "2 rows of counts" in source
    assert "the note at line 12 left out; 1 title row skipped; 7 empty, comment or repeated header rows" in source


def test_first_rows_whose_counts_are_missing_are_data():
    frame = read("site,visits\na,NA\nb,\nc,3\nd,1\n", rows=True)
    assert (list(frame), frame["site"].tolist()) == (["site", "visits"], list("abcd"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("site,2019,2020\na,1,0\nb,3,2\nc,0,1\n", ["site", "2019", "2020"]),
        ("2019,2020\n1,0\n3,2\n0,1\n", ["2019", "2020"]),
        ("site,2024-01-01,2024-02-01\na,1,0\nb,3,2\nc,0,1\n", ["site", "2024-01-01", "2024-02-01"]),
        ("site,2019\na,1\nb,3\nc,0\n", ["site", "2019"]),
        ("0,1,2\n1,0,4\n3,2,0\n0,1,2\n", ["0", "1", "2"]),
        (",0,1\n0,1,0\n1,3,2\n2,0,1\n", ["0", "1"]),
        ("visits,0\n1,4\n3,2\n0,1\n", ["visits", "0"]),
    ],
)
def test_a_header_with_numbers_is_found_and_stated(text, names):
    frame = read(text, rows=True)
    assert (list(frame), len(frame)) == (names, 3)
    assert "--no-header" in frame.attrs["source"]


def test_an_ambiguous_first_line_names_its_flag():
    assert "--header" in read("0\n1\n0\n3\n").source
    assert read("0\n1\n0\n3\n", header=True) == zk.Table.from_counts([1, 0, 3])
    assert read("2019\n1\n0\n3\n", header=False) == zk.Table.from_counts([2019, 1, 0, 3])


def test_wrapped_counts():
    text = "0 1 2 3 5\n2 0 0 1 4\n"
    assert read(text) == zk.Table({0: 2, 3: 1, 5: 4})
    assert "--layout counts" in read(text).source
    assert read(text, layout="counts") == zk.Table.from_counts([0, 1, 2, 3, 5, 2, 0, 0, 1, 4])
    assert read("0 1 2 3 4\n2 0 0 1 4\n7\n", layout="counts").n == 11


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("visits,count\n" + CELLS, {"column": "visits"}),
        ("visits,count\n" + CELLS, {"column": "count"}),
        ("visits,patients\n" + CELLS, {"column": "visits"}),
        (",count\n" + CELLS, {}),
        (",visits\n0,17\n3,12\n2,11\n1,10\n5,3\n", {}),
        ("visits,proportion\n0,0.5\n1,0.3\n2,0.2\n", {"column": "visits"}),
        ("visits,f,m\n0,9,8\n1,5,5\n2,6,5\n3,4,8\n5,1,2\n", {"column": "visits"}),
    ],
)
def test_a_table_is_never_taken_for_observations(text, options):
    with pytest.raises(zk.InputError, match="may (be a frequency table|give each count's share).*--layout counts"):
        read(text, **options)


@pytest.mark.parametrize(
    "text",
    [
        ",Freq\n" + CELLS,
        "X,Freq,Percent\n" + CELLS.replace("\n", ",1.5\n"),
        "visits,Frequency,Percent,Cumulative Frequency\n" + CELLS.replace("\n", ",1.5,99\n"),
        ",,Frequency,Percent,Valid Percent\nValid,0,17,1.0,1.0\n,1,10,1.0,1.0\n,2,11,1.0,1.0\n,3,12,1.0,1.0\n"
        ",5,3,1.0,1.0\n,Total,53,96.4,100.0\nMissing,99,2,3.6,\nTotal,,55,100.0,\n",
    ],
)
def test_tables_with_percentages_and_without_names(text):
    assert read(text) == TABLE


def test_margins_are_checked():
    with pytest.raises(zk.InputError, match="says 7.*sum to 6"):
        read("visits,f,m,All\n0,2,1,3\n1,1,1,2\n2,0,1,1\nAll,3,3,7\n")


def test_counts_with_a_column_of_identifiers_stay_counts():
    assert read("id,count\n1,4\n2,1\n3,1\n4,2\n", column="count") == zk.Table.from_counts([4, 1, 1, 2])


def test_codes_that_are_not_all_numbers():
    frame = read(with_labels(["1", "2", "3", "3a"] * 3, "stage,visits"), rows=True)
    assert sorted(set(frame["stage"])) == ["1", "2", "3", "3a"]
    assert "'stage' is read as categories" in frame.attrs["source"]


def test_suppressed_counts_are_censored_rows():
    from scipy.stats import poisson

    table = read("visits\n0\n<5\n0\n<5\n5\n7\n<5\n")
    fit = zk.fit(zk.Model("poisson"), table)
    rates = np.linspace(0.5, 5, 45001)
    loglik = 3 * poisson.logcdf(4, rates) + poisson.logpmf([[0], [0], [5], [7]], rates).sum(0)
    assert fit.params["lam"] == pytest.approx(rates[loglik.argmax()], abs=1e-4)
    assert "--replace '<5=1-4'" in table.source


@pytest.mark.parametrize("text", ['site,visits\na,1\n"b,2\nc,3\n', 'site,visits\n"a,1\nb,2\n"c,3\nd,4\n'])
def test_an_open_quote_swallows_no_rows(text):
    with pytest.raises(zk.InputError, match="quote that is left open"):
        read(text)


def test_a_code_for_missing_is_replaced_however_it_is_spelt():
    assert read("y,x\n1,-99.0\n2,3.5\n", rows=True, replace={-99: "NA"})["x"].isna().tolist() == [True, False]


def test_a_file_of_labels_alone_has_rows():
    frame = read("sample,diet\ns1,low\ns2,high\n", rows=True)
    assert frame.to_dict("list") == {"sample": ["s1", "s2"], "diet": ["low", "high"]}


# Long files

ODD_LINES = ["", ",,", "# a comment", "visits,x,site", "4,1.5", " 3 , NA , b ", '2,1e3,"c,d"', "1,2,e,,", '1,2,"f\ng"']


@given(st.lists(st.tuples(st.integers(990, 1250), st.sampled_from(ODD_LINES)), max_size=4), st.booleans())
def test_a_long_file_reads_as_it_would_line_by_line(odd_lines, with_returns):
    generator = np.random.default_rng(0)
    lines = [f"{y},{x:.2f},{'ab'[y % 2]}" for y, x in zip(generator.poisson(2, 1250), generator.normal(size=1250))]
    for position, line in odd_lines:
        lines.insert(position, line)
    text = "\n".join(["visits,x,site", *lines, "Total,,", ""]).replace("\n", "\r\n" if with_returns else "\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "_LEAST_SLAB_BYTES", 1)
        patch.setattr(bulk, "_SLAB_BYTES_PER_COLUMN", 200)
        in_bulk = read(text, rows=True, replace={"5": "NA"})
        patch.setattr(splitting, "_TAIL_LINES", 10**6)
        by_line = read(text, rows=True, replace={"5": "NA"})
    pd.testing.assert_frame_equal(in_bulk, by_line)
    assert in_bulk.attrs == by_line.attrs


@pytest.mark.parametrize(
    ("write", "read_back"),
    [
        ({}, {}),
        ({"sep": ";", "decimal": ",", "na_rep": "NA"}, {}),
        ({"sep": " ", "quoting": 2, "na_rep": "NA"}, {"delimiter": "space"}),
    ],
)
def test_arrow_parses_the_bulk_to_the_last_digit(write, read_back, monkeypatch):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"y": generator.poisson(2, 3000) * 1.0, "x": generator.lognormal(0, 9, 3000)})
    frame["id"] = [f"Row{row}" for row in range(3000)]
    frame.loc[[5, 2000], "x"] = np.nan
    monkeypatch.delattr(bulk, "_line_by_line")
    result = read(frame.to_csv(index=False, **write), rows=True, **read_back)
    pd.testing.assert_frame_equal(result, frame.set_axis(range(2, 3002)), check_exact=True, check_dtype=False)


@pytest.mark.parametrize(
    ("field", "words"), [("inf", "not a number"), ("3 kg", "not a number"), ("1,2", "more fields")]
)
def test_a_fault_deep_in_a_long_file_names_its_line(field, words):
    lines = [f"{row % 3},{row / 7}" for row in range(3000)]
    lines[2000] = f"1,{field}"
    with pytest.raises(zk.InputError, match=f"line 2002.*{words}"):
        read("\n".join(["y,x", *lines]), rows=True)


# Formats


def stata(codes, labels, **others):
    stream = io.BytesIO()
    pd.DataFrame({"y": codes, **others}).to_stata(stream, write_index=False, value_labels={"y": labels})
    return lambda **options: zk.read(io.BytesIO(stream.getvalue()), **options)


@pytest.mark.parametrize(
    ("codes", "labels", "cells"),
    [
        ([0, 1, 2, 2], {0: "None", 1: "One", 2: "Two"}, {0: 1, 1: 1, 2: 2}),
        ([0, 1, 4, 4], {4: "4 or more"}, {0: 1, 1: 1, "4+": 2}),
        ([0, 1, 2, 2], {0: "No visits", 1: "1 visit", 2: "Two or more visits"}, {0: 1, 1: 1, "2+": 2}),
        ([1, 2, 3, 3], {1: "Never", 2: "Once", 3: "2-3 times"}, {0: 1, 1: 1, "2-3": 2}),
        ([0, 1, 2, 2], {0: "No contact with a doctor", 99: "Refused"}, {0: 1, 1: 1, 2: 2}),
    ],
)
def test_labels_that_spell_counts(codes, labels, cells):
    assert stata(codes, labels)() == zk.Table(cells)


@pytest.mark.parametrize(("code", "label"), [(99, "Don't know"), (9, "Refused"), (97, "Weiss nicht"), (-1, "Filter")])
def test_a_labelled_code_that_may_be_no_count_is_a_question(code, label):
    read_file = stata([0, 1, 3, code], {0: "None", code: label}, age=[code, 1, 2, 3])
    for options in ({"column": "y"}, {"rows": True}):
        with pytest.raises(zk.InputError, match=f'--replace "{label}=NA"'):
            read_file(**options)
    for old in (label, code):
        assert read_file(column="y", layout="counts", replace={old: "NA"}) == zk.Table.from_counts([0, 1, 3])
    assert read_file(rows=True, replace={label: "NA"}).isna().sum().to_dict() == {"y": 1, "age": 0}


def test_labels_that_name_categories_and_empty_text():
    frame = stata([3, 1, 2, 1], {1: "White", 2: "Other", 3: "Other"}, group=["a", "", "b", " "])(rows=True)
    assert (frame["y"].tolist(), list(frame["y"].cat.categories)) == (
        ["Other", "White", "Other", "White"],
        ["White", "Other"],
    )
    assert frame["group"].isna().tolist() == [False, True, False, True]


def test_a_labelled_end_of_a_scale_or_of_ages_stays_a_number():
    assert stata([1, 4, 10, 7], {1: "Not at all", 10: "Very"})(rows=True)["y"].tolist() == [1, 4, 10, 7]
    assert stata([25, 89, 40], {89: "89 or over"})(rows=True)["y"].tolist() == [25, 89, 40]


def test_spss_missing_codes_are_respected(tmp_path):
    import pyreadstat

    frame = pd.DataFrame({"y": [0, 2, 98, 99, -1.0]})
    pyreadstat.write_sav(frame, str(tmp_path / "a"), missing_ranges={"y": [-1, {"lo": 98, "hi": 99}]})
    table = zk.read(tmp_path / "a")
    assert table == zk.Table.from_counts([0, 2])
    assert "3 of the values in column 'y' are declared missing" in table.source


def test_a_missing_extra_is_named(monkeypatch):
    for package, start in (("pyreadstat", b"$FL2"), ("rdata", b"X\n\0\0\0\3"), ("anndata", b"\x89HDF\r\n\x1a\n")):
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(zk.InputError, match=rf"pip install {package}, .*\[formats\]"):
            zk.read(io.BytesIO(start + bytes(100)))


def test_compression(monkeypatch):
    text = with_labels("abcdefghij").encode()
    assert zk.read(io.BytesIO(pa.compress(text, "zstd", asbytes=True))) == COUNTS
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("a.csv", text)
        members.writestr("b.csv", text)
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    for raw, words in (
        (gzip.compress(text)[:-9], "damaged"),
        (gzip.compress(text * 100), "unpacked size"),
        (archive.getvalue(), "archive of a.csv, b.csv"),
        (pickle.dumps([1, 2]), "pickle"),
    ):
        with pytest.raises(zk.InputError, match=words):
            zk.read(io.BytesIO(raw))


# Tables by groups, and groups of digits


def test_three_digit_counts_are_not_joined():
    assert read("112 118 132\n129 121 135\n148\n", layout="counts").n == 7
    assert read("x\n1 112\n2 118\n3 132\n4 129\n", layout="counts") == zk.Table.from_counts([112, 118, 132, 129])
    with pytest.raises(zk.InputError, match="--delimiter none"):
        read("1 112\n5 118\n3 132\n")
    assert read("1 112\n5 118\n3 132\n", delimiter="none") == zk.Table.from_counts([1112, 5118, 3132])


def test_a_crosstab_that_may_mean_either_variable_or_has_no_margins():
    text = "art,0,1,All\n0,2,1,3\n1,1,1,2\n4,0,1,1\nAll,3,3,6\n"
    with pytest.raises(zk.InputError, match="--column 'art' --frequency 'All'"):
        read(text)
    assert read(text, column="art", frequency="All") == zk.Table({0: 3, 1: 2, 4: 1})
    for options in ({}, {"column": "m"}, {"layout": "table"}):
        with pytest.raises(zk.InputError, match="table by groups"):
            read(",m,f\n0,30,28\n1,21,25\n2,12,9\n3,4,0\n5,1,0\n", **options)


def test_a_tally_with_merged_cells(tmp_path):
    pd.DataFrame({"g": ["a", "b", "c"] * 10, "y": VISITS * 3}).groupby(["g", "y"]).size().to_excel(tmp_path / "a.xlsx")
    with pytest.raises(zk.InputError, match="--frequency '0'"):
        zk.read(tmp_path / "a.xlsx", column="y")
