"""Conditions on the user's own values, as opposed to codes: which rows meet them, their wording and their SQL."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.core.arrays import Flags, Integers
from sparkcal.core.conditions.banding import MISSING, format_edge
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.sql import SqlColumn, in_single_precision


def level_positions(column: pa.ChunkedArray, levels: Sequence[str], stored_as: str) -> Integers:
    """The position of each value among the `levels`, or -1 if it is not among them.

    Trailing spaces are ignored, and a level that is a fraction matches in single precision as well as in double.
    """
    position_of = {}
    for position in reversed(range(len(levels))):  # so that the first of two equal levels wins
        position_of[levels[position].rstrip(" ")] = position
    if stored_as == "number":
        single_precision = {
            repr(in_single_precision(float(level))): position
            for level, position in position_of.items()
            if "." in level
        }
        position_of = single_precision | position_of
    matches = pc.index_in(pc.utf8_rtrim(column, " "), value_set=pa.array(position_of, pa.string()))
    positions = np.array([*position_of.values(), -1])  # a value without a match takes the last
    return positions[matches.fill_null(-1).to_numpy()]


@dataclass(frozen=True)
class Clause:
    """A condition on one feature: a set of levels, a range, or being missing. It is part of a stored repair.

    A missing value meets it only if `missing` is set. A level that was not seen in training never meets it.
    """

    feature: str
    kind: str  # number, date or category
    stored_as: str
    missing: bool = False
    levels: tuple[str, ...] = ()
    above: float | None = None
    up_to: float | None = None

    @classmethod
    def of(cls, feature: str, stored_as: str, binning: Binning, accepts: Flags) -> "Clause":
        """The clause for the codes that `accepts` flags. The accepted bins of a number must be adjacent."""
        codes = np.flatnonzero(accepts[1:]) + 1  # without that of missing values
        if binning.is_categorical or not len(codes):
            levels = tuple(binning.levels[code - 1] for code in codes if code <= len(binning.levels))
            return cls(feature, binning.kind, stored_as, bool(accepts[MISSING]), levels)
        upper_edges = (None, *binning.cuts, None)  # by code
        lowest_code, highest_code = codes[0], codes[-1]
        return cls(
            feature, binning.kind, stored_as, above=upper_edges[lowest_code - 1], up_to=upper_edges[highest_code]
        )

    def contains(self, column: pa.ChunkedArray) -> Flags:
        """Whether each value meets the condition."""
        if self.kind == "category":
            is_listed = level_positions(column, self.levels, self.stored_as) >= 0
            return is_listed | column.is_null().to_numpy() if self.missing else is_listed
        values = column.to_numpy()
        if self.missing:
            return np.isnan(values)
        inside = values <= (math.inf if self.up_to is None else self.up_to)  # false for NaN
        if self.above is not None:
            inside &= values > self.above
        return inside

    def text(self, *, whole_numbers: bool = False) -> str:
        """The condition in words. With `whole_numbers`, "age > 17" reads "age >= 18"."""
        name, show = self.feature, partial(format_edge, kind=self.kind)
        if self.above is None:
            return self._levels_text() if self.up_to is None else f"{name} <= {show(self.up_to)}"
        if not whole_numbers:
            if self.up_to is None:
                return f"{name} > {show(self.above)}"
            return f"{show(self.above)} < {name} <= {show(self.up_to)}"
        lowest = self.above + 1
        if self.up_to is None:
            return f"{name} >= {show(lowest)}"
        if self.up_to == lowest:
            return f"{name} = {show(self.up_to)}"
        return f"{name} >= {show(lowest)} and {name} <= {show(self.up_to)}"

    def _levels_text(self) -> str:
        name = self.feature
        if not self.levels:
            return f"{name} is missing" if self.missing else f"{name} is not missing"
        levels = [*self.levels, "(missing)"] if self.missing else self.levels
        return f"{name} = {levels[0]}" if len(levels) == 1 else f"{name} in ({', '.join(levels)})"

    def to_sql(self, dialect: str) -> str:
        column = SqlColumn(self.feature, self.stored_as, dialect)
        if self.above is None and self.up_to is None:
            return self._levels_sql(column)
        parts = []
        if self.above is not None:
            parts.append(column.compare(">", self.above))
        if self.up_to is not None:
            parts.append(column.compare("<=", self.up_to))
        elif self.kind == "number":
            parts.append(column.is_not_nan())  # in SQL, NaN is above every number
        return " AND ".join(parts)

    def _levels_sql(self, column: SqlColumn) -> str:
        if not self.levels:
            return column.is_missing() if self.missing else f"NOT {column.is_missing()}"
        if self.missing:
            return f"({column.is_in(self.levels)} OR {column.is_missing()})"
        return column.is_in(self.levels)


def describe_condition(feature: str, binning: Binning, accepts: Flags) -> str:
    """A segment's condition on the codes of one feature, in words.

    Unlike a repair, a segment may hold the levels that were too rare for a code of their own. They read "(other)".
    """
    binning = replace(binning, levels=(*binning.levels, "(other)"))
    return Clause.of(feature, "", binning, accepts).text(whole_numbers=binning.whole_numbers)


@dataclass(frozen=True)
class Rule:
    """A factor for the price of each row that meets all the clauses."""

    clauses: tuple[Clause, ...]
    factor: float = 1.0

    def __str__(self) -> str:
        return " and ".join(clause.text() for clause in self.clauses)
