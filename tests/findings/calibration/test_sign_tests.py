"""The paper's two tests on Spark, against known answers and an independent calculation."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import sparkcal
from tests import oracles
from tests.support import (
    SIMULATED,
    TINY,
    TINY_STATISTICS,
    assert_same_results,
    real_data,
    review_in_memory,
    simulated,
    statistics_of,
    tiny_book,
)


def test_the_known_table(spark):
    review = sparkcal.review(tiny_book(), **TINY)
    sign = review.tests.query("method == 'sign'")
    assert list(sign["statistic"]) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    assert list(sign["p_value"]) == pytest.approx([0.956365293, 0.917959636], abs=1e-9)
    assert list(review.table("lookup")["benchmark"]) == pytest.approx([0.138, 0.15, 0.4])
    assert any("only 3 rows with a claim" in warning for warning in review.warnings)


def test_each_test_alone(spark):
    alone = [test(tiny_book(), **TINY) for test in (sparkcal.calibration_test, sparkcal.auto_calibration_test)]
    assert list(pd.concat(alone)["statistic"]) == pytest.approx(TINY_STATISTICS, abs=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("stock_spark")
def test_all_french_rows_match_the_oracle(spark, tmp_path):
    book = pd.read_parquet(real_data("freMTPL2freq"))
    book["m"] = 0.02 * np.exp(0.02 * book["BonusMalus"] + 0.04 * np.log(book["Density"]))
    book["b"] = book["m"] * np.where(book["VehAge"] == 0, 2.5, 0.9) * np.exp(0.004 * (book["DrivAge"] - 45))
    book["split"] = np.random.default_rng(0).choice(["learning", "boosting", "test"], len(book), p=[0.6, 0.2, 0.2])
    book.to_parquet(tmp_path / "french.parquet")
    columns = {"response": "ClaimNb", "exposure": "Exposure", "benchmark": "b", "policy_id": "IDpol"}
    frame = spark.read.parquet(str(tmp_path / "french.parquet"))
    review = sparkcal.review(frame, **columns, predictions=["m"], split="split", scope="paper")
    assert statistics_of(review) == pytest.approx(
        oracles.sign_statistics(book, prediction="m", **columns), abs=1e-9
    )


def test_spark_sums_by_policy_as_the_oracle_and_the_studies_do(spark):
    book = simulated(150_000, years=5)  # enough for a policy to straddle two batches
    columns = {"response": "claims", "exposure": "expo", "benchmark": "true_rate", "policy_id": "id"}
    settings = {**columns, "predictions": ["glm"], "split": "split", "scope": "tests"}
    review = sparkcal.review(book.sample(frac=1, random_state=0), **settings)
    expected = oracles.sign_statistics(book, prediction="glm", **columns)
    assert statistics_of(review) == pytest.approx(expected, abs=1e-9)
    assert review.tests.query("method == 'sign'")["n"].iloc[0] == book.query("split == 'test'")["id"].nunique()
    in_memory = review_in_memory(book, **settings)
    assert_same_results(review, in_memory, ["bins", "lift", "curves", "lookup"])
    assert statistics_of(review, "wald") == pytest.approx(statistics_of(in_memory, "wald"))


@pytest.mark.parametrize("policy_id", ["id", None])
def test_order_and_partitions_change_nothing(spark, book_file, policy_id):
    frame = spark.read.parquet(str(book_file)).where("id < 6000")
    settings = {**SIMULATED, "policy_id": policy_id, "predictions": ["glm"], "engine": "lightgbm"}
    layouts = (frame.coalesce(1), frame.repartition(7).sortWithinPartitions(F.hash("dens", "expo")))
    one, seven = (sparkcal.review(rows, **settings) for rows in layouts)
    assert one.benchmark._model.trees == seven.benchmark._model.trees
    assert_same_results(one, seven)


def test_many_distinct_predictions_are_pooled_and_it_is_said(spark):
    book = simulated(30_000)
    book["glm"] *= 1 + np.random.default_rng(0).random(len(book)) / 100
    settings = {**TINY, "predictions": ["glm"], "benchmark": "true_rate", "max_knots": 4_096}
    review = sparkcal.review(book, **settings)
    assert review.models["knots"][0] <= 4_096
    assert any("pooled" in assumption for assumption in review.result["assumptions"])
    exact = oracles.sign_statistics(book, "claims", "expo", "glm", "true_rate")
    assert statistics_of(review)[0] == pytest.approx(exact[0], abs=1e-9)


def test_past_its_cap_the_lookup_loses_power_by_degrees():
    book = simulated(300_000)
    settings = {**TINY, "predictions": ["glm"], "benchmark": "true_rate", "scope": "paper"}
    reviews = [review_in_memory(book, **settings, max_knots=knots) for knots in (10**7, 60_000, 20_000, 4_096)]
    statistics = [statistics_of(review)[1] for review in reviews]
    assert statistics == sorted(statistics, reverse=True)
    assert reviews[0].models["knots"][0] > 100_000
    assert statistics[1] > 0.7 * statistics[0]
