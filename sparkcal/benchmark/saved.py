"""A fitted benchmark, to keep and to apply."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkcal import storage
from sparkcal.arrays import Floats
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.model import BenchmarkModel, Rater
from sparkcal.families import Family

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

FORMAT_VERSION = 2


@dataclass(frozen=True, repr=False)
class Benchmark:
    """The boosted challenger that a model is compared with. Made by `sparkcal.fit_benchmark`, or by `load`."""

    _model: BenchmarkModel

    @property
    def features(self) -> tuple[str, ...]:
        return self._model.features

    @property
    def categorical(self) -> tuple[str, ...]:
        """The features that it takes as levels, and not as numbers or dates."""
        pairs = zip(self.features, self._model.binnings, strict=True)
        return tuple(name for name, binning in pairs if binning.is_categorical)

    @property
    def rounds(self) -> int:
        return self._model.rounds

    def transform(self, policies: "DataFrame", *, column: str = "benchmark") -> "DataFrame":
        """Adds the benchmark's rate per unit of exposure as a column."""
        from sparkcal.reading import columns  # a benchmark also loads without Spark
        from sparkcal.reading.money_columns import with_numbers

        rater = Rater(self._model)

        def rate(features: list[pa.ChunkedArray]) -> Floats:
            return rater([binning.codes(values) for binning, values in zip(rater.binnings, features, strict=True)])

        numbers = [name for name, own in zip(self.features, rater.binnings, strict=True) if own.kind == "number"]
        policies = with_numbers(policies, numbers, [])
        inputs = [
            columns.feature(policies, name, binning.kind)
            for name, binning in zip(self.features, rater.binnings, strict=True)
        ]
        return columns.with_computed(policies, column, rate, inputs)

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all."""
        storage.store_json(path, "benchmark", FORMAT_VERSION, asdict(self._model))

    @classmethod
    def load(cls, path: storage.Location) -> "Benchmark":
        with storage.stored_json(path, "benchmark", FORMAT_VERSION) as stored:
            binnings = tuple(
                Binning(**{**item, "cuts": tuple(item["cuts"]), "levels": tuple(item["levels"])})
                for item in stored["binnings"]
            )
            model = BenchmarkModel(
                tuple(stored["features"]),
                binnings,
                Family(**stored["family"]),
                stored["mean_rate"],
                stored["trees"],
                stored["training"],
                tuple(stored["trained_policies"]),
                tuple(map(tuple, stored.get("level_factors", ()))),  # version 1 has none
            )
        return cls(model)

    def __repr__(self) -> str:
        return f"Benchmark({self._model.family.name}, {self.rounds} rounds, features {list(self.features)})"
