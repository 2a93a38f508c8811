"""A policy table and a claims table."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import sparkcal
from sparkcal.book.claims.account import METADATA_KEY
from sparkcal.cli.main import main
from tests.support import real_data

POLICIES = """policy,start,end,expo,price
A,2025-01-01,2025-12-31,1,900
A,2026-01-01,2026-12-31,1,900
B,2026-01-01,2026-12-31,1,500
C,2026-01-01,2026-12-31,1,700
"""
CLAIMS = """claim_no,policy,loss_date,paid
1,A,2026-03-01,70000
1,A,2026-03-01,-15000
2,A,2026-12-31,400
3,B,2026-05-01,900
3,B,2026-05-01,-900
4,D,2026-06-01,250
5,C,2025-06-01,120
"""
DATES = {"claim_date": "loss_date", "cover_start": "start", "cover_end": "end"}
ATTACH = {"policy_id": "policy", "claim_amount": "paid", "claim_id": "claim_no", "large_claim_cap": 50_000}
REVIEW = {"response": "claim_amount", "exposure": "expo", "predictions": ["price"], "benchmark": "price"}
REVIEW |= {"family": "tweedie", "fractions": (0, 0, 1)}


def table(text):
    return pd.read_csv(io.StringIO(text))


def parts(reconciliation):
    names = ("read", "matched", "without_policy", "outside_cover", "above_cap")
    return [(reconciliation[name]["claims"], reconciliation[name]["amount"]) for name in names]


def reconciliation_of(frame):
    return json.loads(frame.schema["claim_count"].metadata[METADATA_KEY])


KNOWN = [(4, 55_770), (2, 50_400), (1, 250), (1, 120), (1, 5_000)]


@pytest.mark.slow
def test_the_known_tables_attached_saved_and_then_reviewed(spark, tmp_path, caplog):
    cached_before = spark.sparkContext._jsc.getPersistentRDDs().size()
    attached = sparkcal.attach_claims(table(POLICIES), table(CLAIMS), **ATTACH, **DATES)
    assert "1 claim of 250.00 in all without a policy, such as one with the key D" in caplog.text
    attached.write.parquet(str(tmp_path / "attached"))
    saved = spark.read.parquet(str(tmp_path / "attached"))
    assert [row[5:] for row in sorted(saved.collect())] == [(0, 0), (2, 50_400), (0, 0), (0, 0)]
    review = sparkcal.review(saved, **REVIEW, policy_id="policy", large_claim_cap=50_000, scope="paper")
    assert parts(review.result["claims"]) == KNOWN
    assert review.models["actual"][0] == 50_400  # the cap is not applied again, to the row
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == cached_before


@pytest.mark.slow
def test_the_command_line_reconciles_the_claims_that_a_filter_leaves(spark, tmp_path, capsys):
    (tmp_path / "policies.csv").write_text(POLICIES)
    (tmp_path / "claims.csv").write_text(CLAIMS.replace(",", ";").replace("-15000", "(15.000,00 €)"))
    settings = REVIEW | ATTACH | DATES | {"predictions": "price", "fractions": "0,0,1", "output": tmp_path}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    flags += [f"--claims={tmp_path}/claims.csv", "--filter=year(start) = 2026"]
    assert main(["review", f"{tmp_path}/policies.csv", *flags]) == 0
    review = sparkcal.Review.load(tmp_path)
    assert parts(review.result["claims"]) == KNOWN
    assert (review.result["claims"]["closed_at_nothing"], review.result["data"]["rows"]) == (1, 3)
    assert "no policy row took it: 50.0% of the claims." in review.models["verdict"][0]
    assert (
        "29% of the rows were added to others of their claim and 20% of the claims closed"
        in review.models["verdict"][0]
    )
    assert all("55,770.00" in text for text in (capsys.readouterr().out, review.to_html()))


@pytest.mark.parametrize(
    ("policies", "claims", "settings", "message"),
    [
        (POLICIES, CLAIMS, {}, "several rows, such as those of policy A. Name claim_date"),
        (POLICIES + "A,2026-01-01,2026-12-31,1,5\n", CLAIMS, DATES, "policy A. They start on the same day"),
        (POLICIES.replace("price", "Claim_Count"), CLAIMS, DATES, "already have a column 'Claim_Count'"),
        (POLICIES.replace("A,2025-01-01", "A,soon"), CLAIMS, DATES, "is not a date.*policy A"),
        (POLICIES, CLAIMS + "6,B,2026-05-01,\n", DATES, "'paid' of the claims must be a finite number; 1 row"),
        (
            POLICIES,
            CLAIMS + "6,B,2026-Q2,4\n",
            DATES,
            "must be a date or a month; 1 row failed, such as '2026-Q2' for policy B",
        ),
        (POLICIES.lower(), CLAIMS, DATES, "No claim matches a policy on 'policy'.*'A'.*'a'"),
        (POLICIES, CLAIMS.replace("paid", "pad"), DATES, "In the claims table: .*Did you mean 'pad'"),
        (POLICIES, CLAIMS, {"claim_date": "loss_date"}, "also name cover_start and cover_end"),
    ],
    ids=["no dates", "same dates", "taken", "bad cover", "bad amount", "bad date", "no match", "name", "one date"],
)
@pytest.mark.slow
def test_refusals(spark, policies, claims, settings, message):
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.attach_claims(table(policies), table(claims), **ATTACH, **settings)


def test_settings_that_do_not_fit_a_claims_table(spark):
    with pytest.raises(sparkcal.InputError, match="the response is 'claim_count' or"):
        sparkcal.review(table(POLICIES), claims=table(CLAIMS), **REVIEW | {"response": "paid"}, **ATTACH)
    with pytest.raises(sparkcal.InputError, match="claim_amount needs a claims table"):
        sparkcal.review(table(POLICIES).assign(claim_amount=1), **REVIEW, **ATTACH)


@pytest.mark.slow
def test_handovers_changes_cancellations_and_rewrites(spark):
    policies = """policy,start,end,expo,takes
handover,2025-01-01,2026-01-01,1,0
handover,2026-01-01,,1,1
changed,2026-01-01,2026-12-31,1,1
changed,2026-07-02,2026-12-31,-0.5,0
changed,2026-07-02,2026-12-31,0.5,1
cancelled,2026-01-01,2026-12-31,1,1
cancelled,2026-07-02,2026-12-31,-0.5,0
term dates,2026-01-01,2026-12-31,1,1
term dates,2026-01-01,2026-12-31,-0.6,0
reduced,2026-01-01,2026-12-31,2,1
reduced,2026-07-02,2026-12-31,-0.5,0
rewritten,2026-01-01,2026-12-31,1,0.5
rewritten,2026-01-01,2026-12-31,-1,0
rewritten,2026-01-01,2026-12-31,1,0.5
"""
    claims = """policy,loss_date
handover,2026-01-01
changed,2026-07-01
changed,2026-08-01
cancelled,2026-07-02
cancelled,2026-08-01
term dates,2026-02-01
reduced,2026-08-01
rewritten,2026-08-01
"""
    attached = sparkcal.attach_claims(table(policies), table(claims), policy_id="policy", exposure="expo", **DATES)
    sums = attached.toPandas().groupby(["policy", "start", "expo"])[["takes", "claim_count"]].sum()
    assert list(sums["claim_count"]) == list(sums["takes"])
    assert parts(reconciliation_of(attached))[:4] == [(8, None), (7, None), (0, None), (1, None)]


@pytest.mark.slow
def test_cover_that_never_ends(spark):
    policies = table(POLICIES).assign(end=np.nan)
    attached = sparkcal.attach_claims(policies, table(CLAIMS), policy_id="policy", **DATES)
    assert parts(reconciliation_of(attached))[1] == (5, None)
    assert "Several rows cover 3 claims" in reconciliation_of(attached)["notes"][-1]


@pytest.mark.slow
def test_a_random_book_with_a_key_of_two_columns_and_three_types_matches_pandas(spark):
    random = np.random.default_rng(0)
    policies = pd.MultiIndex.from_product([range(300), range(2)], names=["client", "vehicle"]).to_frame(
        index=False
    )
    claims = pd.DataFrame({"client": random.integers(0, 320, 900), "vehicle": random.integers(0, 2, 900)})
    claims = claims.assign(no=random.integers(0, 3, 900), paid=random.normal(500, 600, 900).round(2))
    each = claims.groupby(["client", "vehicle", "no"])["paid"].sum().clip(upper=1_000)
    expected = policies.join(each.groupby(["client", "vehicle"]).agg(["size", "sum"]), on=list(policies)).fillna(0)
    settings = {
        "policy_id": ["client", "vehicle"],
        "claim_amount": "paid",
        "claim_id": "no",
        "large_claim_cap": 1_000,
    }
    review = sparkcal.review(
        policies.assign(count=expected["size"], price=400.0).astype({"client": float}),
        claims=spark.createDataFrame(claims.astype({"vehicle": str})).repartition(5),
        **REVIEW | settings | {"exposure": "claim_count", "family": "gamma", "by": ["count"]},
    )
    found = review.table("by_feature")
    sums = expected.query("size > 0").groupby("size").sum()
    np.testing.assert_allclose(found[["exposure", "actual"]], np.c_[found["rows"] * sums.index, sums["sum"]])
    read, *rest = parts(review.result["claims"])
    assert read == pytest.approx((len(each), claims["paid"].sum()))
    assert sum(amount for _, amount in rest) == pytest.approx(read[1])
    assert review.result["data"]["policies"] == (expected["size"] > 0).sum()
    assert any("stood under several keys" in warning for warning in review.warnings)


@pytest.mark.long
def test_the_french_files_reconcile(spark, stock_spark):
    policies, claims = (spark.read.parquet(str(real_data(name))) for name in ("freMTPL2freq", "freMTPL2sev"))
    attached = sparkcal.attach_claims(
        policies, claims, policy_id="IDpol", claim_amount="ClaimAmount", large_claim_cap=50_000
    )
    expected = [(26_639, 60_697_930.68), (26_444, 46_391_887.23), (195, 788_714.18), (0, 0), (88, 13_517_329.27)]
    assert parts(reconciliation_of(attached)) == expected
    totals = attached.selectExpr("count(*)", "sum(claim_count)", "sum(claim_amount)").first()
    assert totals == pytest.approx((678_013, 26_444, 46_391_887.23), rel=1e-12)


@pytest.mark.slow
def test_a_rare_tie_between_two_rows_is_settled_and_counted_once(spark):
    policies = pd.DataFrame({"policy": [0, *range(1_000)], "start": "2026-01-01", "end": "2026-12-31"})
    claims = pd.DataFrame({"policy": range(1_000), "loss_date": "2026-03-01"})
    found = sparkcal.attach_claims(policies, claims, policy_id="policy", **DATES).toPandas()
    assert sorted(found["claim_count"]) == [0] + [1] * 1_000
