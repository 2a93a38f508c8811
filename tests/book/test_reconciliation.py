"""Nothing vanishes: each step from the rows as read to the matched claims, against plain pandas."""

from contextlib import ExitStack
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from sparkcal.book.claims.attaching import Claims, attach, peril_column
from sparkcal.book.claims.transactions import Perils
from sparkcal.core.settings import AttachSettings

CAPS = {"glass": 300.0, "theft": None, "other": None}
DAYS = ["2024-03-10", "2024-09-10", "2025-02-10", "2025-11-10", "2026-02-10"]
VALUATIONS = ["2024-12-31", "2025-06-30", "2025-12-31", "2026-06-30"]
WINDOW = {"earn_from": "2024-06-01", "valuation_date": "2025-12-31"}


def drawn(seed):
    """Several rows for a claim, peril and valuation; many of them zero, and some on no policy or no cover."""
    random = np.random.default_rng(seed)
    policies = pd.DataFrame(
        {"policy": range(40), "start": random.choice(["2024-01-01", "2025-01-01"], 40), "end": "2026-12-31"}
    )
    each = pd.DataFrame(
        {"no": range(120), "policy": random.integers(0, 44, 120), "loss": random.choice(DAYS, 120)}
    )
    claims = each.sample(900, replace=True, random_state=seed).reset_index(drop=True)
    amounts = {name: random.choice([0, 0, 0, -100, 100, 250.25], 900) for name in ("paid", "reserve")}
    claims = claims.assign(**amounts, peril=random.choice(list(CAPS), 900), valued=random.choice(VALUATIONS, 900))
    return policies, claims.mask(
        (claims == 0) & (random.random(claims.shape) < 0.3) & claims.columns.isin(amounts)
    )


def by_pandas(policies, rows, has_snapshots, counts_nil, cap):
    """The lines of one peril's rows, and each policy's amount."""
    rows = rows.assign(amount=rows["paid"].fillna(0) + rows["reserve"].fillna(0))
    kept = rows
    if has_snapshots:
        known = rows["valued"].where(rows["valued"] <= WINDOW["valuation_date"], "")
        latest, first = known.groupby(rows["no"]).transform("max"), rows.groupby("no")["valued"].transform("min")
        kept = rows[rows["valued"] == latest.where(latest != "", first)]
    each = kept.groupby("no").agg({"amount": "sum", "policy": "first", "loss": "first", "valued": "first"})
    claims = each if counts_nil else each[each["amount"] != 0]
    is_outside = ~claims["loss"].between(*WINDOW.values()) | (
        has_snapshots & (claims["valued"] > WINDOW["valuation_date"])
    )
    start = claims["policy"].map(policies["start"])
    fate = np.select(
        [is_outside, start.isna(), claims["loss"] < start.fillna("")],
        ["outside_window", "without_policy", "outside_cover"],
        "matched",
    )
    matched = claims[fate == "matched"]
    capped = matched["amount"].clip(upper=cap)

    def line(amounts):
        return {"claims": len(amounts), "amount": amounts.sum()}

    lines = {
        name: line(claims["amount"][fate == name])
        for name in ("outside_window", "without_policy", "outside_cover")
    }
    lines |= {"read": line(claims["amount"]), "matched": line(capped)}
    lines |= {"above_cap": line((matched["amount"] - capped)[matched["amount"] > capped])}
    lines |= {"rows": len(rows), "amount_as_read": rows["amount"].sum(), "merged_rows": len(kept) - len(each)}
    lines |= {
        "superseded_rows": len(rows) - len(kept),
        "superseded_amount": rows["amount"].sum() - kept["amount"].sum(),
    }
    by_policy = capped.groupby(matched["policy"]).sum().reindex(policies["policy"], fill_value=0)
    return lines | {"closed_at_nothing": len(each) - len(claims)}, list(by_policy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "has_snapshots", "nil_claims"),
    [(0, True, "drop"), (1, True, "count"), (2, False, "drop"), (3, False, "count")],
)
def test_every_line_of_every_peril_equals_pandas_and_they_add_up(spark, seed, has_snapshots, nil_claims):
    policies, claims = drawn(seed)
    named = {
        "policy_id": "policy",
        "cover_start": "start",
        "cover_end": "end",
        "claim_date": "loss",
        "claim_id": "no",
    }
    named |= {"claim_amount": ["paid", "reserve"], "claim_valuation": "valued" if has_snapshots else None}
    settings = AttachSettings(**named, **WINDOW, nil_claims=nil_claims)
    perils, frame = Perils("peril", ("glass", "theft"), (300.0, None), ()), spark.createDataFrame(policies)
    with ExitStack() as cleanup:
        table = Claims.of(
            spark.createDataFrame(claims).repartition(seed + 2), frame, settings, [], cleanup, perils
        )
        attached = attach(frame, table, [], cleanup)
        rows = attached.frame.select("policy", *attached.columns()).orderBy("policy").toPandas()
    for number, (peril, cap) in enumerate(CAPS.items()):
        lines, amounts = by_pandas(
            policies, claims[claims["peril"] == peril], has_snapshots, nil_claims == "count", cap
        )
        assert {name: asdict(attached.by_peril[number])[name] for name in lines} == lines
        assert list(rows[peril_column("claim_amount", number)]) == amounts
    for found in map(asdict, (attached.reconciliation, *attached.by_peril)):
        fates = [
            found[name] for name in ("matched", "without_policy", "outside_cover", "outside_window", "invalid")
        ]
        dropped = found["superseded_rows"] + found["merged_rows"] + found["closed_at_nothing"]
        assert found["rows"] == dropped + sum(fate["claims"] for fate in fates)
        taken_off = found["superseded_amount"] + found["above_cap"]["amount"]
        assert found["amount_as_read"] == taken_off + sum(fate["amount"] for fate in fates)
    assert attached.reconciliation.rows == len(claims)
