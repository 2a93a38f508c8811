"""A review without Spark: the same training, search, passes and statistics, over rows in memory.

It skips the input checks, so it is for simulated data only. tests/api/test_in_memory.py holds it to the review
that Spark gives of the same rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkcal.api.concluding import finish
from sparkcal.api.finished_review import Review
from sparkcal.benchmark.on_sample import train_on_driver
from sparkcal.book.profile import Profile
from sparkcal.book.sample import SamplePlan
from sparkcal.book.wild import without_wild_prices
from sparkcal.core.arrays import Floats, Integers, uniform
from sparkcal.core.settings import SETS, Settings
from sparkcal.findings.analysis import Analysis, analyse
from sparkcal.findings.monitoring.watch import Monitoring, watch
from sparkcal.spark import batch
from sparkcal.spark.batch import Batch, compact
from sparkcal.spark.rows import MemoryRows

POLICY_HASH = "policy_hash"


def draw_sets(ids: Integers, seed: int, fractions: tuple[float, ...] = (0.6, 0.2, 0.2)) -> Integers:
    """0, 1 or 2 for learning, boosting and test."""
    return np.searchsorted(np.cumsum(fractions)[:-1], uniform(ids, -1_000 - seed)).astype(np.int8)


def _policy_hashes(table: pa.Table, settings: Settings) -> Integers:
    """The hashes in the column `POLICY_HASH` if there is one, or else stand-ins for those that Spark makes."""
    if POLICY_HASH in table.column_names:
        return table[POLICY_HASH].to_numpy()
    ids = table[settings.policy_id].to_numpy() if settings.policy_id else np.arange(len(table))
    return (uniform(ids, -100) * 2**52).astype(np.int64)


def working_rows(table: pa.Table, sets: Integers, settings: Settings) -> Batch:
    """The table in the working columns, as `book/working.py` makes them on Spark."""
    named = {batch.prediction_column(index): name for index, name in enumerate(settings.predictions)}
    named |= {batch.feature_column(index): name for index, name in enumerate(settings.described)}
    named |= {batch.feature_column(settings.time_slot): settings.time} if settings.time else {}
    optional = {
        batch.RESPONSE: settings.response,
        batch.EXPOSURE: settings.exposure,
        batch.BENCHMARK: settings.benchmark,
        batch.TRUE_RATE: settings.true_rate,
        batch.CURRENT_PREMIUM: settings.current_premium,
    }
    for attribute, column in settings.protected_by_label.items():
        named[batch.feature_column(settings.protected_slot(attribute))] = column
    for number, groups in enumerate(settings.protected_by_probability.values()):
        named |= {batch.probability_column(number, group): column for group, column in enumerate(groups)}
    columns = {
        batch.POLICY: _policy_hashes(table, settings),
        batch.SET: sets,
        batch.LATEST: sets,
        batch.EXPOSURE: np.ones(len(table)),
    }
    for working_name, name in (named | optional).items():
        if name:
            is_text = table[name].type in (pa.string(), pa.large_string())  # pandas 3 writes the second
            columns[working_name] = table[name].cast(pa.string() if is_text else pa.float64())
    shocked = filter(None, (*settings.shocks_by, settings.time)) if settings.shocks_by else ()
    if cell := [*settings.rebase_by, *shocked]:
        groups = table.select(cell).to_pandas().groupby(cell)
        columns[batch.LEVEL_GROUP] = np.floor(uniform(groups.ngroup().to_numpy(), 0) * 2**52)
    if settings.weight:
        weight = columns[batch.WEIGHT] = table[settings.weight].to_numpy().astype(float)
        columns |= {name: np.asarray(columns[name]) * weight for name in (batch.RESPONSE, batch.EXPOSURE)}
    if batch.REPORTED in table.column_names:
        columns |= {name: table[name].to_numpy() for name in (batch.REPORTED, batch.REPORTED_ERROR)}
        columns[batch.EXPOSURE] = np.asarray(columns[batch.EXPOSURE]) * columns[batch.REPORTED]
    columns |= {name: table[name] for name in batch.FOR_DOUBTS if name in table.column_names}
    return Batch(pa.table(columns))


def _profile(rows: Batch, settings: Settings) -> Profile:
    is_text = [pa.types.is_string(rows.feature(index).type) for index in range(len(settings.described))]
    return replace(
        Profile.of(rows, settings),
        kinds=tuple("category" if text else "number" for text in is_text),
        stored_as=tuple("text" if text else "number" for text in is_text),
        least_weight=float(rows.weight.min()),
    )


def watch_in_memory(table: pa.Table, sets: Integers, settings: Settings) -> Monitoring:
    """Monitors the periods, which must be labelled with text."""
    rows = working_rows(table, sets, settings)
    return watch(MemoryRows.of(rows.table), _profile(rows, settings), settings)


def analyse_in_memory(table: pa.Table, sets: Integers, settings: Settings, **of_profile: Any) -> Analysis:
    """Runs the passes over a table. `finish` turns the answer into a review.

    A policy's rows must be adjacent and in one set. `of_profile` gives the fields of the profile that the rows do
    not show, such as what became of the claims.
    """
    rows = working_rows(table, sets, settings)
    profile = replace(_profile(rows, settings), **of_profile)
    sample = SamplePlan.of(profile, settings, trains_on_driver=True).draw(Batch(compact(rows.table)))
    kept, profile, sample = without_wild_prices(MemoryRows.of(rows.table), profile, sample, settings)
    benchmark = None if settings.benchmark else train_on_driver(profile, sample, settings, "a study")
    return analyse(kept, profile, sample, benchmark, settings)


def table_and_sets(book: pd.DataFrame, seed: int) -> tuple[pa.Table, Integers]:
    """The book as Arrow, and each row's set: that of the column `split`, or else one drawn from `id`."""
    table = pa.table({name: pa.array(book[name].to_numpy(), from_pandas=True) for name in book})
    if "split" in book:
        return table, book["split"].map(SETS.index).to_numpy(np.int8)
    return table, draw_sets(book["id"].to_numpy(), seed)


def review_in_memory(book: pd.DataFrame, **settings: Any) -> Review:
    chosen = Settings.build(settings)
    table, sets = table_and_sets(book, chosen.seed)
    analysis = analyse_in_memory(table, sets, chosen)
    return finish(analysis, watch_in_memory(table, sets, chosen) if chosen.time else None)


def repair_factors(review: Review, book: pd.DataFrame, model: str | None = None) -> Floats:
    """What `Repair.transform` multiplies each row's rate by."""
    repair, columns = review.repair(model), {batch.POLICY: pa.array(np.arange(len(book)))}
    kinds = repair._correction.kinds
    for index, (name, kind) in enumerate(kinds.items()):
        values = pa.array(book[name], from_pandas=True)
        columns[batch.feature_column(index)] = values.cast(pa.string() if kind == "category" else pa.float64())
    return repair._correction.factors(Batch(pa.table(columns)), list(kinds), book[repair.prediction].to_numpy())
