"""Attaches a claims table to the policies."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal import progress
from sparkcal.engine.caching import cached
from sparkcal.errors import InputError
from sparkcal.names import loose
from sparkcal.portfolio import cover, reconciliation, reporting
from sparkcal.portfolio.profile import Development, Reconciliation
from sparkcal.portfolio.repeats import signs_of_repeats
from sparkcal.portfolio.transactions import VALID, Perils, losses_of
from sparkcal.portfolio.window import Window, has_column, with_cover_days, with_earlier_window
from sparkcal.reading import columns
from sparkcal.reading.date_columns import period_number, with_days
from sparkcal.reading.frames import Table, as_spark, column_names
from sparkcal.reading.money_columns import with_numbers
from sparkcal.settings import CLAIM_AMOUNT, CLAIM_COUNT, EARNED_EXPOSURE, MAX_PERILS, AttachSettings

_BROADCAST_LOSSES = 1_000_000  # up to so many, the policies are not shuffled
_BY_PERIOD = "_sparkcal claims"
_SLOTS = MAX_PERILS + 1  # of each period
_CLAIMS_FOR_A_PATTERN = 100  # of a peril's own
_SUMMED = {CLAIM_COUNT: ("claims", 0), CLAIM_AMOUNT: ("capped", 0.0)}


def peril_column(added: str, peril: int) -> str:
    return f"_sparkcal {added} {peril}"


def refuse_unpaired(policies: list[str], claims: list[str], settings: AttachSettings) -> None:
    for ours, theirs in zip(settings.keys, settings.claim_keys, strict=True):
        has_ours, has_theirs = loose(ours) in map(loose, policies), loose(theirs) in map(loose, claims)
        if policies and claims and has_ours != has_theirs:
            table, name, known = ("claims", theirs, claims) if has_ours else ("policies", ours, policies)
            pair = (ours, "its_name") if has_ours else ("its_name", theirs)
            raise InputError(
                f"The {table} have no column {name!r}. If the key has another name there, pair the two: "
                f"claims_on={{{pair[0]!r}: {pair[1]!r}}}, or --claims-on {'='.join(pair)}. "
                f"They have: {', '.join(known[:40])}."
            )


@dataclass(frozen=True)
class Claims:
    """A claims table with its numbers and dates read, and the settings that it and the policies complete."""

    frame: DataFrame
    settings: AttachSettings
    perils: Perils | None = None

    @classmethod
    def of(
        cls,
        claims: Table,
        policies: DataFrame,
        settings: AttachSettings,
        notes: list[str],
        cleanup: ExitStack | None,
        perils: Perils | None = None,
    ) -> "Claims":
        if taken := [name for name in policies.columns if loose(name) in settings.added]:
            raise InputError(f"The policies already have a column {taken[0]!r}, which the claims add. Rename it.")
        refuse_unpaired(policies.columns, column_names(claims), settings)
        try:
            wanted = settings.claim_columns | ({perils.column} if perils else set())
            frame = as_spark(claims, wanted, cleanup, also=column_names(claims))
            for name in sorted(wanted):
                columns.field(frame, name)
        except InputError as error:
            raise InputError(f"In the claims table: {error}") from None
        frame = with_numbers(frame, settings.amount_columns, notes, lenient=settings.drop_invalid)
        frame = with_days(frame, settings.claim_dates, settings.date_order, notes)
        if has_column(policies, EARNED_EXPOSURE):
            settings = replace(
                with_earlier_window(policies, settings), exposure=settings.exposure or EARNED_EXPOSURE
            )
        if (settings.earn_from or settings.earn_to) and not settings.claim_date:
            raise InputError("To place claims in a window, name their date of loss as claim_date.")
        return cls(frame, reporting.with_valuation_date(frame, settings, notes), perils)


@dataclass(frozen=True)
class Attached:
    frame: DataFrame  # the policies, with their claims by period in a working column
    reconciliation: Reconciliation
    added: tuple[str, ...]
    by_peril: tuple[Reconciliation, ...] = ()

    def columns(self, period: Column | None = None) -> list[Column]:
        """The claims of each row, or of its piece in the `period`: in all, and then of each peril."""

        def column(name: str, perils: Iterable[int], alias: str, reconciled: Reconciliation) -> Column:
            first, (field, none) = F.lit(0) if period is None else period * _SLOTS, _SUMMED[name]
            parts = (
                F.coalesce(F.try_element_at(F.col(_BY_PERIOD), first + n)[field], F.lit(none)) for n in perils
            )
            return reduce(add, parts).alias(alias, metadata={reconciliation.METADATA_KEY: json.dumps(reconciled)})

        found = [column(name, range(len(self.by_peril) or 1), name, self.reconciliation) for name in self.added]
        return found + [
            column(name, [n], peril_column(name, n), own)
            for n, own in enumerate(self.by_peril)
            for name in self.added
        ]


def _joined(
    policies: DataFrame, matched: DataFrame, settings: AttachSettings, has_copies: bool, are_few: bool
) -> DataFrame:
    prefix, own = columns.free_prefix(policies), cover.row_columns(policies, settings)
    on = [name for name in own if name not in ("exposure", "last")]
    sums = F.sum("claims").alias("claims"), F.sum("capped").cast("double").alias("capped")
    by_period = F.map_from_entries(F.collect_list(F.struct("period", F.struct("claims", "capped"))))
    totals = matched.select("*", "row.*").groupBy(*on, "period").agg(*sums).groupBy(*on).agg(by_period)
    totals = totals.toDF(*(f"{prefix}claim_{name}" for name in on), _BY_PERIOD)
    rows = policies.withColumns({prefix + name: own[name] for name in on})
    conditions = [F.col(prefix + name) == F.col(f"{prefix}claim_{name}") for name in on]
    if has_copies:  # a row that was reversed and written again: netting moves the claims to the one that stands
        content = columns.content_hash([columns.comparable(policies, name) for name in sorted(policies.columns)])
        copies = Over.partitionBy(*(prefix + name for name in on)).orderBy(content)
        rows = rows.withColumn(f"{prefix}copy", F.row_number().over(copies))
        conditions.append(F.col(f"{prefix}copy") == 1)
    joined = rows.join(F.broadcast(totals) if are_few else totals, reduce(and_, conditions), "left")
    return joined.select(*map(columns.quoted, policies.columns), _BY_PERIOD)


def attach(
    policies: DataFrame,
    claims: Claims,
    notes: list[str],
    cleanup: ExitStack | None = None,
    cut_by: str | None = None,
) -> Attached:
    """With `cleanup`, the claims are cached until then. The rows may later be `cut_by` a unit of time."""
    progress.begin("Placing the claims")
    settings, window = claims.settings, Window.of(claims.settings)
    policies = with_cover_days(policies, settings, notes)
    losses = losses_of(claims.frame, settings, claims.perils)
    losses = cached(losses, cleanup) if cleanup else losses
    are_few = losses.count() <= _BROADCAST_LOSSES
    placed = cover.place(losses, cover.with_a_loss(policies, losses, settings) if are_few else policies, settings)
    is_valid, is_covered = F.col("state") == VALID, F.col("outcome").isin(*cover.PLACED)
    is_inside = F.col("day").between(window.first, window.last) if settings.claim_date else F.lit(True)
    outcome = F.when(~is_valid, F.col("state")).when(is_inside, F.col("outcome")).otherwise(cover.OUTSIDE_WINDOW)
    period = (period_number(F.col("day"), cut_by) if cut_by else F.lit(0)) * _SLOTS + F.col("peril")
    placed = placed.withColumns({"shows_a_delay": is_valid & is_covered, "outcome": outcome, "period": period})
    placed = cached(placed, cleanup) if cleanup else placed
    found = reconciliation.outcomes_of(placed, list(cover.key_columns(policies, settings.keys)))
    outcomes = found[None]
    reconciliation.refuse_unplaced(outcomes, claims.frame, settings)
    signs = reconciliation.signs_of_keys(outcomes, placed, policies, settings)
    signs |= signs_of_repeats(claims.frame, sum(own["rows"] for own in outcomes.values()), settings)

    def pattern_of(rows: DataFrame) -> Development | None:
        return (
            reporting.estimated(rows.where("shows_a_delay"), policies, settings) if settings.report_date else None
        )

    whole, by_peril = reconciliation.reconciled(outcomes, claims.frame, settings, signs, pattern_of(placed)), []
    caps, peril = (
        ((*claims.perils.caps, None), claims.perils.number(claims.frame)) if claims.perils else ((), F.lit(0))
    )
    for number, cap in enumerate(caps):
        rows, table = placed.where(F.col("peril") == number), claims.frame.where(peril == number)
        own = reconciliation.reconciled(
            found[number],
            table,
            replace(settings, large_claim_cap=cap),
            signs,
            whole["development"],
        )
        if own["matched"]["claims"] >= _CLAIMS_FOR_A_PATTERN:
            own["development"] = pattern_of(rows)
        by_peril.append(own)
    has_copies = any(outcomes[name]["copies"] > 1 for name in cover.PLACED if name in outcomes)
    frame = _joined(policies, placed.where(is_covered), settings, has_copies, are_few)
    return Attached(frame, whole, settings.added, tuple(by_peril))
