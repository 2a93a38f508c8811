"""Public portfolios from CASdatasets. benchmarks/real_portfolios.py reviews all of them in full."""

import re

import pandas as pd
import pytest
from pyspark.sql import functions as F

import sparkcal
from jobs.compare_exposure import comparison
from jobs.french_glm import with_glm
from sparkcal.cli.main import main
from tests.support import ROOT, real_data

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stock_spark")]


def test_swmotorcycle_is_refused_for_claims_without_exposure_and_then_reviewed(spark):
    rows = spark.read.parquet(str(real_data("swmotorcycle"))).withColumn("flat", F.lit(0.0106))
    settings = {"response": "ClaimNb", "exposure": "Exposure", "predictions": ["flat"], "engine": "lightgbm"}
    settings["features"] = ["OwnerAge", "Gender", "Area", "RiskClass", "VehAge", "BonusClass"]
    with pytest.raises(sparkcal.InputError, match="above zero where there is a claim; 4 rows"):
        sparkcal.review(rows, **settings)
    review = sparkcal.review(rows, drop_invalid=True, **settings)
    assert [item["rows"] for item in review.result["data"]["left_out"]] == [2_070, 4]
    assert list(review.tests["rejected"][:4]) == [True, False, True, False]  # a flat rate is auto-calibrated


def test_norauto_is_split_evenly_despite_its_repeated_rows(spark):
    rows = sparkcal.split(spark.read.parquet(str(real_data("norauto"))))
    sets = rows.groupBy("split").agg(F.count("*").alias("rows"), F.avg("NbClaim").alias("claims")).toPandas()
    assert sorted(sets["rows"]) == pytest.approx([36_800, 36_800, 110_399], abs=1)
    assert list(sets["claims"]) == pytest.approx([8_772 / 183_999] * 3, rel=0.08)


def test_frempl2_earns_about_its_own_exposure(spark):
    rows = spark.read.parquet(str(real_data("freMPL2")))
    found = comparison(rows, "RecordBeg", "RecordEnd", "Exposure", earn_to="2004-12-31")
    book = rows.toPandas()
    days = pd.to_datetime(book["RecordEnd"]).fillna(pd.Timestamp("2004-12-31")) - pd.to_datetime(book["RecordBeg"])
    assert f"38,300 rows earn {(days.dt.days + 1).sum() / 366:,.1f} years" in found


@pytest.mark.long
def test_one_command_reviews_the_french_premiums_by_year(spark, tmp_path):
    paths = real_data("fremotor1prem0304b"), real_data("fremotor1sev0304b")
    flags = [str(paths[0]), f"--claims={paths[1]}", f"--config={ROOT}/conf/raw-book.toml", f"--output={tmp_path}"]
    assert main(["review", *flags, "--engine=lightgbm"]) == 0
    policies, claims = map(pd.read_parquet, paths)
    claims = claims.assign(Year=pd.to_datetime(claims["OccurDate"]).dt.year)
    matched = claims.merge(policies[["IDpol", "Year"]].drop_duplicates())
    assert sparkcal.Review.load(tmp_path).result["claims"]["matched"]["amount"] == matched["Payment"].sum()


@pytest.mark.long
def test_the_manual_takes_the_french_glm_from_its_doubts_to_a_filing(spark, tmp_path, monkeypatch):
    policies = sparkcal.split(
        spark.read.parquet(str(real_data("freMTPL2freq"))), policy_id="IDpol", stratify=["Area"]
    )
    policies.write.parquet(str(tmp_path / "split"))  # or each pass of the fit would split them again
    with_glm(spark.read.parquet(str(tmp_path / "split"))).write.parquet(str(tmp_path / "french/policies.parquet"))
    monkeypatch.chdir(tmp_path)
    first, *later = re.findall(r"```py\n(.*?)```", (ROOT / "docs/french-glm.md").read_text(), re.DOTALL)
    exec(first, names := {})
    jobs = spark.sparkContext.statusTracker().getJobIdsForGroup()
    exec("\n".join(later), names)
    assert spark.sparkContext.statusTracker().getJobIdsForGroup() == jobs
    review, checked, decided = (names[name].result["models"][0] for name in ("review", "checked", "decided"))
    assert (review["advice"], list(names["review"].doubts["doubt"])) == ("check", ["leak:BonusMalus", "fleets"])
    assert "Apart from 'BonusMalus', a fault still shows in" in review["verdict"]
    assert (checked["advice"], checked["repair_recommended"]) == ("repair", True)
    assert (decided["signed_off"], decided["repair_signed_off"]) == (False, None)
    assert (tmp_path / "french/filed/repair-glm.xlsx").exists()
