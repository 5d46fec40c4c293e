"""Layouts of CSV. Expected values are those written into each file, or pandas' for real data."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optvr
from optvr.core.errors import DataError
from tests.readers.reading import read_table

CLEAN = "arm,spend,note\nold,1.5,a\nnew,20,café\nold,3.25,c\n"
EXPECTED = {"arm": ["old", "new", "old"], "spend": [1.5, 20.0, 3.25]}


def zipped(data):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("data.csv", data)
    return out.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in an unused column": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "a sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "a title": "Spend, by arm\nExported 2024-05-01\n\n" + CLEAN,
    "a padded title": "Spend test,,\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "rows of spaces": CLEAN.replace("\n", "\n  \n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0 "),
    "spaces before quotes": CLEAN.replace("old", '"old"').replace(",20,", ', "20", '),
    "a trailing delimiter": CLEAN.replace("\n", ",\n"),
    "a trailing delimiter below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "a line break in a cell": CLEAN.replace("café", '"two\nlines, here"'),
    "a quote inside a cell": CLEAN.replace("café", '5" nail'),
    "the header again": CLEAN.replace("new,", "\ufeffarm,spend,note\nnew,"),
    "a repeated name that is not used": CLEAN.replace("\n", ",x,x\n"),
    **{f.__module__ + f.__name__: f(CLEAN.encode()) for f in (zipped, zstd)},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_ordinary_forms_give_the_clean_table(read, form):
    assert read(SAME_TABLE[form], ["spend"]).to_dict("list") == EXPECTED


REFUSED = [
    (CLEAN + "new,4\nold,1,c\n" * 4, "line 5 has 2 cells, but the header has 3"),
    (CLEAN.replace("1.5", "1,5"), "line 2 has 4 cells.*quotes"),
    (CLEAN + "new,4", "line 5.*cut short.*--skip-footer 1"),
    (CLEAN + 'new,4,"cut', "line 5: a quote opens"),
    (CLEAN.replace(",a", ',"a').replace(",c\n", ',c"\n'), "line 2: a quote opens"),
    (CLEAN.replace("note", "spend"), r"2 columns named `spend` \(columns 2 and 3\)"),
    (CLEAN.replace("spend", "Spent"), "no column `spend`. Did you mean `Spent`.*'arm', 'Spent'"),
    (CLEAN.replace(",", " "), "--delimiter space"),
    ("1,2.5,3\n0,4,5\n", "needs a header"),
    ("new,7,b\n" + CLEAN, "line 1 looks like data.*--header-line 2"),
    (CLEAN + "Total,24.75,\n", "line 5 looks like a row of totals"),
    (CLEAN + ",24.75,\n", "line 5 looks like a row of totals"),
    (CLEAN + "Subtotal,24.75,\n" + "new,1,a\n" * 5, "line 5 looks like a row of totals"),
    (CLEAN.replace("old", "Total,24.75,\nold", 1), "line 2 looks like a row of totals"),
    (CLEAN.replace("new", "née").encode() + b"old,1,\xff\n", "line 5: the text is not valid utf-8"),
    (CLEAN.encode("utf-16")[:-1], "line 4: the text is not valid utf-16"),
    (gzip.compress(CLEAN.encode())[:-10], "cut short or damaged"),
    (zstd(CLEAN.encode())[:-4], "cut short or damaged"),
    (CLEAN + "\0\0\0", "line 5: a NUL byte"),
    ("<!DOCTYPE html><p>Sign in", "is HTML"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls"),
    ("arm,spend\n", "a header but no rows"),
    (" \n", "is empty"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1][:30] for case in REFUSED])
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        read(content, ["spend"])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN + "Total,24.75,\n\nSource: shop\n", {"skip_footer": "2"}),
        ("new,7,b\n" + CLEAN, {"header_line": "2"}),
        (CLEAN.replace(",", " "), {"delimiter": "space"}),
        (CLEAN.encode("cp500"), {"encoding": "cp500"}),
    ],
)
def test_the_option_in_a_message_is_a_way_out(read, content, options):
    assert read(content, ["spend"], **options).to_dict("list") == EXPECTED


@pytest.mark.parametrize("engine", ["memory", "duckdb"])
def test_a_code_page_is_assumed_only_where_no_number_depends_on_it(tmp_path, engine):
    path = tmp_path / "data.csv"
    path.write_text("arm,y,id\nAlt,1,ä\nAlt,2,b\nGrößer,4,c\nGrößer,7,d\n", "cp1252")

    def analyze(statistic):
        metric = {"statistic": statistic, "effect": "difference"}
        return optvr.analyze(path, metric, variant="arm", control="Alt", engine=engine)[0]

    result = analyze("mean(y)")
    assert (result.variant, result.effect) == ("Größer", 4)
    assert any("read as cp1252" in warning for warning in result.warnings)
    with pytest.raises(DataError, match=r"line 2, column `id`.*--encoding cp1252"):
        analyze('mean(y * (id == "ä"))')


def test_a_named_code_page_is_used(read):
    content = b"arm,spend\n" + "дизайн,1".encode("cp1251")
    assert read(content, encoding="cp1251")["arm"].tolist() == ["дизайн"]


def test_an_arm_may_be_called_total(read):
    assert len(read("arm,spend\n" + "total,1\npart,2\n" * 4 + "total,5\n")) == 9
    assert len(read(CLEAN + "Total,2,\n", skip_footer="0")) == 4


@pytest.mark.parametrize("note", ["b", '"b\nb"'], ids=["by arrow", "row by row"])
def test_the_index_gives_lines_and_a_row_blank_only_where_used_is_kept(read, note):
    frame = read(f"Title\nid,arm,y,note\n1,a,1,a\n\n,,,kept\n,,,\n2,b,2,{note}\n", ["y"])
    assert (frame.index.name, frame.index.tolist()) == ("line", [3, 5, 7])


def test_line_breaks_in_cells_lose_no_row_of_a_large_file(read):
    rows = 60_000  # several of Arrow's blocks
    frame = read("arm,y,note\n" + f'a,1,"{"x" * 80}\n{"x" * 60}"\n' * rows, ["y"])
    assert frame.index.tolist() == list(range(2, 2 * rows + 2, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sep": ";"}, "Unknown read option 'sep'"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"encoding": "hex"}, "unknown encoding"),
        ({"delimiter": ";;"}, "one ASCII character"),
        ({"decimal": "x"}, "Use one of"),
        ({"header_line": "0"}, "1 or more"),
        ({"header_line": "9"}, "line 9: there is no header"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN, **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(DataError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="cannot be read"):
        read_table(tmp_path)


@given(
    rows=st.lists(
        st.tuples(st.floats(allow_nan=False), st.text('ab ,;"\té', max_size=6)), min_size=1
    ),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_comes_back(
    tmp_path_factory, rows, delimiter, quoting, encoding
):
    path = tmp_path_factory.mktemp("written") / "data.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("y", "note"), *rows])
    frame = read_table(path, ["y"], ["note"], decimal=".")
    assert frame["y"].tolist() == [y for y, _ in rows]


@pytest.mark.parametrize("name", ["hillstrom.csv.gz", "actg175.csv", "tlc_lead.csv"])
def test_real_files_agree_with_pandas(shared, name):
    path = shared / "data" / name
    expected = pd.read_csv(path)
    frame = read_table(path, expected.columns).reset_index(drop=True)
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, rtol=1e-14)
