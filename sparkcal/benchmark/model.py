"""A fitted benchmark: its feature codes, its trees and how it was trained."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sparkcal import storage
from sparkcal.arrays import Floats, Integers
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.scorer import Scorer
from sparkcal.families import Family
from sparkcal.sums.batch import Batch

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

FORMAT_VERSION = 1


def count_trees(model: str) -> int:
    return model.count("\nTree=")


@dataclass(frozen=True)
class Benchmark:
    """The boosted challenger that a model is compared with. Made by `sparkcal.fit_benchmark`."""

    features: tuple[str, ...]
    binnings: tuple[Binning, ...] = field(repr=False)
    family: Family
    mean_rate: float
    trees: str | None = field(repr=False)  # a LightGBM model string; None for zero rounds
    training: dict[str, Any] = field(repr=False)  # what a result says about the fit
    trained_policies: tuple[int, ...] = field(default=(), repr=False)  # a sample of hashes, to spot reuse

    @property
    def rounds(self) -> int:
        return count_trees(self.trees or "")

    def rater(self) -> "Rater":
        return Rater(self)

    def transform(self, policies: "DataFrame", *, column: str = "benchmark") -> "DataFrame":
        """Adds the benchmark's rate per unit of exposure as a column."""
        from sparkcal.portfolio import columns  # a benchmark is also used without Spark

        rater = self.rater()

        def rate(features: list[pa.ChunkedArray]) -> Floats:
            return rater([binning.codes(values) for binning, values in zip(rater.binnings, features, strict=True)])

        inputs = [
            columns.feature(policies, name, binning.kind)
            for name, binning in zip(self.features, self.binnings, strict=True)
        ]
        return columns.with_computed(policies, column, rate, inputs)

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all."""
        stored = {"format": "sparkcal benchmark", "format_version": FORMAT_VERSION, **asdict(self)}
        storage.write_bytes(path, json.dumps(stored, allow_nan=False).encode())

    @classmethod
    def load(cls, path: storage.Location) -> "Benchmark":
        with storage.stored_json(path, "benchmark", FORMAT_VERSION) as stored:
            binnings = tuple(
                Binning(**{**item, "cuts": tuple(item["cuts"]), "levels": tuple(item["levels"])})
                for item in stored["binnings"]
            )
            return cls(
                tuple(stored["features"]),
                binnings,
                Family(**stored["family"]),
                stored["mean_rate"],
                stored["trees"],
                stored["training"],
                tuple(stored["trained_policies"]),
            )


class Rater:
    """The part of a benchmark that goes to the executors."""

    def __init__(self, benchmark: Benchmark) -> None:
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
