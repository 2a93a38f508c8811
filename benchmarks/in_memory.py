"""A review without Spark: the same training, search, passes and statistics, over rows in memory.

It skips the input checks, so it is for simulated data only.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkcal import Benchmark, Review
from sparkcal.arrays import Integers, uniform
from sparkcal.benchmark.on_sample import train_on_driver
from sparkcal.engine import batch
from sparkcal.engine.batch import Batch, compact
from sparkcal.engine.rows import MemoryRows
from sparkcal.monitoring.watch import Watch, watch
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import SamplePlan
from sparkcal.portfolio.wild import without_wild_prices
from sparkcal.runner.analysis import Analysis, analyse
from sparkcal.settings import SETS, Settings
from sparkcal.verdict.assemble import assemble


def draw_sets(ids: Integers, seed: int, fractions: tuple[float, ...] = (0.6, 0.2, 0.2)) -> Integers:
    """0, 1 or 2 for learning, boosting and test."""
    return np.searchsorted(np.cumsum(fractions)[:-1], uniform(ids, -1_000 - seed)).astype(np.int8)


def working_rows(table: pa.Table, sets: Integers, settings: Settings) -> Batch:
    ids = table[settings.policy_id].to_numpy() if settings.policy_id else np.arange(len(table))
    named = {batch.prediction_column(index): name for index, name in enumerate(settings.predictions)}
    named |= {batch.feature_column(index): name for index, name in enumerate(settings.described)}
    named |= {batch.feature_column(settings.time_slot): settings.time} if settings.time else {}
    optional = {
        batch.RESPONSE: settings.response,
        batch.EXPOSURE: settings.exposure,
        batch.BENCHMARK: settings.benchmark,
        batch.TRUE_RATE: settings.true_rate,
    }
    columns = {
        batch.POLICY: (uniform(ids, -100) * 2**52).astype(np.int64),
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
    return Batch(pa.table(columns))


def _profile(rows: Batch, settings: Settings) -> Profile:
    is_text = [pa.types.is_string(rows.feature(index).type) for index in range(len(settings.described))]
    return replace(
        Profile.of(rows, settings),
        kinds=tuple("category" if text else "number" for text in is_text),
        stored_as=tuple("text" if text else "number" for text in is_text),
        least_weight=float(rows.weight.min()),
    )


def watch_in_memory(table: pa.Table, sets: Integers, settings: Settings) -> Watch:
    """The periods must be labelled with text."""
    rows = working_rows(table, sets, settings)
    return watch(MemoryRows.of(rows.table), _profile(rows, settings), settings)


def analyse_in_memory(table: pa.Table, sets: Integers, settings: Settings) -> Analysis:
    """A policy's rows must be adjacent and in one set. `assemble` turns the answer into a result."""
    rows = working_rows(table, sets, settings)
    profile = _profile(rows, settings)
    sample = SamplePlan.of(profile, settings, trains_on_driver=True).draw(Batch(compact(rows.table)))
    kept, profile, sample = without_wild_prices(MemoryRows.of(rows.table), profile, sample, settings)
    benchmark = None if settings.benchmark else train_on_driver(profile, sample, settings, "a study")
    return analyse(kept, profile, sample, benchmark, settings)


def review_in_memory(book: pd.DataFrame, **settings: Any) -> Review:
    """The sets are those of the column `split`, or else are drawn from `id`."""
    chosen = Settings.build(settings)
    if "split" in book:
        sets = book["split"].map(SETS.index).to_numpy(np.int8)
    else:
        sets = draw_sets(book["id"].to_numpy(), chosen.seed)
    table = pa.table({name: pa.array(book[name].to_numpy(), from_pandas=True) for name in book})
    analysis = analyse_in_memory(table, sets, chosen)
    result = assemble(analysis, watched=watch_in_memory(table, sets, chosen) if chosen.time else None)
    return Review(result, Benchmark(analysis.benchmark) if analysis.benchmark else None)
