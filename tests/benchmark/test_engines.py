import datetime
import decimal
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import sparkcal
from sparkcal.benchmark import watchdog
from sparkcal.benchmark.model import Rater
from sparkcal.benchmark.training import Recipe
from sparkcal.book.profile import Profile, Totals
from sparkcal.book.sample import Thinning
from sparkcal.core import background
from sparkcal.core.settings import Settings
from sparkcal.spark.cluster import Cluster
from tests import oracles
from tests.support import (
    SIMULATED,
    as_if_large,
    assert_same_results,
    read_back,
    review_in_memory,
    simulated,
    statistics_of,
)

# How the work is shared, counted and binned, which SynapseML does for itself.
NOT_OF_THE_TREES = {"num_threads", "num_machines", "pre_partition", "num_iterations", "data_random_seed"}
NOT_OF_THE_TREES |= {"bin_construct_sample_cnt", "enable_bundle", "feature_pre_filter"}


def test_synapseml_is_the_default_and_agrees_with_the_driver(
    spark, synapseml, book_file, book_settings, reference
):
    found = sparkcal.review(spark.read.parquet(str(book_file)), scope="paper", **book_settings).result["benchmark"]
    assert (found["engine"], reference.result["benchmark"]["engine"]) == ("synapseml", "lightgbm")
    assert found["rounds"] > 0
    assert found["deviance_test"] == pytest.approx(reference.result["benchmark"]["deviance_test"], rel=0.005)


@pytest.mark.parametrize(("engine", "rounds"), [("lightgbm", 0), ("lightgbm", 5), ("synapseml", 5)])
def test_a_short_benchmark_expects_the_actual_claims(spark, request, book_file, engine, rounds):
    if engine == "synapseml":
        request.getfixturevalue("synapseml")
    rows = spark.read.parquet(str(book_file)).where("split != 'test'")
    benchmark = sparkcal.fit_benchmark(rows, **SIMULATED, split="split", rounds=rounds, engine=engine)
    actual, expected = benchmark.transform(rows).agg(F.sum("claims"), F.sum(F.expr("expo * benchmark"))).first()
    assert benchmark.rounds == rounds
    assert expected == pytest.approx(actual, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "tweedie", "bernoulli"])
def test_both_engines_fit_every_family_alike(spark, synapseml, family):
    book, random = simulated(4_000), np.random.default_rng(0)
    mean = np.where(book["age"] < 40, 0.6, 0.2)
    draws = {"gamma": random.gamma(2, mean / 2), "bernoulli": 1.0 * (random.random(4_000) < mean)}
    book["y"] = draws.get(family, draws["bernoulli"] * random.gamma(2, 0.5, 4_000))
    settings = {
        "response": "y",
        "features": ["age"],
        "family": family,
        "rounds": 40,
        "split": "split",
        "policy_id": "id",
    }
    cluster = sparkcal.fit_benchmark(book, engine="synapseml", **settings)
    driver = review_in_memory(book.assign(m=mean), predictions=["m"], scope="paper", **settings).benchmark
    theirs, ours = (
        dict(re.findall(r"^\[(\w+): (.*)\]$", fitted._model.trees, re.MULTILINE)) for fitted in (cluster, driver)
    )
    assert {name for name in theirs.keys() & ours.keys() if theirs[name] != ours[name]} <= NOT_OF_THE_TREES
    raters = [Rater(found._model) for found in (cluster, driver)]
    rates = [rater([rater.binnings[0].number_codes(np.arange(25.0, 55))]) for rater in raters]
    assert rates[0] == pytest.approx(rates[1], rel=0.02)
    assert rates[0].reshape(2, -1).mean(axis=1) == pytest.approx([0.6, 0.2], rel=0.15)


@pytest.mark.slow
def test_a_saved_benchmark_gives_the_same_review_and_its_column_the_oracles(
    spark, book_file, book_settings, reference, saved_benchmark
):
    rows, benchmark = spark.read.parquet(str(book_file)), sparkcal.Benchmark.load(saved_benchmark)
    assert benchmark == reference.benchmark
    scored = benchmark.transform(sparkcal.split(rows.drop("split"), policy_id="id")).toPandas()
    expected = oracles.sign_statistics(scored, "claims", "expo", "glm", "benchmark", "id")
    assert statistics_of(reference) == pytest.approx(expected, abs=1e-9)
    again = sparkcal.review(rows, benchmark=benchmark, **book_settings)
    assert_same_results(again, reference)
    assert again.warnings == reference.warnings


def test_a_saved_benchmark_that_saw_the_test_rows_is_flagged(spark, book_file, book_settings, reference):
    rows = spark.read.parquet(str(book_file))
    review = sparkcal.review(rows, benchmark=reference.benchmark, split="split", scope="paper", **book_settings)
    assert any("now in the test set" in warning for warning in review.warnings)
    with pytest.raises(sparkcal.InputError, match="family poisson"):
        sparkcal.review(rows, benchmark=reference.benchmark, family="tweedie", **book_settings)
    with pytest.raises(sparkcal.InputError, match="'age' holds string"):
        reference.benchmark.transform(rows.withColumn("age", F.lit("old")))


def test_awkward_features_and_names_need_no_preparation(spark, synapseml):
    book = simulated(12_000)
    odd = pd.DataFrame(
        {
            "Driver Age": book["age"].where(book["id"] % 9 > 0),
            "veh.power": [decimal.Decimal(int(power)) / 4 for power in book["power"]],
            "a:b": book["gas"] == "Diesel",
            "set": [datetime.date(2020, 1, 1) + datetime.timedelta(int(days)) for days in book["ac"]],
            "f0": book["id"] % 5_000,
            "back`tick": np.where(book["split"] == "test", "=1+1", book["brand"]),
            "status": np.nan,
        }
    )
    columns = {"policy": book["claims"], "response": book["expo"], "Prämie": book["glm"], "latest": book["split"]}
    review = sparkcal.review(
        odd.assign(**columns),
        response="policy",
        exposure="response",
        predictions=["Prämie"],
        features=list(odd),
        categorical=["f0"],
        split="latest",
        rounds=10,
    )
    assert (review.result["benchmark"]["engine"], review.benchmark.rounds) == ("synapseml", 10)
    assert any("'f0' has" in warning and "pooled" in warning for warning in review.warnings)
    table = review.table("by_feature")
    assert set(table.groupby("feature")["rows"].sum()) == {review.models["rows"][0]}
    levels = table.groupby("feature")["level"].agg(list)
    assert levels["a:b"] == ["false", "true"]
    assert levels["set"][0].startswith("2020-01-01")
    assert levels["status"] == ["missing"]
    assert "'=1+1" in set(read_back(review.to_csv("by_feature"))["level"])


def test_thinning_keeps_claims_first_and_is_reweighted():
    assert Thinning.to_cap(Totals(1_000, 50), 2_000).shares() == dict.fromkeys(
        ("share_of_claim_rows", "share_of_claim_free_rows"), 1
    )
    book = simulated(100_000)
    review = review_in_memory(book, **SIMULATED, predictions=["glm"], max_training_rows=20_000, scope="paper")
    thinned = review.result["benchmark"]
    assert (thinned["share_of_claim_rows"], thinned["training_rows"]) == (1, 20_000)
    assert any("reweighted" in assumption for assumption in review.result["assumptions"])
    whole = review_in_memory(book, **SIMULATED, predictions=["glm"], scope="paper").result["benchmark"]
    assert thinned["deviance_test"] == pytest.approx(whole["deviance_test"], rel=0.005)


def test_a_leaf_holds_one_row_in_80_up_to_the_papers_5000():
    def leaf_rows(rows):
        profile = Profile({(0, 0): Totals(rows, rows // 20, rows, rows / 20)}, (), ())
        return Recipe.of(
            Settings(response="n"), (), Thinning.to_cap(profile.training, 10**6), profile
        ).min_leaf_rows

    assert [leaf_rows(rows) for rows in (80_000, 400_000, 10**8)] == [1_000, 5_000, 5_000]


@pytest.mark.slow
def test_synapseml_trains_on_rows_that_stay_on_spark_and_prints_nothing(spark, synapseml, book_file, monkeypatch):
    rows, settings = spark.read.parquet(str(book_file)), {**SIMULATED, "rounds": 5, "max_training_rows": 10_000}
    expected = sparkcal.fit_benchmark(rows, **settings)
    as_if_large(monkeypatch.setattr)
    importance = sparkcal.fit_benchmark(rows, **settings)._model.training.importance
    assert importance == pytest.approx(expected._model.training.importance)
    log = Path(spark.conf.get("spark.sql.warehouse.dir").removeprefix("file:")).with_name("spark.log")
    assert "[LightGBM]" not in log.read_text()


@pytest.mark.slow
def test_the_watchdog_ends_tasks_that_cannot_all_run_and_fits_that_take_too_long(spark, monkeypatch):
    def stuck(tasks):
        return lambda: spark.sparkContext.parallelize(range(tasks), tasks).map(lambda _: time.sleep(60)).count()

    monkeypatch.setattr(watchdog, "SLOT_PATIENCE_SECONDS", 1)
    with pytest.raises(watchdog.FitError, match="could not all run at once"):
        watchdog.run_with_watchdog(Cluster(spark), stuck(4), tasks=4, timeout=30)
    with pytest.raises(sparkcal.SparkcalError, match="within 1 s"):
        watchdog.run_with_watchdog(Cluster(spark), stuck(1), tasks=1, timeout=1)


@pytest.mark.platform
def test_a_fit_that_cannot_start_frees_its_cores_and_falls_back_to_the_driver(
    spark, synapseml, book_file, monkeypatch
):
    """Another job holds one of the two cores, so the fit's other task waits for a peer that never starts."""
    context, rows = spark.sparkContext, spark.read.parquet(str(book_file))

    def hold_a_core():
        context.setJobGroup("another job", "holds a core", interruptOnCancel=True)
        context.parallelize([0], 1).foreach(lambda _: time.sleep(300))

    monkeypatch.setattr(watchdog, "SLOT_PATIENCE_SECONDS", 2)
    background.run_in_background(hold_a_core)
    try:
        review = sparkcal.review(rows, **SIMULATED, predictions=["glm"], rounds=10, scope="paper")
        with pytest.raises(sparkcal.SparkcalError, match="SynapseML failed twice"):
            sparkcal.fit_benchmark(rows, **SIMULATED, rounds=10, engine="synapseml")
    finally:
        context.cancelJobGroup("another job")
    assert (review.result["benchmark"]["engine"], review.benchmark.rounds) == ("lightgbm", 10)
    assert "could not all run at once" in review.result["benchmark"]["engine_reason"]
    assert any("trained on the driver's sample instead" in warning for warning in review.warnings)
    assert sparkcal.fit_benchmark(rows, **SIMULATED, rounds=10, engine="synapseml").rounds == 10
