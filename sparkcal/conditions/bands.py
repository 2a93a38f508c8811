"""One side of a rating table: a feature's bands or levels, how they match, how they read, and their SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Integers
from sparkcal.benchmark.binning import MISSING, Binning
from sparkcal.conditions.clauses import places
from sparkcal.conditions.sql import SqlColumn


@dataclass(frozen=True)
class Axis:
    """Code 0 is missing. Bands take 1, 2, ...; levels likewise, with a last code for all others."""

    feature: str
    kind: str  # number, date or category
    stored_as: str
    edges: tuple[float, ...] = ()  # each starts a band
    levels: tuple[str, ...] = ()

    @property
    def is_categorical(self) -> bool:
        return self.kind == "category"

    @property
    def size(self) -> int:
        return len(self.levels if self.is_categorical else self.edges) + 2

    @property
    def known(self) -> slice:
        """The codes that may have an order."""
        return slice(1, self.size - self.is_categorical)

    def codes(self, column: pa.ChunkedArray) -> Integers:
        if self.is_categorical:
            codes = places(column, self.levels, self.stored_as) % (self.size - 1) + 1
        else:
            codes = np.searchsorted(self.edges, column.to_numpy(), "right") + 1
        return np.where(column.is_null(nan_is_null=True).to_numpy(), MISSING, codes)

    def values(self) -> pa.ChunkedArray:
        """One for each code."""
        values = self.labels()[1:] if self.is_categorical else (-np.inf, *self.edges)
        return pa.chunked_array([pa.array([None, *values], pa.string() if self.is_categorical else pa.float64())])

    def _free(self, label: str) -> str:
        return self._free(f"({label})") if label in self.levels else label

    def labels(self) -> list[str]:
        if self.is_categorical:
            return [self._free("(missing)"), *self.levels, self._free("(other)")]
        show = Binning(self.kind).show
        edges = [show(edge if abs(edge) >= 1e6 else float(f"{edge:.7g}")) for edge in self.edges]
        inner = [f"{low} to under {high}" for low, high in pairwise(edges)]
        return (
            ["(missing)", f"under {edges[0]}", *inner, f"{edges[-1]} and over"] if edges else ["(missing)", "all"]
        )

    def to_sql(self, values: Sequence[str], dialect: str) -> str:
        """An expression with one of the `values` for each code."""
        column = SqlColumn(self.feature, self.stored_as, dialect)
        cases = [(column.is_missing(), values[MISSING])]
        cases += [(column.compared("<", edge), own) for edge, own in zip(self.edges, values[1:], strict=False)]
        by_value: dict[str, list[str]] = {}
        for level, own in zip(self.levels, values[1:], strict=False):
            by_value.setdefault(own, []).append(level)
        cases += [(column.is_in(levels), own) for own, levels in by_value.items() if own != values[-1]]
        if len(set(values)) == 1:
            return values[0]
        return " ".join(["CASE", *(f"WHEN {met} THEN {own}" for met, own in cases), f"ELSE {values[-1]} END"])
