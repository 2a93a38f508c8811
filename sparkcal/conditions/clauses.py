"""Conditions on the user's own values: how they match, how they read, and their SQL."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.arrays import Flags
from sparkcal.benchmark.binning import MISSING, Binning

DIALECTS = ("spark", "ansi")
_NAN = "CAST('NaN' AS FLOAT)"  # both Spark and DuckDB sort it above every number


def sql_number(value: float) -> str:
    """With an exponent, a literal is a double and not a decimal."""
    return repr(value).upper() + "E0" * ("e" not in repr(value))


def _sql_text(text: str, dialect: str) -> str:
    if dialect == "ansi":
        return "'" + text.replace("'", "''") + "'"
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{") + "'"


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
            accepted = pa.array([*self.levels, *[None] * self.missing], pa.string())
            return pc.is_in(column, value_set=accepted, skip_nulls=False).to_numpy()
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

    def _sql_level(self, level: str, dialect: str) -> str:
        if self.stored_as == "boolean" or (self.stored_as == "number" and "Inf" not in level):
            return level.upper()
        return _sql_text(level, dialect)

    def to_sql(self, dialect: str) -> str:
        quote = "`" if dialect == "spark" else '"'
        name = quote + self.feature.replace(quote, 2 * quote) + quote
        if self.kind == "date" and self.bounds:
            return " AND ".join(
                f"CAST({name} AS DATE) {sign} DATE '{Binning('date').show(cut)}'" for sign, cut in self.bounds
            )
        if self.bounds:
            parts = [
                f"{name} {sign} {int(cut) if cut.is_integer() and abs(cut) < 1e15 else sql_number(cut)}"
                for sign, cut in self.bounds
            ]
            return " AND ".join([*parts, f"{name} <> {_NAN}"] if self.up_to is None else parts)
        levels = ", ".join(self._sql_level(level, dialect) for level in self.levels)
        parts = [f"{name} IN ({levels})"] if levels else []
        if self.missing:
            parts += [f"{name} IS NULL", f"{name} = {_NAN}"] if self.stored_as == "number" else [f"{name} IS NULL"]
        return parts[0] if len(parts) == 1 else f"({' OR '.join(parts)})"


def described(feature: str, binning: Binning, accepts: Flags) -> str:
    """Unlike a repair, a segment may hold the levels that were too rare for a code."""
    binning = replace(binning, levels=(*binning.levels, "(other)"))
    return Clause.of(feature, "", binning, accepts).text(whole_numbers=binning.whole_numbers)


@dataclass(frozen=True)
class Rule:
    clauses: tuple[Clause, ...]
    factor: float = 1.0

    def contains(self, names: Sequence[str], columns: Sequence[pa.ChunkedArray]) -> Flags:
        return np.all([clause.contains(columns[names.index(clause.feature)]) for clause in self.clauses], axis=0)

    def __str__(self) -> str:
        return " and ".join(clause.text() for clause in self.clauses)


def round_cuts(cuts: Sequence[float]) -> tuple[float, ...]:
    """Moves each cut to the roundest number that is nearer to it than to its neighbours."""
    gaps, rounded = np.diff(cuts), []
    for position, cut in enumerate(cuts):
        near = gaps[max(position - 1, 0) : position + 1]
        slack = min(near.min() if len(near) else 0.0, abs(cut) / 2 or math.inf) / 2
        steps = (factor * 10.0**power for power in range(15, -13, -1) for factor in (5, 1))
        candidates = (float(f"{round(cut / step) * step:.12g}") for step in steps)
        rounded.append(next((value for value in candidates if abs(value - cut) < slack), cut))
    return tuple(rounded)
