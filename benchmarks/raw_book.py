"""A simulated book as its systems hold it, and the same book cut by quarter in pandas."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.earning import earned, with_reported_shares
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.book.claims.development import chain_ladder

VALUED = pd.Timestamp("2025-12-31")
QUARTERS = pd.period_range("2024Q1", "2025Q4", freq="Q")
_MEAN_DELAY = 41.5  # days, which leaves 40% of the last quarter unreported
_DAY = pd.Timedelta(days=1)
SETTINGS: dict[str, Any] = {
    "response": "claim_count",
    "features": list(FEATURES),
    "policy_id": "id",
    "claims_on": {"id": "policy"},
    "cover_start": "start",
    "cover_end": "end",
    "exposure": "earned_exposure",
    "time_unit": "quarter",
    "earn_from": "2024-01-01",
    "valuation_date": "2025-12-31",
    "claim_id": "claim",
    "claim_date": "loss",
    "report_date": "reported",
    "claim_valuation": "valued",
    "claim_amount": ["paid", "reserve"],
}


def raw_book(size: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Policies, of which the young more often leave early, and their claims at each year end up to 2026."""
    random, policies = np.random.default_rng(seed), simulate_policies(np.arange(size), seed).to_pandas()
    start = pd.Timestamp("2023-07-01") + pd.to_timedelta(random.integers(0, 850, size), "D")
    leaves = random.random(size) < np.where(policies["age"] < 35, 0.7, 0.15)
    days = np.where(leaves, random.integers(1, 365, size), 365)
    policies = policies.drop(columns=["claims", "expo"]).assign(start=start, end=start + (days - 1) * _DAY)
    at = np.repeat(np.arange(size), random.poisson(policies["true_rate"] * days / 365))
    loss = start[at] + random.integers(0, days[at]) * _DAY
    claims = pd.DataFrame({"claim": np.arange(len(at)), "policy": at, "loss": loss})
    claims["reported"] = loss + np.floor(random.random(len(at)) + random.exponential(_MEAN_DELAY, len(at))) * _DAY
    claims["size"] = random.gamma(2, 500, len(at))
    claims = claims[random.random(len(at)) < np.where(loss.year == 2024, 365 / 366, 1)]
    year_ends = pd.Series(pd.to_datetime([f"{year}-12-31" for year in range(2023, 2027)]), name="valued")
    rows = claims.merge(year_ends, how="cross").query("valued >= reported")
    paid = (rows["size"] * np.minimum((rows["valued"] - rows["reported"]) / (400 * _DAY), 1)).round(2)
    return policies, rows.assign(paid=paid, reserve=(rows["size"] - paid).round(2)).drop(columns="size")


def known_claims(claims: pd.DataFrame) -> pd.DataFrame:
    latest = claims[claims["valued"] == VALUED]
    return latest.assign(quarter=latest["loss"].dt.to_period("Q"), amount=latest["paid"] + latest["reserve"])


def monthly_shares(claims: pd.DataFrame) -> pd.DataFrame:
    """By month of loss, the share reported and its relative error."""
    known = known_claims(claims)
    loss, reported = (known[name].dt.year * 12 + known[name].dt.month for name in ("loss", "reported"))
    ages = VALUED.year * 12 + VALUED.month - loss
    triangle = np.zeros((ages.max() + 1,) * 2)
    np.add.at(triangle, (ages, reported - loss), 1)
    months = [str(VALUED.to_period("M") - age) for age in range(len(triangle))]
    return pd.DataFrame(np.transpose(chain_ladder(triangle)), months, ["share", "error"])


def cut_by_quarter(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
    pieces, known, pattern = [], known_claims(claims), monthly_shares(claims)
    for quarter in QUARTERS:
        rows = earned(policies, ["end"], str(quarter.start_time.date()), str(quarter.end_time.date()))
        sums = known[known["quarter"] == quarter].groupby("policy")["amount"].agg(["size", "sum"])
        count, amount = sums.reindex(rows["id"], fill_value=0).to_numpy().T
        rows = rows.assign(quarter=quarter.strftime("%Y-Q%q"), count=count, amount=amount)
        pieces.append(with_reported_shares(rows, pattern))
    book = pd.concat(pieces).drop(columns=["first", "last"]).rename(columns={"earned_exposure": "years"})
    return book.sort_values(["id", "quarter"], ignore_index=True)
