"""Tests that what each release stored still opens. Never regenerate tests/stored: add to it."""

import json
import shutil

import pandas as pd
import pytest
from pyspark.sql import functions as F

import sparkcal
from tests.support import ROOT, TINY_STATISTICS, from_stored, labelled, statistics_of

STORED = ROOT / "tests/stored"


def test_version_1_of_a_result_and_its_history(tmp_path):
    review = sparkcal.Review.load(STORED / "result-1.json")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    review = labelled(review, "2027-Q1")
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
    content = sparkcal.Review.load(STORED / "result-1.json").result
    content["settings"]["period"], content["models"][0]["alarm_period"] = "2027-Q1", "2026-Q3"
    review = from_stored(content)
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
    review = labelled(review, "2027")
    review.add_to_history(shutil.copytree(STORED / "history-3", tmp_path / "history"))
    assert [row["signed_off"] for row in review.result["history"]] == [False, False]


def test_version_4_of_a_result_and_a_history_and_version_3_of_a_repair(tmp_path):
    review, repair = sparkcal.Review.load(STORED / "result-4.json"), sparkcal.Repair.load(STORED / "repair-3.json")
    assert review.repair() == repair
    for opened in (review.repair(), repair):
        assert (
            "confirms that 2026 is complete"
            in {line.heading: line.text for line in opened._filing.cover}["Accepted doubt"]
        )
    assert all(words in review.to_html() for words in ("file these tables", "confirms that 2026 is complete"))
    assert review.decide(accept={}).models["doubts"][0] == ["immature"]
    review = labelled(review, "2027")
    review.add_to_history(shutil.copytree(STORED / "history-4", tmp_path / "history"))
    assert [row["accepted"][:9] for row in review.result["history"]] == ["immature:"] * 2


def test_version_4_of_a_result_and_version_3_of_a_repair_with_a_power(spark):
    review = sparkcal.Review.load(STORED / "result-4-power.json")
    repair = sparkcal.Repair.load(STORED / "repair-3-power.json")
    assert review.repair("price") == repair
    assert all(words in review.decide().to_html() for words in ("spread too widely", "cannot tell which to use"))
    rows = spark.sql("select * from values (0.3), (2.4) t(price)")  # the second is held at 1.2
    expected = [1.043 * 0.3 * 0.5**-0.58, 1.043 * 2.4 * 2**-0.58]
    assert [row.repaired for row in repair.transform(rows).collect()] == pytest.approx(expected)


def test_version_4_of_a_result_and_version_3_of_a_repair_with_a_filing(tmp_path):
    review = sparkcal.Review.load(STORED / "result-4-filing.json")
    assert review.by_pair("sex", "area")["rows"].sum() == 4_000
    assert list(review.table("fairness")["group"]) == ["F", "M"]
    assert set(review.decide().table("impact")["prices"]) == {"given", "repaired"}
    assert all(words in review.to_html() for words in ("Who pays more", "Motor, version 7"))
    sparkcal.Repair.load(STORED / "repair-3-filing.json").to_excel(tmp_path / "repair.xlsx")
    assert list(pd.read_excel(tmp_path / "repair.xlsx", "Fairness")["group"].dropna()) == ["F", "M"]


def test_version_5_of_a_result_keeps_the_sign_that_a_doubt_hides():
    review = sparkcal.Review.load(STORED / "result-5.json")
    assert list(review.doubts["doubt"]) == ["missing_response"]
    decided = review.decide(accept={"missing_response": "Checked."})
    assert decided.models["doubts"][0] == ["period"]
    assert all(words in decided.to_html() for words in ("file these tables", "Checked."))


def test_version_4_of_a_repair_keeps_the_formats_of_its_workbook():
    repair = sparkcal.Repair.load(STORED / "repair-4.json")
    assert repair == sparkcal.Review.load(STORED / "result-5.json").repair()
    assert {line.heading: line.style for line in repair._filing.cover}["Open doubt"] == "alert"
    older = sparkcal.Repair.load(STORED / "repair-3-filing.json")
    assert older._filing.sheets["Impact"].columns == repair._filing.sheets["Impact"].columns


def test_version_3_of_a_tariff():
    tariff = sparkcal.TariffReview.load(STORED / "tariff-3.json")
    assert (list(tariff.waterfall["effect"]), "Where the money went" in tariff.to_html()) == ([2_500, -100], True)
    assert tariff.decide(acceptable_error=0.1).tripped("unsigned")[-1] == "total"


def test_version_2_of_a_tariff_is_decided_again():
    tariff = sparkcal.TariffReview.load(STORED / "tariff-2.json")
    assert (list(tariff.waterfall["effect"]), "Where the money went" in tariff.to_html()) == ([2_500, -100], True)
    decided = tariff.decide(accept={"fleets": "We have none."}, acceptable_error=0.1)
    assert decided.warnings == ["The doubt 'fleets' was accepted, but this review did not raise it."]
    assert decided.tripped("unsigned") == ["theft frequency", "theft severity", "total"]
    assert (decided.doubts.empty, decided.decide(accept={}).warnings) == (True, [])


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


def test_version_3_of_attached_claims(spark):
    rows = spark.read.parquet(str(STORED / "attached-claims-3.parquet"))
    settings = {"response": "claim_count", "predictions": ["price"], "benchmark": "price", "cover_start": "year"}
    settings |= {"claim_date": "loss", "report_date": "told", "development_by": "line"}
    review = sparkcal.review(rows, **settings, fractions=(0, 0, 1), scope="paper")
    claims = review.result["claims"]
    assert (claims["superseded_amount"], claims["nil_on_cover"], claims["by_month"]["2024-03"]) == (700, 1, 2)
    assert set(review.table("development_by_group")["group"]) == {"home", "motor"}


def test_version_1_of_a_benchmark_and_a_recalibration(spark):
    rows = spark.sql(
        "select * from values (19, 'B12', 0.05), (50, 'B1', 0.2), (null, 'new', 0.1) t(age, brand, glm)"
    )
    rows = sparkcal.Benchmark.load(STORED / "benchmark-1.json").transform(rows)
    rows = sparkcal.Recalibration.load(STORED / "recalibration-1.json").transform(rows)
    expected = [0.148068823753, 0.01384083045, 0.085989279925, 0.140375504474, 0.08057164226, 0.0949742778]
    assert [rate for row in rows.drop("age", "brand", "glm").collect() for rate in row] == pytest.approx(
        expected, abs=1e-11
    )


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
    with_split = sparkcal.split(spark.range(rows).withColumn("g", F.col("id") % 2), **arguments)
    assert "".join(row.split[0] for row in with_split.where("id < 20").orderBy("id").collect()) == expected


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
