"""The working frame: the user's columns under fixed names, with each row's policy hash and set."""

from contextlib import ExitStack
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.errors import InputError
from sparkcal.families import CERTAINTY_MARGIN
from sparkcal.portfolio import batch, checks
from sparkcal.portfolio.batch import (
    EXPOSURE,
    LATEST,
    POLICY,
    REPORTED,
    REPORTED_ERROR,
    RESPONSE,
    SET,
    WEIGHT,
    Batch,
)
from sparkcal.portfolio.book import Book
from sparkcal.portfolio.census import (
    DIVIDED,
    FLAGS,
    LEFT_OUT,
    REVERSAL,
    WAS_MISSING,
    WAS_REPRICED,
    Census,
    take_census,
)
from sparkcal.portfolio.netting import EMPTY, REPRICED, STATUS, TERM, USABLE, is_reversal, netted
from sparkcal.portfolio.packing import Packed, pack
from sparkcal.portfolio.split import plain_cuts, policy_hash, row_hash, sets_at, with_sets
from sparkcal.reading import columns
from sparkcal.reading.date_columns import period
from sparkcal.reading.transport import cached
from sparkcal.settings import LEARNING, TEST, UNITS_PER_YEAR, Settings

UNCAPPED = "uncapped"
MISSING = "missing"  # the response was
MAX_POLICY_ROWS = 1_000_000


@dataclass(frozen=True)
class Working:
    packed: Packed  # every row read, with its status
    batch_columns: list[str]
    census: Census


def _total(response: Column, exposure: Column, settings: Settings) -> Column:
    if settings.response_unit == "total":
        return response
    total = response * exposure + 0.0
    return F.when(F.abs(total - F.rint(total)) < 1e-6, F.rint(total) + 0.0).otherwise(total)


def _rate(policies: DataFrame, name: str, settings: Settings) -> Column:
    rate = checks.rate_of(policies, name, settings)
    if settings.family != "bernoulli":
        return rate
    return F.when(rate == 0, CERTAINTY_MARGIN).when(rate == 1, 1 - CERTAINTY_MARGIN).otherwise(rate)


def _values(policies: DataFrame, settings: Settings, kinds: tuple[str, ...]) -> dict[str, Column]:
    exposure = checks.exposure_of(policies, settings) / UNITS_PER_YEAR[settings.exposure_unit]
    values = {RESPONSE: _total(checks.response_of(policies, settings), exposure, settings), EXPOSURE: exposure}
    if settings.weight:
        weight = columns.number(policies, settings.weight)
        counted = F.when(weight.between(0, checks.LARGEST_VALUE), weight).otherwise(1.0)  # also if left out
        values = {name: value * counted for name, value in values.items()} | {WEIGHT: weight}
    for index, (name, kind) in enumerate(zip(settings.described, kinds, strict=True)):
        values[batch.feature_column(index)] = columns.feature(policies, name, kind)
    rates = {batch.prediction_column(index): name for index, name in enumerate(settings.predictions)}
    for working_name, column in (rates | {batch.BENCHMARK: settings.benchmark}).items():
        if column:
            rate = _rate(policies, column, settings)
            values[working_name] = F.try_divide(rate, exposure) if settings.prediction_unit == "total" else rate
    if settings.rebase_by:
        group = columns.content_hash([columns.text(policies, name) for name in settings.rebase_by])
        values[batch.LEVEL_GROUP] = F.shiftright(group, 12).cast("double")
    if settings.time:
        values[batch.feature_column(settings.time_slot)] = period(policies, settings.time, settings.date_unit)
    if settings.true_rate:
        values[batch.TRUE_RATE] = _rate(policies, settings.true_rate, settings)
    return values


def _bookkeeping(policies: DataFrame, settings: Settings, rules: list[checks.Rule]) -> dict[str, Column]:
    extra = {
        STATUS: F.when(checks.is_empty(policies, settings), EMPTY).otherwise(checks.broken_bits(rules)),
        UNCAPPED: F.lit(0.0),
        "seen": columns.flag(policies, settings.seen) if settings.seen else F.lit(False),
        "stratum": columns.content_hash([columns.stable_text(policies, name) for name in settings.stratify]),
        MISSING: columns.is_missing(policies, settings.response),
        REPRICED: F.lit(False),
        TERM: columns.text(policies, settings.cover_end) if settings.cover_end else F.lit(""),
    }
    if settings.split:
        extra[SET] = checks.given_set(policies, settings).cast("byte")
    if settings.policy_id:
        extra[POLICY] = policy_hash(policies, settings)
    return extra


def _capped(frame: DataFrame, settings: Settings, cap: float | None) -> DataFrame:
    response, exposure = F.col(RESPONSE), F.col(EXPOSURE)
    capped = response
    if cap:
        claims = exposure if settings.family == "gamma" else F.col(WEIGHT) if settings.weight else F.lit(1.0)
        is_sound = (exposure > 0) & (response <= checks.LARGEST_VALUE)
        capped = F.when(is_sound, F.least(response, claims * cap)).otherwise(response)
    return frame.withColumns({UNCAPPED: response, RESPONSE: capped})


def _with_row_hash(frame: DataFrame, settings: Settings) -> DataFrame:
    """Predictions only order the copies of a row, so that adding a model leaves the split as it is."""
    content = [RESPONSE, EXPOSURE, *map(batch.feature_column, range(len(settings.features)))]
    content += [batch.feature_column(settings.time_slot)] * bool(settings.time)  # a new period renumbers no copy
    rest = [name for name in frame.columns if name not in (WEIGHT, MISSING, REPRICED, TERM)]
    hashes = (columns.content_hash([F.col(name) for name in names]) for names in (content, rest))
    own, order = hashes
    if settings.rebase:  # a prediction's size, unlike its hash, keeps its order under a change of level
        order = F.struct(*(name for name in rest if name not in content))
    return frame.withColumn(POLICY, row_hash(own, order, settings.seed))


def _flags(settings: Settings) -> Column:
    side = F.col(SET) if settings.split else F.when(F.col("seen"), LEARNING).otherwise(TEST)
    flags = F.when(F.col(STATUS) == USABLE, side).otherwise(LEFT_OUT)
    for bit, is_set in (
        (DIVIDED, ~F.col("seen")),
        (REVERSAL, is_reversal(settings)),
        (WAS_MISSING, F.col(MISSING)),
        (WAS_REPRICED, F.col(REPRICED)),
    ):
        flags += F.when(is_set, bit).otherwise(0)
    return flags.cast("byte")


def _with_sets(table: pa.Table, cuts: list[int] | None) -> pa.Table:
    """Without `cuts`, the rows have their sets already. Those of rows that are left out mean nothing."""
    if cuts is None:
        sets = table[SET].fill_null(LEARNING).to_numpy()
    else:
        sets = sets_at(cuts, table[POLICY].fill_null(0).to_numpy()) * (table[FLAGS].to_numpy() & DIVIDED != 0)
    return Batch(table).with_columns({SET: sets, LATEST: sets}).table


def build_working(
    book: Book,
    settings: Settings,
    kinds: tuple[str, ...],
    rules: list[checks.Rule],
    row_cap: float | None,
    cleanup: ExitStack,
) -> Working:
    policies = book.frame
    values = _values(policies, settings, kinds) | dict(
        zip((REPORTED, REPORTED_ERROR), book.reported, strict=False)
    )
    selected = values | _bookkeeping(policies, settings, rules)
    read = policies.select(*(column.alias(name) for name, column in selected.items()))
    has_sets = bool(settings.split or settings.stratify)

    def counted(frame: DataFrame) -> tuple[Packed, Census]:
        frame = _capped(frame, settings, row_cap)
        if not settings.policy_id:
            frame = _with_row_hash(frame, settings)
        if book.reported:
            frame = frame.withColumn(EXPOSURE, F.col(EXPOSURE) * F.col(REPORTED))
        if settings.stratify:
            frame = with_sets(cached(frame, cleanup), "", settings, 0, stratified=True)
        kept = [POLICY, *values, STATUS, *[SET] * has_sets, *[UNCAPPED] * bool(row_cap)]
        packed = pack(frame.select(*kept, _flags(settings).alias(FLAGS)), settings, cleanup)
        return packed, take_census(packed.tables, packed.rows)

    packed, census = counted(read)
    if settings.policy_id and census.most_rows > MAX_POLICY_ROWS:
        raise InputError(
            f"One value of {settings.policy_id!r} has {census.most_rows:,} rows; a policy may have at most "
            f"{MAX_POLICY_ROWS:,}. Is it a placeholder, or not the policy id?"
        )
    if settings.policy_id and census.has_reversals:
        packed, census = counted(netted(read, settings))
    cuts = None if has_sets else plain_cuts(policies.sparkSession, settings, census.divided, census.hashes)
    tables = packed.tables.mapped(lambda partition: (_with_sets(table, cuts) for table in partition))
    return Working(Packed(tables, packed.rows), [POLICY, SET, LATEST, *values], census)
