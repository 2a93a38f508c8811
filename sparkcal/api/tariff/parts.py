"""Splits a tariff's book into the rows that each part is judged on, and reconciles each peril's claims."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_, or_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.api.tariff.perils import FREQUENCY, PREMIUM, SEVERITY, Peril, Tariff
from sparkcal.book import checks
from sparkcal.book.building import Book, with_development
from sparkcal.book.claims.account import ClaimTotal, Reconciliation
from sparkcal.book.claims.attaching import doubt_column, peril_column
from sparkcal.book.claims.transactions import Perils
from sparkcal.core.arrays import total_of
from sparkcal.core.errors import unknown_name
from sparkcal.core.settings import CLAIM_AMOUNT, CLAIM_COUNT, Settings
from sparkcal.reading import columns
from sparkcal.result.tariff import Fate
from sparkcal.spark.batch import ABOVE_CAP, FOR_DOUBTS

_MOST_VALUES = 200  # of the claims' peril column that reach the driver
_LIKELY_TYPO = 0.7  # the similarity of two names at which one is taken for a misspelling of the other
# The entries of a reconciliation that say what became of the claims, and how rows became claims.
_FATES = ("read", "matched", "without_policy", "outside_cover", "outside_window", "invalid", "above_cap")
_STEPS = (
    "rows",
    "amount_as_read",
    "superseded_rows",
    "superseded_amount",
    "merged_rows",
    "closed_at_nothing",
    "nil_on_cover",
)


@dataclass(frozen=True)
class Part:
    """One thing to review: a peril's frequency, severity or premium, or the total premium."""

    peril: str | None  # None for the total
    kind: str
    settings: Settings
    book: Book


def unnamed_perils(claims: DataFrame, perils: Perils) -> list[str]:
    """Returns the commonest perils of the claims table that the tariff does not name.

    It refuses a named peril that has no claims and whose name is close to one of those, as a likely misspelling.
    """
    number, text = perils.number(claims).alias("number"), columns.identifier(claims, perils.column).alias("text")
    values = claims.groupBy(number, text).count().orderBy("number", F.desc("count"), "text").take(_MOST_VALUES)
    unnamed = [row["text"] or "(missing)" for row in values if row["number"] == len(perils.names)]
    with_claims = {row["number"] for row in values}
    for position, name in enumerate(perils.names):
        if position in with_claims:
            continue
        if difflib.get_close_matches(name.lower(), [value.lower() for value in unnamed], cutoff=_LIKELY_TYPO):
            raise unknown_name(f"peril in {perils.column!r} called", name, unnamed)
    return unnamed


def is_bought(frame: DataFrame, peril: Peril) -> Column:
    """Whether a row has cover for the peril. A premium, frequency or severity of zero means that it has none."""
    prices = [premium(frame, peril)] if peril.premium else [columns.number(frame, name) for name in peril.columns]
    return reduce(and_, (~price.eqNullSafe(0.0) for price in prices))


def premium(frame: DataFrame, peril: Peril) -> Column:
    """A row's premium for the peril: the sum of its premium columns, or its frequency times its severity."""
    prices = [columns.number(frame, name) for name in peril.columns]
    if peril.premium:
        return reduce(add, prices)
    frequency, severity = prices
    return F.when(is_bought(frame, peril), frequency * severity).otherwise(0.0)


def covered_claims(frame: DataFrame, tariff: Tariff, claim_column: str) -> list[Column]:
    """Returns each peril's claim count or amount, as `claim_column` says, with zero where it has no cover."""
    return [
        F.when(is_bought(frame, peril), F.col(peril_column(claim_column, number))).otherwise(0)
        for number, peril in enumerate(tariff.perils.values())
    ]


def _reconciliation_of(frame: DataFrame, peril: int) -> Reconciliation:
    """Reads the reconciliation of the peril with that number from its column's metadata."""
    return Reconciliation.of_metadata(frame.schema[peril_column(CLAIM_AMOUNT, peril)].metadata)


def _price_rules(frame: DataFrame, tariff: Tariff) -> list[checks.Rule]:
    """Returns the rules that the prices must meet in the rows that have exposure and cover."""
    settings, rules = tariff.settings, []
    has_exposure = checks.exposure_of(frame, settings) > 0
    for peril in tariff.perils.values():
        bought = is_bought(frame, peril)
        for name in peril.columns:
            is_sound = F.coalesce(columns.number(frame, name).between(0, checks.LARGEST_VALUE), F.lit(False))
            is_broken = bought & has_exposure & ~is_sound
            rules.append(checks.Rule(name, "must be a finite number, or zero for no cover", is_broken))
    if settings.current_premium:  # the total's review checks this too, but it comes last, after a long wait
        rule = checks.current_premium_rule(frame, settings)
        has_any_cover = reduce(or_, (is_bought(frame, peril) for peril in tariff.perils.values()))
        rules.append(replace(rule, broken=rule.broken & has_exposure & has_any_cover))
    return rules


def _fates(peril: str | None, reconciliation: Reconciliation, uncovered: ClaimTotal) -> list[Fate]:
    """Returns a peril's rows of the table `claims`. The `uncovered` claims are taken off the matched ones."""
    matched = reconciliation.matched
    fates = reconciliation.steps_to_claims | {name: getattr(reconciliation, name) for name in _FATES}
    fates["matched"] = ClaimTotal(
        matched.claims - uncovered.claims, (matched.amount or 0) - (uncovered.amount or 0)
    )
    fates["not_bought" if peril else "not_named"] = uncovered
    return [Fate(peril, name, total.claims, total.amount or 0.0) for name, total in fates.items() if total.claims]


def reconcile(frame: DataFrame, tariff: Tariff) -> tuple[Fate, ...]:
    """Returns what became of each peril's claims, and last of the claims of perils that the tariff does not name.

    The same pass over the rows refuses bad prices.
    """
    settings, rules = tariff.settings, _price_rules(frame, tariff)
    aggregates = [F.count("*").alias("rows")]
    for number, peril in enumerate(tariff.perils.values()):
        has_no_cover = ~is_bought(frame, peril)
        for key, claim_column in (("claims", CLAIM_COUNT), ("amount", CLAIM_AMOUNT)):
            uncovered_claims = F.when(has_no_cover, F.col(peril_column(claim_column, number)))
            aggregates.append(F.sum(uncovered_claims).alias(f"{key}_{number}"))
    aggregates += [F.count_if(rule.broken).alias(f"failed_{number}") for number, rule in enumerate(rules)]
    [totals] = frame.agg(*aggregates).collect()
    failed = {rule: totals[f"failed_{number}"] for number, rule in enumerate(rules)}
    checks.refuse_failed(frame, failed, settings.policy_columns, totals["rows"], settings.drop_invalid)
    fates = []
    for number, name in enumerate((*tariff.perils, None)):
        reconciliation = _reconciliation_of(frame, number)
        uncovered = reconciliation.matched  # nobody has cover for a peril that is not named
        if name:
            uncovered = ClaimTotal(totals[f"claims_{number}"] or 0, totals[f"amount_{number}"])
        fates += _fates(name, reconciliation, uncovered)
    return tuple(fates)


def _total_reconciliation(frame: DataFrame, tariff: Tariff) -> Reconciliation:
    """Adds up the reconciliations of the named perils. The cap is their largest, or None if one has no cap."""
    by_peril = [_reconciliation_of(frame, number) for number in range(len(tariff.perils))]
    of_all_claims = Reconciliation.of_metadata(frame.schema[CLAIM_AMOUNT].metadata)
    caps = [reconciliation.cap for reconciliation in by_peril]
    sums: dict[str, Any] = {
        name: total_of(getattr(peril, name) for peril in by_peril) for name in (*_FATES, *_STEPS)
    }
    return replace(of_all_claims, **sums, cap=max(filter(None, caps)) if all(caps) else None)


def _with_claims(frame: DataFrame, count: Column, amount: Column, reconciliation: Reconciliation) -> DataFrame:
    """Replaces the columns of claim counts and amounts, and keeps the reconciliation in their metadata."""
    metadata = reconciliation.as_metadata()
    claim_columns = count.alias(CLAIM_COUNT, metadata=metadata), amount.alias(CLAIM_AMOUNT, metadata=metadata)
    return frame.drop(CLAIM_COUNT, CLAIM_AMOUNT).select("*", *claim_columns)


def _with_price(frame: DataFrame, name: str, price: Column) -> tuple[DataFrame, str]:
    """Adds a price column under a name that is still free. Returns the rows and that name."""
    while name.lower() in map(str.lower, frame.columns):
        name += "_"
    return frame.withColumn(name, price), name


def parts_of(book: Book, tariff: Tariff) -> Iterator[Part]:
    """Yields the parts of each peril, and last the total."""

    def make_part(peril: str | None, kind: str, rows: DataFrame, price: str, cap: float | None) -> Part:
        settings, part_book = tariff.settings_of(kind, price, cap), replace(book, frame=rows)
        if peril is not None:  # today's premium is that of all perils together
            settings = replace(settings, current_premium=None)
        return Part(
            peril, kind, settings, part_book if settings.development else with_development(part_book, settings)
        )

    frame = book.frame
    for number, (name, peril) in enumerate(tariff.perils.items()):
        count, amount = F.col(peril_column(CLAIM_COUNT, number)), F.col(peril_column(CLAIM_AMOUNT, number))
        rows = _with_claims(frame.where(is_bought(frame, peril)), count, amount, _reconciliation_of(frame, number))
        for_doubts = [column for column in map(doubt_column, (*FOR_DOUBTS, ABOVE_CAP)) if column in rows.columns]
        if for_doubts:  # Spark Connect refuses an empty mapping
            rows = rows.withColumns({column: F.col(peril_column(column, number)) for column in for_doubts})
        if not peril.premium:
            frequency, severity = peril.columns
            yield make_part(name, FREQUENCY, rows, frequency, peril.large_claim_cap)
            yield make_part(name, SEVERITY, rows.where(count > 0), severity, peril.large_claim_cap)
        elif len(peril.columns) == 1:
            yield make_part(name, PREMIUM, rows, peril.columns[0], peril.large_claim_cap)
        else:
            rows, price = _with_price(rows, "+".join(peril.columns), premium(rows, peril))
            yield make_part(name, PREMIUM, rows, price, peril.large_claim_cap)

    count = reduce(add, covered_claims(frame, tariff, CLAIM_COUNT))
    amount = reduce(add, covered_claims(frame, tariff, CLAIM_AMOUNT))
    total_premium = reduce(add, (premium(frame, peril) for peril in tariff.perils.values()))
    reconciliation = _total_reconciliation(frame, tariff)
    rows = _with_claims(frame.where(~total_premium.eqNullSafe(0.0)), count, amount, reconciliation)
    rows, price = _with_price(rows, "total_premium", total_premium)
    yield make_part(None, PREMIUM, rows, price, reconciliation.cap)
