"""Turns features into small integer codes, so that neither engine has to prepare or bin them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.core.arrays import Floats, Integers
from sparkcal.core.conditions.banding import MISSING as MISSING
from sparkcal.core.conditions.banding import Bands, format_edge

MOST_LEVELS = 10_000
OTHER_LABEL = "(other)"
_QUANTILE_MARGIN = 1e-10  # keeps rounding from moving a cut when a value ends exactly on a quantile


def in_shown_order(size: int) -> list[int]:
    """The codes from 0 to `size` - 1 in the order that tables show them, with that of missing values last."""
    return [*range(1, size), MISSING]


def weighted_cuts(values: Floats, weight: Floats, bins: int) -> Floats:
    """Cuts that divide the values into about `bins` bins of equal weight.

    Each cut is the largest value of its bin, and the last bin has none. Equal values are never split.
    """
    if np.any(values[1:] < values[:-1]):
        order = np.argsort(values)
        values, weight = values[order], weight[order]
    last_of_each_value = np.flatnonzero(np.append(values[1:] != values[:-1], True))[: len(values)]
    distinct = values[last_of_each_value] + 0.0  # adding zero turns -0.0 into 0.0
    if len(distinct) <= bins:
        return distinct[:-1]
    cumulative_weight = np.cumsum(weight)[last_of_each_value]
    quantiles = cumulative_weight[-1] * (np.arange(1, bins) / bins - _QUANTILE_MARGIN)
    positions = np.unique(np.searchsorted(cumulative_weight, quantiles))
    return distinct[np.unique(np.minimum(positions, len(distinct) - 2))]


@dataclass(frozen=True)
class Binning:
    """How the values of one feature become codes. Its fields are part of a stored benchmark.

    Code 0 is for missing values. Bins have the codes 1, 2, ..., and each holds its upper cut but not its lower.
    Levels have the codes 1, 2, ... too, and a last code stands for all the levels that are not listed.
    """

    kind: str  # number, date or category
    cuts: tuple[float, ...] = ()
    levels: tuple[str, ...] = ()
    pooled_levels: int = 0  # how many levels were too rare for a code of their own
    whole_numbers: bool = False
    by_credibility: bool = False  # it has too many levels for trees
    screened_out: bool = False  # trees found only noise in it

    @classmethod
    def of_numbers(cls, values: Floats, weight: Floats, bins: int, kind: str = "number") -> "Binning":
        """About `bins` bins of equal weight, for numbers or dates."""
        is_finite = np.isfinite(values)
        values = values[is_finite]
        cuts = tuple(weighted_cuts(values, weight[is_finite], bins).tolist())
        return cls(kind, cuts=cuts, whole_numbers=bool(np.all(values == np.floor(values))))

    @classmethod
    def fit(
        cls, column: pa.ChunkedArray, kind: str, weight: Floats, bins: int, levels: int, order: Sequence[str] = ()
    ) -> "Binning":
        """About `bins` bins for numbers or dates. For a categorical, a code for each of its heaviest `levels`.

        The levels are sorted in the given `order`, and those that it does not name alphabetically.
        """
        if kind != "category":
            return cls.of_numbers(column.to_numpy(), weight, bins, kind)
        totals = pa.table({"level": column, "weight": weight}).drop_null()
        totals = totals.group_by("level", use_threads=False).aggregate([("weight", "sum")])
        ranked = totals.sort_by([("weight_sum", "descending"), ("level", "ascending")])["level"]
        position_of = {level: position for position, level in enumerate(order)}
        heaviest = ranked[:levels].to_pylist()
        kept = tuple(sorted(heaviest, key=lambda level: (position_of.get(level, len(position_of)), level)))
        return cls(kind, levels=kept, pooled_levels=len(ranked) - len(kept))

    @classmethod
    def for_trees(
        cls, column: pa.ChunkedArray, kind: str, weight: Floats, bins: int, levels: int, order: Sequence[str] = ()
    ) -> "Binning":
        """Like `fit`, but a categorical with more than `levels` levels keeps them, and is rated by credibility."""
        binning = cls.fit(column, kind, weight, bins, MOST_LEVELS, order)
        return replace(binning, by_credibility=len(binning.levels) > levels)

    @property
    def is_in_trees(self) -> bool:
        """Whether trees may split on the feature."""
        return not (self.by_credibility or self.screened_out)

    @property
    def splits_by_level(self) -> bool:
        """Whether LightGBM is to treat the feature as categorical."""
        return self.is_categorical and self.is_in_trees

    @property
    def is_categorical(self) -> bool:
        return self.kind == "category"

    @property
    def size(self) -> int:
        """The number of codes."""
        return len(self.levels if self.is_categorical else self.cuts) + 2

    @property
    def missing_label(self) -> str:
        """The label of missing values. It has brackets if a level is itself called "missing"."""
        return "(missing)" if "missing" in self.levels else "missing"

    @property
    def level_labels(self) -> list[str]:
        """The label of each code of a categorical."""
        return [self.missing_label, *self.levels, OTHER_LABEL]

    @cached_property
    def _level_of_code(self) -> pa.Array:
        return pa.array([None, *self.levels], pa.string())

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self.cuts, closed="right", whole_edges=self.whole_numbers)

    def number_codes(self, values: Floats) -> Integers:
        """The code of each number or date."""
        return self._bands.codes(values)

    def codes(self, column: pa.ChunkedArray) -> Integers:
        """The code of each value, for a feature of any kind."""
        if not self.is_categorical:
            return self.number_codes(column.to_numpy())
        positions = pc.index_in(column, value_set=self._level_of_code, skip_nulls=False)
        return positions.fill_null(self.size - 1).to_numpy().astype(np.intp)

    def tree_values(self) -> Floats:
        """The value that LightGBM sees for each code. For a categorical, missing is a level like any other."""
        if not self.is_in_trees:
            return np.zeros(self.size)
        values = np.arange(self.size, dtype=float)
        if not self.is_categorical:
            values[MISSING] = np.nan
        return values

    def format_value(self, value: float) -> str:
        """A value of the feature as people write it."""
        return format_edge(value, self.kind)


def can_split(binnings: Sequence[Binning], codes: Sequence[Integers]) -> bool:
    """Whether any feature that trees may use has more than one code in these rows."""
    return any(np.ptp(column) for binning, column in zip(binnings, codes, strict=True) if binning.is_in_trees)


def tree_matrix(binnings: Sequence[Binning], codes: Sequence[Integers]) -> Floats:
    """The codes as the matrix that LightGBM takes, with one column for each feature."""
    matrix = np.empty((len(codes[0]), len(codes)), np.float32, order="F")
    for position, (binning, column) in enumerate(zip(binnings, codes, strict=True)):
        matrix[:, position] = binning.tree_values().astype(np.float32)[column]
    return matrix  # type: ignore[return-value]
