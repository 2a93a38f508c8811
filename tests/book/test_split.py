import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import sparkcal
from sparkcal.book.census import STATUS, USABLE, take_census
from sparkcal.core.settings import SETS, Settings
from tests.support import prepared


def test_each_stratum_gets_its_share_and_policies_stay_whole(spark):
    ids = spark.range(6_000).select((F.col("id") % 3_000).alias("policy"), F.col("id").alias("row"))
    rows = ids.withColumn("area", F.when(F.col("policy") > 9, F.floor(F.sqrt("policy"))))  # many small strata
    found = sparkcal.split(rows, policy_id="policy", stratify=["area"], fractions=(0.5, 0.15, 0.35)).toPandas()
    assert list(found.columns) == ["policy", "row", "area", "split"]
    assert len(found) == 6_000
    assert found.groupby("policy")["split"].nunique().max() == 1
    policies = found.drop_duplicates("policy").fillna({"area": -1})
    counts = pd.crosstab(policies["area"], policies["split"])
    for name, share in {"learning": 0.5, "boosting": 0.15, "test": 0.35}.items():
        assert (counts[name] - share * counts.sum(axis=1)).abs().max() < 1


@pytest.mark.slow
def test_order_partitions_and_the_ids_type_change_nothing_but_the_seed_does(spark):
    def sets(frame, seed=0):
        return [row.split for row in sparkcal.split(frame, policy_id="key", seed=seed).orderBy("id").collect()]

    base = spark.range(200)
    expected = sets(base.withColumn("key", F.col("id").cast("int")).coalesce(1))
    assert expected.count("learning") == 120
    for key in ("double(id)", "cast(id as decimal(18, 8))", "string(double(id))"):
        assert sets(base.withColumn("key", F.expr(key)).repartition(7)) == expected
    assert sets(base.withColumn("key", F.col("id")), seed=1) != expected


def test_identical_rows_without_an_id_are_divided(spark):
    rows = spark.range(1_000).select((F.col("id") < 50).cast("int").alias("claims"), F.lit("x").alias("a.b"))
    one, seven = (sparkcal.split(rows.repartition(n)).groupBy("claims", "split").count() for n in (1, 7))
    counts = sorted(one.collect())
    assert counts == sorted(seven.collect())
    assert len(counts) == 6
    assert sum(row["count"] for row in counts if row.split == "test") == 200


def test_strata_of_one_policy_and_price_bands(spark):
    rows = spark.range(30_000).withColumn("price", F.col("id") / 30_000)  # more strata than are collected
    found = sparkcal.split(rows, policy_id="id", stratify=[F.floor(F.col("price") * 10), "id"])
    assert found.where("split = 'test'").count() == pytest.approx(6_000, abs=250)


@pytest.mark.usefixtures("stock_spark")
def test_a_large_portfolio_keeps_its_sets_as_it_grows(spark):
    small, large = (sparkcal.split(spark.range(size), policy_id="id") for size in (500_000, 600_000))
    assert small.where("id < 500").collect() == large.where("id < 500").collect()
    assert small.where("split = 'test'").count() / 500_000 == pytest.approx(0.2, abs=0.005)


def test_seen_rows_learn_and_the_rest_are_divided(spark):
    rows = spark.range(300).withColumn("old", F.when(F.col("id") < 100, "Yes").otherwise("no"))
    counts = sparkcal.split(rows, policy_id="id", seen="old").groupBy("old", "split").count().collect()
    assert sorted(map(tuple, counts)) == [("Yes", "learning", 100), ("no", "boosting", 100), ("no", "test", 100)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy_id": "gap"}, "'gap' must not be missing, but is in 1 row"),
        ({"seen": "id"}, "'id' must be true or false, but is not in 1 row, such as '2'"),
        ({"fractions": (0.6, 0.2, 0.3)}, "add up to 1"),
        ({"column": "ID"}, "already a column"),
        ({"stratify": ["idd"]}, "Did you mean 'id'"),
    ],
)
def test_refusals(spark, arguments, message):
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.split(spark.range(3).withColumn("gap", F.expr("nullif(id, 1)")), **arguments)


@pytest.mark.parametrize("spans", [False, True])
def test_the_census_matches_pandas(spark, spans):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"policy": random.integers(0, 3_000, 5_000), "usable": random.random(5_000) < 0.8})
    rows["seen"] = random.random(5_000) < 0.5 if spans else rows["policy"] % 3 == 0
    rows[STATUS], usable = np.where(rows["usable"], USABLE, 1), rows.query("usable")["policy"]
    census = take_census(spark.createDataFrame(rows), Settings(response="n"))
    assert (census.policies, census.most_rows, census.spans_sets) == (
        usable.nunique(),
        usable.value_counts().max(),
        spans,
    )
    assert census.divided == rows.query("not seen")["policy"].nunique()


@pytest.mark.parametrize(
    ("rows", "settings"),
    [(7, {"seed": 3}), (301, {"seen": "old"}), (99, {"fractions": (0, 0.3, 0.7)}), (500_000, {"seed": 1})],
)
@pytest.mark.usefixtures("stock_spark")
def test_a_review_divides_the_policies_as_split_does(spark, rows, settings):
    book = spark.range(rows).selectExpr("id", "id % 3 = 0 as old", "1 + id % 1000 as n", "1.0 as m")
    sums = sparkcal.split(book, policy_id="id", **settings).groupBy("split").sum("n").collect()
    columns = {"response": "n", "predictions": ["m"], "benchmark": "m", "policy_id": "id", "scope": "paper"}
    _, profile = prepared(book, **columns, **settings)
    sets = {name: profile.in_sets(index, index) for index, name in enumerate(SETS)}
    assert {name: totals.response for name, totals in sets.items() if totals.rows} == dict(sums)
