"""The whole review on Spark: its tables, its variants, and its manners."""

import json

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from sklearn.metrics import mean_poisson_deviance

import sparkcal
from sparkcal.report.exports import csv_text
from tests.support import (
    SIMULATED,
    TINY,
    TINY_STATISTICS,
    assert_same_results,
    review_in_memory,
    simulated,
    statistics_of,
    tiny_book,
)


def test_result_json_is_strict_and_opens_again(reference, tmp_path):
    reference.save(tmp_path, csv=True)
    stored = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert stored["format_version"] == 5
    assert set(reference.tests["method"]) == {"sign", "adaptive", "denuit", "bands", "wald"}
    assert "Every row is taken as unseen" in stored["assumptions"][0]
    assert_same_results(sparkcal.Review.load(tmp_path), reference)
    assert len(pd.read_csv(tmp_path / "tests.csv")) == len(stored["tests"])


def test_tables_match_pandas(reference, book_file):
    book = pd.read_parquet(book_file).eval("expected = expo * glm")
    by_brand = reference.table("by_feature").query("model == 'glm' and feature == 'brand'").set_index("level")
    sums = book.groupby("brand")[["claims", "expected"]].sum()
    np.testing.assert_allclose(by_brand.loc[sums.index, ["actual", "expected"]], sums)
    rate, model = book["claims"] / book["expo"], reference.models.iloc[0]
    deviance = mean_poisson_deviance(rate, book["glm"], sample_weight=book["expo"]) * book["expo"].mean()
    assert model["deviance"] == pytest.approx(deviance)
    assert model["actual_to_expected"] == pytest.approx(book["claims"].sum() / book["expected"].sum())


def test_policies_that_reach_the_test_set_are_kept_out_of_training(spark):
    book = simulated(6_000, years=2).assign(old=lambda frame: frame.index % 2 == 0)
    review = sparkcal.review(book, **SIMULATED, predictions=["glm"], seen="old", engine="lightgbm")
    data = review.result["data"]
    assert [part["rows"] for part in data["sets"]] == [3_000, 1_500, 1_500]
    assert (data["kept_out_of_training"], review.result["benchmark"]["training_rows"]) == (1_500, 3_000)
    assert review.models["judged_sets"][0] == "boosting, test"


def test_split_labels_match_in_any_case_and_can_be_mapped(spark):
    book = tiny_book().replace({"split": {"learning": "TRAIN", "boosting": " Validation", "test": "Test"}})
    labels = {"train": "learning", "validation": "boosting"}
    review = sparkcal.review(book, **TINY, split_labels=labels, scope="paper")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)


def test_split_labels_can_give_the_name_of_one_set_to_another(spark):
    swapped = {"learning": "test", "test": "learning"}
    review = sparkcal.review(tiny_book().replace({"split": swapped}), **TINY, split_labels=swapped, scope="paper")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)


@pytest.mark.slow
def test_a_split_stratified_on_the_response_is_flagged_even_after_saving(spark, book_file, tmp_path):
    rows = spark.read.parquet(str(book_file)).drop("split")
    sparkcal.split(rows, policy_id="id", stratify=[F.col("claims") > 0]).write.parquet(str(tmp_path / "split"))
    settings = TINY | {"predictions": ["glm"], "benchmark": "glm", "policy_id": "id", "scope": "paper"}
    review = sparkcal.review(spark.read.parquet(str(tmp_path / "split")), **settings)
    assert any("stratified on the response" in warning for warning in review.warnings)


def test_missing_values_form_a_group_and_a_claim_free_group_has_a_finite_limit(spark):
    rows = spark.sql(
        "select * from values (20d, 1, 0.5), (30d, 0, 0.5), (null, 1, 0.5), (double('nan'), 0, 0.5) t(age, n, m)"
    )
    review = sparkcal.review(rows, response="n", predictions=["m"], benchmark="m", by=["age"], fractions=(0, 0, 1))
    table = review.table("by_feature").set_index("level")
    assert table["rows"].to_dict() == {"20": 1, "30": 1, "missing": 2}
    assert table.loc["30", "actual_to_expected"] == 0
    assert 1 < table.loc["30", "actual_to_expected_upper"] < 10
    assert len(review.table("bins")) == 1


def test_large_claims_are_capped_per_claim_and_counted(spark):
    book = pd.DataFrame({"paid": [100.0, 900, 3_000, 0], "count": [1, 2, 2, 0], "mean": 400.0, "split": "test"})
    settings = {"response": "paid", "exposure": "count", "predictions": ["mean"], "benchmark": "mean"}
    review = sparkcal.review(book, **settings, split="split", family="gamma", large_claim_cap=500)
    data = review.result["data"]
    assert (data["response"], data["capped_rows"], data["capped_amount"]) == (2_000, 1, 2_000)
    assert "bands" not in set(review.tests["method"])


def test_a_twin_shows_that_recalibration_helps_and_leaves_the_model_as_it_was(spark):
    book = simulated(60_000).eval("steep = true_rate ** 2 * 6")
    settings = {"response": "claims", "exposure": "expo", "predictions": ["steep"], "benchmark": "true_rate"}
    review = sparkcal.review(book, **settings, policy_id="id", split="split", recalibrate=True)
    model, twin = review.result["models"]
    assert (twin["model"], twin["recalibrates"], model["recalibration"]) == (
        "steep (recalibrated)",
        "steep",
        "helps",
    )
    assert model["deviance"] - twin["deviance"] == pytest.approx(model["recalibration_gain"])
    assert twin["mispriced_share_lower"] < model["mispriced_share_lower"] / 3
    assert statistics_of(review) == pytest.approx(statistics_of(review_in_memory(book, **settings)))


def test_recalibration_is_fitted_saved_loaded_and_applied(spark, tmp_path):
    book = pd.DataFrame(
        {"m": [0.1, 0.1, 0.2, 0.3, 0.3, 0.5], "v": [1, 0.5, 1, 1, 0.5, 1], "n": [0, 0, 1, 0, 1, 2]}
    )
    sparkcal.fit_recalibration(book, response="n", exposure="v", prediction="m").save(tmp_path / "steps.json")
    fresh = spark.sql("select * from values (0.01), (0.39), (0.41), (7.0), (null) t(m)")
    applied = sparkcal.Recalibration.load(tmp_path / "steps.json").transform(fresh)
    assert [row.recalibrated for row in applied.collect()] == [0.5, 0.5, 2, 2, None]


def test_tied_predictions_get_one_isotonic_rate_in_any_partitioning(spark):
    rows = spark.range(4).select((F.col("id") > 1).alias("n"), F.lit(0.5).alias("m"), "id").repartition(3)
    assert sparkcal.fit_recalibration(rows, response="n", prediction="m", policy_id="id").rates == (0.5,)


def test_the_simulated_portfolio_is_the_same_in_spark(spark):
    found = sparkcal.simulate_portfolio(spark, 1_000, seed=3).toPandas()
    pd.testing.assert_frame_equal(found, simulated(1_000, seed=3).drop(columns="split"))


@pytest.mark.slow
def test_a_name_that_looks_like_a_formula_or_a_variable_stays_text(spark):
    book = simulated(4_000).rename(columns={"age": "=1+1", "expo": "value ${k}", "id": "${env:HOME}"})
    settings = {"response": "claims", "exposure": "value ${k}", "policy_id": "${env:HOME}", "split": "split"}
    review = sparkcal.review(book, **settings, predictions=["glm"], features=["=1+1"], benchmark="true_rate")
    assert review.result["data"]["exposure"] == pytest.approx(book["value ${k}"].sum())
    assert csv_text(pd.DataFrame({"=1+1": [1]})).startswith("'=1+1")


def test_the_knots_of_rebased_totals_do_not_depend_on_the_order_of_the_rows():
    book = simulated(20_000).assign(price=lambda book: book["glm"].round(2) * book["expo"] / book["expo"])
    settings = {**SIMULATED, "predictions": ["price"], "benchmark": "true_rate", "rebase_by": ["gas"]}
    shuffled = (book.sample(frac=1, random_state=seed) for seed in range(6))
    knots = {review_in_memory(rows, **settings, scope="paper").models["knots"][0] for rows in shuffled}
    assert knots == {len(book.query("split != 'test'").groupby(["gas", book["glm"].round(2)]))}
