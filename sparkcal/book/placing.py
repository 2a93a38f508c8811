"""Gives the checked rows their final sets, and keeps them on the driver for a small book or else on Spark."""

from contextlib import ExitStack

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from sparkcal.book.census import Census, has_distinct_ids, price_grids, refuse_placeholder, take_census
from sparkcal.book.netting import STATUS, USABLE
from sparkcal.book.profile import Profile
from sparkcal.book.sample import driver_rows
from sparkcal.book.split import LARGE_PORTFOLIO, exact_sets, with_sets
from sparkcal.book.tally import Tally, tally
from sparkcal.core.arrays import distinct
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import LATEST, POLICY, SET, Batch, policy_index
from sparkcal.spark.caching import cached
from sparkcal.spark.rows import MemoryRows, Rows
from sparkcal.spark.spark_rows import SparkRows, collect

_ROWS_ON_ONE_CORE = 1_000_000  # for all models together


def _place_on_driver(
    frame: DataFrame, columns: list[str], counts: Tally, settings: Settings, may_split: bool
) -> tuple[Rows, Profile]:
    """Collects the rows. If it `may_split` them, a small book is divided into sets of exact sizes."""
    table = collect(
        frame.select(*columns, STATUS, "seen").where(F.col(POLICY).isNotNull()), counts.whole.totals.rows
    )
    rows = Batch(table.take(np.argsort(table[POLICY].to_numpy(), kind="stable")))
    is_divided = ~rows.table["seen"].fill_null(True).to_numpy()
    divided = distinct(rows.policy[is_divided])
    if may_split and len(divided) < LARGE_PORTFOLIO:
        sets = exact_sets(rows.policy, divided, counts.rounding, settings)
        rows = rows.with_columns({SET: sets * is_divided})  # a row that a model has seen goes to set 0, learning
    rows = Batch(rows.where(rows[STATUS] == USABLE).table.select(columns))
    latest = rows.set
    if (index := policy_index(rows.policy)) is not None:
        refuse_placeholder(int(np.bincount(index).max()), settings)
        policy_starts = np.flatnonzero(np.diff(index, prepend=-1))
        latest = np.maximum.reduceat(rows.set, policy_starts)[index]
    rows = rows.with_columns({LATEST: latest})
    return MemoryRows.of(rows.table), Profile.of(rows, settings)


def _place_on_spark(
    frame: DataFrame, columns: list[str], counts: Tally, settings: Settings, may_split: bool, cleanup: ExitStack
) -> tuple[Rows, Profile]:
    """Leaves the rows on Spark. If it `may_split` them, a book of few policies gets sets of exact sizes."""
    size = counts.by_status[USABLE].totals.rows
    cells = counts.by_set
    has_one_row_a_policy = not settings.policy_id or has_distinct_ids(frame, counts)
    census = Census(size, counts.whole.unseen) if has_one_row_a_policy else take_census(frame, settings)
    is_split_exactly = may_split and census.divided < LARGE_PORTFOLIO
    if is_split_exactly:
        frame = with_sets(frame, "", settings, census.divided, stratified=False).withColumn(LATEST, F.col(SET))
    if len(counts.by_status) > 1:
        frame = frame.where(F.col(STATUS) == USABLE)
    if census.spans_sets:
        frame = cached(frame.withColumn(LATEST, F.max(SET).over(Window.partitionBy(POLICY))), cleanup)
    if is_split_exactly or census.spans_sets:
        cells = tally(frame, settings).by_set
    repeats_policies = census.most_rows > 1
    rows = SparkRows.of(frame.select(*columns), size, repeats_policies, max(len(settings.models), 1), cleanup)
    return rows, Profile(
        cells=cells,
        grid_bits=price_grids(frame, counts, settings),
        largest_sizes=counts.largest_sizes,
        policies=census.policies,
        repeats_policies=repeats_policies,
    )


def place_rows(
    frame: DataFrame, columns: list[str], counts: Tally, settings: Settings, cleanup: ExitStack, *, is_a_part: bool
) -> tuple[Rows, Profile]:
    """The usable rows with their final sets, on the driver or on Spark, and their profile.

    The `frame` comes with the sets of a large book or, if it `is_a_part`, with those of its whole tariff.
    `counts` is its tally.
    """
    may_split = not (settings.split or settings.stratify or is_a_part)
    rows_of_all_models = counts.whole.totals.rows * max(len(settings.models), 1)
    if rows_of_all_models <= min(driver_rows(settings), _ROWS_ON_ONE_CORE):
        return _place_on_driver(frame, columns, counts, settings, may_split)
    return _place_on_spark(frame, columns, counts, settings, may_split, cleanup)
