"""The working frame: the user's columns under fixed names, with each row's policy hash and set."""

from contextlib import ExitStack

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book import checks, protected
from sparkcal.book.building import Book
from sparkcal.book.claims.attaching import doubt_column
from sparkcal.book.claims.reconciliation import reconciliation_of
from sparkcal.book.netting import EMPTY, REPRICED, STATUS, TERM, USABLE
from sparkcal.book.split import LARGE_PORTFOLIO, policy_hash, row_hash, with_sets, with_sets_at
from sparkcal.core.errors import InputError
from sparkcal.core.families import CERTAINTY_MARGIN
from sparkcal.core.settings import CLAIM_AMOUNT, UNITS_PER_YEAR, Settings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, period
from sparkcal.spark import batch
from sparkcal.spark.batch import (
    ABOVE_CAP,
    AMOUNT,
    EXPOSURE,
    FIRST_DAY,
    FOR_DOUBTS,
    LAST_DAY,
    LATEST,
    MONEY,
    POLICY,
    REPORTED,
    REPORTED_ERROR,
    RESPONSE,
    SET,
    WEIGHT,
)
from sparkcal.spark.caching import cache_unless_plain

_MOST_TRIALS = 200_000_000
UNCAPPED = "uncapped"  # the response before the cap on large claims
MISSING = "missing"  # whether the response was missing
WHOLE_ID = "whole_id"  # the policy id, if that is one whole number


def _total(response: Column, exposure: Column, settings: Settings) -> Column:
    """The response as a total for the row. A rate that multiplies out to nearly a whole number is made whole."""
    if settings.response_unit == "total":
        return response
    total = response * exposure + 0.0
    return F.when(F.abs(total - F.rint(total)) < 1e-6, F.rint(total) + 0.0).otherwise(total)


def _rate(policies: DataFrame, name: str, settings: Settings) -> Column:
    """A column of prices. A probability is kept just off 0 and 1."""
    rate = checks.rate_of(policies, name, settings)
    if settings.family != "bernoulli":
        return rate
    return F.when(rate == 0, CERTAINTY_MARGIN).when(rate == 1, 1 - CERTAINTY_MARGIN).otherwise(rate)


def _weighted(values: dict[str, Column], policies: DataFrame, settings: Settings) -> dict[str, Column]:
    """The values times each row's weight. A row whose weight is bad counts once, in what is left out."""
    if not settings.weight:
        return values
    weight = columns.number(policies, settings.weight)
    counted = F.when(weight.between(0, checks.LARGEST_VALUE), weight).otherwise(1.0)
    return {name: value * counted for name, value in values.items()}


def _money(policies: DataFrame, settings: Settings) -> dict[str, Column]:
    """Those of the `MONEY` columns that attached claims have given the rows."""
    claims = reconciliation_of(policies, settings)
    if not (claims and claims.matched.amount):
        return {}
    sources = {AMOUNT: CLAIM_AMOUNT, ABOVE_CAP: doubt_column(ABOVE_CAP)}
    money = {
        name: columns.number(policies, source) for name, source in sources.items() if source in policies.columns
    }
    return _weighted(money, policies, settings)


def _values(policies: DataFrame, settings: Settings, kinds: tuple[str, ...]) -> dict[str, Column]:
    """The columns of a batch that come from the user's own: response, exposure, features and prices."""
    exposure = checks.exposure_of(policies, settings) / UNITS_PER_YEAR[settings.exposure_unit]
    values = {RESPONSE: _total(checks.response_of(policies, settings), exposure, settings), EXPOSURE: exposure}
    if settings.weight:
        values = _weighted(values, policies, settings) | {WEIGHT: columns.number(policies, settings.weight)}
    for index, (name, kind) in enumerate(zip(settings.described, kinds, strict=True)):
        values[batch.feature_column(index)] = columns.feature(policies, name, kind)
    rates = {batch.prediction_column(index): name for index, name in enumerate(settings.predictions)}
    other_prices = {batch.BENCHMARK: settings.benchmark, batch.CURRENT_PREMIUM: settings.current_premium}
    for working_name, column in (rates | other_prices).items():
        if column:
            rate = _rate(policies, column, settings)
            values[working_name] = F.try_divide(rate, exposure) if settings.prediction_unit == "total" else rate
    cell = [columns.text(policies, name) for name in (*settings.rebase_by, *(settings.shocks_by or ()))]
    if settings.time:
        values[batch.feature_column(settings.time_slot)] = period(policies, settings.time, settings.date_unit)
        if settings.shocks_by:
            cell.append(values[batch.feature_column(settings.time_slot)])
    if cell:
        values[batch.LEVEL_GROUP] = F.shiftright(columns.content_hash(cell), 12).cast("double")
    if settings.true_rate:
        values[batch.TRUE_RATE] = _rate(policies, settings.true_rate, settings)
    return values | protected.working_columns(policies, settings)


def _term(policies: DataFrame, settings: Settings) -> Column:
    """A label that the rows of one term of a policy share: its end or, of several ends, the latest."""
    if len(settings.end_columns) > 1:
        return F.greatest(*(day(policies, name) for name in settings.end_columns)).cast("string")
    return columns.text(policies, settings.end_columns[0]) if settings.cover_end else F.lit("")


def _for_doubts(book: Book, settings: Settings) -> dict[str, Column]:
    """The columns that only the checks for doubts read."""
    values = {name: F.col(doubt_column(name)) for name in FOR_DOUBTS if doubt_column(name) in book.frame.columns}
    claims = reconciliation_of(book.frame, settings)
    if book.days and claims and claims.by_month and settings.family != "gamma":
        first, last = book.days
        values |= {FIRST_DAY: first.cast("int"), LAST_DAY: last.cast("int")}
    return values


def _bookkeeping(policies: DataFrame, settings: Settings, rules: list[checks.Rule]) -> dict[str, Column]:
    """The columns by which rows are checked, netted and split. Most never reach a batch."""
    extra = {
        STATUS: F.when(checks.is_empty(policies, settings), EMPTY).otherwise(checks.broken_bits(rules)),
        UNCAPPED: F.lit(0.0),
        "seen": columns.flag(policies, settings.seen) if settings.seen else F.lit(False),
        "stratum": columns.content_hash([columns.stable_text(policies, name) for name in settings.stratify]),
        MISSING: columns.is_missing(policies, settings.response),
        REPRICED: F.lit(False),
        TERM: _term(policies, settings),
    }
    if settings.split:
        extra[SET] = checks.set_from_split_column(policies, settings).cast("byte")
    if settings.policy_id:
        extra[POLICY] = policy_hash(policies, settings)
    if isinstance(settings.policy_id, str):
        whole_id = columns.whole_number(policies, settings.policy_id)
        if whole_id is not None:
            extra[WHOLE_ID] = whole_id
    return extra


def _capped(frame: DataFrame, settings: Settings, cap: float | None) -> DataFrame:
    """Caps each row's response, and keeps the original in `UNCAPPED`."""
    response, exposure = F.col(RESPONSE), F.col(EXPOSURE)
    capped = response
    if cap:
        weight = F.col(WEIGHT) if settings.weight else F.lit(1.0)
        claims = exposure if settings.family == "gamma" else weight
        is_sound = (exposure > 0) & (response <= checks.LARGEST_VALUE)
        capped = F.when(is_sound, F.least(response, claims * cap)).otherwise(response)
    return frame.withColumns({UNCAPPED: response, RESPONSE: capped})


def _with_row_hash(frame: DataFrame, settings: Settings) -> DataFrame:
    """Gives each row a hash of its content, in place of a policy's.

    Predictions only order the copies of a row, so that adding a model leaves the split as it is.
    """
    content = [RESPONSE, EXPOSURE, *map(batch.feature_column, range(len(settings.features)))]
    if settings.time:  # so that a new period renumbers no copy
        content.append(batch.feature_column(settings.time_slot))
    rest = [name for name in frame.columns if name not in (WEIGHT, MISSING, REPRICED, TERM, *FOR_DOUBTS, *MONEY)]
    of_content = columns.content_hash([F.col(name) for name in content])
    order = columns.content_hash([F.col(name) for name in rest])
    if settings.frees_levels:  # a prediction's size, unlike its hash, keeps its order under a change of level
        order = F.struct(*(name for name in rest if name not in content))
    return frame.withColumn(POLICY, row_hash(of_content, order, settings.seed))


def _by_trial(frame: DataFrame, settings: Settings) -> DataFrame:
    """Writes a row of k events in n trials out as n rows."""
    weight = F.col(WEIGHT) if settings.weight else F.lit(1.0)
    is_usable = F.col(STATUS) == USABLE
    trials = F.when(is_usable, F.rint(F.col(EXPOSURE) / weight).cast("int")).otherwise(1)
    [(count,)] = frame.agg(F.sum(trials)).collect()
    if count and count > _MOST_TRIALS:
        raise InputError(f"The rows hold {count:,} trials, and the limit is {_MOST_TRIALS:,}. Use family poisson.")
    frame = frame.withColumn("trial", F.explode(F.sequence(F.lit(1), F.greatest(trials, F.lit(1)))))
    event = F.when(F.col("trial") <= F.rint(F.try_divide(RESPONSE, weight)), weight).otherwise(0.0)
    of_trial = {RESPONSE: event, EXPOSURE: weight}
    changed = {name: F.when(is_usable, value).otherwise(F.col(name)) for name, value in of_trial.items()}
    return frame.withColumns(changed).drop("trial")


def working_frame(
    book: Book, settings: Settings, kinds: tuple[str, ...], rules: list[checks.Rule]
) -> tuple[DataFrame, list[str]]:
    """Returns every row read, in the working columns and with its status, and the names of a batch's columns."""
    values = _values(book.frame, settings, kinds)
    values |= dict(zip((REPORTED, REPORTED_ERROR), book.reported, strict=False))
    values |= _for_doubts(book, settings)
    selected = values | _bookkeeping(book.frame, settings, rules) | _money(book.frame, settings)
    frame = book.frame.select(*(column.alias(name) for name, column in selected.items()))
    if settings.has_trials:
        frame = _by_trial(frame, settings)
    return frame, [POLICY, SET, LATEST, *values]


def with_likely_sets(
    frame: DataFrame, settings: Settings, row_cap: float | None, cuts: tuple[int, ...], cleanup: ExitStack
) -> DataFrame:
    """Caps the response, allows for late-reported claims, and gives each row a set.

    Until the policies are counted, the sets are those that a large book would get.
    """
    frame = _capped(frame, settings, row_cap)
    frame = frame if settings.policy_id else _with_row_hash(frame, settings)
    if REPORTED in frame.columns:
        frame = frame.withColumn(EXPOSURE, F.col(EXPOSURE) * F.col(REPORTED))
    frame = frame.drop(TERM) if row_cap else frame.drop(TERM, UNCAPPED)
    frame = cache_unless_plain(frame, cleanup)
    if settings.stratify:
        frame = cache_unless_plain(with_sets(frame, "", settings, 0, stratified=True), cleanup)
    elif cuts and not settings.split:
        frame = with_sets_at(frame, "", cuts)
    elif not settings.split:
        frame = with_sets(frame, "", settings, LARGE_PORTFOLIO, stratified=False)
    return frame.withColumn(LATEST, F.col(SET))
