import numpy as np
import pandas as pd
import pytest

import sparkcal
from sparkcal.cli.main import main
from sparkcal.core.conditions.rounding import between_values, round_cuts
from tests.support import SIMULATED, review_in_memory, simulated


@pytest.fixture(scope="module")
def reviewed():
    book = simulated(80_000)
    book["price"] = (
        1.5 * book["true_rate"] * np.where(book["gas"] == "Diesel", 0.6, 1) * np.where(book["age"] > 55, 1.7, 1)
    )
    return book, review_in_memory(book, **SIMULATED, predictions=["price", "true_rate"])


def test_a_repair_finds_the_planted_factors_and_its_gain_is_that_of_the_test_rows(spark, reviewed):
    book, review = reviewed
    repair, model = review.repair("price"), review.models.iloc[0]
    assert list(repair.rules["rule"][:1]) == ["base"]
    assert 2 <= model["repair_rules"] <= 5
    repaired = repair.transform(book).toPandas()
    assert np.average(abs(repaired["repaired"] / repaired["true_rate"] - 1), weights=repaired["expo"]) < 0.08
    judged, test = repaired.query("split != 'learning'"), repaired.query("split == 'test'")
    assert judged["expo"] @ judged["repaired"] == pytest.approx(judged["claims"].sum(), rel=1e-4)
    rebased = test["price"] * judged["claims"].sum() / (judged["expo"] @ judged["price"])
    gain = 2 * (test["claims"] * np.log(test["repaired"] / rebased) - test["expo"] * (test["repaired"] - rebased))
    assert 0 < model["repair_gain_lower"] < model["repair_gain"] == pytest.approx(gain.mean(), rel=1e-3)
    assert model["repair_share_of_boosted"] > 0.9
    judged = judged.eval("change = repaired / price - 1")
    falls = review.table("price_changes").query("change_to <= -0.2")["exposure"].sum()
    assert falls == pytest.approx(judged.query("change <= -0.2")["expo"].sum())
    by_gas = review.table("by_feature").query("model == 'price' and feature == 'gas'")["repaired_expected"]
    assert list(by_gas) == pytest.approx(list((judged["expo"] * judged["repaired"]).groupby(judged["gas"]).sum()))
    assert len(review.repair("true_rate").rules) == 1


def test_its_rules_use_neither_the_test_claims_nor_a_barred_feature(reviewed):
    book, review = reviewed
    changed = book.assign(claims=np.where(book["split"] == "test", 3 * book["claims"][::-1], book["claims"]))
    rules = review_in_memory(changed, **SIMULATED, predictions=["price"]).repair().rules
    assert rules[1:].equals(review.repair().rules[1:])  # the base meets all the judged rows
    barred = review_in_memory(book, **SIMULATED, predictions=["price"], repair_features=["age", "ac"])
    assert any("gas" in rule for rule in barred.segments["rule"])
    assert "age" in barred.repair().to_sql()
    assert "gas" not in barred.repair().to_sql()


def test_it_survives_saving_alone_and_within_its_review(reviewed, tmp_path):
    _, review = reviewed
    review.save(tmp_path)
    review.repair().save(tmp_path / "repair.json")
    assert (
        sparkcal.Review.load(tmp_path).repair()
        == sparkcal.Repair.load(tmp_path / "repair.json")
        == review.repair()
    )
    with pytest.raises(sparkcal.InputError, match="Did you mean 'ansi'"):
        review.repair().to_sql("ANSI")


def test_cuts_become_round_numbers_and_stay_apart():
    assert round_cuts([93.0, 343.0, 1_117.0, 27_311.0]) == (100, 300, 1_000, 30_000)
    assert round_cuts([48.113, 48.207, 48.349]) == (48.1, 48.2, 48.3)
    assert between_values([49.9587912088], np.array([49.9587912088, 50.2])) == (50,)


def test_the_command_line_writes_the_repair_beside_the_report(spark, reviewed, tmp_path):
    book = reviewed[0].head(30_000).rename(columns={"price": "../price"})
    book.assign(gas=book["gas"] == "Diesel").to_parquet(tmp_path / "book.parquet")
    flags = [
        "--response=claims",
        "--exposure=expo",
        "--prediction=../price",
        "--policy-id=id",
        "--engine=lightgbm",
    ]
    assert (
        main(["review", f"{tmp_path}/book.parquet", *flags, "--features=age,gas", f"--output={tmp_path}/out"]) == 0
    )
    repair = sparkcal.Review.load(tmp_path / "out").repair()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/repair-_price.csv"), repair.rules)
    rows = repair.transform(spark.read.parquet(f"{tmp_path}/book.parquet"))
    sql = (tmp_path / "out/repair-_price.sql").read_text()
    assert "`gas` IN (" in sql
    assert rows.where(f"abs(`../price` * {sql} / repaired - 1) < 1e-12").count() == len(book)
