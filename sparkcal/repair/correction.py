"""What a repair multiplies a price by: a base factor, rules and rating tables, within limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Flags, Floats, Integers, numbered
from sparkcal.conditions.bands import Axis
from sparkcal.conditions.clauses import Rule
from sparkcal.conditions.sql import sql_number
from sparkcal.engine.batch import Batch

BASE_RULE = "base"


def patterns(members: Sequence[Flags], rows: int) -> Integers:
    """Bit k is set where member k is."""
    octets = np.zeros(((len(members) + 7) // 8, rows), np.uint8)
    for position, inside in enumerate(members):
        octets[position // 8] += inside.view(np.uint8) * np.uint8(1 << position % 8)
    return sum((own.astype(np.int64) << 8 * n for n, own in enumerate(octets)), np.zeros(rows, np.int64))


@dataclass(frozen=True)
class RatingTable:
    axes: tuple[Axis, ...]  # one or two
    factors: tuple[float, ...]  # the last axis runs fastest

    @property
    def name(self) -> str:
        return " x ".join(axis.feature for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def cells(self, rows: Batch, names: Sequence[str]) -> Integers:
        first, *second = (rows.per_value(names.index(axis.feature), axis.codes) for axis in self.axes)
        return first * self.axes[1].size + second[0] if second else first

    def to_sql(self, dialect: str) -> str:
        values = list(map(sql_number, self.factors))
        for axis in reversed(self.axes):
            values = [axis.to_sql(values[at : at + axis.size], dialect) for at in range(0, len(values), axis.size)]
        return values[0]


@dataclass(frozen=True)
class Correction:
    """`names` are those of a batch's feature columns, in their order."""

    base: float = 1.0
    rules: tuple[Rule, ...] = ()
    tables: tuple[RatingTable, ...] = ()
    most_change: float | None = None

    @property
    def is_flat(self) -> bool:
        return not (self.rules or self.tables)

    @property
    def limits(self) -> tuple[float, float]:
        return (max(1 - self.most_change, 0.0), 1 + self.most_change) if self.most_change else (0.0, math.inf)

    @property
    def kinds(self) -> dict[str, str]:
        """Of the features that it reads."""
        of_rules = {clause.feature: clause.kind for rule in self.rules for clause in rule.clauses}
        return of_rules | {axis.feature: axis.kind for table in self.tables for axis in table.axes}

    def _allowed(self, feature: str, values: pa.ChunkedArray) -> Integers:
        allowed = np.ones((len(self.rules), len(values)), bool)
        for own, rule in zip(allowed, self.rules, strict=True):
            for clause in rule.clauses:
                own &= clause.contains(values) if clause.feature == feature else True
        return patterns(list(allowed), len(values))

    def membership(self, rows: Batch, names: Sequence[str]) -> Integers:
        """Bit k is set for a row that meets rule k."""
        membership = np.full(len(rows), (1 << len(self.rules)) - 1)
        for name in {clause.feature for rule in self.rules for clause in rule.clauses}:
            membership &= rows.per_value(names.index(name), partial(self._allowed, name))
        return membership

    def of_rules(self, membership: Integers) -> Floats:
        factors = np.full(len(membership), self.base)
        for position, rule in enumerate(self.rules):
            factors[membership >> position & 1 == 1] *= rule.factor
        return factors

    def unlimited(self, rows: Batch, names: Sequence[str]) -> Floats:
        factors = np.full(len(rows), self.base)
        if self.rules:
            combinations, met = numbered(self.membership(rows, names))
            factors = self.of_rules(combinations).take(met)
        for table in self.tables:
            factors *= np.take(table.factors, table.cells(rows, names))
        return factors

    def factors(self, rows: Batch, names: Sequence[str]) -> Floats:
        return np.clip(self.unlimited(rows, names), *self.limits)

    def with_total(self, target: float, expected: Floats, rows: Batch, names: Sequence[str]) -> "Correction":
        """With the base factor that brings the `expected` claims of the rows to the `target`."""
        factors = replace(self, base=1.0).unlimited(rows, names)
        base = balanced(factors, expected, target, self.limits)
        return replace(self, base=float(f"{base:.5g}"))

    def to_sql(self, dialect: str) -> str:
        conditions = (" AND ".join(clause.to_sql(dialect) for clause in rule.clauses) for rule in self.rules)
        cases = (
            f"CASE WHEN {met} THEN {sql_number(rule.factor)} ELSE 1E0 END"
            for met, rule in zip(conditions, self.rules, strict=True)
        )
        product = (
            "(" + "\n * ".join([sql_number(self.base), *cases, *(t.to_sql(dialect) for t in self.tables)]) + ")"
        )
        if not self.most_change:
            return product
        low, high = map(sql_number, self.limits)
        if dialect == "spark":
            return f"LEAST(GREATEST({product}, {low}), {high})"
        return f"(CASE WHEN {product} < {low} THEN {low}\nWHEN {product} > {high} THEN {high}\nELSE {product} END)"


def balanced(factors: Floats, expected: Floats, target: float, limits: tuple[float, float]) -> float:
    """The base at which the factors, held within their limits, give the `target`."""
    base = float(target / (expected @ factors))
    if limits[1] == math.inf:
        return base
    low, high = max(limits[0], 1e-6) / factors.max(), limits[1] / factors.min()
    for _ in range(24):
        base = math.sqrt(low * high)
        low, high = (base, high) if expected @ np.clip(base * factors, *limits) < target else (low, base)
    return base
