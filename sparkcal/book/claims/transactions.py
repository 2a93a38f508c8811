"""Merges the rows of a claims table into claims. Money is added up as decimals, so that totals are exact."""

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import reduce
from operator import add, or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal.book.checks import Rule
from sparkcal.book.cover.window import Window
from sparkcal.book.keys import key_columns
from sparkcal.core.errors import count_of
from sparkcal.core.settings import AttachSettings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day

# The states of a claim.
VALID, INVALID, NIL, NOT_YET_KNOWN = "valid", "invalid", "closed_at_nothing", "not_yet_known"
_COUNTS = ("rows", "superseded", "claims", "nil", "above_cap", "negative", "redated", "blanks")
SUMS = (*_COUNTS, "as_read", "amount", "capped")  # the columns of `losses_of` that add up
_MONEY = "DECIMAL(29, 10)"
_LARGEST_AMOUNT = 1e18
_NIL_AMOUNT = 1e-8  # anything smaller counts as nothing
_DAYS_IN_A_MONTH = 31


@dataclass(frozen=True)
class Perils:
    """The perils of a tariff. A claim of none of them takes the number after the last."""

    column: str  # of the claims table, which names each row's peril
    names: tuple[str, ...]
    caps: tuple[float | None, ...]
    severities: tuple[str, ...]  # the predictions that are per claim
    # The columns of the policies that hold the claims, if there is no claims table. `column` is then empty.
    claim_columns: tuple[str, ...] = ()
    # True if a claim's perils are parts with their own snapshots, and false if a claim has one peril at a time.
    are_parts: bool = True

    def text(self, claims: DataFrame) -> Column:
        """Each row's peril, as a label."""
        return columns.label(claims, self.column)

    def number(self, claims: DataFrame) -> Column:
        """Each row's peril, as its position among the `names`."""
        text = self.text(claims)
        numbers = [F.when(text == name.strip().lower(), number) for number, name in enumerate(self.names)]
        return F.coalesce(*numbers, F.lit(len(self.names)))


def is_nil(amount: Column) -> Column:
    return F.abs(amount) < _NIL_AMOUNT


def transaction_rules(claims: DataFrame, settings: AttachSettings) -> list[Rule]:
    """The rules that each row of a claims table must meet.

    If there are several amounts, any may be empty, as a closed claim's reserve often is. A date may be a month.
    """
    rules = []
    amounts = settings.amount_columns
    for name in amounts:
        is_wrong = ~F.coalesce(F.abs(columns.number(claims, name)) <= _LARGEST_AMOUNT, F.lit(False))
        hint = "If an empty amount means that nothing was paid, write 0."
        if len(amounts) > 1:
            is_wrong &= ~columns.is_missing(claims, name)
            hint = ""
        rules.append(Rule(name, "of the claims must be a finite number", is_wrong, hint))
    for name in settings.id_columns:
        rules.append(Rule(name, "of the claims must not be missing", columns.is_blank(claims, name)))
    for name in settings.claim_dates:
        is_date = F.coalesce(day(claims, name, "last") - day(claims, name) < _DAYS_IN_A_MONTH, F.lit(False))
        rules.append(Rule(name, "of the claims must be a date or a month", ~is_date))
    if settings.report_date and settings.claim_date:
        is_early = day(claims, settings.report_date, "last") < day(claims, settings.claim_date)
        demand = f"of the claims must not be before {settings.claim_date!r}"
        rules.append(Rule(settings.report_date, demand, F.coalesce(is_early, F.lit(False))))
    return rules


def claim_id_of(claims: DataFrame, settings: AttachSettings) -> Column:
    """Each row's claim id as one text, which is empty if no id is named."""
    ids = (columns.identifier(claims, name) for name in settings.id_columns)
    return F.concat_ws("\x1f", *ids) if settings.claim_id else F.lit("")


def transactions_of(claims: DataFrame, settings: AttachSettings, perils: Perils | None = None) -> DataFrame:
    """The rows of a claims table, in working columns.

    A loss lies between its `day` and its `last_day`. `paid` is the sum of a row's amounts.
    """

    def day_of(name: str | None, end: str = "first") -> Column:
        return day(claims, name, end) if name else F.lit(0)

    amounts = [columns.number(claims, name) for name in settings.amount_columns] or [F.lit(1.0)]
    earliest_report = day_of(settings.claim_date) if settings.report_date else F.lit(0)
    working = key_columns(claims, settings.claim_keys) | {
        "id": claim_id_of(claims, settings),
        "peril": perils.number(claims) if perils else F.lit(0),
        "part": perils.text(claims) if perils and perils.are_parts else F.lit(""),
        "day": day_of(settings.claim_date),
        "last_day": day_of(settings.claim_date, "last"),
        "reported": F.greatest(day_of(settings.report_date), earliest_report),
        "valued": day_of(settings.claim_valuation),
        "invalid": reduce(or_, (rule.broken for rule in transaction_rules(claims, settings)), F.lit(False)),
        "blank": reduce(or_, (columns.is_missing(claims, name) for name in settings.amount_columns), F.lit(False)),
        **{f"amount{number}": amount for number, amount in enumerate(amounts)},
    }
    decimals = [F.expr(f"try_cast(amount{number} AS {_MONEY})") for number in range(len(amounts))]
    money = [F.coalesce(decimal, F.lit(0)) for decimal in decimals]
    rows = claims.select(*(column.alias(name) for name, column in working.items()))
    return rows.withColumn("paid", reduce(add, money))


def identity_of(claims: DataFrame, settings: AttachSettings) -> list[str]:
    """The working columns that the rows of one claim share."""
    return [*key_columns(claims, settings.claim_keys), "id", "invalid"]


def with_parts_settled(perils: Perils, claims: DataFrame, settings: AttachSettings, notes: list[str]) -> Perils:
    """The perils, with `are_parts` decided from the snapshots.

    A claim's perils are its parts if some claim is listed under two of them at one valuation, or if the peril is
    part of the claim id.
    """
    if not settings.claim_valuation:
        return perils
    identity = identity_of(claims, settings)
    rows = transactions_of(claims, settings, perils).where(~F.col("invalid"))
    listings = rows.groupBy(*identity, "valued").agg(F.min("part").alias("first"), F.max("part").alias("last"))
    by_claim = listings.groupBy(*identity).agg(
        F.max(F.col("first") != F.col("last")).alias("at_once"), (F.min("first") != F.max("last")).alias("ever")
    )
    at_once, in_turn = by_claim.agg(
        F.count_if("at_once"), F.count_if(F.col("ever") & ~F.col("at_once"))
    ).collect()[0]
    are_parts = bool(at_once) or perils.column in settings.id_columns
    if in_turn:
        reading = f"Only the latest counts. If they are parts of the claim, add {perils.column!r} to claim_id."
        if are_parts:
            reading = "Each counts as a part. If a claim was recoded, give all of its rows the final peril."
        notes.append(f"The snapshots of {count_of(in_turn, 'claim')} name one peril and then another. {reading}")
    return replace(perils, are_parts=are_parts)


def merge_transactions(claims: DataFrame, settings: AttachSettings, perils: Perils | None) -> DataFrame:
    """One row for each claim and peril. Of its snapshots, it takes the latest that is known, or else the first."""
    rows = transactions_of(claims, settings, perils)
    identity = identity_of(claims, settings)
    if not settings.claim_id:
        single_row = {"rows": F.lit(1), "superseded": F.lit(0), "redated": F.lit(False), "as_read": F.col("paid")}
        return rows.withColumns(single_row)
    claim = Over.partitionBy(*identity, "part")
    is_counted = F.lit(True)
    if settings.claim_valuation:
        valued = F.col("valued")
        known = F.when(valued <= Window.of(settings).valued, valued)
        counted_snapshot = F.coalesce(F.max(known).over(claim), F.min(valued).over(claim))
        is_counted = F.col("invalid") | (valued == counted_snapshot)
    rows = rows.withColumn("is_counted", is_counted)

    def counted(name: str) -> Column:
        return F.when(F.col("is_counted"), F.col(name))

    if perils and not perils.are_parts:  # an earlier snapshot may name another peril
        rows = rows.withColumn("peril", F.coalesce(counted("peril"), F.min(counted("peril")).over(claim)))
    return rows.groupBy(*identity, "peril").agg(
        F.sum("paid").alias("as_read"),
        F.sum(counted("paid")).alias("paid"),
        *(F.min(counted(name)).alias(name) for name in ("day", "last_day", "reported", "valued")),
        F.max(counted("blank")).alias("blank"),
        F.count("*").alias("rows"),
        F.count_if(~F.col("is_counted")).alias("superseded"),
        (F.max(counted("day")) > F.min(counted("day"))).alias("redated"),
    )


def _cap_as_money(cap: float | None) -> Column:
    """A cap as a decimal, or null for no cap."""
    return F.lit(Decimal(f"{cap:.10f}") if cap else cap).cast(_MONEY)


def losses_of(claims: DataFrame, settings: AttachSettings, perils: Perils | None) -> DataFrame:
    """The losses: claims that share a key, `peril`, days of loss, day `reported` and `state`, with their `SUMS`.

    A claim id need only be unique within its key.
    """
    caps = (*perils.caps, None) if perils else (settings.large_claim_cap,)
    cap = F.array(*map(_cap_as_money, caps))[F.col("peril")]
    paid = F.col("paid")
    is_above = F.coalesce(paid > cap, F.lit(False))
    is_known = F.greatest("day", "reported", "valued") <= Window.of(settings).valued
    state = (
        F.when(F.col("invalid"), INVALID)
        .when(is_nil(paid) & F.lit(not settings.counts_nil_claims), NIL)
        .when(~is_known, NOT_YET_KNOWN)
        .otherwise(VALID)
    )
    shared = [*key_columns(claims, settings.claim_keys), "peril", "day", "last_day", "reported"]
    return (
        merge_transactions(claims, settings, perils)
        .groupBy(*shared, state.alias("state"))
        .agg(
            *(F.sum(name).alias(name) for name in ("rows", "superseded", "as_read")),
            F.count("*").alias("claims"),
            F.count_if(is_nil(paid) & is_known).alias("nil"),
            F.sum(paid).alias("amount"),
            F.sum(F.when(is_above, cap).otherwise(paid)).alias("capped"),
            F.count_if(is_above).alias("above_cap"),
            F.count_if(paid < 0).alias("negative"),
            F.count_if("redated").alias("redated"),
            F.count_if("blank").alias("blanks"),
        )
    )


def shared_ids(claims: DataFrame, settings: AttachSettings) -> int:
    """How many claim ids stand under several keys."""
    keys = key_columns(claims, settings.claim_keys)
    pairs = transactions_of(claims, settings).where("id != ''").select(*keys, "id").dropna().distinct()
    return pairs.groupBy("id").count().where("count > 1").count()
