"""Simulated policies. Each depends on its id and the seed alone, so partitioning changes nothing."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sparkcal.api.simulation.market import LEVELS, pick_profiles, population
from sparkcal.core.arrays import Floats, Integers, uniform
from sparkcal.core.errors import InputError
from sparkcal.launch.session import shared_session

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

FEATURES = ("age", "ac", "power", "gas", "brand", "area", "dens", "ct")
_SCHEMA = (
    "id long, claims int, expo double, age int, ac int, power int, gas string, brand string, "
    "area string, dens int, ct string, true_rate double, glm double"
)
_MOST_CLAIMS = 39  # of one policy
_ROWS_PER_PARTITION = 1_000_000


def _poisson(mean: Floats, draws: Floats) -> Integers:
    """Turns uniform draws into Poisson counts, by inverting the distribution function. Means here are below 3."""
    count = np.zeros(len(mean), np.int32)
    mass = np.exp(-mean)
    remaining = draws - mass
    for step in range(1, _MOST_CLAIMS + 1):
        has_another = remaining > 0
        if not has_another.any():
            break
        count += has_another
        mass *= mean / step
        remaining -= mass
    return count


def simulate_policies(ids: Integers, seed: int) -> pa.Table:
    """One row for each id, with the columns of `simulate_portfolio`."""
    market = population()
    profile_draw, exposure_draw, claims_draw = (uniform(ids, 3 * seed + stream) for stream in range(3))
    profile = pick_profiles(profile_draw)
    exposure = np.round(np.interp(exposure_draw, [0, 0.24, 0.78, 1], [0.01, 0.1, 0.92, 1.4]), 2)
    exposure = np.minimum(exposure, 1.0)
    rate = market.true_rate[profile]
    columns = {"id": ids, "claims": _poisson(exposure * rate, claims_draw), "expo": exposure}
    for name in FEATURES:
        values = market.features[name][profile]
        columns[name] = pa.array(LEVELS[name]).take(values) if name in LEVELS else values
    return pa.table({**columns, "true_rate": rate, "glm": market.glm[profile]})


def simulate_portfolio(spark: "SparkSession | None" = None, rows: int = 500_000, *, seed: int = 0) -> "DataFrame":
    """A simulated motor portfolio of any size, shaped like the Swiss one in Gatti's paper.

    Parameters
    ----------
    spark : SparkSession, optional
        By default the active session, or else a new local one.
    rows : int, default 500000
        The number of policies.
    seed : int, default 0
        The same seed gives the same policies.

    Returns
    -------
    pyspark.sql.DataFrame
        With id, claims and expo; the features age, ac, power, gas, brand, area, dens and ct; the true_rate that
        the claims were drawn from; and glm, a tariff that misses its interactions.

    Examples
    --------
    >>> sparkcal.simulate_portfolio(rows=1_000).count()
    1000
    """
    if rows < 1:
        raise InputError(f"A simulated portfolio needs at least one row, not {rows}.")

    def generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from simulate_policies(batch["id"].to_numpy(), seed).to_batches()

    spark = spark or shared_session()
    partitions = max(2, rows // _ROWS_PER_PARTITION)
    return spark.range(0, rows, 1, partitions).mapInArrow(generate, _SCHEMA)
