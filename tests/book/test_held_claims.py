"""Claims as a claims system holds them: snapshots, keys of its own, and late reports."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import sparkcal
from sparkcal.book.claims.account import METADATA_KEY
from sparkcal.book.claims.development import chain_ladder
from tests.support import real_data

pytestmark = pytest.mark.slow
POLICIES = pd.DataFrame({"policy": ["A", "B"], "price": 0.5})
SNAPSHOTS = pd.read_csv(
    io.StringIO(
        "claim,policy,valued,paid,reserve\n1,A,2024-12-31,200,800\n1,A,2025-12-31,1200,300\n1,A,2026-12-31,1500,\n"
        "2,B,2025-12-31,0,400\n2,B,2026-12-31,0,0\n"
    )
)
HELD = {"policy_id": "policy", "claim_id": "claim", "claim_amount": ["paid", "reserve"]}
FLAT = {"response": "claim_count", "predictions": ["price"], "benchmark": "price", "fractions": (0, 0, 1)}
FLAT |= {"scope": "tests", "policy_id": "policy"}


def signs(claims, policies=POLICIES, **settings):
    attached = sparkcal.attach_claims(policies, claims, **HELD | settings)
    return json.loads(attached.schema["claim_count"].metadata[METADATA_KEY])["signs"]


@pytest.mark.parametrize(
    ("valued", "expected"),
    [(None, [(1, 1500), (0, 0)]), ("2025-12-31", [(1, 1500), (1, 400)]), (2024, [(1, 1000), (0, 0)])],
)
def test_the_latest_snapshot_counts(spark, valued, expected):
    attached = sparkcal.attach_claims(POLICIES, SNAPSHOTS, **HELD, claim_valuation="valued", valuation_date=valued)
    assert [row[2:] for row in sorted(attached.collect())] == expected


def test_snapshots_are_summed_and_doubted_without_the_setting(spark):
    review = sparkcal.review(
        POLICIES, claims=SNAPSHOTS, **FLAT | HELD | {"response": "claim_amount"}, family="tweedie"
    )
    [model] = review.result["models"]
    assert (model["actual"], model["doubts"], model["advice"]) == (4_400, ["snapshots"], "check")
    assert "claim_valuation" in model["verdict"]


def ledger(kind):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"claim": np.repeat(np.arange(300), 2), "policy": "A", "paid": random.gamma(2, 500, 600)})
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.sort(random.integers(0, 700, (300, 2))).ravel(), "D")
    return {
        "payments": rows.assign(booked=days),
        "equal instalments": rows.assign(booked=days + pd.to_timedelta(rows.index % 2, "D"), paid=250),
        "payments by month": rows.assign(booked=days.strftime("%Y-%m")),
        "perils": rows.assign(cover=["glass", "theft"] * 300),
        "re-estimated": rows.assign(as_at=[2024, 2025] * 300),
        "paid to date": rows.assign(as_at=days.strftime("%m/%Y"), paid=rows.groupby("claim")["paid"].cumsum()),
        "loaded twice": pd.concat([rows, rows.head(40)]),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        *((kind, []) for kind in ("payments", "equal instalments", "payments by month", "perils")),
        *((kind, ["snapshots"]) for kind in ("re-estimated", "paid to date")),
        ("loaded twice", ["duplicates"]),
    ],
)
def test_payments_are_told_from_snapshots_and_copies(spark, kind, expected):
    assert list(signs(ledger(kind), claim_amount="paid")) == expected


def test_the_known_payments_raise_no_doubt(spark):
    assert signs(SNAPSHOTS.head(3).assign(paid=[200, 1_000, 300]), claim_amount="paid") == {}


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [(["0007", "0950", "1200"], [7, 950, 1200], "leading zeros"), (["ab2", "C", "D"], ["AB2", "C", "D"], "case")],
)
def test_keys_that_differ_in_spelling_are_named(spark, ours, theirs, cause):
    policies, claims = pd.DataFrame({"policy": ours, "price": 9.0}), pd.DataFrame({"pol": theirs})
    review = sparkcal.review(policies, claims=claims, **FLAT, claims_on={"policy": "pol"})
    assert f"only in {cause}," in review.models["verdict"][0]
    assert (review.models["advice"][0], "ultiply" in str(review)) == ("check", False)


def test_a_key_saved_as_a_decimal_and_one_of_another_name(spark):
    policies, claims = pd.DataFrame({"policy_no": [7]}), pd.DataFrame({"pol": ["7.0000000000"]})
    assert sparkcal.attach_claims(policies, claims, claims_on={"policy_no": "pol"}).first()["claim_count"] == 1
    for key, pair in (("policy_no", "policy_no=its_name"), ("pol", "its_name=pol")):
        with pytest.raises(sparkcal.InputError, match=f"--claims-on {pair}"):
            sparkcal.attach_claims(policies, claims, claims_on=key)


def late_book(periods):
    counts = {(0, 0): 60, (0, 1): 25, (0, 2): 15, (1, 1): 60, (1, 2): 25, (2, 2): 60}
    days = [period.start_time + pd.Timedelta(days=9) for period in periods]
    claims = pd.DataFrame(
        [(days[i], days[j]) for (i, j), n in counts.items() for _ in range(n)], columns=["loss", "told"]
    )
    policies = pd.DataFrame({"policy": range(1_000), "price": 0.1}).merge(
        pd.Series(periods.astype(str), name="when"), "cross"
    )
    return policies, claims.assign(policy=range(len(claims)), paid=1.0)


LATE = FLAT | {"cover_start": "when", "claim_date": "loss", "time": "earned_period", "time_unit": "year"}
YEARS = pd.period_range("2023", periods=3, freq="Y")


def test_the_known_triangle_and_the_users_own_pattern(spark):
    policies, claims = late_book(YEARS)
    estimated = sparkcal.review(policies, claims=claims, **LATE, report_date="told", valuation_date="2025-12-31")
    given = sparkcal.review(
        policies, claims=claims, **LATE | {"time": "when", "time_unit": None}, development=[0.6, 0.85]
    )
    for review in (estimated, given):
        np.testing.assert_allclose(
            review.table("periods")[["reported_share", "expected"]].T, [[1, 0.85, 0.6], [100, 85, 60]]
        )
        assert (review.models["doubts"][0], review.models["actual_to_expected"][0]) == ([], pytest.approx(1))
    assert list(estimated.table("development")["ultimate_claims"]) == pytest.approx([100] * 3)
    assert estimated.models["actual_to_expected_upper"][0] > given.models["actual_to_expected_upper"][0] + 0.003
    assert sparkcal.plots.development(estimated).axes[0].has_data()


def test_a_pattern_of_counts_does_not_develop_amounts(spark):
    policies, claims = late_book(YEARS)
    settings = LATE | {"response": "claim_amount", "claim_amount": "paid", "family": "tweedie", "earn_to": 2025}
    review = sparkcal.review(policies, claims=claims, **settings, report_date="told")
    assert (review.models["expected"][0], review.models["doubts"][0]) == (pytest.approx(300), ["immature"])
    assert list(review.table("periods")["provisional"]) == [False, True, True]


def test_a_report_before_its_loss_is_refused(spark):
    policies, claims = late_book(YEARS)
    claims.loc[5, "told"] = pd.Timestamp("2022-01-01")
    with pytest.raises(
        sparkcal.InputError, match=r"not be before 'loss'; 1 row failed, such as '2022-01-01.*policy 5"
    ):
        sparkcal.review(policies, claims=claims, **LATE, report_date="told")


def test_a_valuation_inside_a_period(spark):
    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", "2025-11-10")
    loss = pd.Series(random.choice(days, 60_000))
    claims = pd.DataFrame(
        {"policy": 1, "loss": loss, "told": loss + pd.to_timedelta(random.geometric(1 / 40, len(loss)), "D")}
    )
    policies = pd.DataFrame(
        {"policy": [1], "start": "2024-01-01", "end": None, "price": len(loss) / len(days) * 365.5}
    )
    settings = LATE | {
        "cover_start": "start",
        "cover_end": "end",
        "time_unit": "quarter",
        "valuation_date": days[-1],
    }
    found = sparkcal.review(policies, claims=claims, **settings | {"time": None}, report_date="told")
    true = (claims["told"] <= days[-1]).groupby(loss.dt.to_period("Q")).mean()
    assert list(found.table("development")["reported_share"]) == pytest.approx(list(true), abs=0.02)
    assert found.models["actual_to_expected"][0] == pytest.approx(1, abs=0.004)


def test_the_patterns_error_matches_its_spread():
    random, chances = np.random.default_rng(0), np.array([0.5, 0.3, 0.15, 0.05])
    is_seen = np.tri(4, dtype=bool)
    shares, errors = np.array(
        [chain_ladder(random.poisson(300 * chances, (4, 4)) * is_seen) for _ in range(2_000)]
    ).swapaxes(0, 1)
    assert list(shares.mean(axis=0)) == pytest.approx(list(chances.cumsum()), rel=0.005)
    assert list(errors.mean(axis=0)) == pytest.approx(list(np.log(shares).std(axis=0)), rel=0.06)


def test_real_delays_give_the_chain_ladder_of_pandas(spark):
    claims = pd.read_parquet(real_data("ausautoBI8999")).assign(policy=1)
    loss, told = (pd.to_datetime(claims[name]).dt.year for name in ("AccDate", "ReportDate"))
    known = loss.between(1994, 1996) & (told <= 1996)
    triangle = pd.crosstab(loss[known], (told - loss)[known]).cumsum(axis=1).to_numpy()
    factors = triangle[:2, 1].sum() / triangle[:2, 0].sum(), triangle[0, 2] / triangle[0, 1]
    policies = pd.DataFrame({"policy": 1, "when": [1994, 1995, 1996], "price": 4_000})
    settings = LATE | {"claim_date": "AccDate", "report_date": "ReportDate", "valuation_date": "1996-12-31"}
    review = sparkcal.review(policies, claims=claims, **settings)
    assert list(review.table("development")["reported_share"]) == pytest.approx(
        [1, 1 / factors[1], 1 / np.prod(factors)]
    )
