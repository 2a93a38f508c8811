"""Finds the one policy row that takes a claim."""

from collections.abc import Callable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book.cover.window import Window, cover_of, earned_days
from sparkcal.book.keys import key_columns
from sparkcal.core.settings import EARNED_EXPOSURE, AttachSettings
from sparkcal.reading import columns

MATCHED, WITHOUT_POLICY, OUTSIDE_COVER = "matched", "without_policy", "outside_cover"
AMBIGUOUS, UNDATED_COVER, OUTSIDE_WINDOW = "ambiguous", "undated_cover", "outside_window"
PLACED = (MATCHED, AMBIGUOUS)  # the outcomes of a claim that a row takes; ambiguous ones may yet be refused
ROW_FIELDS = ("sign", "start", "end", "first")  # with the key, they tell a policy's rows apart
_REVERSAL = -1  # the sign of a row with negative exposure
_LEAST_SHARE_LEFT = 0.1  # of the daily exposure; with less left after reversals, a day is cancelled


def row_columns(policies: DataFrame, settings: AttachSettings) -> dict[str, Column]:
    """The working columns that describe a policy row: its key, the `sign` of its exposure, its days and exposure.

    Its cover runs from `start` to `end`, and it takes claims from its `first` to its `last` day. Without dates,
    every claim falls on day 0.
    """
    exposure = columns.number(policies, settings.exposure) if settings.exposure else F.lit(1.0)
    start = end = first = last = F.lit(0)
    if settings.claim_date:
        start, end = cover_of(policies, settings)
        first, last = earned_days(policies, settings) if columns.has(policies, EARNED_EXPOSURE) else (start, end)
    elif settings.cover_start:
        cover_start, _ = cover_of(policies, settings)
        last = F.when(cover_start <= Window.of(settings).valued, 0)
    sign = F.when(exposure < 0, _REVERSAL).when(exposure == 0, 0).otherwise(1)
    days = {"start": start, "end": end, "first": first, "last": last}
    return key_columns(policies, settings.keys) | {"sign": sign, **days, "exposure": exposure}


def _sum_over(rows: Column, field: str, where: Callable[[Column], Column]) -> Column:
    """The sum of a `field` over those in an array of `rows` that meet the condition."""
    return F.aggregate(F.filter(rows, where), F.lit(0.0), lambda total, row: total + row[field])


def _is_cancelled(rows: Column, day: Column) -> Column:
    """True if reversals among the `rows` have cancelled the cover on the `day`.

    A reversal that starts after the cover did has the dates of what it cancels.
    """
    booked = F.filter(rows, lambda row: row["sign"] > 0)
    first_start = F.array_min(booked["start"])
    largest_daily = F.array_max(booked["daily"])

    def counts_on_the_day(row: Column) -> Column:
        return (row["sign"] > 0) | ((row["start"] > first_start) & (row["start"] < day))

    return _sum_over(rows, "daily", counts_on_the_day) < _LEAST_SHARE_LEFT * largest_daily


def policies_with_a_loss(policies: DataFrame, losses: DataFrame, settings: AttachSettings) -> DataFrame:
    """The policies that have a loss, and perhaps a few others whose keys have the same hash."""
    keys = key_columns(policies, settings.keys)
    name = columns.free_prefix(policies)
    hashes = F.broadcast(losses.select(F.xxhash64(*keys).alias(name)))
    return policies.join(hashes, F.xxhash64(*keys.values()) == F.col(name), "left_semi")


def _covering(rows: Column, day: Column) -> Column:
    """Those in an array of `rows` that take claims on the `day`."""
    return F.filter(rows, lambda row: day.between(row["first"], row["last"]))


def _likeliest_day(rows: Column) -> Column:
    """The day to use for a loss whose month alone is known: the covered day nearest to the month's middle."""
    earliest = F.col("day")
    middle = ((earliest + F.col("last_day")) / 2).cast("int")
    booked = F.filter(rows, lambda row: row["sign"] != _REVERSAL)

    def nearest_to(day: Column) -> Column:
        return F.transform(booked, lambda row: F.least(F.greatest(day, row["first"]), row["last"]))

    days = F.concat(nearest_to(middle), nearest_to(earliest))  # the second may precede a cancellation
    covered = F.filter(days, lambda day: ~_is_cancelled(_covering(rows, day), day))
    ranked = F.transform(covered, lambda day: F.struct(F.abs(day - middle).alias("distance"), day.alias("day")))
    return F.coalesce(F.array_min(ranked)["day"], middle)


def _with_candidates(
    losses: DataFrame, policies: DataFrame, settings: AttachSettings, *, has_months: bool
) -> DataFrame:
    """Adds `candidates` to each loss: an array of the rows of its policy that could take it.

    Equal rows are listed once, with their number of `copies` and their `daily` exposure together. `known` counts
    all the distinct rows of the policy, and `undated` those with an unreadable date.
    """
    working = row_columns(policies, settings)
    day, start, end = F.col("day"), F.col("start"), F.col("end")
    first, last = F.col("first"), F.col("last")
    aggregates = [F.count("*").alias("copies"), F.try_divide(F.sum("exposure"), last - first + 1).alias("daily")]
    fields = [*ROW_FIELDS, "copies", "daily"]
    if has_months:
        fields.append("last")
    if settings.development_by:
        working["group"] = F.coalesce(columns.identifier(policies, settings.development_by), F.lit(""))
        aggregates.append(F.min("group").alias("group"))
        fields.append("group")

    keys = list(key_columns(policies, settings.keys))
    rows = policies.select(*(column.alias(name) for name, column in working.items()))
    covers = rows.groupBy(*keys, *ROW_FIELDS, "last").agg(*aggregates)
    may_take = (F.greatest(day, first) <= F.least("last_day", last)) & last.isNotNull() & (start <= end)
    return (
        losses.join(covers, keys, "left")
        .groupBy(*losses.columns)
        .agg(
            F.collect_list(F.when(may_take, F.struct(*fields))).alias("candidates"),
            F.count("copies").alias("known"),
            F.count_if(F.col("copies").isNotNull() & (start.isNull() | end.isNull())).alias("undated"),
        )
    )


def place(losses: DataFrame, policies: DataFrame, settings: AttachSettings, *, has_months: bool) -> DataFrame:
    """Chooses the policy row for each loss.

    Adds the `outcome`, the chosen `row`, and `overlaps`, which is true if several rows cover the loss. A loss that
    is known by its month alone gets a `day`.
    """
    frame = _with_candidates(losses, policies, settings, has_months=has_months)
    day, rows, best = F.col("day"), F.col("candidates"), F.col("row")
    if has_months:
        frame = frame.withColumn("day", _likeliest_day(rows)).withColumn("candidates", _covering(rows, day))
    frame = frame.withColumn("row", F.array_max(rows))  # a row with exposure first, then the latest to start

    def count(sign: Column | int, where: Callable[[Column], Column]) -> Column:
        return _sum_over(rows, "copies", lambda row: (row["sign"] == sign) & where(row))

    def starts_with_best(row: Column) -> Column:
        is_replaced_at_once = (row["end"] == row["start"]) & (best["end"] > best["start"])
        return (row["start"] == best["start"]) & ~is_replaced_at_once

    def overlaps_best(row: Column) -> Column:
        """False for a row that merely ends on the day of loss, as the chosen row starts."""
        return starts_with_best(row) | (row["end"] > day) | (best["start"] < day)

    tied = count(best["sign"], starts_with_best)
    rewritten = count(_REVERSAL, starts_with_best) if settings.claim_date else F.lit(0)
    outcome = (
        F.when(F.col("known") == 0, WITHOUT_POLICY)
        .when((F.col("undated") > 0) & (best.isNull() | F.lit(not settings.drop_invalid)), UNDATED_COVER)
        .when(best.isNull() | (best["sign"] == _REVERSAL) | _is_cancelled(rows, day), OUTSIDE_COVER)
        .when(tied - rewritten > 1, AMBIGUOUS)
        .otherwise(MATCHED)
    )
    rivals = count(best["sign"], overlaps_best) - count(_REVERSAL, overlaps_best)
    overlaps = (tied > 1) | (rivals > 1)
    return frame.select(*losses.columns, "row", outcome.alias("outcome"), overlaps.alias("overlaps"))
