"""Finds the one policy row that takes a claim."""

from collections.abc import Callable, Iterable, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.errors import count_of, listed
from sparkcal.portfolio.window import Window, cover_of, earned_days, has_column
from sparkcal.reading import columns
from sparkcal.settings import EARNED_EXPOSURE, AttachSettings

MATCHED, WITHOUT_POLICY, OUTSIDE_COVER = "matched", "without_policy", "outside_cover"
AMBIGUOUS, UNDATED_COVER, OUTSIDE_WINDOW = "ambiguous", "undated_cover", "outside_window"
PLACED = (MATCHED, AMBIGUOUS)  # the second only if it is not refused
ROW_FIELDS = ("sign", "start", "end", "first")  # with the key, they tell a policy's rows apart
_REVERSAL = -1
_SLIPS = {"spaces": r"[\s\u00a0]", "leading zeros": r"(?<![\d.])0+(?=\d)", "case": None}


def _key(frame: DataFrame, name: str) -> Column:
    if isinstance(columns.field(frame, name).dataType, T.TimestampType | T.TimestampNTZType):
        return F.regexp_replace(columns.local_time(frame, name).cast("string"), " 00:00:00$", "")
    key = columns.identifier(frame, name)
    if not columns.is_text(frame, name):
        return key
    return F.when(key.endswith("000"), F.regexp_replace(key, r"^(-?\d+)\.0+$", "$1")).otherwise(key)


def key_columns(frame: DataFrame, names: Sequence[str]) -> dict[str, Column]:
    return {f"key{position}": _key(frame, name) for position, name in enumerate(names)}


def row_columns(policies: DataFrame, settings: AttachSettings) -> dict[str, Column]:
    """A row takes claims from its `first` to its `last` day. Without dates, every claim falls on day 0."""
    exposure = columns.number(policies, settings.exposure) if settings.exposure else F.lit(1.0)
    start = end = first = last = F.lit(0)
    if settings.claim_date:
        start, end = cover_of(policies, settings)
        first, last = earned_days(policies, settings) if has_column(policies, EARNED_EXPOSURE) else (start, end)
    elif settings.cover_start:
        last = F.when(cover_of(policies, settings)[0] <= Window.of(settings).valued, 0)
    sign = F.when(exposure < 0, _REVERSAL).when(exposure == 0, 0).otherwise(1)
    days = {"start": start, "end": end, "first": first, "last": last}
    return key_columns(policies, settings.keys) | {"sign": sign, **days, "exposure": exposure}


def _loosened(key: Column, slips: Iterable[str]) -> Column:
    for slip in slips:
        key = F.regexp_replace(key, pattern, "") if (pattern := _SLIPS[slip]) else F.lower(key)
    return key


def near_misses(strays: DataFrame, policies: DataFrame, settings: AttachSettings) -> str | None:
    """Says so if many claims without a policy have a key that differs from one's in its spelling alone."""
    keys, theirs, ours = key_columns(policies, settings.keys), F.col("theirs"), F.col("ours")
    known = policies.select(F.concat_ws(", ", *keys.values()).alias("ours"))
    lost = strays.groupBy(F.concat_ws(", ", *keys).alias("theirs")).agg(F.sum("claims").alias("claims"))
    pairs = lost.join(known, _loosened(theirs, _SLIPS) == _loosened(ours, _SLIPS), "left")
    pairs = pairs.groupBy("theirs", "claims").agg(F.min(ours).alias("ours"))
    is_needed = {slip: [other for other in _SLIPS if other != slip] for slip in _SLIPS}
    claims, near, example, *needed = pairs.agg(
        F.sum("claims"),
        F.sum(F.when(ours.isNotNull(), F.col("claims"))),
        F.min(F.when(ours.isNotNull(), F.struct(theirs, ours))),
        *(F.max(_loosened(theirs, rest) != _loosened(ours, rest)) for rest in is_needed.values()),
    ).collect()[0]
    if not near or near < claims / 10:
        return None
    slips = listed(slip for slip, is_seen in zip(_SLIPS, needed, strict=True) if is_seen)
    return (
        f"The keys of {count_of(near, 'claim')} differ from a policy's only in {slips}, "
        f"as {example[0][:80]!r} does from {example[1][:80]!r}"
    )


def _sum_over(rows: Column, field: str, where: Callable[[Column], Column]) -> Column:
    return F.aggregate(F.filter(rows, where), F.lit(0.0), lambda total, row: total + row[field])


def _is_cancelled(rows: Column, day: Column) -> Column:
    """A reversal that starts after the cover did has the dates of what it cancels."""
    booked = F.filter(rows, lambda row: row["sign"] > 0)
    first, fullest = F.array_min(booked["start"]), F.array_max(booked["daily"])
    left = _sum_over(
        rows, "daily", lambda row: (row["sign"] > 0) | ((row["start"] > first) & (row["start"] < day))
    )
    return left < 0.1 * fullest


def with_a_loss(policies: DataFrame, losses: DataFrame, settings: AttachSettings) -> DataFrame:
    """And perhaps a few others, whose keys have the same hash."""
    keys, name = key_columns(policies, settings.keys), columns.free_prefix(policies)
    hashes = F.broadcast(losses.select(F.xxhash64(*keys).alias(name)))
    return policies.join(hashes, F.xxhash64(*keys.values()) == F.col(name), "left_semi")


def place(losses: DataFrame, policies: DataFrame, settings: AttachSettings) -> DataFrame:
    """`losses` has one row for each key and `day`. Adds `outcome`, the chosen `row`, and `overlaps`."""
    own = row_columns(policies, settings)
    keys = list(key_columns(policies, settings.keys))
    day, start, end = F.col("day"), F.col("start"), F.col("end")
    first, last = F.col("first"), F.col("last")
    covers = (
        policies.select(*(column.alias(name) for name, column in own.items()))
        .groupBy(*keys, *ROW_FIELDS, "last")
        .agg(F.count("*").alias("copies"), F.try_divide(F.sum("exposure"), last - first + 1).alias("daily"))
    )
    found = (
        losses.join(covers, keys, "left")
        .groupBy(*losses.columns)
        .agg(
            F.collect_list(
                F.when(day.between(first, last) & (start <= end), F.struct(*ROW_FIELDS, "copies", "daily"))
            ).alias("all"),
            F.count("copies").alias("known"),
            F.count_if(F.col("copies").isNotNull() & (start.isNull() | end.isNull())).alias("undated"),
        )
        .withColumn("row", F.array_max("all"))  # a row with exposure before any other, then the latest to start
    )
    rows, best = F.col("all"), F.col("row")

    def count(sign: Column | int, where: Callable[[Column], Column]) -> Column:
        return _sum_over(rows, "copies", lambda row: (row["sign"] == sign) & where(row))

    def starts_alike(row: Column) -> Column:
        is_replaced_at_once = (row["end"] == row["start"]) & (best["end"] > best["start"])
        return (row["start"] == best["start"]) & ~is_replaced_at_once

    def is_not_handing_over(row: Column) -> Column:
        return starts_alike(row) | (row["end"] > day) | (best["start"] < day)

    tied = count(best["sign"], starts_alike)
    rewritten = count(_REVERSAL, starts_alike) if settings.claim_date else F.lit(0)
    outcome = (
        F.when(F.col("known") == 0, WITHOUT_POLICY)
        .when((F.col("undated") > 0) & (best.isNull() | F.lit(not settings.drop_invalid)), UNDATED_COVER)
        .when(best.isNull() | (best["sign"] == _REVERSAL) | _is_cancelled(rows, day), OUTSIDE_COVER)
        .when(tied - rewritten > 1, AMBIGUOUS)
        .otherwise(MATCHED)
    )
    rivals = count(best["sign"], is_not_handing_over) - count(_REVERSAL, is_not_handing_over)
    return found.select(
        *losses.columns, "row", outcome.alias("outcome"), ((tied > 1) | (rivals > 1)).alias("overlaps")
    )
