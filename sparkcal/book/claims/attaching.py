"""Attaches a claims table to the policies."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal.book.claims import matching, reconciliation, reporting
from sparkcal.book.claims.account import Reconciliation
from sparkcal.book.claims.closings import closings_of, movements_of
from sparkcal.book.claims.repeats import signs_of_repeats
from sparkcal.book.claims.transactions import INVALID, NIL, VALID, Perils, losses_of, with_parts_settled
from sparkcal.book.cover.window import Window, with_cover_days, with_stored_window
from sparkcal.book.keys import key_columns
from sparkcal.core import progress
from sparkcal.core.dates import ALWAYS, date_of
from sparkcal.core.errors import InputError
from sparkcal.core.settings import CLAIM_AMOUNT, CLAIM_COUNT, EARNED_EXPOSURE, MAX_PERILS, AttachSettings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import first_day, period_number, with_days
from sparkcal.reading.frames import Table, as_spark, column_names
from sparkcal.reading.money_columns import with_numbers
from sparkcal.spark.batch import ABOVE_CAP, NIL_CLAIMS
from sparkcal.spark.caching import cached

_BROADCAST_LOSSES = 1_000_000  # up to so many, the policies are not shuffled
_BY_PERIOD = "_sparkcal claims"  # a working column: a map from `period * _SLOTS + peril` to the sums of claims
_SLOTS = MAX_PERILS + 1  # for each period: one for each peril, and one for the claims of no named peril
_CLAIMS_FOR_A_PATTERN = 100  # a peril with fewer takes the development pattern of all claims
_CLAIMS_TO_SHOW_MONTHS = 20  # so many losses do not all fall on the first of a month by chance


def peril_column(added: str, peril: int) -> str:
    """The name of the working column that holds one peril's part of an `added` column, such as the count."""
    return f"_sparkcal {added} {peril}"


def doubt_column(name: str) -> str:
    """The name of the policies' working column that holds `ABOVE_CAP` or one of the sums in `FOR_DOUBTS`."""
    return f"_sparkcal {name}"


def claims_frame(
    claims: Table, settings: AttachSettings, cleanup: ExitStack | None, perils: Perils | None
) -> DataFrame:
    """A claims table on Spark. It refuses one that lacks a column."""
    wanted = {*settings.claim_columns, perils.column} if perils else settings.claim_columns
    try:
        frame = as_spark(claims, wanted, cleanup, also=column_names(claims))
        for name in sorted(wanted):
            columns.field(frame, name)
    except InputError as error:
        raise InputError(f"In the claims table: {error}") from None
    return frame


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
        """Reads and checks a claims table. What was assumed in reading it is added to the `notes`."""
        if taken := columns.present(policies, settings.added):
            raise InputError(f"The policies already have a column {taken[0]!r}, which the claims add. Rename it.")
        frame = claims_frame(claims, settings, cleanup, perils)
        frame = with_numbers(frame, settings.amount_columns, notes, lenient=settings.drop_invalid)
        frame = with_days(frame, settings.claim_dates, settings.date_order, notes, periods=True)
        if columns.has(policies, EARNED_EXPOSURE):
            settings = replace(
                with_stored_window(policies, settings), exposure=settings.exposure or EARNED_EXPOSURE
            )
        if (settings.earn_from or settings.earn_to) and not settings.claim_date:
            raise InputError("To place claims in a window, name their date of loss as claim_date.")
        if perils:
            perils = with_parts_settled(perils, frame, settings, notes)
        return cls(frame, reporting.with_valuation_date(frame, settings, notes), perils)


@dataclass(frozen=True)
class Attached:
    """Policies with their claims joined on, and the account of what became of each claim."""

    frame: DataFrame  # the policies, with their claims by period in a working column
    reconciliation: Reconciliation
    added: tuple[str, ...]  # the names of the sums that each row got
    by_peril: tuple[Reconciliation, ...]
    examples: dict[str, str]  # of the claims that no row took, for the first of the reconciliation's notes

    def columns(self, period: Column | None = None) -> list[Column]:
        """The columns of claims for each row, or for its piece in the `period`: in all, and then by peril."""
        first_slot = F.lit(0) if period is None else period * _SLOTS

        def column(name: str, perils: Iterable[int], alias: str, account: Reconciliation) -> Column:
            parts = []
            for peril in perils:
                sums = F.try_element_at(F.col(_BY_PERIOD), first_slot + peril)
                parts.append(F.coalesce(sums[name], F.lit(0)))
            metadata = account.as_metadata() if name in (CLAIM_COUNT, CLAIM_AMOUNT) else {}
            return reduce(add, parts).alias(alias, metadata=metadata)

        all_perils = range(len(self.by_peril) or 1)
        claim_columns = [column(name, all_perils, name, self.reconciliation) for name in self.added]
        for peril, account in enumerate(self.by_peril):
            claim_columns += [column(name, [peril], peril_column(name, peril), account) for name in self.added]
        return claim_columns


def _join_losses(
    policies: DataFrame,
    losses: DataFrame,
    summed: dict[str, Column],
    settings: AttachSettings,
    *,
    has_copies: bool,
    are_few: bool,
) -> DataFrame:
    """The policies, with the `summed` values of their losses by period.

    `has_copies` says that some losses fall on rows that cannot be told apart. If the losses `are_few`, they are
    broadcast.
    """
    prefix = columns.free_prefix(policies)
    row_columns = matching.row_columns(policies, settings)
    join_keys = [name for name in row_columns if name not in ("exposure", "last")]
    rows_of_losses = losses.withColumns({name: F.col("row")[name] for name in matching.ROW_FIELDS})
    sums = (
        F.sum(value).cast("long" if name == CLAIM_COUNT else "double").alias(name)
        for name, value in summed.items()
    )
    by_period = F.map_from_entries(F.collect_list(F.struct("period", F.struct(*summed))))
    totals = rows_of_losses.groupBy(*join_keys, "period").agg(*sums).groupBy(*join_keys).agg(by_period)
    totals = totals.toDF(*(f"{prefix}claim_{name}" for name in join_keys), _BY_PERIOD)
    rows = policies.withColumns({prefix + name: row_columns[name] for name in join_keys})
    conditions = [F.col(prefix + name) == F.col(f"{prefix}claim_{name}") for name in join_keys]
    if has_copies:  # a row that was reversed and written again: netting moves the claims to the one that stands
        content = columns.content_hash(
            [columns.hashable_column(policies, name) for name in sorted(policies.columns)]
        )
        copies = Over.partitionBy(*(prefix + name for name in join_keys)).orderBy(content)
        rows = rows.withColumn(f"{prefix}copy", F.row_number().over(copies))
        conditions.append(F.col(f"{prefix}copy") == 1)
    joined = rows.join(F.broadcast(totals) if are_few else totals, reduce(and_, conditions), "left")
    return joined.select(*map(columns.quoted, policies.columns), _BY_PERIOD)


class Losses(NamedTuple):
    """The rows of `losses_of`, with what one scan of their dates has shown."""

    frame: DataFrame
    rows: int
    has_months: bool  # some loss is known by its month alone


def read_months(losses: DataFrame, settings: AttachSettings, notes: list[str]) -> Losses:
    """Counts the losses, and finds out whether any is known by its month alone.

    Dates that are all the first of a month, or all the last, are also read as months.
    """
    day = F.col("day")
    month = period_number(day, "month")
    first, last = first_day(month, "month"), first_day(month + 1, "month") - 1
    counts = losses.agg(
        F.count("*").alias("losses"),
        F.count("day").alias("dated"),
        F.count_if((day < F.col("last_day")) & (F.col("state") != INVALID)).alias("in_months"),
        F.greatest(F.count_if(day == first), F.count_if(day == last)).alias("on_an_edge"),
        (F.min(day) < F.max(day)).alias("differ"),
    ).collect()[0]
    has_months = bool(counts["in_months"])
    all_on_an_edge = counts["on_an_edge"] == counts["dated"]
    if not has_months and counts["differ"] and all_on_an_edge and counts["dated"] >= _CLAIMS_TO_SHOW_MONTHS:
        notes.append(f"{settings.claim_date!r} has one day for each month, and was read as the month of loss.")
        losses = losses.withColumns({"day": first, "last_day": last})
        has_months = True
    if has_months:
        window = Window.of(settings)
        losses = losses.withColumn("last_day", F.greatest(day, F.least("last_day", F.lit(window.valued))))
        edges = [edge for edge in (window.first, window.earn_to + 1) if ALWAYS < edge <= window.valued]
        if any(date_of(edge).day > 1 for edge in edges):
            notes.append("The window cuts a month, and only the month of each loss is known. Take whole months.")
    return Losses(losses, counts["losses"], has_months)


def _with_outcomes(placed: DataFrame, settings: AttachSettings, cut_by: str | None) -> DataFrame:
    """Gives each loss its final `outcome`, and its slot by period and peril as `period`.

    A loss that a row would take may still be invalid, unknown as yet, nil, or outside the window.
    """
    window = Window.of(settings)
    state = F.col("state")
    is_covered = F.col("outcome").isin(*matching.PLACED)
    is_inside = F.col("day").between(window.first, window.last) if settings.claim_date else F.lit(True)
    outcome = F.when(state != VALID, state).when(is_inside, F.col("outcome")).otherwise(matching.OUTSIDE_WINDOW)
    period = period_number(F.col("day"), cut_by) if cut_by else F.lit(0)
    return placed.withColumns(
        {
            "shows_a_delay": (state == VALID) & is_covered,
            "nil_on_cover": F.when(state.isin(VALID, NIL) & is_covered & is_inside, F.col("nil")).otherwise(0),
            "outcome": outcome,
            "period": period * _SLOTS + F.col("peril"),
        }
    )


def _reconcile(
    claims: Claims,
    sums: dict[int | None, reconciliation.PerilSums],
    signs: dict[str, str],
    delays: reporting.Delays | None,
) -> tuple[Reconciliation, list[Reconciliation]]:
    """The reconciliation of all claims, and that of each peril.

    A peril with few claims takes the development pattern of all claims.
    """
    settings, perils = claims.settings, claims.perils
    has_snapshots = settings.claim_valuation and settings.claim_amount
    movements = movements_of(claims.frame, settings, perils) if has_snapshots else None

    def reconcile_peril(peril: int | None, rows: DataFrame, cap: float | None) -> Reconciliation:
        pattern_peril = peril if sums[peril].matched >= _CLAIMS_FOR_A_PATTERN else None
        closings = None if movements is None else closings_of(movements, pattern_peril)
        pattern = None
        if delays:
            pattern = delays.of_peril(pattern_peril).pattern(None if settings.counts_nil_claims else closings)
        lasting_share = closings.lasting_share(settings) if closings else None
        capped = replace(settings, large_claim_cap=cap)
        return reconciliation.reconcile(sums[peril], rows, capped, signs, pattern, lasting_share)

    whole = reconcile_peril(None, claims.frame, settings.large_claim_cap)
    if perils is None:
        return whole, []
    number = perils.number(claims.frame)
    caps = (*perils.caps, None)  # the claims of no named peril have no cap
    return whole, [
        reconcile_peril(peril, claims.frame.where(number == peril), cap) for peril, cap in enumerate(caps)
    ]


def _if_placed(value: Column) -> Column:
    """The value for a loss that a row has taken, and null for any other loss."""
    return F.when(F.col("outcome").isin(*matching.PLACED), value)


def _values_for_doubts(
    whole: Reconciliation, peril_count: int, delays: reporting.Delays | None, settings: AttachSettings
) -> dict[str, Column]:
    """What to sum over each row's losses for the doubts of a review, by the name of its working column."""
    values = {}
    if delays:
        delays_by_peril = [delays.of_peril(peril) for peril in range(peril_count)]
        for name, value in reporting.late_reports(delays_by_peril, settings).items():
            values[doubt_column(name)] = _if_placed(value)
    if whole.closed_at_nothing:
        values[doubt_column(NIL_CLAIMS)] = F.col("nil_on_cover")
    return values


def attach(
    policies: DataFrame,
    claims: Claims,
    notes: list[str],
    cleanup: ExitStack,
    cut_by: str | None = None,
    *,
    is_for_review: bool = True,
) -> Attached:
    """Places each claim on a row of the policies, and accounts for those that no row takes.

    `cut_by` is the unit of time by which the rows will later be cut, if any.

    The claims stay cached until `cleanup` closes. If it `is_for_review`, each row also gets the sums that the
    review's doubts need.
    """
    progress.begin("Placing the claims")
    settings = claims.settings
    policies = with_cover_days(policies, settings, notes)
    losses = read_months(cached(losses_of(claims.frame, settings, claims.perils), cleanup), settings, notes)
    are_few = losses.rows <= _BROADCAST_LOSSES
    candidates = matching.policies_with_a_loss(policies, losses.frame, settings) if are_few else policies
    placed = matching.place(losses.frame, candidates, settings, has_months=losses.has_months)
    placed = cached(_with_outcomes(placed, settings, cut_by), cleanup)

    keys = list(key_columns(policies, settings.keys))
    sums = reconciliation.sums_by_peril(placed, keys, has_dates=bool(settings.claim_date))
    outcomes = sums[None].outcomes
    reconciliation.refuse_unplaced(outcomes, claims.frame, settings)
    signs = reconciliation.signs_of_keys(outcomes, placed, policies, settings)
    table_rows = sum(totals["rows"] for totals in outcomes.values())
    signs |= signs_of_repeats(claims.frame, table_rows, settings, claims.perils)
    delays = None
    if settings.report_date:
        placed = reporting.with_pattern_groups(placed, settings, notes)
        delays = reporting.Delays.of(placed.where("shows_a_delay"), policies, settings)
    whole, by_peril = _reconcile(claims, sums, signs, delays)

    values = {CLAIM_COUNT: F.col("claims"), CLAIM_AMOUNT: F.col("capped")}
    summed = {name: _if_placed(values[name]) for name in settings.added}
    examples = reconciliation.unplaced_claims(outcomes, settings)
    if is_for_review:
        summed |= _values_for_doubts(whole, len(by_peril) or 1, delays, settings)
        if whole.above_cap.claims:
            summed[doubt_column(ABOVE_CAP)] = _if_placed(F.col("amount") - F.col("capped"))
        for finding, example in examples.items():
            progress.name_example(finding, example)
    is_needed = F.col("outcome").isin(*matching.PLACED)
    if doubt_column(NIL_CLAIMS) in summed:
        is_needed |= F.col("nil_on_cover") > 0
    has_copies = any(outcomes[name]["copies"] > 1 for name in matching.PLACED if name in outcomes)
    frame = _join_losses(
        policies, placed.where(is_needed), summed, settings, has_copies=has_copies, are_few=are_few
    )
    return Attached(frame, whole, tuple(summed), tuple(by_peril), examples)
