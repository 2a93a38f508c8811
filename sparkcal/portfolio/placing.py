"""Gives the checked rows their sets and a place: the driver for a small book, and Spark for a large one."""

from contextlib import ExitStack

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from sparkcal.arrays import distinct
from sparkcal.engine.batch import LATEST, POLICY, SET, Batch, policy_index
from sparkcal.engine.caching import cached
from sparkcal.engine.rows import MemoryRows, Rows
from sparkcal.engine.spark_rows import SparkRows, collect
from sparkcal.portfolio.census import Census, has_distinct_ids, price_grids, refuse_placeholder, take_census
from sparkcal.portfolio.netting import STATUS, USABLE
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import driver_rows
from sparkcal.portfolio.split import LARGE_PORTFOLIO, exact_sets, with_sets
from sparkcal.portfolio.tally import Tally, tally
from sparkcal.settings import Settings

_ROWS_ON_ONE_CORE = 1_000_000  # for all models together


def _on_the_driver(
    frame: DataFrame, columns: list[str], found: Tally, settings: Settings, may_cut: bool
) -> tuple[Rows, Profile]:
    table = collect(
        frame.select(*columns, STATUS, "seen").where(F.col(POLICY).isNotNull()), found.whole.totals.rows
    )
    rows = Batch(table.take(np.argsort(table[POLICY].to_numpy(), kind="stable")))
    is_divided = ~rows.table["seen"].fill_null(True).to_numpy()
    divided = distinct(rows.policy[is_divided])
    if may_cut and len(divided) < LARGE_PORTFOLIO:
        rows = rows.with_columns({SET: exact_sets(rows.policy, divided, found.rounding, settings) * is_divided})
    rows = Batch(rows.where(rows[STATUS] == USABLE).table.select(columns))
    latest = rows.set
    if (index := policy_index(rows.policy)) is not None:
        refuse_placeholder(int(np.bincount(index).max()), settings)
        latest = np.maximum.reduceat(rows.set, np.flatnonzero(np.diff(index, prepend=-1)))[index]
    rows = rows.with_columns({LATEST: latest})
    return MemoryRows.of(rows.table), Profile.of(rows, settings)


def _on_spark(
    frame: DataFrame, columns: list[str], found: Tally, settings: Settings, may_cut: bool, cleanup: ExitStack
) -> tuple[Rows, Profile]:
    size, cells = found.by_status[USABLE].totals.rows, found.by_set
    is_plain = not settings.policy_id or has_distinct_ids(frame)
    census = Census(size, found.whole.unseen) if is_plain else take_census(frame, settings)
    is_cut_exactly = may_cut and census.divided < LARGE_PORTFOLIO
    if is_cut_exactly:
        frame = with_sets(frame, "", settings, census.divided, stratified=False).withColumn(LATEST, F.col(SET))
    frame = frame.where(F.col(STATUS) == USABLE) if len(found.by_status) > 1 else frame
    if census.spans_sets:
        frame = cached(frame.withColumn(LATEST, F.max(SET).over(Window.partitionBy(POLICY))), cleanup)
    if is_cut_exactly or census.spans_sets:
        cells = tally(frame, settings).by_set
    rows = SparkRows.of(frame.select(*columns), size, census.most_rows > 1, max(len(settings.models), 1), cleanup)
    return rows, Profile(
        cells, price_grids(frame, size, settings), found.largest_sizes, census.policies, census.most_rows > 1
    )


def placed(
    frame: DataFrame, columns: list[str], found: Tally, settings: Settings, cleanup: ExitStack, *, is_a_part: bool
) -> tuple[Rows, Profile]:
    """The `frame` has the sets of a large book, or those of its whole tariff, and `found` is its tally."""
    may_cut = not (settings.split or settings.stratify or is_a_part)
    if found.whole.totals.rows * max(len(settings.models), 1) <= min(driver_rows(settings), _ROWS_ON_ONE_CORE):
        return _on_the_driver(frame, columns, found, settings, may_cut)
    return _on_spark(frame, columns, found, settings, may_cut, cleanup)
