"""Parts of claims, nil claims, months of loss, several end dates and patterns by group, on Spark."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sparkcal
from benchmarks.claims_books import BOOKS
from benchmarks.claims_in_memory import review_of
from sparkcal.book.claims.account import METADATA_KEY
from sparkcal.book.claims.development import chain_ladder
from sparkcal.cli.main import main

pytestmark = pytest.mark.slow
QUICKLY = {"scope": "tests", "rounds": 5, "engine": "lightgbm", "predictions": ["right"]}
DATES = {"policy_id": "policy", "claim_date": "loss", "cover_start": "start", "cover_end": "end"}


def table(text):
    return pd.read_csv(io.StringIO(text))


def book_of(name):
    book = BOOKS[name](np.random.default_rng(1))
    return replace(book, settings=book.settings | QUICKLY)


def reconciliation_of(attached):
    return json.loads(attached.schema["claim_count"].metadata[METADATA_KEY])


@pytest.mark.parametrize(
    ("name", "remedied"),
    [
        ("parts_that_close_apart", False),
        ("months_of_loss", False),
        ("claims_that_close_at_nothing", True),
        pytest.param("extract_that_starts_late", False, marks=pytest.mark.long),
        pytest.param("new_line_that_reports_late", False, marks=pytest.mark.long),
        pytest.param("lapse_probabilities", False, marks=pytest.mark.long),
        pytest.param("nil_claims_in_a_column", False, marks=pytest.mark.long),
        pytest.param("new_line_that_reports_late", True, marks=pytest.mark.long),
        pytest.param("nil_claims_in_severity", True, marks=pytest.mark.long),
    ],
)
def test_spark_and_pandas_give_the_same_level_and_doubts(spark, name, remedied):
    book = book_of(name)
    arguments = book.arguments(remedied=remedied)
    if book.claims is not None:
        arguments["claims"] = book.claims.sample(frac=1, random_state=0)
    found, expected = sparkcal.review(**arguments), review_of(book, remedied=remedied)
    for figure in ("actual", "expected"):
        assert found.models[figure][0] == pytest.approx(expected.models[figure][0], rel=1e-9)
    assert found.models["actual_to_expected_upper"][0] == pytest.approx(
        expected.models["actual_to_expected_upper"][0], abs=0.002
    )
    assert list(found.doubts["remedy"]) == list(expected.doubts["remedy"])
    assert list(found.doubts["doubt"]) == ([book.doubt] if book.doubt and not remedied else [])


def test_a_pattern_by_group_travels_with_the_attached_claims(spark):
    book = book_of("new_line_that_reports_late")
    dates = {name: book.settings[name] for name in ("policy_id", "cover_start", "cover_end", "valuation_date")}
    attached = sparkcal.attach_claims(
        book.policies, book.claims, **dates, claim_date="loss", report_date="reported", development_by="line"
    )
    settings = book.settings | {"development_by": "line"}
    review = sparkcal.review(attached, **settings)
    assert review.models["expected"][0] == pytest.approx(review_of(book, remedied=True).models["expected"][0])
    last = review.table("development_by_group").groupby("group")["reported_share"].last()
    assert list(last) == pytest.approx([0.12, 0.70], abs=0.04)
    with pytest.raises(sparkcal.InputError, match="attached with development_by='line'"):
        sparkcal.review(attached, **book.settings)


def test_a_thin_group_takes_the_books_pattern_and_a_large_one_its_own():
    is_seen = np.tri(3)
    book, group = 1e6 * np.array([0.8, 0.15, 0.05]) * is_seen, np.array([0.2, 0.3, 0.5]) * is_seen
    assert list(chain_ladder(0.01 * group, book)[0]) == pytest.approx([0.8, 0.95, 1], abs=0.002)
    assert list(chain_ladder(1e5 * group, book)[0]) == pytest.approx([0.2, 0.5, 1], abs=0.002)


PARTS = """policy,no,cover,valued,incurred
A,1,contents,2024-06-30,400
A,1,liability,2024-06-30,100
A,1,contents,2024-09-30,500
A,1,liability,2024-09-30,300
A,1,liability,2024-12-31,520
"""


def test_each_part_of_a_claim_has_its_own_latest_value(spark):
    policies, settings = (
        pd.DataFrame({"policy": ["A"]}),
        {"policy_id": "policy", "claim_valuation": "valued", "claim_amount": "incurred"},
    )
    by_part = sparkcal.attach_claims(policies, table(PARTS), claim_id=["no", "cover"], **settings)
    assert (by_part.first()["claim_amount"], reconciliation_of(by_part)["signs"]) == (1_020, {})
    for claims in (table(PARTS), table(PARTS).drop(columns="cover")):
        assert list(
            reconciliation_of(sparkcal.attach_claims(policies, claims, claim_id="no", **settings))["signs"]
        ) == ["parts"]


def test_a_month_of_loss_finds_a_row_that_covers_part_of_it(spark):
    policies = """policy,start,end,expo,takes
late start,2024-03-28,2025-03-27,1,1
early end,2023-03-03,2024-03-02,1,1
renewed early,2023-03-06,2024-03-05,1,0
renewed early,2024-03-06,2025-03-05,1,1
renewed late,2023-03-26,2024-03-25,1,1
renewed late,2024-03-26,2025-03-25,1,0
cancelled,2024-01-01,2024-12-31,1,1
cancelled,2024-03-05,2024-12-31,-0.825,0
over,2023-03-01,2024-02-29,1,0
"""
    claims = pd.DataFrame({"policy": table(policies)["policy"].unique(), "loss": "2024-03"})
    found = sparkcal.attach_claims(table(policies), claims, **DATES, exposure="expo").toPandas()
    assert list(found["claim_count"]) == list(found["takes"])


def test_dates_that_are_all_the_first_of_a_month_are_months(spark):
    starts = pd.date_range("2024-01-10", periods=30, freq="9D")
    policies = pd.DataFrame({"policy": range(30), "start": starts, "end": "2025-12-31"})
    claims = pd.DataFrame({"policy": range(30), "loss": starts.to_period("M").start_time})
    assert reconciliation_of(sparkcal.attach_claims(policies, claims, **DATES))["matched"]["claims"] == 30


def test_the_earliest_of_several_ends_counts(spark):
    policies = table("start,lapse,renewal\n2025-01-01,,2025-12-31\n2025-01-01,2025-03-14,2025-12-31\n")
    earned = sparkcal.earn_exposure(policies, cover_start="start", cover_end=["lapse", "renewal"])
    assert sorted(row["earned_exposure"] for row in earned.collect()) == pytest.approx([0.2, 1])
    with pytest.raises(
        sparkcal.InputError, match="'lapse' must be a date, or empty; 1 row failed, such as 'soon'"
    ):
        sparkcal.earn_exposure(policies.fillna("soon"), cover_start="start", cover_end=["renewal", "lapse"])


def test_a_file_with_months_empty_amounts_and_ids_of_two_columns(spark, tmp_path):
    (tmp_path / "policies.csv").write_text(
        "policy,start,lapse,renewal,price\nA,2024-03-20,,2025-03-19,50\nB,2024-01-01,2024-06-30,2024-12-31,50\n"
    )
    claims = "policy;no;cover;loss;own;third;costs\r\n"
    claims += "A;1;x;03/2024;1.000,50;;\r\nA;1;y;03/2024;;;\r\nB;2;x;07/2024;5;;\r\n"
    (tmp_path / "claims.csv").write_bytes(claims.encode("utf-8-sig"))
    flags = (
        "--policy-id=policy --cover-start=start --cover-end=lapse,renewal --claim-date=loss --claim-id=no,cover"
    )
    flags += " --claim-amount=own,third,costs --nil-claims=count --response=claim_amount --exposure=claim_count"
    flags += " --family=gamma --prediction=price --benchmark=price --fractions=0,0,1 --scope=paper"
    files = [f"{tmp_path}/policies.csv", f"--claims={tmp_path}/claims.csv", f"--output={tmp_path}"]
    assert main(["review", *files, *flags.split()]) == 0
    found = sparkcal.Review.load(tmp_path).result["claims"]
    assert (found["matched"], found["outside_cover"]["claims"]) == ({"claims": 2, "amount": 1_000.5}, 1)


def test_zero_amounts_under_gamma_are_refused_with_the_setting_that_allows_them(spark):
    book = book_of("nil_claims_in_a_column")
    with pytest.raises(sparkcal.InputError, match="set nil_claims to count"):
        sparkcal.review(**book.arguments() | {"drop_invalid": False})


def test_synapseml_and_a_twin_take_nil_claims(spark, synapseml):
    settings = {"engine": "synapseml", "recalibrate": True, "scope": "full", "repair_form": "auto"}
    book = book_of("nil_claims_in_a_column")
    book.policies["right"] *= np.where(book.policies["region"] == "B", 1.6, 1)
    review = sparkcal.review(**book.arguments(remedied=True) | settings)
    repaired = review.repair().transform(book.policies).toPandas()
    assert review.result["benchmark"]["engine"] == "synapseml"
    assert list(repaired.groupby("region")["repaired"].mean()) == pytest.approx([560] * 5, rel=0.08)
