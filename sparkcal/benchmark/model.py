"""A fitted benchmark: its feature codes, its trees and how it was trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkcal.basics.arrays import Floats, Integers
from sparkcal.basics.families import Family
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.scorer import Scorer
from sparkcal.sums.batch import Batch


def count_trees(model: str) -> int:
    return model.count("\nTree=")


@dataclass(frozen=True)
class BenchmarkModel:
    """Its fields are the stored format of `sparkcal.Benchmark`."""

    features: tuple[str, ...]
    binnings: tuple[Binning, ...]
    family: Family
    mean_rate: float
    trees: str | None  # a LightGBM model string; None for zero rounds
    training: dict[str, Any]  # what a result says about the fit
    trained_policies: tuple[int, ...] = ()  # a sample of hashes, to spot reuse

    @property
    def rounds(self) -> int:
        return count_trees(self.trees or "")


class Rater:
    """The part of a benchmark that goes to the executors."""

    def __init__(self, benchmark: BenchmarkModel) -> None:
        self.binnings = benchmark.binnings
        self._family = benchmark.family
        self._mean_rate = benchmark.mean_rate
        self._scorer = Scorer(benchmark.trees, benchmark.binnings) if benchmark.trees else None

    def __call__(self, codes: Sequence[Integers]) -> Floats:
        if self._scorer is None:
            return np.full(len(codes[0]), self._mean_rate)
        rate = self._family.inverse_link(self._scorer(codes))
        return np.clip(rate, 1e-15, 1 - 1e-15) if self._family.is_probability else rate * self._mean_rate


def feature_codes(binnings: Sequence[Binning], rows: Batch) -> list[Integers]:
    return [binning.codes(rows.feature(index)) for index, binning in enumerate(binnings)]
