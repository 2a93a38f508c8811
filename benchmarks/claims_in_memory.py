"""A review of one of `claims_books` without Spark, which is ten times as quick.

pandas earns the cover and attaches the claims. The patterns, the doubts and the decision are the library's own,
and a test holds the answers equal to Spark's. Each policy must have one row, and the window whole months.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.claims_books import Book
from benchmarks.earning import earned, with_reported_shares
from sparkcal import Review
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, table_and_sets
from sparkcal.book.claims.account import ClaimTotal, Development, Reconciliation
from sparkcal.book.claims.closed_parts import evidence_of_closed_parts
from sparkcal.book.claims.closings import closings_of
from sparkcal.book.claims.reporting import Delays
from sparkcal.book.profile import ClaimAmounts, LeftOut, LeftOutAs
from sparkcal.core.settings import Settings
from sparkcal.spark import batch


def _month(days: pd.Series) -> pd.Series:
    return days.dt.year * 12 + days.dt.month - 1


def _movements(snapshots: pd.DataFrame, identity: list[str]) -> pd.DataFrame:
    steps = (
        snapshots.groupby([*identity, "valued"]).agg(amount=("amount", "sum"), loss=("loss", "min")).reset_index()
    )
    stands = (steps["amount"] != 0).astype(float)
    change = stands.groupby([steps[name] for name in identity]).diff()
    moves = {"entered": change.isna() & (stands == 1), "closed": change == -1, "reopened": change == 1}
    cells = pd.DataFrame(moves).assign(origin=_month(steps["loss"]), month=_month(steps["valued"]))
    return cells.groupby(["origin", "month"]).sum().reset_index()


def _reported_shares(rows: pd.DataFrame, pattern: Development, groups: pd.Series) -> pd.DataFrame:
    parts = [
        with_reported_shares(rows[groups == group], pd.DataFrame(periods).set_index("period"))
        for group, periods in (pattern.groups or {"": pattern.periods}).items()
    ]
    return pd.concat(parts).loc[rows.index]


def _delays(claims: pd.DataFrame, groups: pd.Series, settings: Settings) -> tuple[Delays, pd.DataFrame]:
    """With each claim's part in the test of delays."""
    age = _month(pd.Series(pd.Timestamp(settings.valuation_date), claims.index)) - _month(claims["loss"])
    delay = _month(claims["reported"]) - _month(claims["loss"])
    group = claims["id"].map(groups) if settings.development_by else pd.Series(None, claims.index, object)
    cells = pd.DataFrame(
        {"peril": 0, "group": group, "month_age": age, "month_delay": delay, "month_is_late": False}
    )
    delays = Delays(cells.assign(claims=1), "month", settings.attach_settings())
    due = pd.Series(0.0, claims.index)
    for name, hazards in delays.hazards().items():
        is_own = group.isna() if name is None else group == name
        due[is_own] = np.take(hazards, age[is_own]) - np.take(hazards, (delay[is_own] - 1).clip(lower=0))
    return delays, claims.assign(**{batch.LATE_REPORTS: (delay > 0) * 1.0, batch.LATE_REPORTS_DUE: due})


def _attached(rows: pd.DataFrame, table: pd.DataFrame, settings: Settings) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows with their claims, and the fields of the profile that follow from the table."""
    claims = table.assign(amount=table[settings.claim_amount] if settings.claim_amount else 1.0)
    claims, signs, closings = claims.assign(loss=pd.to_datetime(claims["loss"])), {}, None
    if identity := list(settings.id_columns):
        closings = closings_of(_movements(claims, identity))
        numbered = claims.assign(claim=claims.groupby(identity).ngroup())
        if evidence := evidence_of_closed_parts(numbered, {name: name for name in {"cover"} & set(claims)}):
            signs["parts"] = evidence
        latest = claims[claims["valued"] == claims.groupby(identity)["valued"].transform("max")]
        dates = dict.fromkeys({"loss", "reported"} & set(claims), "min")
        claims = latest.groupby(["id", *identity]).agg({"amount": "sum", **dates}).reset_index()
    is_counted = (claims["amount"] != 0) | settings.counts_nil_claims
    claims = claims.assign(
        claim_count=is_counted * 1.0, claim_amount=claims["amount"], nil_claims=~is_counted * 1.0
    )
    pattern, sums = None, ["claim_count", "claim_amount", batch.NIL_CLAIMS]
    groups = rows[settings.development_by] if settings.development_by else pd.Series("", rows.index)
    if settings.report_date:
        delays, counted = _delays(claims[is_counted], groups, settings)
        claims, pattern = pd.concat([counted, claims[~is_counted]]).fillna(0), delays.pattern(closings)
        assert pattern
        rows, sums = _reported_shares(rows, pattern, groups), [*sums, batch.LATE_REPORTS, batch.LATE_REPORTS_DUE]
    first, last = (claims["id"].map(rows[name]) for name in ("first", "last"))
    claims = claims[claims["loss"].between(first.dt.to_period("M").dt.start_time, last)]
    rows = rows.join(claims.groupby("id")[sums].sum()).fillna(dict.fromkeys(sums, 0.0))
    if settings.family != "gamma":
        days = {batch.FIRST_DAY: rows["first"], batch.LAST_DAY: rows["last"]}
        rows = rows.assign(**{name: (dates - pd.Timestamp(0)).dt.days for name, dates in days.items()})
    nothing, matched = ClaimTotal(0, 0.0), ClaimTotal(int(claims["claim_count"].sum()), claims["amount"].sum())
    reconciled = Reconciliation(
        rows=len(table),
        amount_as_read=None,
        superseded_rows=0,
        superseded_amount=None,
        merged_rows=None,
        closed_at_nothing=0,
        read=matched,
        matched=matched,
        without_policy=nothing,
        outside_cover=nothing,
        outside_window=nothing,
        invalid=nothing,
        above_cap=nothing,
        cap=None,
        nil_claims=settings.nil_claims,
        nil_on_cover=int((claims["amount"] == 0).sum()),
        lasting_share=closings.lasting_share(settings.attach_settings()) if closings else None,
        by_month=claims.groupby(claims["loss"].dt.strftime("%Y-%m"))["claim_count"].sum().to_dict(),
        development=pattern,
    )
    of_profile = {"claims": reconciled, "claim_amounts": ClaimAmounts(claims["amount"].sum(), 0.0), "signs": signs}
    return rows, of_profile | {"development": pattern, "is_developed": bool(pattern)}


def review_of(book: Book, *, remedied: bool = False, seed: int = 0) -> Review:
    settings = Settings.build(book.settings | (book.remedy if remedied else {}))
    rows, of_profile = book.policies, dict[str, Any]()
    if settings.cover_start:
        earn_to = settings.earn_to or settings.valuation_date
        rows = earned(rows, list(settings.end_columns), settings.earn_from, earn_to)
    if book.claims is not None:
        rows, of_profile = _attached(rows, book.claims, settings)
    if settings.exposure_unit == "months":
        rows = rows.assign(months=rows["months"] / 12)
    if settings.exposure:
        rows = rows[rows[settings.exposure] > 0]
    if settings.drop_invalid and not settings.counts_nil_claims:
        is_nil = rows[settings.response] == 0
        nil = LeftOut(LeftOutAs.NIL_SEVERITY, LeftOutAs.NIL_SEVERITY.value, is_nil.sum(), 0.0, is_nil.sum())
        rows, of_profile = rows[~is_nil], {"left_out": [nil]}
    table, sets = table_and_sets(rows.select_dtypes(exclude="datetime"), seed)
    return finish(analyse_in_memory(table, sets, replace(settings, seed=seed), **of_profile))
