"""Tables from pandas, polars, Arrow, SAS and Stata, and the formats that are refused."""

import datetime
import gzip
import zipfile
from contextlib import ExitStack

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyspark.ml.linalg import Vectors

import sparkcal
from sparkcal.cli.main import main
from sparkcal.core import storage
from sparkcal.reading import columns, sources
from sparkcal.reading.date_columns import day, with_days
from sparkcal.reading.files import Files
from sparkcal.reading.frames import as_spark
from tests.reading.test_text_files import request_for
from tests.support import TINY, TINY_FLAGS, TINY_STATISTICS, simulated, statistics_of, tiny_book

BANDS = ["young", "adult", "mature", "old"]
ROWS = pd.DataFrame(
    {
        "id": [5, 6],
        "claims": [0.0, 2.0],
        "town": ["Zürich", None],
        "start": pd.to_datetime(["2024-01-31", "2024-02-01"]).as_unit("ns"),
    }
)
WRITERS = {
    "ns.parquet": lambda path: ROWS.to_parquet(path),
    "index.parquet": lambda path: ROWS.set_index("id").to_parquet(path),
    "range.parquet": lambda path: (
        ROWS.drop(columns="id").set_index(pd.RangeIndex(5, 7, name="id")).to_parquet(path)
    ),
    "bytes.parquet": lambda path: ROWS.assign(town=ROWS["town"].str.encode("utf-8")).to_parquet(path),
    "latin.parquet": lambda path: ROWS.assign(town=ROWS["town"].str.encode("latin-1")).to_parquet(path),
    "periods.parquet": lambda path: ROWS.assign(start=ROWS["start"].dt.to_period("D")).to_parquet(path),
    "book.feather": lambda path: ROWS.to_feather(path),
    "polars.arrow": lambda path: pl.from_pandas(ROWS).write_ipc(path),
    "book.dta": lambda path: ROWS.fillna("").to_stata(path, version=118, write_index=False),
    "no ending": lambda path: ROWS.fillna("").to_stata(path, write_index=False),
    "book.sas7bdat": lambda path: pyreadstat.write_sas7bdat(ROWS, str(path)),
    "book.xpt": lambda path: pyreadstat.write_xport(
        ROWS.assign(start=ROWS["start"].dt.date, note="x" * 90), str(path), file_format_version=5
    ),
}


def as_read(frame):
    read = [columns.number(frame, "id"), columns.number(frame, "claims"), columns.text(frame, "town")]
    frame = with_days(frame, ["start"], None, [])
    return sorted(map(tuple, frame.select(*read, day(frame, "start")).collect()))


EXPECTED = [(5, 0, "Zürich", 19_753), (6, 2, None, 19_754)]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_file_gives_the_same_rows(spark, tmp_path, name):
    WRITERS[name](tmp_path / name)
    with ExitStack() as cleanup:
        assert as_read(sources.read(spark, request_for(list(ROWS), tmp_path / name), cleanup)) == EXPECTED


def test_nanoseconds_that_are_not_used_leave_the_file_to_spark_and_remote_ones_are_read(spark, tmp_path):
    ROWS.to_parquet(tmp_path / "book.parquet")
    storage.write_bytes(remote := "viewfs://store/data/ns.parquet", (tmp_path / "book.parquet").read_bytes())
    with ExitStack() as cleanup:
        frame = sources.read(spark, request_for(["id", "town"], tmp_path / "book.parquet"), cleanup)
        assert (len(frame.inputFiles()), frame.select("id", "town").first()[:]) == (1, (5, "Zürich"))
        assert as_read(sources.read(spark, request_for(list(ROWS), remote), cleanup)) == EXPECTED


@pytest.mark.parametrize(
    "convert",
    [
        lambda rows: rows.set_index("id"),
        lambda rows: pa.Table.from_pandas(rows.set_index("id")),
        lambda rows: pa.RecordBatch.from_pylist(rows.to_dict("records")),
        pl.from_pandas,
        lambda rows: pl.from_pandas(rows).lazy().with_columns(pl.col("town").cast(pl.Categorical)),
    ],
)
def test_each_kind_of_table_in_memory_gives_the_same_rows(spark, convert):
    assert as_read(as_spark(convert(ROWS))) == EXPECTED


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("book.rds", gzip.compress(b"X\n\x00\x00\x00\x03" + bytes(50)), r"R data file \(.rds\).*readRDS"),
        ("book", gzip.compress(b"RDX3\nX\n" + bytes(50)), r"R data file \(.RData\)"),
        ("book.csv", b"$FL2@(#) SPSS", "SPSS file.*read_spss"),
        ("book.json", b"[1]", "JSON file"),
        ("book.xls", b"\xd0\xcf\x11\xe0", "old or a locked Excel"),
        ("book.sas7bdat", b"id,claims", "not a SAS file"),
        ("book.dta", b"<stata_dta><header>", "not a Stata file"),
        ("book.feather", b"ARROW1", "not a Feather file"),
        ("book.bin", bytes(range(256)), "known format"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_other_formats_are_refused_by_name(spark, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(sparkcal.InputError, match=message), ExitStack() as cleanup:
        sources.read(spark, request_for(path=tmp_path / name), cleanup)


def test_a_zip_archive_is_not_taken_for_a_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.zip", "w") as archive:
        archive.writestr("book.csv", "id\n1")
    with pytest.raises(sparkcal.InputError, match="Unpack it"):
        sources.evident_format(Files(None, str(tmp_path / "book.zip")))


@pytest.mark.slow
def test_ordered_bands_periods_and_money_text_in_a_review(spark):
    book = simulated(20_000)
    book = book.assign(
        band=pd.cut(book["age"], [0, 30, 45, 60, 120], labels=BANDS),
        month=pd.period_range("2025-09", periods=5, freq="M")[book["id"] % 5],
        value=(book["power"] * 4_350).map("${:,}".format),
        price=(100 * book["true_rate"] * np.where(book["age"] <= 45, 0.4, 1)).map("{:.4f}%".format),
    )
    settings = {"response": "claims", "exposure": "expo", "policy_id": "id", "engine": "lightgbm"}
    review = sparkcal.review(book, **settings, predictions=["price"], features=["band", "value"], by=["month"])
    levels = review.table("by_feature").groupby("feature")["level"].agg(list)
    assert levels["band"] == BANDS
    assert levels["month"] == ["2025-09", "2025-10", "2025-11", "2025-12", "2026-01"]
    assert levels["value"][:3] == ["4350", "8700", "13050"]
    assert set(review.segments["rule"]) & {"band in (young, adult)", "band in (mature, old)"}
    ticks = sparkcal.plots.by_feature(review, feature="band").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == BANDS
    assert review.models["expected"][0] == pytest.approx(book["expo"] @ book["price"].str[:-1].astype(float) / 100)
    assert sum("was read as numbers" in warning for warning in review.warnings) == 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("write", ["to_parquet", "to_feather", "to_stata"])
def test_files_keep_the_order_of_their_categories(spark, tmp_path, write):
    getattr(pd.DataFrame({"band": pd.Categorical(BANDS[::-1], BANDS, ordered=True)}), write)(tmp_path / "book")
    with ExitStack() as cleanup:
        frame = sources.read(spark, request_for(["band"], tmp_path / "book"), cleanup)
        assert list(columns.order(frame, "band")) == BANDS


@pytest.mark.slow
def test_money_and_bytes_in_parquet_through_the_command_line(spark, tmp_path):
    book = tiny_book().assign(day=datetime.time(9))
    book = book.assign(price=book["price"].map("{:.0%}".format), split=book["split"].str.encode("ascii"))
    book.to_parquet(tmp_path / "book.parquet")
    assert main(["review", f"{tmp_path}/book.parquet", *TINY_FLAGS, "--scope=paper", f"--output={tmp_path}"]) == 0
    review = sparkcal.Review.load(tmp_path)
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    assert "'price' was read as numbers: '10%' as 0.1." in review.warnings


def test_a_probability_vector_is_a_yes_no_prediction(spark):
    vectors = [
        Vectors.dense(0.75, 0.25),
        Vectors.sparse(2, {1: 1.0}),
        Vectors.sparse(2, {0: 1.0}),
        Vectors.dense(1, 0, 0),
    ]
    rows = spark.createDataFrame(zip([1, 1, 0, 0], vectors, strict=True), ["y", "probability"])
    assert [row[0] for row in rows.select(columns.probability(rows, "probability")).collect()] == [
        0.25,
        1,
        0,
        None,
    ]
    settings = TINY | {
        "response": "y",
        "exposure": None,
        "predictions": ["probability"],
        "benchmark": "probability",
    }
    settings |= {
        "split": None,
        "fractions": (0, 0, 1),
        "family": "bernoulli",
        "scope": "paper",
        "drop_invalid": True,
    }
    assert sparkcal.review(rows, **settings).models["expected"][0] == pytest.approx(1.25)


def test_an_unknown_flag_gets_the_nearest_name_and_no_list(capsys):
    assert main(["review", "book.csv", "--claim-ammount=paid"]) == 2
    assert capsys.readouterr().err.endswith("Did you mean '--claim-amount'? See sparkcal review --help.\n")
