"""The working frame: the user's columns under fixed names, with each row's policy hash and set."""

from contextlib import ExitStack

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.engine import batch
from sparkcal.engine.batch import (
    EXPOSURE,
    LATEST,
    POLICY,
    REPORTED,
    REPORTED_ERROR,
    RESPONSE,
    SET,
    WEIGHT,
)
from sparkcal.engine.caching import settled
from sparkcal.errors import InputError
from sparkcal.families import CERTAINTY_MARGIN
from sparkcal.portfolio import checks
from sparkcal.portfolio.book import Book
from sparkcal.portfolio.netting import EMPTY, REPRICED, STATUS, TERM, USABLE
from sparkcal.portfolio.split import LARGE_PORTFOLIO, policy_hash, row_hash, with_sets, with_sets_at
from sparkcal.reading import columns
from sparkcal.reading.date_columns import period
from sparkcal.settings import UNITS_PER_YEAR, Settings

_MOST_TRIALS = 200_000_000
UNCAPPED = "uncapped"
MISSING = "missing"  # the response was
WHOLE_ID = "whole_id"  # the policy id, if that is one whole number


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
    cell = [columns.text(policies, name) for name in (*settings.rebase_by, *(settings.shocks_by or ()))]
    if settings.time:
        values[batch.feature_column(settings.time_slot)] = period(policies, settings.time, settings.date_unit)
        cell += [values[batch.feature_column(settings.time_slot)]] if settings.shocks_by else []
    if cell:
        values[batch.LEVEL_GROUP] = F.shiftright(columns.content_hash(cell), 12).cast("double")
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
    if (
        isinstance(settings.policy_id, str)
        and (whole := columns.whole_number(policies, settings.policy_id)) is not None
    ):
        extra[WHOLE_ID] = whole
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
    if settings.frees_levels:  # a prediction's size, unlike its hash, keeps its order under a change of level
        order = F.struct(*(name for name in rest if name not in content))
    return frame.withColumn(POLICY, row_hash(own, order, settings.seed))


def _by_trial(frame: DataFrame, settings: Settings) -> DataFrame:
    """A row of k events in n trials, written out as n rows."""
    weight, is_usable = F.col(WEIGHT) if settings.weight else F.lit(1.0), F.col(STATUS) == USABLE
    trials = F.when(is_usable, F.rint(F.col(EXPOSURE) / weight).cast("int")).otherwise(1)
    if (whole := frame.agg(F.sum(trials)).collect()[0][0] or 0) > _MOST_TRIALS:
        raise InputError(f"The rows hold {whole:,} trials, and the limit is {_MOST_TRIALS:,}. Use family poisson.")
    frame = frame.withColumn("trial", F.explode(F.sequence(F.lit(1), F.greatest(trials, F.lit(1)))))
    event = F.when(F.col("trial") <= F.rint(F.try_divide(RESPONSE, weight)), weight).otherwise(0.0)
    own = {RESPONSE: event, EXPOSURE: weight}
    return frame.withColumns({n: F.when(is_usable, v).otherwise(F.col(n)) for n, v in own.items()}).drop("trial")


def working_frame(
    book: Book, settings: Settings, kinds: tuple[str, ...], rules: list[checks.Rule]
) -> tuple[DataFrame, list[str]]:
    """Every row read, with its status; and the columns of a batch."""
    values = _values(book.frame, settings, kinds) | dict(
        zip((REPORTED, REPORTED_ERROR), book.reported, strict=False)
    )
    selected = values | _bookkeeping(book.frame, settings, rules)
    frame = book.frame.select(*(own.alias(name) for name, own in selected.items()))
    return _by_trial(frame, settings) if settings.has_trials else frame, [POLICY, SET, LATEST, *values]


def with_likely_sets(
    frame: DataFrame, settings: Settings, row_cap: float | None, cuts: tuple[int, ...], cleanup: ExitStack
) -> DataFrame:
    """Capped, hashed and developed. Until the policies are counted, the sets are those of a large book."""
    frame = _capped(frame, settings, row_cap)
    frame = frame if settings.policy_id else _with_row_hash(frame, settings)
    if REPORTED in frame.columns:
        frame = frame.withColumn(EXPOSURE, F.col(EXPOSURE) * F.col(REPORTED))
    frame = frame.drop(TERM) if row_cap else frame.drop(TERM, UNCAPPED)
    frame = settled(frame, cleanup)
    if settings.stratify:
        frame = settled(with_sets(frame, "", settings, 0, stratified=True), cleanup)
    elif not settings.split:
        frame = (
            with_sets_at(frame, "", cuts)
            if cuts
            else with_sets(frame, "", settings, LARGE_PORTFOLIO, stratified=False)
        )
    return frame.withColumn(LATEST, F.col(SET))
