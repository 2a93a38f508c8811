"""The working frame: the user's columns under fixed names, with each row's policy hash and set."""

from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from sparkcal.basics.settings import LEARNING, TEST, UNITS_PER_YEAR, Settings
from sparkcal.checking import checks
from sparkcal.checking.census import Census, take_census
from sparkcal.errors import InputError
from sparkcal.spark import columns
from sparkcal.spark.transport import cached
from sparkcal.splitting.sets import policy_hash, row_hash, with_sets
from sparkcal.sums import batch
from sparkcal.sums.batch import EXPOSURE, LATEST, POLICY, RESPONSE, SET

STATUS = "status"  # USABLE, EMPTY, or the bits of the broken rules
USABLE, EMPTY = 0, -1
UNCAPPED = "uncapped"
MAX_POLICY_ROWS = 1_000_000


@dataclass(frozen=True)
class Working:
    frame: DataFrame
    batch_columns: list[str]
    policies: int | None
    repeats_policies: bool


def _values(policies: DataFrame, settings: Settings, kinds: tuple[str, ...]) -> dict[str, Column]:
    response = checks.response_of(policies, settings)
    exposure = checks.exposure_of(policies, settings) / UNITS_PER_YEAR[settings.exposure_unit]
    if cap := settings.large_claim_cap:
        capped = F.least(response, exposure * cap if settings.family == "gamma" else F.lit(cap))
        response = F.when((exposure > 0) & (response <= checks.LARGEST_VALUE), capped).otherwise(response)
    values = {RESPONSE: response, EXPOSURE: exposure}
    for index, (name, kind) in enumerate(zip(settings.described, kinds, strict=True)):
        values[batch.feature_column(index)] = columns.feature(policies, name, kind)
    rates = {batch.prediction_column(index): name for index, name in enumerate(settings.predictions)}
    for working_name, column in (rates | {batch.BENCHMARK: settings.benchmark}).items():
        if column:
            rate = columns.number(policies, column)
            values[working_name] = F.try_divide(rate, exposure) if settings.prediction_unit == "total" else rate
    if settings.true_rate:
        values[batch.TRUE_RATE] = columns.number(policies, settings.true_rate)
    return values


def _bookkeeping(policies: DataFrame, settings: Settings, rules: list[checks.Rule]) -> dict[str, Column]:
    extra = {
        STATUS: F.when(checks.is_empty(policies, settings), EMPTY).otherwise(checks.broken_bits(rules)),
        UNCAPPED: checks.response_of(policies, settings),
        "seen": columns.flag(policies, settings.seen) if settings.seen else F.lit(False),
        "stratum": columns.content_hash([columns.text(policies, name) for name in settings.stratify]),
    }
    if settings.split:
        extra[SET] = checks.given_set(policies, settings).cast("byte")
    if settings.policy_id:
        identifier = columns.identifier(policies, settings.policy_id)
        extra[POLICY] = F.when(identifier.isNotNull(), policy_hash(identifier, settings.seed))
    return extra


def _with_row_hash(frame: DataFrame, settings: Settings) -> DataFrame:
    """Predictions only order the copies of a row, so that adding a model leaves the split as it is."""
    content = [RESPONSE, EXPOSURE, *map(batch.feature_column, range(len(settings.features)))]
    hashes = (columns.content_hash([F.col(name) for name in names]) for names in (content, frame.columns))
    return frame.withColumn(POLICY, row_hash(next(hashes), next(hashes), settings.seed))


def _census(frame: DataFrame, settings: Settings) -> Census:
    side = F.col(SET) if settings.split else F.when(F.col("seen"), LEARNING).otherwise(TEST)
    census = take_census(frame, F.col(POLICY), F.when(F.col(STATUS) == USABLE, side), ~F.col("seen"))
    if census.most_rows > MAX_POLICY_ROWS:
        raise InputError(
            f"One value of {settings.policy_id!r} has {census.most_rows:,} rows; a policy may have at most "
            f"{MAX_POLICY_ROWS:,}. Is it a placeholder, or not the policy id?"
        )
    return census


def build_working(
    policies: DataFrame,
    settings: Settings,
    kinds: tuple[str, ...],
    rules: list[checks.Rule],
    cleanup: ExitStack,
) -> Working:
    values = _values(policies, settings, kinds)
    selected = values | _bookkeeping(policies, settings, rules)
    frame = policies.select(*(column.alias(name) for name, column in selected.items()))
    if settings.policy_id:
        census = _census(frame, settings)
    else:
        frame = cached(_with_row_hash(frame, settings), cleanup)
        census = Census(0, 0 if settings.split else frame.where(~F.col("seen")).count(), 1, spans_sets=False)
    if not settings.split:
        frame = with_sets(frame, "", settings, census.divided, bool(settings.stratify))
    latest = F.max(F.when(F.col(STATUS) == USABLE, F.col(SET))).over(Window.partitionBy(POLICY))
    frame = frame.withColumn(LATEST, latest if census.spans_sets else F.col(SET))
    if settings.policy_id and (census.spans_sets or settings.stratify):  # both shuffle, so do it once
        frame = cached(frame, cleanup)
    return Working(frame, [POLICY, SET, LATEST, *values], census.policies or None, census.most_rows > 1)
