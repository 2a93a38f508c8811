"""A small book is reviewed on the driver and a large one on Spark: they agree, and read a costly input once."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import sparkcal
from sparkcal.reading.frames import as_spark
from sparkcal.result.format import TABLES
from sparkcal.spark import spark_rows, tasks, transport
from sparkcal.spark.caching import cache_unless_plain
from tests import oracles
from tests.support import (
    SIMULATED,
    as_if_large,
    assert_same_results,
    prepared,
    refuse_caching,
    simulated,
    statistics_of,
)

pytestmark = pytest.mark.slow
SETTINGS = {**SIMULATED, "predictions": ["glm", "true_rate"], "engine": "lightgbm"}
BOOKS = {
    "two rows a policy, with twins": ("true", {"recalibrate": True}),
    "no id, and prices on a grid": ("true", {"policy_id": None, "max_knots": 4_096}),
    "policies in several sets, rebased": ("true", {"seen": "old", "rebase_by": ["gas"]}),
    "strata, and rows left out": ("id % 50 > 0", {"stratify": ["area"], "drop_invalid": True}),
}


@pytest.fixture
def book(spark, book_file):
    return spark.read.parquet(str(book_file)).where("id < 8000").withColumn("old", F.expr("expo < 0.3"))


@pytest.mark.parametrize("kind", BOOKS)
def test_spark_and_the_driver_give_the_same_figures(book, monkeypatch, kind):
    is_sound, settings = BOOKS[kind]
    rows = book.withColumn("glm", F.expr(f"if({is_sound}, glm, null)"))
    on_driver = sparkcal.review(rows, **SETTINGS | settings)
    as_if_large(monkeypatch.setattr)
    on_spark = sparkcal.review(rows.repartition(3), **SETTINGS | settings)
    assert on_spark.benchmark._model.trees == on_driver.benchmark._model.trees
    assert_same_results(on_spark, on_driver, TABLES)
    assert (on_spark.warnings, on_spark.result["data"]["policies"]) == (
        on_driver.warnings,
        on_driver.result["data"]["policies"],
    )


@pytest.mark.parametrize(
    ("settings", "scans"),
    [
        ({"rebase": True, "recalibrate": True, "max_knots": 4_096}, 1),
        ({"policy_id": None, "stratify": ["gas"], "scope": "paper"}, 1),
        ({"response": "claim_count", "claims_on": "id", "exposure": "signed", "scope": "paper"}, 3),
    ],
)
def test_the_input_is_scanned_once_or_with_claims_and_reversals_thrice(spark, monkeypatch, settings, scans):
    book = simulated(6_000).eval("signed = expo")
    book = pd.concat([book, book.tail(5).eval("signed = -expo / 2")])
    rows_read, source = spark.sparkContext.accumulator(0), spark.createDataFrame(book)

    def counted(batches):
        for batch in batches:
            rows_read.add(len(batch))
            yield batch

    as_if_large(monkeypatch.setattr)
    settings_before = spark.sql("set").collect()
    cached_before = spark.sparkContext._jsc.getPersistentRDDs().size()
    claims = book.query("claims > 0 and signed > 0")[["id"]] if "claims_on" in settings else None
    sparkcal.review(source.mapInArrow(counted, source.schema), claims=claims, **SETTINGS | settings)
    assert rows_read.value == scans * len(book)
    assert spark.sql("set").collect() == settings_before
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == cached_before


def test_results_are_the_same_where_caching_is_refused(book, monkeypatch):
    expected = sparkcal.review(book, **SETTINGS)
    refuse_caching(book, monkeypatch.setattr)
    as_if_large(monkeypatch.setattr)
    assert_same_results(sparkcal.review(book, **SETTINGS), expected)


def test_an_input_that_changes_is_read_once_or_else_refused(book, monkeypatch):
    rows = book.where(F.udf(lambda: np.random.default_rng().random() < 0.5, "boolean").asNondeterministic()())
    settings = SETTINGS | {"benchmark": "glm", "scope": "paper", "split": "split"}
    as_if_large(monkeypatch.setattr)
    review = sparkcal.review(rows, **settings)
    assert review.models["rows"][0] == review.result["data"]["sets"][2]["rows"]
    refuse_caching(book, monkeypatch.setattr)
    with pytest.raises(sparkcal.InputError, match="different rows"):
        sparkcal.review(rows, **settings)


def test_a_lookup_stays_exact_when_the_curves_go_on_a_grid(spark, monkeypatch):
    book = simulated(30_000)
    monkeypatch.setattr("sparkcal.book.profile.MOST_PRICES", 4_096)
    as_if_large(monkeypatch.setattr)
    review = sparkcal.review(book, **SETTINGS, benchmark="true_rate", split="split", scope="paper")
    assert any("in steps of" in assumption for assumption in review.result["assumptions"])
    assert review.models["knots"][0] == book.query("split != 'test'")["glm"].nunique()
    expected = oracles.sign_statistics(book, "claims", "expo", "glm", "true_rate")
    assert statistics_of(review) == pytest.approx(expected, abs=1e-9)


def test_plain_files_are_read_again_and_anything_else_is_cached(book):
    with ExitStack() as cleanup:
        costly = [book.withColumn("x", F.rand()), book.distinct(), book.withColumn("x", F.udf(str)("id"))]
        assert [cache_unless_plain(frame, cleanup).is_cached for frame in (book.select("id"), *costly)] == [
            False,
            True,
            True,
            True,
        ]


def test_randomness_is_seen_after_any_number_of_columns(book):
    wide = book.select(*((F.col("age") + n).alias(f"c{n}") for n in range(40)))
    with ExitStack() as cleanup:
        assert not cache_unless_plain(wide, cleanup).is_cached
        assert cache_unless_plain(wide.withColumn("x", F.rand()), cleanup).is_cached


def test_large_work_reaches_every_partition_through_a_join(spark, monkeypatch):
    monkeypatch.setattr(tasks, "is_connect", lambda _: True)
    monkeypatch.setattr(tasks, "BLOB_BYTES", 400_000)
    lookup, rows = np.arange(200_000.0), spark.range(0, 200_000, 1, 3).repartition(3)

    def rising_total(batches):
        ids = np.concatenate([batch["id"] for batch in batches])
        return [lookup[ids].sum() * (np.diff(ids) > 0).all()]

    assert tasks.sum_partitions(rows, rising_total, sort_by="id") == lookup.sum()


def test_many_partitions_and_a_wide_sample_change_nothing(book, monkeypatch):
    expected = sparkcal.review(book, **SETTINGS)
    as_if_large(monkeypatch.setattr)
    for name, value in {"_TASK_ROWS": 4_000, "_PLAIN_CELLS": 0}.items():
        monkeypatch.setattr(spark_rows, name, value)
    monkeypatch.setattr(tasks, "_STATES_FOR_THE_DRIVER", 1)
    assert_same_results(sparkcal.review(book.repartition(7), **SETTINGS), expected)


@pytest.mark.parametrize(
    "ids", ["id", "id * 1000003", "concat('p', id)", "if(id = 7, 8, id)", "if(id = 7, -70, 3 * id - 70)", "id / 2"]
)
def test_policies_are_counted_whatever_their_ids(spark, monkeypatch, ids):
    rows = spark.range(3_000).selectExpr(f"{ids} as policy", "id % 2 as n", "0.5 as m")
    as_if_large(monkeypatch.setattr)
    _, profile = prepared(rows, response="n", predictions=["m"], benchmark="m", policy_id="policy")
    assert profile.policies == rows.select("policy").distinct().count()


def test_states_are_merged_in_a_tree_a_few_at_a_time(spark, monkeypatch):
    def most_at_once(frame, merge):
        return by_group(frame, lambda blobs: merge(blobs) if len(blobs) <= 3 else None)

    by_group = tasks.by_group
    for name, value in {"_STATES_IN_A_MERGE": 3, "_STATES_FOR_THE_DRIVER": 2, "by_group": most_at_once}.items():
        monkeypatch.setattr(tasks, name, value)
    rows = spark.range(0, 100, 1, 14)
    assert tasks.sum_partitions(rows, lambda batches: map(len, batches), partitions=14) == 100


def test_the_views_that_spark_connect_needs_go_with_the_review(spark, monkeypatch):
    def views():
        return spark.sql("show views like 'sparkcal_*'").collect()

    monkeypatch.setattr(transport, "is_connect", lambda _: True)
    monkeypatch.setattr(transport, "_INLINE_BYTES", 0)
    with ExitStack() as cleanup:
        assert as_spark(simulated(10), cleanup=cleanup).count() == 10
        assert views()
    assert views() == []
