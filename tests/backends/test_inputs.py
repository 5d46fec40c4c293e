"""The other things that people pass as data. The reference is the same table in pandas."""

import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import duckdb
import ibis
import polars as pl
import pyarrow.dataset as ds
import pytest
import sqlalchemy
from sklearn.linear_model import Ridge

import optvr
from optvr.backends import opening
from optvr.backends.sql.dialect import is_query
from optvr.backends.sql.warehouse import Warehouse
from tests.backends.reference import WAREHOUSES, experiment, on, to_arrow
from tests.backends.test_agreement import analyze, assert_agrees

FRAME = experiment(400)
DESIGN = {"variant": "arm", "unit": "user", "covariates": ["x", "gappy", "country", "signup"]}
DESIGN["metrics"] = ["mean(spend)", "mean(spend) / mean(views)"]


def assert_reads(data, frame=FRAME, **options):
    shared = {key: value for key, value in options.items() if key not in ("table", "engine")}
    assert_agrees(analyze(data, **DESIGN | options), analyze(frame, **DESIGN | shared))


def quoted(table):
    return '{}."{}"'.format(*table.split(".")) if "." in table else table


@on("duckdb", *WAREHOUSES)
def test_a_query_is_a_table(engine):
    data, options = engine(FRAME)
    query = f"-- Phones.\nwith t as (select * from {quoted(options['table'])})\n"
    query += "select * from t where device like 'ph%'; -- That's all;"
    assert_reads(data, FRAME[FRAME.device == "phone"], table=query)
    with pytest.raises(optvr.DataError, match="several statements"):
        assert_reads(data, table=f"select 1; drop table {options['table']}")


@pytest.mark.parametrize("name", ["select", "selection", "with discount", "from_web", "select.a"])
def test_a_name_is_no_query(name):
    assert not is_query(name)


def test_an_ibis_table_is_reduced_where_it_lies(monkeypatch):
    connection = ibis.duckdb.connect()
    connection.con.from_arrow(to_arrow(FRAME)).to_table("units")
    table = connection.table("units")
    for name in ("__arrow_c_stream__", "to_pyarrow", "execute"):
        monkeypatch.setattr(type(table), name, None)
    assert_reads(table.filter(table.device == "phone"), FRAME[FRAME.device == "phone"])
    assert_reads(ibis.memtable(FRAME))
    assert_reads(connection, table="units")


def test_an_ibis_table_on_postgres_gives_only_sums(postgres, postgres_url, monkeypatch):
    schema, name = postgres[1](FRAME).split(".")
    connection, execute, sizes = ibis.connect(postgres_url), Warehouse.execute, []

    def counted(source, text):
        description, rows = execute(source, text)
        sizes.append(len(rows))
        return description, rows

    monkeypatch.setattr(Warehouse, "execute", counted)
    table = connection.table(name, database=schema)
    assert_reads(table)
    assert 0 < max(sizes) < 50
    arms = {"variant": "arm", "control": "NA"}
    default = optvr.analyze(table.mutate(y=table.x**2), "mean(y)", **arms, covariates="x")
    assert "smooth" in default[0].blend
    connection.disconnect()


def test_an_ibis_table_says_when_it_is_downloaded():
    with pytest.warns(optvr.OptvrWarning, match="downloaded, since this learner needs its rows"):
        assert_reads(ibis.memtable(FRAME), learner=Ridge())


def test_a_lazy_frame_computes_only_the_columns_in_use():
    lazy = pl.from_pandas(FRAME).lazy().with_columns(broken=pl.col("shop").cast(pl.Int64))
    assert_reads(lazy)
    with pytest.raises(optvr.DataError, match="cannot be read: conversion from"):
        analyze(lazy, "mean(broken)", variant="arm")
    with pytest.raises(optvr.DataError, match=r"no column `spent`. Did you mean `spend`"):
        analyze(lazy, "mean(spent)", variant="arm")


@pytest.mark.parametrize("room", [10**9, 10])
def test_an_arrow_dataset(tmp_path, monkeypatch, room):
    monkeypatch.setattr(opening, "room", lambda: room)
    hive = {"partitioning": ["device"], "partitioning_flavor": "hive"}
    ds.write_dataset(to_arrow(FRAME), tmp_path, format="parquet", **hive)
    assert_reads(ds.dataset(tmp_path, partitioning="hive"), by="device")


@pytest.mark.parametrize("more", ["", ", COMPRESSION gzip", ", WRITE_PARTITION_COLUMNS true"])
def test_a_hive_folder_of_csv_files(tmp_path, more):
    with duckdb.connect() as connection:
        connection.register("units", FRAME)
        how = f"FORMAT csv, PARTITION_BY (arm, region, country){more}"
        connection.execute(f"COPY units TO '{tmp_path / 'units'}' ({how})")
    assert_reads(tmp_path / "units", strata="region")


def test_a_file_has_the_last_word_over_its_folder(tmp_path):
    (folder := tmp_path / "arm=other" / "device=tv").mkdir(parents=True)
    FRAME.drop(columns="device").to_csv(folder / "units.csv", index=False)
    assert_reads(folder / "units.csv", FRAME.assign(device="tv"), by="device")


def test_a_sqlalchemy_url_keeps_its_password(postgres, postgres_url):
    assert_reads(sqlalchemy.make_url(postgres_url), table=postgres[1](FRAME))


@pytest.fixture
def database(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "a shop?.db")) as connection:
        FRAME.to_sql("the units", connection, index=False)
    return path


def test_sqlite_by_any_name(database):
    plain = database.rename(database.with_name("shop.db"))
    url = sqlalchemy.make_url(f"sqlite:///{plain}")
    with closing(sqlite3.connect(plain)) as connection:
        for data in (plain, str(url), url, sqlalchemy.create_engine(url), connection):
            assert_reads(data, table="the units")


def test_sqlite_in_parts_and_as_a_query(database):
    assert_reads(database, table="the units", engine="duckdb")
    assert_reads(database, FRAME[FRAME.x > 0], table='SELECT * FROM "the units" WHERE x > 0;')


def test_what_is_wrong_in_sqlite_is_named(database):
    with pytest.raises(optvr.DataError, match=r"Name its table .* It has 'the units'"):
        assert_reads(database)
    with pytest.raises(optvr.DataError, match="no such table: orders"):
        assert_reads(database, table="orders")
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("""UPDATE "the units" SET spend = 'oops' WHERE rowid = 7""")
    with pytest.raises(optvr.DataError, match="column `spend`: 'oops' is not a number"):
        assert_reads(database, table="the units")


def test_a_role_that_may_read_only_some_columns(postgres):
    connection, table = postgres[0], postgres[1](FRAME.assign(customer_id=FRAME.user))
    schema = role = table.split(".")[0]
    columns = '"user", arm, x, gappy, country, signup, spend, views'
    connection.execute(f"CREATE ROLE {role}; GRANT USAGE ON SCHEMA {schema} TO {role}")
    connection.execute(f"GRANT SELECT ({columns}) ON {quoted(table)} TO {role}; SET ROLE {role}")
    try:
        assert_reads(connection, table=table)
        with pytest.raises(optvr.DataError, match="this role may read it, has no column `level`"):
            analyze(connection, "mean(level)", variant="arm", table=table)
    finally:
        connection.execute(f"RESET ROLE; DROP OWNED BY {role}; DROP ROLE {role}")


def test_a_full_temporary_folder_is_not_blamed_on_the_file(tmp_path):
    """No file may grow beyond a kilobyte, so writing fails as it does on a full disk."""

    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    FRAME.to_csv(path := tmp_path / "units.csv")
    flags = ["--metrics", "mean(spend)", "--variant", "arm", "--control", "b", "--engine", "duckdb"]
    command = [sys.executable, "-B", "-m", "optvr", "analyze", path, *flags]
    done = subprocess.run(command, preexec_fn=limit_files, capture_output=True, text=True)
    assert done.returncode == 2
    assert all(words in done.stderr for words in ("The temporary folder", "set TMPDIR"))
    assert "damaged" not in done.stderr
