"""An axis of a rating table: a feature's bands or levels, with their codes, their labels and their SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from sparkcal.core.arrays import Integers
from sparkcal.core.conditions.banding import MISSING, Bands, format_edge
from sparkcal.core.conditions.clauses import level_positions
from sparkcal.core.conditions.sql import SqlColumn

_ROUNDED_BELOW = 1e6  # a smaller edge is labelled with seven significant digits


@dataclass(frozen=True)
class Axis:
    """The bands or levels of one feature in a rating table. Its fields are part of a stored repair.

    Code 0 is for missing values. Bands have the codes 1, 2, ..., and each holds its lower edge but not its upper.
    Levels have the codes 1, 2, ... too, and a last code stands for all the levels that are not listed.
    """

    feature: str
    kind: str  # number, date or category
    stored_as: str
    edges: tuple[float, ...] = ()  # each starts a band
    levels: tuple[str, ...] = ()
    whole_numbers: bool = False  # so that a band reads "18 to 20", and not "18 to under 21"

    @property
    def is_categorical(self) -> bool:
        return self.kind == "category"

    @property
    def size(self) -> int:
        """The number of codes."""
        return len(self.levels if self.is_categorical else self.edges) + 2

    @property
    def ordered_codes(self) -> slice:
        """The codes that can have an order: all but those of missing values and of unlisted levels."""
        return slice(1, self.size - 1 if self.is_categorical else self.size)

    def codes(self, column: pa.ChunkedArray) -> Integers:
        """The code of each value."""
        if not self.is_categorical:
            return Bands(self.edges, closed="left").codes(column.to_numpy())
        positions = level_positions(column, self.levels, self.stored_as)
        codes = np.where(positions < 0, self.size - 1, positions + 1)
        return np.where(column.is_null(nan_is_null=True).to_numpy(), MISSING, codes)

    def example_values(self) -> pa.ChunkedArray:
        """For each code, in order, a value that has that code."""
        if self.is_categorical:
            values = pa.array([None, *self.levels, self._unused_label("(other)")], pa.string())
        else:
            values = pa.array([None, -np.inf, *self.edges], pa.float64())
        return pa.chunked_array([values])

    def _unused_label(self, label: str) -> str:
        """The label, in as many more brackets as it takes to differ from every level."""
        while label in self.levels:
            label = f"({label})"
        return label

    def _edge_label(self, edge: float) -> str:
        if abs(edge) < _ROUNDED_BELOW:
            edge = float(f"{edge:.7g}")
        return format_edge(edge, self.kind)

    def _band_label(self, low: float, high: float) -> str:
        if not self.whole_numbers:
            return f"{self._edge_label(low)} to under {self._edge_label(high)}"
        first, last = format_edge(low, self.kind), format_edge(high - 1, self.kind)
        return first if first == last else f"{first} to {last}"

    def labels(self) -> list[str]:
        """The label of each code."""
        if self.is_categorical:
            return [self._unused_label("(missing)"), *self.levels, self._unused_label("(other)")]
        if not self.edges:
            return ["(missing)", "all"]
        return [
            "(missing)",
            f"under {self._edge_label(self.edges[0])}",
            *(self._band_label(low, high) for low, high in pairwise(self.edges)),
            f"{self._edge_label(self.edges[-1])} and over",
        ]

    def to_sql(self, values: Sequence[str], dialect: str) -> str:
        """A SQL expression that picks one of `values`, which holds an expression for each code."""
        if len(set(values)) == 1:
            return values[0]
        column = SqlColumn(self.feature, self.stored_as, dialect)
        when_missing, *when_listed, otherwise = values
        cases = [f"WHEN {column.is_missing()} THEN {when_missing}"]
        if self.is_categorical:
            levels_by_value: dict[str, list[str]] = {}
            for level, value in zip(self.levels, when_listed, strict=True):
                if value != otherwise:
                    levels_by_value.setdefault(value, []).append(level)
            cases += [f"WHEN {column.is_in(levels)} THEN {value}" for value, levels in levels_by_value.items()]
        else:
            for edge, value in zip(self.edges, when_listed, strict=True):
                cases.append(f"WHEN {column.compare('<', edge)} THEN {value}")
        return " ".join(["CASE", *cases, f"ELSE {otherwise} END"])
