"""The same inputs and outputs on the driver's disk and on a remote store."""

import uuid
from contextlib import ExitStack
from itertools import count

import pandas as pd
import pytest

import sparkcal
from sparkcal.core import storage
from sparkcal.core.errors import is_from_spark
from sparkcal.reading import columns, sources
from sparkcal.reading.files import Files
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.report.tracking import _model_keys
from tests.support import ROOT


@pytest.fixture(params=["local", "remote"])
def folder(spark, request, tmp_path):
    return str(tmp_path) if request.param == "local" else f"viewfs://store/data/{uuid.uuid4().hex}"


def read(spark, path, **settings):
    with ExitStack() as cleanup:
        frame = sources.read(spark, Request(ReadSettings(input=path, **settings), keep_all=True), cleanup)
        return frame, sorted(row["id"] for row in frame.collect())


@pytest.mark.platform
def test_a_delta_table_is_read_without_its_old_versions(spark, delta, folder):
    for first in (0, 10):
        rows = spark.range(first, first + 2).selectExpr("id", "2026 as year")
        rows.write.format("delta").mode("overwrite").partitionBy("year").save(f"{folder}/book")
    assert read(spark, f"{folder}/book")[1] == [10, 11]
    for path, kind in (("book", "parquet"), ("book/year=2026", "auto"), ("book/*/*.parquet", "auto")):
        with pytest.raises(sparkcal.InputError, match="Delta table, which keeps its old versions"):
            read(spark, f"{folder}/{path}", format=kind)


@pytest.mark.parametrize(("kind", "mark"), [("Hudi", ".hoodie/a"), ("Iceberg", "metadata/v1.metadata.json")])
def test_other_tables_that_keep_dead_files_are_refused(spark, folder, kind, mark):
    for name in "ab":
        storage.write_bytes(f"{folder}/data/{name}.parquet", pd.DataFrame({"id": [1]}).to_parquet())
    storage.write_bytes(f"{folder}/{mark}", b"{}")
    for path in (folder, f"{folder}/data"):
        with pytest.raises(sparkcal.InputError, match=f"{kind} table"):
            read(spark, path)


def test_an_iceberg_table_is_known_however_deep_its_partitions(spark, folder):
    for name in "ab":
        path = f"{folder}/data/a=1/b=2/c=3/d=4/e=5/{name}.parquet"
        storage.write_bytes(path, pd.DataFrame({"id": [1]}).to_parquet())
    storage.write_bytes(f"{folder}/metadata/v1.metadata.json", b"{}")
    for path in (folder, f"{folder}/data/a=1"):
        with pytest.raises(sparkcal.InputError, match="Iceberg table"):
            read(spark, path)


def test_a_file_is_known_by_its_content_and_keeps_what_pandas_wrote(spark, folder):
    rows = pd.DataFrame({"id": [1, 2], "size": pd.Categorical(["S", "L"], ["S", "L"], ordered=True)})
    storage.write_files({f"{folder}/book": rows.to_parquet(), f"{folder}/text": rows.to_csv().encode()})
    frame, ids = read(spark, f"{folder}/book")
    assert (ids, columns.order(frame, "size"), read(spark, f"{folder}/text")[1]) == ([1, 2], ("S", "L"), [1, 2])


def test_a_peek_at_the_first_remote_file_reads_no_other(spark):
    name, store = uuid.uuid4().hex, spark.conf.get("spark.hadoop.fs.viewfs.mounttable.store.link./data")
    storage.write_bytes(f"viewfs://store/data/{name}/a [1] 5%.csv", b"id\n1\n")
    with (storage.local_path(store) / name / "b.csv").open("wb") as sibling:
        sibling.truncate(3 * 2**30)  # more than Spark can read as one value
    assert Files(spark, f"viewfs://store/data/{name}").first.content.read() == b"id\n1\n"


def test_an_interrupt_after_any_remote_rename_is_rolled_back(spark, monkeypatch):
    folder, rename = f"viewfs://store/data/{uuid.uuid4().hex}", storage._Hadoop._rename
    storage.write_files({f"{folder}/{name}": b"old" for name in "ab"})
    for renames_left in range(4):

        def interrupt_after(file, source, target, countdown=count(renames_left, -1)):  # noqa: B008
            rename(file, source, target)
            if next(countdown) == 0:
                raise KeyboardInterrupt

        monkeypatch.setattr(storage._Hadoop, "_rename", interrupt_after)
        with pytest.raises(KeyboardInterrupt):
            storage.write_files({f"{folder}/{name}": b"new" for name in "ab"})
        assert [storage.read_bytes(f"{folder}/{name}") for name in storage.list_names(folder)] == [b"old"] * 2


def test_a_save_onto_a_folder_leaves_it_as_it_was(folder):
    storage.write_bytes(f"{folder}/kept/file", b"text")
    with pytest.raises(sparkcal.InputError, match="it is a folder"):
        sparkcal.Repair.load(ROOT / "tests/stored/repair-1.json").save(f"{folder}/kept")
    with pytest.raises(sparkcal.InputError, match="it is a folder"):
        storage.check_writable(f"{folder}/kept", is_file=True)
    assert (storage.list_names(folder), storage.read_bytes(f"{folder}/kept/file")) == (["kept"], b"text")


def test_a_colon_in_a_remote_name_is_refused_early(spark):
    with pytest.raises(sparkcal.InputError, match="colon"):
        storage.check_writable("viewfs://store/data/12:30.json", is_file=True)


@pytest.mark.platform
def test_a_history_table_that_the_catalog_forgot_takes_new_periods(spark, delta):
    review, files = (
        sparkcal.Review.load(ROOT / "tests/stored/result-1.json"),
        spark.conf.get("spark.sql.warehouse.dir"),
    )
    spark.read.parquet(f"{ROOT}/tests/stored/history-2").write.format("delta").partitionBy("period").save(
        f"{files}/lost"
    )
    review.add_to_history(table="lost")
    assert list(review.table("history")["period"]) == ["2025-Q4", "2026-Q4"]


def test_errors_that_delta_derives_from_sparks_are_sparks():
    from pyspark.errors.exceptions.captured import CapturedException

    derived = type("ConcurrentAppendException", (CapturedException,), {"__module__": "delta.exceptions"})
    assert is_from_spark(derived("conflict", "trace"))


def test_models_of_like_names_keep_their_own_keys_in_mlflow():
    assert len(set(_model_keys(["a_b_3", "a b", "a.b"]))) == 3
