"""The simulated books of the speed benchmark, as Parquet files.

The `market` is the library's own: 500,000 rating profiles and many interactions. In the `fine` book every policy
draws its own features, the GLM has millions of cells that partly repeat, and there is less to learn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkcal.api.simulation.market import LEVELS, draw_features
from sparkcal.api.simulation.policies import simulate_policies
from sparkcal.core.arrays import Floats, Integers, divide, sum_by, uniform

TEN_MILLION = 10_000_000
NOISE = [*(f"x{number}" for number in range(41)), "postcode"]
POSTCODES, FAULTY_POSTCODES = 5_000, 100
Features = dict[str, Integers]


def _fine_rate(features: Features) -> Floats:
    age, car_age, power = features["age"], features["ac"], features["power"]
    is_urban, is_regular = features["dens"] > 500, features["gas"] == 1
    main_effects = (
        0.6 * np.exp(-(age - 18) / 8)
        - 0.015 * car_age
        + 0.03 * power
        + 0.05 * np.log(features["dens"])
        + 0.06 * np.cos(features["brand"])
        + 0.08 * np.sin(2.4 * features["ct"])
    )
    interactions = (
        0.5 * (is_urban & (age < 45)) + 0.5 * (is_regular & (car_age < 5)) + 0.4 * ((age > 55) & (power >= 4))
    )
    return 0.06 * np.exp(main_effects + interactions)


def _tariff_cells(features: Features) -> list[Integers]:
    bands = np.minimum(features["ac"], 20) // 2, np.log(features["dens"]).astype(int)
    return [*bands, *(features[name] for name in ("age", "power", "gas", "brand", "ct"))]


@cache
def _relativities() -> list[Floats]:
    """Of the main-effects GLM, by marginal totals on a million profiles."""
    features = draw_features(np.arange(1_000_000))
    cells, rate = _tariff_cells(features), _fine_rate(features)
    factors, fitted = [np.ones(100) for _ in cells], np.ones(len(rate))
    for _ in range(6):
        for factor, cell in zip(factors, cells, strict=True):
            step = divide(sum_by(cell, rate, 100), sum_by(cell, fitted, 100), 1.0)
            factor *= step
            fitted *= step[cell]
    return factors


def fine(ids: Integers, years: int = 1) -> pa.Table:
    features, random = draw_features(ids // years), np.random.default_rng(ids[0])
    features["age"] += ids % years
    exposure = np.round(np.minimum(random.uniform(0.01, 1.2, len(ids)), 1), 2)
    rate = _fine_rate(features)
    glm = np.prod(
        [relativities[cell] for relativities, cell in zip(_relativities(), _tariff_cells(features), strict=True)],
        axis=0,
    )
    columns = {name: pa.array(LEVELS[name]).take(v) if name in LEVELS else v for name, v in features.items()}
    claims = random.poisson(exposure * rate).astype(np.int32)
    return pa.table(
        {"id": ids // years, "claims": claims, "expo": exposure, **columns, "true_rate": rate, "glm": glm}
    )


def _postcodes(ids: Integers) -> Integers:
    return (POSTCODES * uniform(ids, 101)).astype(np.int32)


def market(ids: Integers) -> pa.Table:
    return simulate_policies(ids, seed=0)


def with_noise(table: pa.Table, ids: Integers) -> pa.Table:
    for stream, name in enumerate(NOISE[:-1], 60):
        table = table.append_column(name, [(40 * uniform(ids, stream)).astype(np.int32)])
    return table.append_column("postcode", [_postcodes(ids)])


def with_faulty_postcodes(ids: Integers) -> pa.Table:
    """In 2% of the postcodes, the claims are 40% above what `true_rate` says."""
    table, postcode = market(ids), _postcodes(ids)
    mean = table["expo"].to_numpy() * table["true_rate"].to_numpy() * np.where(postcode < FAULTY_POSTCODES, 1.4, 1)
    table = table.drop_columns(["claims"]).append_column("claims", [np.random.default_rng(ids[0]).poisson(mean)])
    return table.append_column("postcode", [postcode])


def for_a_filing(ids: Integers) -> pa.Table:
    """With a protected attribute, and a current premium that is flatter than the GLM."""
    table = fine(ids)
    sex = pa.array(["F", "M"]).take((uniform(ids, 102) < 0.6).astype(int))
    return table.append_column("sex", [sex]).append_column("premium", [900 * table["glm"].to_numpy() ** 0.7])


def claims_of(ids: Integers) -> pa.Table:
    return pa.table({"id": np.repeat(ids, fine(ids)["claims"].to_numpy())})


@dataclass(frozen=True)
class Book:
    make: Callable[[Integers], pa.Table]
    rows: int = TEN_MILLION

    def write(self, folder: Path) -> Path:
        """In files of a million rows, unless they are there."""
        if not (folder / "_SUCCESS").exists():
            folder.mkdir(parents=True, exist_ok=True)
            for start in range(0, self.rows, 1_000_000):
                ids = np.arange(start, min(start + 1_000_000, self.rows))
                pq.write_table(self.make(ids), folder / f"part-{start:09}.parquet")
            (folder / "_SUCCESS").touch()
        return folder


BOOKS = {
    "market": Book(market),
    "fine": Book(fine),
    "filing": Book(for_a_filing),
    "small": Book(fine, 100_000),
    "tenfold": Book(fine, 10 * TEN_MILLION),
    "panel": Book(lambda ids: fine(ids, years=5)),
    "months": Book(lambda ids: fine(ids).append_column("month", [ids % 60])),
    "claims": Book(claims_of),
    "wide": Book(lambda ids: with_noise(market(ids), ids)),
    "postcodes": Book(with_faulty_postcodes),
}
