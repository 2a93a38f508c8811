"""A tariff's claims as columns of the policies, and as snapshots of several perils."""

import pandas as pd
import pytest

import sparkcal
from benchmarks.tariffs import PERILS, SETTINGS, simulated_tariff

QUICKLY = {"engine": "lightgbm", "rounds": 5, "features": ["age"], "scope": "tests"}
OF_POLICIES = {name: value for name, value in SETTINGS.items() if name != "claim_amount"} | QUICKLY
THEFT = {"frequency": "f", "severity": "s", "claim_count": "n", "claim_amount": "cost"}


def small_book(**changes):
    rows = {
        "id": list("ABCD"),
        "expo": 1,
        "age": 30,
        "f": 0.5,
        "s": 500,
        "n": [0, 2, 1, None],
        "cost": [0, 900, 0, None],
    }
    return pd.DataFrame(rows | changes)


@pytest.mark.long
def test_claims_in_columns_give_what_their_table_gives(spark, tmp_path):
    policies, claims = simulated_tariff(8_000, 0, scale=8)
    claims = claims[claims["cause"].isin(["glass", "damage"])]
    sums = claims.pivot_table("paid", "id", "cause", ["count", "sum"])
    sums.columns = [f"{kind}_{peril}" for kind, peril in sums.columns]
    policies["p_damage"] = policies.eval("f_damage * s_damage")
    policies.join(sums, on="id").to_csv(tmp_path / "book.csv", index=False)
    perils = {"glass": PERILS["glass"], "damage": {"premium": "p_damage"}}
    in_columns = {
        "glass": perils["glass"] | {"claim_count": "count_glass", "claim_amount": "sum_glass"},
        "damage": perils["damage"] | {"claim_amount": "sum_damage"},
    }
    wide = sparkcal.review_tariff(tmp_path / "book.csv", perils=in_columns, **OF_POLICIES)
    long = sparkcal.review_tariff(
        policies, claims=claims, claim_peril="cause", perils=perils, **SETTINGS | QUICKLY
    )
    pd.testing.assert_frame_equal(wide.waterfall, long.waterfall)
    assert list(wide.parts["p_adjusted"]) == pytest.approx(list(long.parts["p_adjusted"]))


@pytest.mark.slow
def test_nil_claims_and_caps_in_columns_have_their_lines(spark):
    book, settings = small_book(set=["test", "learning", "learning", "boosting"]), OF_POLICIES | {"split": "set"}
    tariff = sparkcal.review_tariff(book, perils={"theft": THEFT}, **settings, large_claim_cap=400)
    assert tariff.table("claims")[["fate", "claims", "amount"]].to_numpy().tolist() == [
        ["rows_as_read", 3, 900],
        ["closed_at_nothing", 1, 0],
        ["read", 2, 900],
        ["matched", 2, 800],
        ["above_cap", 2, 100],
    ]
    assert "Less claims that closed at nothing" in tariff.to_html()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"n": 0}, {}, "'n' must be above zero where 'cost' is not; 1 row failed, such as '0' for policy B"),
        ({"n": 1.5}, {}, "'n' must be a whole number"),
        ({}, {"perils": {"theft": THEFT | {"claim_count": None}}}, "Name both columns of claims"),
        ({}, {"perils": {"theft": {"premium": "f"}}}, "for each peril, the policies' columns"),
        ({}, {"claims": small_book()}, "not both"),
        ({}, {"claim_id": "no"}, "claim_id needs a claims table"),
        ({}, {"policy_id": None}, "needs policy_id"),
        ({"claim_count": 1}, {"features": ["Claim_Count"]}, "Rename that feature"),
        (
            {"start": "2025-07-01", "end": "2026-06-30"},
            {"cover_start": "start", "cover_end": "end", "time_unit": "year"},
            "cannot be cut by period",
        ),
    ],
)
def test_refusals(spark, changes, settings, message):
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.review_tariff(small_book(**changes), **{"perils": {"theft": THEFT}} | OF_POLICIES | settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("glass", 2024, 100), ("theft", 2024, 50), ("theft", 2025, 70)], {"glass": 100, "theft": 70}),
        ([("glass", 2024, 100), ("theft", 2025, 70)], {"theft": 70}),
    ],
    ids=["parts", "recoded"],
)
def test_each_peril_of_a_claim_has_its_own_latest_valuation(spark, rows, expected):
    claims = pd.DataFrame(rows, columns=["cause", "year", "paid"]).assign(id="A", no=1)
    claims["valued"] = claims.pop("year").astype(str) + "-12-31"
    tariff = sparkcal.review_tariff(
        small_book(),
        claims=claims,
        claim_peril="cause",
        perils={"glass": {"premium": "f"}, "theft": {"premium": "s"}},
        **SETTINGS | QUICKLY | {"claim_id": "no", "claim_valuation": "valued"},
    )
    assert dict(tariff.table("claims").query("fate == 'matched'")[["peril", "amount"]].to_numpy()) == expected
