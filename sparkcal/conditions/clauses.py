"""Conditions on the user's own values: how they match, how they read, and their SQL."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.arrays import Flags, Integers
from sparkcal.benchmark.binning import MISSING, Binning
from sparkcal.conditions.sql import SqlColumn, in_single_precision


def places(column: pa.ChunkedArray, levels: Sequence[str], stored_as: str) -> Integers:
    """Of each value among the levels, or -1. Padding does not count, nor does a fraction's precision."""
    known = {level.rstrip(" "): place for place, level in reversed(list(enumerate(levels)))}
    if stored_as == "number":
        known = {
            repr(in_single_precision(float(level))): own for level, own in known.items() if "." in level
        } | known
    found = pc.index_in(pc.utf8_rtrim(column, " "), value_set=pa.array(known, pa.string()))
    return np.array([*known.values(), -1])[found.fill_null(-1).to_numpy()]


@dataclass(frozen=True)
class Clause:
    """A condition on one feature. A missing value meets it only if `missing`; an unseen level never does."""

    feature: str
    kind: str  # number, date or category
    stored_as: str
    missing: bool = False
    levels: tuple[str, ...] = ()
    above: float | None = None
    up_to: float | None = None

    @classmethod
    def of(cls, feature: str, stored_as: str, binning: Binning, accepts: Flags) -> "Clause":
        codes = np.flatnonzero(accepts[1:]) + 1
        if binning.is_categorical or not len(codes):
            levels = tuple(binning.levels[code - 1] for code in codes if code <= len(binning.levels))
            return cls(feature, binning.kind, stored_as, bool(accepts[MISSING]), levels)
        edges = (None, *binning.cuts, None)
        return cls(feature, binning.kind, stored_as, above=edges[codes[0] - 1], up_to=edges[codes[-1]])

    @property
    def bounds(self) -> list[tuple[str, float]]:
        return [(sign, cut) for sign, cut in ((">", self.above), ("<=", self.up_to)) if cut is not None]

    def contains(self, column: pa.ChunkedArray) -> Flags:
        if self.kind == "category":
            return (places(column, self.levels, self.stored_as) >= 0) | (
                self.missing & column.is_null().to_numpy()
            )
        values = column.to_numpy()
        inside = (values > (-math.inf if self.above is None else self.above)) | (self.above is None)
        return (
            np.isnan(values)
            if self.missing
            else inside & (values <= (math.inf if self.up_to is None else self.up_to))
        )

    def text(self, *, whole_numbers: bool = False) -> str:
        name, show = self.feature, Binning(self.kind).show
        if whole_numbers and self.above is not None:
            if self.up_to == self.above + 1:
                return f"{name} = {show(self.up_to)}"
            return " and ".join(
                [f"{name} >= {show(self.above + 1)}", *(f"{name} <= {show(cut)}" for _, cut in self.bounds[1:])]
            )
        if self.above is not None and self.up_to is not None:
            return f"{show(self.above)} < {name} <= {show(self.up_to)}"
        for sign, cut in self.bounds:
            return f"{name} {sign} {show(cut)}"
        if not self.levels:
            return f"{name} is missing" if self.missing else f"{name} is not missing"
        levels = [*self.levels, "(missing)"] if self.missing else self.levels
        return f"{name} = {levels[0]}" if len(levels) == 1 else f"{name} in ({', '.join(levels)})"

    def to_sql(self, dialect: str) -> str:
        column = SqlColumn(self.feature, self.stored_as, dialect)
        if self.bounds:
            parts = [column.compared(*bound) for bound in self.bounds]
            return " AND ".join(
                [*parts, column.is_known()] if self.up_to is None and self.kind == "number" else parts
            )
        parts = [column.is_in(self.levels)] if self.levels else []
        parts += [column.is_missing()] if self.missing else []
        return (
            parts[0] if len(parts) == 1 else f"({' OR '.join(parts)})" if parts else f"NOT {column.is_missing()}"
        )


def described(feature: str, binning: Binning, accepts: Flags) -> str:
    """Unlike a repair, a segment may hold the levels that were too rare for a code."""
    binning = replace(binning, levels=(*binning.levels, "(other)"))
    return Clause.of(feature, "", binning, accepts).text(whole_numbers=binning.whole_numbers)


@dataclass(frozen=True)
class Rule:
    clauses: tuple[Clause, ...]
    factor: float = 1.0

    def __str__(self) -> str:
        return " and ".join(clause.text() for clause in self.clauses)
