"""Folders, patterns and big files, against the reader of small files or the frame itself."""

import gzip
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest

from optvr.backends.memory.source import MemorySource
from optvr.core.errors import DataError
from optvr.core.request import Request
from optvr.readers import chunks, paths
from tests.backends import reference
from tests.backends.reference import SPEND, assert_describes, experiment, opened, request_for

FRAME = experiment(400)


def scan_of(data, request=None, **options):
    return reference.scan_of(data, request, **{"engine": "duckdb", **options})


def is_in_memory(data, **options):
    with opened(data, request_for(), **options) as source:
        return isinstance(source, MemorySource)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 9000)


def test_small_files_and_frames_stay_in_memory(tmp_path, monkeypatch):
    FRAME.to_parquet(parquet := tmp_path / "a.parquet")
    FRAME.to_csv(text := tmp_path / "a.csv")
    assert all(map(is_in_memory, (FRAME, parquet, text)))
    monkeypatch.setattr(paths, "room", lambda: 1000)
    for path in (parquet, text):
        assert is_in_memory(path, engine="memory")
        assert not is_in_memory(path)
        assert_describes(scan_of(path, engine=None), FRAME)


def test_a_frame_costs_no_import_of_an_engine():
    code = (
        "import sys; from tests.backends.reference import experiment, scan_of;"
        "scan_of(experiment(100));"
        "print({'duckdb', 'sqlglot', 'pyspark'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_patterns_lists_partitions_and_frames(tmp_path):
    FRAME.to_parquet(tmp_path / "table", partition_cols=["device"], index=False)
    (tmp_path / "table" / "_SUCCESS").touch()
    files = sorted(tmp_path.rglob("*.parquet"))
    for data in (tmp_path / "table", f"{tmp_path}/**/*.parquet", files, FRAME):
        assert_describes(scan_of(data, request_for(by=("device",))), FRAME)


def test_a_duckdb_file(tmp_path):
    with duckdb.connect(path := tmp_path / "shop.duckdb") as connection:
        connection.from_df(FRAME).to_table("units")
    assert_describes(scan_of(path, table="units"), FRAME)
    assert scan_of(path, request_for(unit=None), table="units").units.sum() == len(FRAME)


def test_a_later_files_floats_are_not_rounded_to_the_first_files_integers(tmp_path):
    pd.DataFrame({"arm": "a", "spend": [1, 2]}).to_parquet(tmp_path / "1.parquet")
    pd.DataFrame({"spend": [0.25, 0.25], "arm": "a"}).to_parquet(tmp_path / "2.parquet")
    assert scan_of(tmp_path, Request("arm", (SPEND,))).tables[0].moments.mean[0, 0] == 0.875


@pytest.mark.parametrize(
    "style",
    [
        {"sep": "\t", "lineterminator": "\r"},
        {"sep": ";", "decimal": ",", "encoding": "utf-16"},
        {"encoding": "utf-8-sig", "lineterminator": "\r\n", "na_rep": " ", "compression": "gzip"},
    ],
)
def test_a_csv_read_in_parts(tmp_path, small_chunks, style):
    FRAME.assign(note='two\nlines, "quoted"').to_csv(tmp_path / "a.csv", index=False, **style)
    assert_describes(scan_of(tmp_path / "a.csv"), FRAME)


def test_parts_agree_on_what_a_column_is(tmp_path):
    frame = pd.DataFrame(
        {
            "arm": ["7"] * 12 + ["007"] * 6,
            "country": ["NO"] * 6 + ["NA"] * 6 + ["SE"] * 6,
            "spend": np.arange(18.0),
        }
    )
    for start in (0, 6, 12, 18):
        frame[start : start + 6].to_csv(tmp_path / f"{start}.csv", index=False)
    scan = scan_of(tmp_path, Request("arm", (SPEND,), ("country",)))
    assert [feature.level for feature in scan.features] == ["NA", "NO", "SE"]
    assert_describes(scan, frame)


@pytest.mark.parametrize(
    ("row", "message"),
    [("a,twelve", "a.csv, line 4003.*'twelve'"), ("a,1,2", "a.csv, line 4003 has 3 cells")],
)
def test_a_fault_is_placed_in_the_whole_file(tmp_path, small_chunks, row, message):
    rows = [f"a,{number}.5" for number in range(9000)]
    (tmp_path / "a.csv").write_text("\n".join(["Title", "arm,spend", *rows[:4000], row, *rows]))
    with pytest.raises(DataError, match=message):
        scan_of(tmp_path / "a.csv", Request("arm", (SPEND,)))


def test_read_options_reach_every_part(tmp_path, small_chunks):
    (tmp_path / "a.csv").write_text("arm;spend\n" + "a;1.250\n" * 5000 + "Exported today\n")
    options = {"decimal": "comma", "skip_footer": "1"}
    scan = scan_of(tmp_path / "a.csv", Request("arm", (SPEND,)), read_options=options)
    assert (scan.units[0], scan.tables[0].origin[0]) == (5000, 1250)


@pytest.mark.parametrize("name", ["b.parquet", "b.csv", "b.csv.gz"])
def test_a_truncated_file_gives_no_result(tmp_path, name):
    whole = FRAME.to_parquet() if "parquet" in name else FRAME.to_csv(index=False).encode()
    whole = gzip.compress(whole) if "gz" in name else whole
    (tmp_path / name.replace("b", "a")).write_bytes(whole)
    (tmp_path / name).write_bytes(whole[:-100])
    with pytest.raises(DataError, match=f"{name}.* cut short"):
        scan_of(tmp_path, request_for(unit=None))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("b.csv", "several kinds"),
        ("_delta_log/0.json", "Delta Lake"),
        ("b.parquet.part", "still being written"),
        ("b.parquet", "b.parquet has no column `x`"),
    ],
)
def test_a_folder_that_is_not_one_table(tmp_path, extra, message):
    FRAME.to_parquet(tmp_path / "a.parquet")
    (tmp_path / extra).parent.mkdir(exist_ok=True)
    FRAME.drop(columns="x").to_parquet(tmp_path / extra)
    with pytest.raises(DataError, match=message):
        scan_of(tmp_path)


def test_what_cannot_be_opened_is_named(tmp_path):
    FRAME.to_parquet(path := tmp_path / "a.parquet")
    for data, options, message in [
        ([path, tmp_path], {}, "given twice"),
        (f"{tmp_path}/*.csv", {}, "No file matches"),
        (tmp_path, {"engine": "memory"}, "reads one file"),
        (path, {"engine": "spark"}, "Use one of"),
        (path, {"table": "units"}, "Leave table out"),
        (duckdb.connect(), {}, "table= or --table"),
        (duckdb.connect(), {"table": "units"}, "units does not exist"),
    ]:
        with pytest.raises(DataError, match=message):
            scan_of(data, **options)
