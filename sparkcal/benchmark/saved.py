"""The public `Benchmark`, which can be saved, loaded and applied to new policies."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec
import pyarrow as pa

from sparkcal.benchmark.model import BenchmarkModel, Rater
from sparkcal.core import storage
from sparkcal.core.arrays import Floats
from sparkcal.core.stored import store_json, stored_json

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkcal.reading.frames import Table


@dataclass(frozen=True, repr=False)
class Benchmark:
    """The boosted challenger that a model is compared with. Made by `sparkcal.fit_benchmark`, or by `load`.

    Examples
    --------
    >>> benchmark = sparkcal.fit_benchmark(policies, response="claims", exposure="expo", features=["age", "gas"])
    """

    _model: BenchmarkModel

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that it was fitted on.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> benchmark.features
        ('age', 'gas')
        """
        return self._model.features

    @property
    def categorical(self) -> tuple[str, ...]:
        """The features that it takes as levels, and not as numbers or dates.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> benchmark.categorical
        ('gas',)
        """
        pairs = zip(self.features, self._model.binnings, strict=True)
        return tuple(name for name, binning in pairs if binning.is_categorical)

    @property
    def rounds(self) -> int:
        """The number of boosting rounds that it kept.

        Returns
        -------
        int

        Examples
        --------
        >>> benchmark.rounds > 0
        True
        """
        return self._model.rounds

    def transform(self, policies: "Table", *, column: str = "benchmark") -> "DataFrame":
        """Adds the benchmark's rate per unit of exposure as a column.

        Parameters
        ----------
        policies : table, path or table name
            Rows with its features.
        column : str, default 'benchmark'
            The name of the new column.

        Returns
        -------
        pyspark.sql.DataFrame
            The policies with the new column.

        Examples
        --------
        >>> benchmark.transform(policies).columns[-1]
        'benchmark'
        """
        from sparkcal.reading import columns  # a benchmark also loads without Spark
        from sparkcal.reading.money_columns import with_numbers
        from sparkcal.reading.sources import whole_table

        rater = Rater(self._model)

        def rate(features: list[pa.ChunkedArray]) -> Floats:
            return rater([binning.codes(values) for binning, values in zip(rater.binnings, features, strict=True)])

        kinds = [(name, binning.kind) for name, binning in zip(self.features, rater.binnings, strict=True)]
        numbers = [name for name, kind in kinds if kind == "number"]
        policies = with_numbers(whole_table(policies, typed=self.features, codes=self.categorical), numbers, [])
        inputs = [columns.feature(policies, name, kind) for name, kind in kinds]
        return columns.with_computed(policies, column, rate, inputs)

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all.

        Parameters
        ----------
        path : path
            On the driver's disk or, with a scheme such as s3a://, wherever Spark can reach.

        Examples
        --------
        >>> benchmark.save("benchmark.json")
        """
        store_json(path, "benchmark", self._model)

    @classmethod
    def load(cls, path: storage.Location) -> "Benchmark":
        """Opens what `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : path
            The JSON file.

        Returns
        -------
        Benchmark

        Examples
        --------
        >>> benchmark.save("benchmark.json")
        >>> benchmark = sparkcal.Benchmark.load("benchmark.json")
        """
        with stored_json(path, "benchmark") as stored:
            return cls(msgspec.convert(stored, BenchmarkModel))

    def __repr__(self) -> str:
        return f"Benchmark({self._model.family.name}, {self.rounds} rounds, features {list(self.features)})"
