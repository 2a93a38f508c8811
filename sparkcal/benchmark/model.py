"""A fitted benchmark: its feature codes, its trees and how it was trained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from sparkcal.benchmark.credibility import LevelFactors, level_product
from sparkcal.benchmark.scorer import Scorer
from sparkcal.core.arrays import Flags, Floats, Integers
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.families import Family
from sparkcal.spark.batch import Batch

_LEAST_PROBABILITY = 1e-15


def count_trees(model: str) -> int:
    """The number of trees in a LightGBM model string."""
    return model.count("\nTree=")


class Training(msgspec.Struct, frozen=True, omit_defaults=True):
    """How the benchmark was trained, as a result reports it."""

    engine: str
    engine_reason: str
    training_rows: int
    share_of_claim_rows: float
    share_of_claim_free_rows: float
    min_leaf_rows: int
    seed: int
    importance: Mapping[str, float]
    fell_back: bool = False  # to the driver, after SynapseML had failed


_QUICK_FIT = Training("", "", 0, 1.0, 1.0, 0, 0, {})  # which no result reports


@dataclass(frozen=True)
class BenchmarkModel:
    """A fitted benchmark. Its fields are the stored format of `sparkcal.Benchmark`."""

    features: tuple[str, ...]
    binnings: tuple[Binning, ...]
    family: Family
    mean_rate: float
    trees: str | None  # a LightGBM model string; None for zero rounds
    training: Training = _QUICK_FIT
    trained_policies: tuple[int, ...] = ()  # a sample of hashes, to spot reuse
    level_factors: LevelFactors = ()

    @property
    def rounds(self) -> int:
        return count_trees(self.trees or "")


class Rater:
    """Computes a benchmark's rates from feature codes. It is the part of a benchmark that goes to executors."""

    def __init__(self, benchmark: BenchmarkModel) -> None:
        self.binnings = benchmark.binnings
        self._family = benchmark.family
        self._mean_rate = benchmark.mean_rate
        self._level_factors = benchmark.level_factors
        self._scorer = Scorer(benchmark.trees, benchmark.binnings) if benchmark.trees else None

    def __call__(self, codes: Sequence[Integers]) -> Floats:
        rates = self._tree_rates(codes)
        if not self._level_factors:
            return rates
        return self._family.scaled(rates, level_product(self._level_factors, codes))

    def _tree_rates(self, codes: Sequence[Integers]) -> Floats:
        if self._scorer is None:
            return np.full(len(codes[0]), self._mean_rate)
        rate = self._family.inverse_link(self._scorer(codes))
        if self._family.is_probability:
            return np.clip(rate, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return rate * self._mean_rate  # the trees were fitted to rates relative to the mean


def feature_codes(binnings: Sequence[Binning], rows: Batch) -> list[Integers]:
    """The codes of the rows, as one column for each feature."""
    return [rows.per_value(index, binning.codes) for index, binning in enumerate(binnings)]


def rates_where(
    wanted: Flags, rater: Rater | None, codes: Sequence[Integers], supplied: Floats | None = None
) -> Floats:
    """The benchmark's rates for the `wanted` rows, and zero for the others.

    They come from the user's column if one is `supplied`, and else from the `rater`. With neither, all are zero.
    """
    if supplied is not None:
        return supplied * wanted
    rates, positions = np.zeros(len(wanted)), np.flatnonzero(wanted)
    if rater:
        rates[positions] = rater([column.take(positions) for column in codes])
    return rates
