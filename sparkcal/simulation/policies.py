"""Simulated policies. Each depends on its id and the seed alone, so partitioning changes nothing."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Floats, Integers, uniform
from sparkcal.errors import InputError
from sparkcal.simulation.market import LEVELS, pick_profiles, population

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

FEATURES = ("age", "ac", "power", "gas", "brand", "area", "dens", "ct")
_SCHEMA = (
    "id long, claims int, expo double, age int, ac int, power int, gas string, brand string, "
    "area string, dens int, ct string, true_rate double, glm double"
)


def _poisson(mean: Floats, draws: Floats) -> Integers:
    """Inverts the distribution function. Means here are below 3."""
    count = np.zeros(len(mean), np.int32)
    mass = np.exp(-mean)
    remaining = draws - mass
    for step in range(1, 40):
        if not (beyond := remaining > 0).any():
            break
        count += beyond
        mass *= mean / step
        remaining -= mass
    return count


def simulate_policies(ids: Integers, seed: int) -> pa.Table:
    market = population()
    profile = pick_profiles(uniform(ids, 3 * seed))
    exposure = np.round(np.interp(uniform(ids, 3 * seed + 1), [0, 0.24, 0.78, 1], [0.01, 0.1, 0.92, 1.4]), 2)
    exposure = np.minimum(exposure, 1.0)
    rate = market.true_rate[profile]
    columns = {"id": ids, "claims": _poisson(exposure * rate, uniform(ids, 3 * seed + 2)), "expo": exposure}
    for name in FEATURES:
        values = market.features[name][profile]
        columns[name] = pa.array(LEVELS[name]).take(values) if name in LEVELS else values
    return pa.table({**columns, "true_rate": rate, "glm": market.glm[profile]})


def simulate_portfolio(spark: "SparkSession", rows: int = 500_000, *, seed: int = 0) -> "DataFrame":
    """A simulated motor portfolio of any size, shaped like the Swiss one in Gatti's paper.

    Columns: id, claims, expo, the features age, ac, power, gas, brand, area, dens and ct, the
    true_rate that the claims were drawn from, and glm, a tariff that misses its interactions.
    """
    if rows < 1:
        raise InputError(f"A simulated portfolio needs at least one row, not {rows}.")

    def generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from simulate_policies(batch["id"].to_numpy(), seed).to_batches()

    return spark.range(0, rows, 1, max(2, rows // 1_000_000)).mapInArrow(generate, _SCHEMA)
