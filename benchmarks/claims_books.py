"""Simulated books whose claims are kept in ways that can make a right model look wrong.

In each, the column `right` is the truth, and `low` is 15% below it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

ROWS = 16_000
FIRST, VALUED = pd.Timestamp("2021-01-01"), pd.Timestamp("2024-12-31")
DAY = pd.Timedelta(days=1)
_SHARED = {"policy_id": "id", "features": ["age", "region", "line"], "predictions": ["right", "low"]}
_DATED = _SHARED | {
    "response": "claim_count",
    "cover_start": "start",
    "cover_end": "end",
    "claim_date": "loss",
    "valuation_date": "2024-12-31",
}
_SNAPSHOTS = {"claim_id": "claim", "claim_valuation": "valued", "claim_amount": "incurred"}


@dataclass(frozen=True)
class Book:
    policies: pd.DataFrame
    claims: pd.DataFrame | None
    settings: dict[str, Any]
    doubt: str | None = None  # that the settings should raise
    remedy: dict[str, Any] = field(default_factory=dict)  # the settings that it names

    def arguments(self, *, remedied: bool = False) -> dict[str, Any]:
        """Those of `sparkcal.review`."""
        return {
            "policies": self.policies,
            "claims": self.claims,
            **self.settings,
            **(self.remedy if remedied else {}),
        }


def priced(policies: pd.DataFrame, right: Any) -> pd.DataFrame:
    return policies.assign(right=right, low=0.85 * right)


def policies_of(random: np.random.Generator, rows: int = ROWS) -> pd.DataFrame:
    """Yearly covers, with about one claim each."""
    start = FIRST + random.integers(0, 1_400, rows) * DAY
    policies = pd.DataFrame({"id": np.arange(rows), "start": start, "end": start + 364 * DAY, "line": "property"})
    policies = policies.assign(age=random.integers(18, 80, rows), region=random.choice(list("ABCDE"), rows))
    return priced(
        policies, 1.4 * np.exp(-0.01 * (policies["age"] - 18)) * np.where(policies["region"] == "A", 1.3, 1)
    )


def claims_of(policies: pd.DataFrame, random: np.random.Generator, mean_delay: Any = 0.0) -> pd.DataFrame:
    """Those that are known at the valuation date. The `mean_delay` is in days, for all policies or for each."""
    at = np.repeat(np.arange(len(policies)), random.poisson(policies["right"]))
    loss = pd.DatetimeIndex(policies["start"])[at] + random.integers(0, 365, len(at)) * DAY
    delay = np.floor(random.exponential(np.broadcast_to(mean_delay, len(policies))[at]))
    claims = pd.DataFrame({"claim": np.arange(len(at)), "id": at, "loss": loss, "reported": loss + delay * DAY})
    claims["paid"] = random.gamma(2, 500, len(at)).round(2) + 0.01
    is_earned = random.random(len(at)) < np.where(loss.is_leap_year, 365 / 366, 1)
    return claims[is_earned & (claims["reported"] <= VALUED)].reset_index(drop=True)


def _snapshots(claims: pd.DataFrame, frequency: str) -> pd.DataFrame:
    days = pd.period_range(FIRST, VALUED, freq=frequency).end_time.normalize()
    return claims.merge(pd.Series(days, name="valued"), how="cross").query("valued >= reported")


def ordinary(random: np.random.Generator) -> Book:
    """With nil claims that the model leaves out, and late reports that are alike in all groups."""
    policies = policies_of(random)
    claims, nil = (claims_of(priced(policies, share * policies["right"]), random, 30) for share in (1, 0.2))
    both = pd.concat([claims, nil.assign(paid=0.0, claim=-1 - nil["claim"])])
    return Book(policies, both, _DATED | {"claim_amount": "paid", "report_date": "reported"})


def parts_that_close_apart(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    rows = _snapshots(claims_of(policies, random), "Q")
    age = rows["valued"] - rows["reported"]
    contents, liability = (
        rows[age < 92 * DAY].assign(cover="contents"),
        rows[age < 270 * DAY].assign(cover="liability"),
    )
    claims = pd.concat([contents, liability]).eval("incurred = paid / 2").drop(columns=["paid", "reported"])
    settings = _DATED | _SNAPSHOTS | {"response": "claim_amount", "family": "tweedie"}
    return Book(
        priced(policies, 1_000 * policies["right"]), claims, settings, "parts", {"claim_id": ["claim", "cover"]}
    )


def nil_claims_in_frequency(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    claims = claims_of(policies, random)
    claims["paid"] *= random.random(len(claims)) > 0.44
    return Book(policies, claims, _DATED | {"claim_amount": "paid"}, "nil_claims", {"nil_claims": "count"})


def nil_claims_in_severity(random: np.random.Generator) -> Book:
    book = nil_claims_in_frequency(random)
    severity = {"response": "claim_amount", "exposure": "claim_count", "family": "gamma"}
    return replace(book, policies=priced(book.policies, 560.0), settings=book.settings | severity)


def nil_claims_in_a_column(random: np.random.Generator) -> Book:
    rows = priced(policies_of(random), 560.0)
    rows["paid"] = random.gamma(2, 500, len(rows)) * (random.random(len(rows)) > 0.44)
    settings = _SHARED | {"response": "paid", "family": "gamma", "drop_invalid": True}
    return Book(rows, None, settings, "nil_claims", {"nil_claims": "count"})


def claims_that_close_at_nothing(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    claims = claims_of(priced(policies, 1.3 * policies["right"]), random, 10)
    rows = _snapshots(claims.assign(lasts=random.random(len(claims)) < 1 / 1.3), "Y")
    stands = rows["lasts"] | (rows["valued"].dt.year == rows["reported"].dt.year)
    rows = rows.assign(incurred=rows["paid"] * stands).drop(columns=["paid", "lasts"])
    return Book(policies, rows, _DATED | _SNAPSHOTS, "open_claims", {"report_date": "reported"})


def extract_that_starts_late(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    claims = claims_of(policies, random).query("loss >= '2022-01-01'")
    return Book(policies, claims, _DATED, "gap", {"earn_from": "2022-01-01"})


def extract_that_ends_early(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    claims = claims_of(policies, random).query("loss <= '2024-06-30'")
    return Book(policies, claims, _DATED, "gap", {"earn_to": "2024-06-30"})


def new_line_that_reports_late(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    is_new = random.random(len(policies)) < 0.3
    start = policies["start"].mask(
        is_new, pd.Timestamp("2024-01-01") + random.integers(0, 120, len(policies)) * DAY
    )
    policies = policies.assign(start=start, end=start + 364 * DAY, line=np.where(is_new, "liability", "property"))
    claims = claims_of(policies, random, np.where(is_new, 120, 10))
    return Book(
        policies, claims, _DATED | {"report_date": "reported"}, "development:line", {"development_by": "line"}
    )


def monthly_rates(random: np.random.Generator) -> Book:
    policies = policies_of(random).assign(months=random.integers(6, 13, ROWS))
    policies = priced(policies, policies["right"] / 12)
    policies["claims"] = random.poisson(policies["right"] * policies["months"])
    settings = _SHARED | {"response": "claims", "exposure": "months", "exposure_unit": "months"}
    return Book(policies, None, settings, "exposure_unit", {"exposure_unit": "years"})


def lapse_probabilities(random: np.random.Generator) -> Book:
    """Its remedy is the rates, in columns of their own. Each row has a renewal date, and perhaps a lapse date."""
    policies = policies_of(random)
    policies = priced(policies, 0.2 * policies["right"] / policies["right"].mean())
    rates = {
        f"{name}_rate": -np.log1p(-policies["right"]) * share for name, share in (("right", 1), ("low", 0.85))
    }
    days = np.floor(365 * random.exponential(size=ROWS) / rates["right_rate"])
    policies = policies.assign(
        **rates, lapsed=(days < 365) * 1, lapse=policies["start"] + days.where(days < 365) * DAY
    )
    cover = {"cover_start": "start", "cover_end": ["lapse", "end"], "exposure": "earned_exposure"}
    return Book(
        policies, None, _SHARED | cover | {"response": "lapsed"}, "probability", {"predictions": list(rates)}
    )


def months_of_loss(random: np.random.Generator) -> Book:
    policies = policies_of(random)
    claims = claims_of(policies, random)
    return Book(policies, claims.assign(loss=claims["loss"].dt.strftime("%Y-%m")), _DATED)


BOOKS: dict[str, Callable[[np.random.Generator], Book]] = {
    build.__name__: build
    for build in (
        ordinary,
        parts_that_close_apart,
        nil_claims_in_frequency,
        nil_claims_in_severity,
        nil_claims_in_a_column,
        claims_that_close_at_nothing,
        extract_that_starts_late,
        extract_that_ends_early,
        new_line_that_reports_late,
        monthly_rates,
        lapse_probabilities,
        months_of_loss,
    )
}
