"""What a release stored must open in every later one. Never regenerate tests/stored: add to it."""

import json
import shutil

import pytest
from pyspark.sql import functions as F

import sparkcal
from tests.support import ROOT, TINY_STATISTICS, statistics_of

STORED = ROOT / "tests/stored"


def test_version_1_of_a_result_and_its_history(tmp_path):
    review = sparkcal.Review.load(STORED / "result-1.json")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    review.result["settings"]["period"] = "2027-Q1"
    review.add_to_history(shutil.copytree(STORED / "history-1", tmp_path / "history"))
    assert list(review.table("history")["actual"]) == [4, 4]
    assert "Since 2026-Q4" in review.to_html()
    assert review.table("comparisons").empty
    with pytest.raises(sparkcal.InputError, match="holds no repair"):
        review.repair()
    review.save(tmp_path, csv=True)
    assert sparkcal.Review.load(tmp_path).result == review.result


def test_version_2_of_a_history(tmp_path):
    review = sparkcal.Review.load(STORED / "result-1.json")
    review.add_to_history(shutil.copytree(STORED / "history-2", tmp_path / "history"))
    assert [row["alarm_period"] for row in review.result["history"]] == ["2025-Q2", None]


@pytest.mark.slow
def test_version_1_of_a_history_table_takes_new_periods(spark, delta):
    old = spark.read.parquet(str(STORED / "history-1"))
    old.write.format("delta").partitionBy("period").saveAsTable("old_reviews")
    review = sparkcal.Review.load(STORED / "result-1.json")
    review.result["settings"]["period"], review.result["models"][0]["alarm_period"] = "2027-Q1", "2026-Q3"
    review.add_to_history(table="old_reviews")
    assert [(row["actual"], row["alarm_period"]) for row in review.result["history"]] == [
        (4, None),
        (4, "2026-Q3"),
    ]


def test_version_2_of_a_result_and_version_1_of_a_repair(spark):
    review, repair = sparkcal.Review.load(STORED / "result-2.json"), sparkcal.Repair.load(STORED / "repair-1.json")
    assert review.repair("price") == repair
    assert all(words in review.to_html() for words in ("Repair the tariff", "Head to head", "The largest rises"))
    rows = spark.sql("select * from values ('Diesel', 2.0), ('Regular', 2.0) t(gas, price)")
    assert [row.repaired for row in repair.transform(rows).collect()] == pytest.approx(
        [2 * 0.90609 * 1.8, 2 * 0.90609]
    )


def test_version_3_of_a_result_and_a_history_and_version_2_of_a_repair(spark, tmp_path):
    review, repair = sparkcal.Review.load(STORED / "result-3.json"), sparkcal.Repair.load(STORED / "repair-2.json")
    assert review.repair() == repair
    assert all(words in review.to_html() for words in ("file these tables", "Not signed off at 10%"))
    rows = spark.sql("select * from values ('a', 1.0), ('b', 1.0) t(g, price)")
    assert [row.repaired for row in repair.transform(rows).collect()] == pytest.approx([1.25, 0.948171])
    review.result["settings"]["period"] = "2027"
    review.add_to_history(shutil.copytree(STORED / "history-3", tmp_path / "history"))
    assert [row["signed_off"] for row in review.result["history"]] == [False, False]


def test_version_1_of_a_tariff():
    tariff = sparkcal.TariffReview.load(STORED / "tariff-1.json")
    assert list(tariff.waterfall["effect"]) == [2_500, -100]
    assert tariff.review("theft", "severity").models["advice"][0] == "check"
    assert "Where the money went" in tariff.to_html()


def test_version_1_of_earned_exposure_with_version_2_of_attached_claims(spark):
    rows = spark.read.parquet(str(STORED / "attached-claims-2.parquet"))
    settings = {
        "response": "claim_count",
        "exposure": "earned_exposure",
        "predictions": ["price"],
        "benchmark": "price",
    }
    review = sparkcal.review(rows, **settings, fractions=(0, 0, 1), scope="paper")
    assert (review.result["claims"]["superseded_rows"], review.models["exposure"][0]) == (1, pytest.approx(2))


def test_version_1_of_a_benchmark_and_a_recalibration(spark):
    rows = spark.sql(
        "select * from values (19, 'B12', 0.05), (50, 'B1', 0.2), (null, 'new', 0.1) t(age, brand, glm)"
    )
    rows = sparkcal.Benchmark.load(STORED / "benchmark-1.json").transform(rows)
    rows = sparkcal.Recalibration.load(STORED / "recalibration-1.json").transform(rows)
    expected = [0.148068823753, 0.01384083045, 0.085989279925, 0.140375504474, 0.08057164226, 0.0949742778]
    assert [rate for row in rows.collect() for rate in row[3:]] == pytest.approx(expected, abs=1e-11)


def test_version_2_of_a_benchmark(spark):
    rows = spark.sql("select * from values (19, 'P0'), (19, 'P5'), (50, 'new') t(age, postcode)")
    rates = [
        row.benchmark for row in sparkcal.Benchmark.load(STORED / "benchmark-2.json").transform(rows).collect()
    ]
    assert rates == pytest.approx([0.208980471606, 0.108888913259, 0.10533778466], abs=1e-11)


@pytest.mark.parametrize(
    ("rows", "arguments", "expected"),
    [
        (20, {"policy_id": "id"}, "ltlbllbllbtltlltblll"),
        (20, {}, "ltlbltbltllbllllbllt"),
        (20, {"policy_id": "id", "stratify": ["g"]}, "ltlbllbllbtltlltblll"),
        (20, {"policy_id": ["id", "g"]}, "llbltbtllllbbllltllt"),
        (500_000, {"policy_id": "id"}, "llllllllllllblltllll"),
    ],
)
def test_version_1_of_the_split(spark, rows, arguments, expected):
    found = sparkcal.split(spark.range(rows).withColumn("g", F.col("id") % 2), **arguments)
    assert "".join(row.split[0] for row in found.where("id < 20").orderBy("id").collect()) == expected


def test_version_1_of_attached_claims(spark):
    rows = spark.read.parquet(str(STORED / "attached-claims-1.parquet"))
    settings = {"response": "claim_amount", "predictions": ["price"], "benchmark": "price", "family": "tweedie"}
    review = sparkcal.review(rows, **settings, fractions=(0, 0, 1), scope="paper")
    assert review.result["claims"]["above_cap"] == {"claims": 1, "amount": 5_000}


def test_a_newer_a_foreign_or_a_damaged_file_is_refused(tmp_path):
    stored, path = json.loads((STORED / "benchmark-1.json").read_text()), tmp_path / "file.json"
    for content, message in (
        (json.dumps(stored | {"format_version": 3}), "format version 3"),
        ((STORED / "result-1.json").read_text(), "holds a sparkcal result"),
        (json.dumps(stored)[:-9], "damaged"),
    ):
        path.write_text(content)
        with pytest.raises(sparkcal.InputError, match=message):
            sparkcal.Benchmark.load(path)
