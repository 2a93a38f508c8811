"""What a repair multiplies a price by: a base factor, rules, rating tables and a power, within limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from sparkcal.core.arrays import Flags, Floats, Integers, numbered
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.clauses import Rule
from sparkcal.core.conditions.sql import sql_number
from sparkcal.findings.repair.power import PricePower
from sparkcal.spark.batch import Batch

BASE_RULE = "base"
SMALLEST_LIMIT = 1e-6  # stands in for a lower limit of zero, which has no logarithm
_MOST_ROOT_STEPS = 1_000


def membership_bits(members: Sequence[Flags], rows: int) -> Integers:
    """Packs columns of flags into one integer for each row, in which bit k is the flag of column k."""
    octets = np.zeros(((len(members) + 7) // 8, rows), np.uint8)
    for position, flags in enumerate(members):
        octet, bit = divmod(position, 8)
        octets[octet] += flags.view(np.uint8) * np.uint8(1 << bit)
    bits = np.zeros(rows, np.int64)
    for position, octet_values in enumerate(octets):
        bits += octet_values.astype(np.int64) << (8 * position)
    return bits


def meets_rule(membership: Integers, position: int) -> Flags:
    """Whether each row meets the rule at `position`, given what `Correction.membership` returned."""
    return (membership >> position) & 1 == 1


@dataclass(frozen=True)
class RatingTable:
    """A one-way or two-way table of relativities. Its fields are part of a stored repair."""

    axes: tuple[Axis, ...]  # one or two
    factors: tuple[float, ...]  # for each cell; the last axis runs fastest

    @property
    def name(self) -> str:
        return " x ".join(axis.feature for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def cells(self, rows: Batch, names: Sequence[str]) -> Integers:
        """The position in `factors` of each row's cell. `names` are those of the batch's feature columns."""
        codes = [rows.per_value(names.index(axis.feature), axis.codes) for axis in self.axes]
        return cell_numbers(self.axes, codes)

    def to_sql(self, dialect: str) -> str:
        """The table as a CASE expression, with one nested in each branch for a second axis."""
        expressions = list(map(sql_number, self.factors))
        for axis in reversed(self.axes):
            starts = range(0, len(expressions), axis.size)
            expressions = [axis.to_sql(expressions[start : start + axis.size], dialect) for start in starts]
        return expressions[0]


def cell_numbers(axes: Sequence[Axis], codes: Sequence[Integers]) -> Integers:
    """Numbers the cells of a table, from the rows' codes on its one or two axes. The last axis runs fastest."""
    if len(axes) == 1:
        return codes[0]
    (_, second_axis), (first_codes, second_codes) = axes, codes
    return first_codes * second_axis.size + second_codes


@dataclass(frozen=True)
class Correction:
    """The factor by which a repair multiplies each price. Its fields are part of a stored repair.

    It is the product of the base, the rules that a row meets, a cell of each table and the power, held within
    the limits. In its methods, `names` are those of the batch's feature columns in their order, and `rates` are
    the model's own, which only a power needs.
    """

    base: float = 1.0
    rules: tuple[Rule, ...] = ()
    tables: tuple[RatingTable, ...] = ()
    most_change: float | None = None  # the setting max_price_change
    power: PricePower | None = None

    @property
    def is_flat(self) -> bool:
        """Whether every row gets the same factor."""
        return not (self.rules or self.tables or self.power)

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest factor that are allowed."""
        if not self.most_change:
            return 0.0, math.inf
        return max(1 - self.most_change, 0.0), 1 + self.most_change

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each feature that it reads: number, date or category."""
        of_rules = {clause.feature: clause.kind for rule in self.rules for clause in rule.clauses}
        return of_rules | {axis.feature: axis.kind for table in self.tables for axis in table.axes}

    def _rules_allowing(self, feature: str, values: pa.ChunkedArray) -> Integers:
        """For each value of one feature, an integer in which bit k is set unless rule k excludes the value."""
        allowed = np.ones((len(self.rules), len(values)), bool)
        for position, rule in enumerate(self.rules):
            for clause in rule.clauses:
                if clause.feature == feature:
                    allowed[position] &= clause.contains(values)
        return membership_bits(list(allowed), len(values))

    def membership(self, rows: Batch, names: Sequence[str]) -> Integers:
        """For each row, an integer in which bit k is set if the row meets rule k."""
        every_rule = (1 << len(self.rules)) - 1
        membership = np.full(len(rows), every_rule)
        for name in {clause.feature for rule in self.rules for clause in rule.clauses}:
            membership &= rows.per_value(names.index(name), partial(self._rules_allowing, name))
        return membership

    def rule_factors(self, membership: Integers) -> Floats:
        """The base times the factors of the rules that each `membership` meets."""
        factors = np.full(len(membership), self.base)
        for position, rule in enumerate(self.rules):
            factors[meets_rule(membership, position)] *= rule.factor
        return factors

    def unlimited_factors(self, rows: Batch, names: Sequence[str], rates: Floats | None = None) -> Floats:
        """Each row's factor, before it is held within the limits."""
        factors = np.full(len(rows), self.base)
        if self.rules:
            combinations, combination_of_row = numbered(self.membership(rows, names))
            factors = self.rule_factors(combinations).take(combination_of_row)
        for table in self.tables:
            factors *= np.take(table.factors, table.cells(rows, names))
        if self.power:
            assert rates is not None
            factors *= self.power.factors(rates)
        return factors

    def relativities(self, rows: Batch, names: Sequence[str], rates: Floats | None = None) -> Floats:
        """Each row's factor without the base and the limits."""
        return replace(self, base=1.0).unlimited_factors(rows, names, rates)

    def factors(self, rows: Batch, names: Sequence[str], rates: Floats | None = None) -> Floats:
        """What each row's price is multiplied by."""
        return np.clip(self.unlimited_factors(rows, names, rates), *self.limits)

    def to_sql(self, dialect: str, prediction: str) -> str:
        """The factor as one SQL expression. `prediction` names the column that a power reads."""
        terms = [sql_number(self.base)]
        for rule in self.rules:
            condition = " AND ".join(clause.to_sql(dialect) for clause in rule.clauses)
            terms.append(f"CASE WHEN {condition} THEN {sql_number(rule.factor)} ELSE 1E0 END")
        terms += [table.to_sql(dialect) for table in self.tables]
        if self.power:
            terms.append(self.power.to_sql(prediction, dialect))
        product = "(" + "\n * ".join(terms) + ")"
        if not self.most_change:
            return product
        low, high = map(sql_number, self.limits)
        if dialect == "spark":
            return f"LEAST(GREATEST({product}, {low}), {high})"
        return f"(CASE WHEN {product} < {low} THEN {low}\nWHEN {product} > {high} THEN {high}\nELSE {product} END)"


def rounded_base(base: float) -> float:
    """The base factor to five significant digits, as it is filed."""
    return float(f"{base:.5g}")


def balancing_base(factors: Floats, expected: Floats, target: float, limits: tuple[float, float]) -> float:
    """The base factor at which the expected claims add up to `target`, with each product held within `limits`.

    If the limits put the target out of reach, it is the base at which every product has reached the nearer limit.
    """
    lower_limit, upper_limit = limits
    if upper_limit == math.inf:
        return float(target / (expected @ factors))

    from scipy.optimize import brentq  # slow to load, and no executor needs it

    def excess(log_base: float) -> float:
        return float(expected @ np.clip(math.exp(log_base) * factors, lower_limit, upper_limit) - target)

    lowest = math.log(max(lower_limit, SMALLEST_LIMIT) / factors.max())
    highest = math.log(upper_limit / factors.min())
    if excess(lowest) >= 0:
        return math.exp(lowest)
    if excess(highest) <= 0:
        return math.exp(highest)
    return math.exp(brentq(excess, lowest, highest, xtol=1e-12, maxiter=_MOST_ROOT_STEPS))
