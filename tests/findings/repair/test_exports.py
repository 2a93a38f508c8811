"""Every export must price exactly as `transform` does."""

import datetime
import os
import sqlite3
from decimal import Decimal

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import psycopg
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.utils.escape import unescape
from pyspark.sql import functions as F

import sparkcal
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.clauses import Clause, Rule
from sparkcal.findings.repair.correction import Correction, RatingTable
from sparkcal.findings.repair.power import PricePower
from sparkcal.reading.frames import as_spark
from tests.support import QUICK, unavailable

TEXT = 'it\'s "a" `b` ${k} \\c/ and far too long for a sheet'
LEVELS = ("=1+1", "O'Neil \\' \"x\" ${env:HOME}\\", "<b>", "", "taxi")
MONTHS = "months `on` risk"
DAY, NAN = datetime.datetime(2026, 1, 1, 23), float("nan")
DAYS = [DAY + datetime.timedelta(hours=hours) for hours in (-30, 0, 2, 50)]
# By column: its type in Arrow and in PostgreSQL, its values, and how a repair may cut it.
COLUMNS = {
    TEXT: (pa.string(), "text", [*LEVELS, "taxi   ", "unseen"], ("category", "text", (), LEVELS)),
    "padded": (pa.string(), "char(10)", ["taxi".ljust(10), "van".ljust(10)], ("category", "text", (), ("taxi",))),
    "single": (pa.float32(), "real", [0.0, 0.5, 0.6, 0.7, NAN], ("number", "number", (0.55, 0.65))),
    "code": (pa.float32(), "real", [0.0, 0.6, 0.7, 7.0, NAN], ("category", "number", (), ("0", "0.6", "7"))),
    "double": (pa.float64(), "float8", [-np.inf, -1.5, 0.0, 2.5, 1e9, NAN], ("number", "number", (-1.0, 2.5))),
    "whole": (pa.int64(), "bigint", [-3, 0, 1, 21], ("number", "number", (0.0, 21.0))),
    "money": (pa.decimal128(9, 2), "numeric", [Decimal("0.10"), Decimal(3)], ("number", "number", (0.1, 2.0))),
    "flag": (pa.bool_(), "boolean", [True, False], ("category", "boolean", (), ("false",))),
    "day": (pa.date32(), "date", [day.date() for day in DAYS], ("date", "date", (20_454.0, 20_455.0))),
    "time": (pa.timestamp("us"), "timestamp", DAYS, ("date", "date", (20_454.0, 20_455.0))),
}
AXES = [Axis(name, *column[3]) for name, column in COLUMNS.items()]


def awkward_rows(size=300):
    random = np.random.default_rng(0)
    columns = {"id": np.arange(size), "price": random.choice([0, 0.01, 0.3, 1, 2.5, 400], size)}
    columns[MONTHS] = pa.array([0, 0.25, 1.0, 2.0, None]).take(random.integers(0, 5, size))
    for name, (kind, _, values, _) in COLUMNS.items():
        columns[name] = pa.array([*values, None], kind).take(random.integers(0, len(values) + 1, size))
    return pa.table(columns)


def random_repair(seed, rules=4):
    random = np.random.default_rng(seed)

    def clause(axis):
        if axis.is_categorical or random.random() < 0.2:
            return Clause(
                axis.feature, axis.kind, axis.stored_as, not axis.levels or random.random() < 0.5, axis.levels[:3]
            )
        above, up_to = [axis.edges, (axis.edges[0], None), (None, axis.edges[1])][random.integers(3)]
        return Clause(axis.feature, axis.kind, axis.stored_as, above=above, up_to=up_to)

    def table(*axes):
        return RatingTable(
            axes, tuple(random.uniform(0.8, 1.25, np.prod([a.size for a in axes])).round(3).tolist())
        )

    pairs = [random.choice(AXES, 2, replace=False) for _ in range(rules + 2)]
    found = tuple(Rule(tuple(map(clause, pair[: 1 + n % 2])), 1.1 + n / 10) for n, pair in enumerate(pairs[2:]))
    tables = (*map(table, AXES), *(table(*pair) for pair in pairs[:2]))
    of_a_rate, of_a_total = PricePower(0.35, 0.7, 0.02, 30), PricePower(1.2, 0.7, 0.02, 30, MONTHS, 12)
    power = [None, of_a_rate, of_a_total][seed % 3]
    return sparkcal.Repair("price", Correction(0.9, found, tables, 0.6 if seed % 2 else None, power), False)


def transformed(repair, rows):
    return pytest.approx([row.repaired for row in repair.transform(rows).orderBy("id").collect()], rel=1e-12)


def in_database(database, rows, repair, types, mark):
    names = ['"' + name.replace('"', '""') + '"' for name in rows.column_names]
    database.execute(f"CREATE TEMP TABLE t ({', '.join(map(' '.join, zip(names, types, strict=True)))})")
    insert = f"INSERT INTO t VALUES ({', '.join([mark] * len(names))})"
    plain = [
        [str(v) if isinstance(v, datetime.date | Decimal) else v for v in row.values()] for row in rows.to_pylist()
    ]
    database.cursor().executemany(insert, plain)
    return [
        float(row[0]) for row in database.execute(f"SELECT price * {repair.to_sql('ansi')} FROM t ORDER BY id")
    ]


def assert_same_prices(repair, rows):
    expected = transformed(repair, rows)
    assert [
        row[0] for row in as_spark(rows).orderBy("id").select(F.expr(f"price * {repair.to_sql()}")).collect()
    ] == expected
    assert [
        row[0] for row in duckdb.sql(f"SELECT price * {repair.to_sql('ansi')} FROM rows ORDER BY id").fetchall()
    ] == expected
    types = ["TEXT" if kind == pa.string() else "NUMERIC" for kind in rows.schema.types]
    assert in_database(sqlite3.connect(":memory:"), rows, repair, types, "?") == expected


@pytest.mark.slow
@QUICK
@given(st.integers(0, 10**6))
def test_spark_duckdb_and_sqlite_price_as_transform_does(spark, seed):
    assert_same_prices(random_repair(seed), awkward_rows())


@pytest.mark.slow
@QUICK
@given(st.integers(0, 10**6))
def test_postgresql_does(spark, seed):
    if not (address := os.environ.get("SPARKCAL_POSTGRES")):
        unavailable("SPARKCAL_POSTGRES names no server")
    repair, rows, types = (
        random_repair(seed),
        awkward_rows(),
        ["int", "float8", "float8", *(column[1] for column in COLUMNS.values())],
    )
    with psycopg.connect(address) as database:
        assert in_database(database, rows, repair, types, "%s") == transformed(repair, rows)


def cell_of(sheet, name, value):
    """The rows of a sheet that a reader would take for this value."""
    if pd.isna(value):
        return sheet[name] == "(missing)"
    if f"{name} from" in sheet:
        value = pd.Timestamp(value) if isinstance(value, datetime.date) else float(value)
        return (sheet[name] != "(missing)") & ~(sheet[f"{name} from"] > value) & ~(sheet[f"{name} below"] <= value)
    text = f"{value:g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else value
    listed = sheet[name].fillna("") == text.rstrip()
    return listed if listed.any() else sheet[name] == "(other)"


def test_one_such_repair(spark):
    assert_same_prices(random_repair(5), awkward_rows())


def test_the_workbooks_cells_alone_give_the_prices(spark, tmp_path):
    repair, rows = random_repair(1, rules=0), awkward_rows(60)
    repair.to_excel(tmp_path / "repair.xlsx")
    book = openpyxl.load_workbook(tmp_path / "repair.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row if cell.value == "=1+1"} == {"s"}
    first, *others = (pd.DataFrame(list(sheet.values)[1:], columns=next(sheet.values)) for sheet in book)
    tables, grids = others[: len(repair.tables)], others[len(repair.tables) :]
    assert list(first["sheet"].dropna()) == book.sheetnames[1 : len(tables) + 1]
    two_way = [table for table, name in zip(tables, repair.tables, strict=True) if " x " in name]
    assert [list(grid.iloc[:, 1:].to_numpy().ravel()) for grid in grids] == [list(t["factor"]) for t in two_way]
    assert grids
    prices, (base, least, most, exponent, reference, lowest, highest) = [], first["factor"][:7]
    for row in rows.to_pylist():
        cells = (
            np.all([cell_of(table, name, row[name]) for name in table if name in row], axis=0) for table in tables
        )
        factor = base * np.prod([table["factor"][at].item() for table, at in zip(tables, cells, strict=True)])
        factor *= (np.clip(row["price"], lowest, highest) / reference) ** exponent
        prices.append(row["price"] * np.clip(factor, least, most))
    assert prices == transformed(repair, rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "categorical"), [("rules", []), ("rules", ["x"]), ("tables", []), ("tables", ["x"])]
)
def test_a_fitted_repair_of_single_precision_values_serves_doubles_too(spark, form, categorical):
    x, random = np.resize([0.5, 0.6, 0.7], 9_000), np.random.default_rng(0)
    book = {
        "id": np.arange(len(x)),
        "price": np.ones(len(x)),
        "claims": random.poisson(np.where(x <= 0.6, 0.5, 1)),
    }
    singles, doubles = (pa.table({**book, "x": x.astype(kind)}) for kind in (np.float32, float))
    settings = {"response": "claims", "predictions": ["price"], "features": ["x"], "benchmark": "price"}
    repair = sparkcal.review(
        singles, **settings, policy_id="id", repair_form=form, categorical=categorical
    ).repair()
    for rows in (singles[:3], doubles[:3]):
        assert transformed(repair, rows).expected == pytest.approx([0.5, 0.5, 1], rel=0.08)
        assert_same_prices(repair, rows)


@pytest.mark.slow
def test_a_probability_stops_at_one_in_sql_too(spark):
    rows = awkward_rows().drop(["price"]).append_column("price", [np.linspace(0, 1, 300)])
    repair = sparkcal.Repair("price", random_repair(4)._correction, True)
    assert_same_prices(repair, rows)
    assert repair.transform(rows).where("repaired = 1").count() > 10
    assert '"chance"' in repair.to_sql("ansi", prediction="chance")


@pytest.mark.slow
@pytest.mark.parametrize("small_bytes", [10**9, 0], ids=["on the driver", "in parallel"])
def test_the_level_na_of_a_file_gets_one_factor_everywhere(spark, tmp_path, monkeypatch, small_bytes):
    monkeypatch.setattr("sparkcal.reading.sources.SMALL_CSV_BYTES", small_bytes)
    book = pd.DataFrame({"id": range(3_000), "province": np.resize(["NA", "RM", "MI"], 3_000), "price": 1.0})
    book["claims"] = np.random.default_rng(0).poisson(np.where(book["province"] == "NA", 2, 1))
    book.to_csv(tmp_path / "book.csv", index=False)
    settings = {"response": "claims", "predictions": ["price"], "benchmark": "price", "features": ["province"]}
    review = sparkcal.review(tmp_path / "book.csv", **settings)
    assert list(review.table("by_feature")["level"]) == ["MI", "NA", "RM"]
    by_sql = duckdb.sql(f"select price * {review.repair().to_sql('ansi')} from book").fetchall()
    assert [price for (price,) in by_sql[:3]] == pytest.approx([2, 1, 1], rel=0.1)


@pytest.mark.parametrize("character", ["\uffff", "\ufffe", "\udc80", "\x01"])
def test_a_character_that_xml_cannot_hold_leaves_the_workbook_readable(character, tmp_path):
    table = RatingTable((Axis(f"g{character}", "category", "text", (), (f"a{character}",)),), (1.0, 1.1, 0.9))
    sparkcal.Repair("price", Correction(1.0, (), (table,)), False).to_excel(tmp_path / "repair.xlsx")
    cells = [
        cell for sheet in openpyxl.load_workbook(tmp_path / "repair.xlsx") for row in sheet.values for cell in row
    ]
    assert f"a{character}" in [unescape(cell) for cell in cells if isinstance(cell, str)]
