"""One batch of the rows that a model is judged on, with the sums by policy and by group that are taken over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, numbered, sum_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.settings import TEST
from sparkcal.findings.calibration.directions import BatchEstimates, DirectionValues, set_benchmarks
from sparkcal.findings.measuring.lookup import on_grid
from sparkcal.findings.measuring.plan import ModelPlan, Plan
from sparkcal.findings.measuring.states import Groups, Moments, Reach, Score, Span, reach_of
from sparkcal.spark.batch import REPORTED_ERROR, Batch, policy_index


class ClaimRows(NamedTuple):
    """The rows of a batch whose response is not zero. They are few, so sums over them alone are quick."""

    positions: Integers
    response: Floats


@dataclass(frozen=True)
class SharedRows:
    """A batch of rows, with what all models need from it worked out once."""

    batch: Batch
    codes: Sequence[Integers]  # of the benchmark's features
    plan: Plan

    def where(self, keep: Flags) -> "SharedRows":
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        return SharedRows(self.batch.where(keep), [column.take(positions) for column in self.codes], self.plan)

    @cached_property
    def test(self) -> "SharedRows":
        """The rows of the test set."""
        return self.where(self.batch.set == TEST)

    @cached_property
    def benchmarks(self) -> dict[int, Floats]:
        """The rates of each set's rows, from a benchmark that has not seen that set."""
        return set_benchmarks(self.batch, self.codes, self.plan.benchmark, self.plan.learning_benchmark)

    @cached_property
    def repair_relativities(self) -> dict[int, Floats]:
        """A cache of `JudgedRows.repair_relativities`, by the model's index."""
        return {}

    @cached_property
    def policy_index(self) -> Integers | None:
        """The number of each row's policy. None if each policy has only one row."""
        return policy_index(self.batch.policy)

    @cached_property
    def claims(self) -> ClaimRows:
        positions = np.flatnonzero(self.batch.response)
        return ClaimRows(positions, self.batch.response[positions])

    def by_policy(self, values: Floats) -> Floats:
        """Adds up the values of each policy's rows."""
        return values if self.policy_index is None else sum_by(self.policy_index, values)

    @cached_property
    def feature_groupings(self) -> list["Grouping"]:
        """The rows grouped by the coarse bands of each described column."""
        return [
            Grouping(self, self.batch.per_value(slot, binning.codes), binning.size)
            for slot, binning in enumerate(self.plan.groups)
        ]

    def span(self, slot: int, binning: Binning) -> Span | None:
        """Returns the lowest and highest value in each band of a column, or None for a categorical column."""
        if binning.is_categorical:
            return None
        values, _ = self.batch.by_value(slot, self.batch.exposure)
        return Span.of(binning.codes(values), values.to_numpy(), binning.size)

    @cached_property
    def feature_spans(self) -> list[Span | None]:
        return [self.span(slot, binning) for slot, binning in enumerate(self.plan.groups)]


class Grouping:
    """A division of a batch's rows into groups, with the sums that do not depend on the model.

    The rows of one policy within one group form a cell. Residuals are added up by cell before they are squared.
    """

    def __init__(self, rows: SharedRows, group: Integers, size: int) -> None:
        self.group = group
        self.size = size
        self._cells = None
        if rows.policy_index is not None:
            cell_keys, cell_of_row = numbered(rows.policy_index * size + group)
            self._cells = cell_of_row, cell_keys % size
        self._rows = np.bincount(group, minlength=size).astype(float)
        self._earned = self.sum(rows.batch.earned)
        self._actual = sum_by(group[rows.claims.positions], rows.claims.response, size)

    def sum(self, values: Floats) -> Floats:
        """Sums a value of each row by group."""
        return sum_by(self.group, values, self.size)

    def sums(self, rows: "JudgedRows") -> Groups:
        """Returns all the sums that one model's actual/expected needs."""
        if self._cells is None:
            squares = self.sum(rows.squared_residual)
        else:
            cell_of_row, group_of_cell = self._cells
            squares = sum_by(group_of_cell, sum_by(cell_of_row, rows.residual) ** 2, self.size)
        expected = self.sum(rows.expected)
        if rows.cell_expected is None:
            shock_exposure = np.zeros(self.size)
        else:
            shock_exposure = self.sum(rows.expected * rows.cell_expected)
        return Groups(
            rows=self._rows,
            exposure=self._earned,
            actual=self._actual,
            expected=expected,
            squares=squares,
            model_variance=expected if rows.is_count else self.sum(rows.variance),
            pattern_error=np.zeros(self.size) if rows.pattern_error is None else self.sum(rows.pattern_error),
            shock_exposure=shock_exposure,
        )


class JudgedRows:
    """One model's predictions and residuals on a batch of whole policies."""

    def __init__(self, shared: SharedRows, model: ModelPlan, as_given: "JudgedRows | None" = None) -> None:
        """Applies the model to the rows. With `as_given`, these are the same rows with the level set right."""
        self._as_given = as_given
        self.shared = shared
        self.model = model
        self.plan = shared.plan
        self.batch = shared.batch
        self.family = shared.plan.settings.response_family
        level_factors = model.level_factors(self.batch) if as_given else 1
        self.prediction = self.family.scaled(self.batch.prediction(model.index), level_factors)
        self.expected = self.batch.exposure * self.prediction
        self.residual = self.batch.response - self.expected
        self.variance = self.batch.exposure * self.family.variance(self.prediction)
        self.is_count = self.family.name == "poisson"  # then the variance equals the expected claims
        # What one standard error in the share of claims reported does to the expected claims.
        reported_error = self.batch.optional(REPORTED_ERROR)
        self.pattern_error = None if reported_error is None else self.expected * reported_error

    @cached_property
    def test(self) -> "JudgedRows":
        """The rows of the test set."""
        return JudgedRows(self.shared.test, self.model, self._as_given and self._as_given.test)

    @cached_property
    def rebased(self) -> "JudgedRows":
        """The same rows, with the model's level set right."""
        settings = self.plan.settings
        if settings.rebase and not settings.shocks_by:
            return self
        return JudgedRows(self.shared, self.model, as_given=self)

    @property
    def tested(self) -> "JudgedRows":
        """The rows as the adaptive test sees them: under shocks, with the level of each cell set right."""
        return self.rebased if self.plan.settings.shocks_by and not self._as_given else self

    @property
    def test_benchmark(self) -> Floats:
        """The benchmark's rates on the test rows."""
        return self.shared.benchmarks[TEST]

    @cached_property
    def price_key(self) -> Floats:
        """The prediction, rounded to the grid that the sums by price use."""
        return on_grid(self.batch.prediction(self.model.index), self.model.grid_bits)

    @cached_property
    def estimated(self) -> BatchEstimates:
        """The rates that were learned from earlier sets, from which the test's directions are made."""
        assert self.model.probes
        if self._as_given:
            return self._as_given.estimated
        return self.model.probes.estimate(self.batch, self.shared.codes, self.prediction, self.shared.benchmarks)

    @cached_property
    def probed(self) -> DirectionValues:
        """The values of the adaptive test's directions on these rows."""
        assert self.model.probes
        if self._as_given or self.plan.settings.rebase:
            return self.model.probes.rebased(self.estimated, self.prediction)
        return self.model.probes.as_given(self.estimated, self.prediction)

    @property
    def test_lookup(self) -> Floats | None:
        """The benchmark averaged by prediction, on the test rows. None if there was nothing to average."""
        if self.model.probes:
            return self.estimated.by_set[TEST].rates.get("lookup")
        return self.model.lookup(self.test.prediction) if self.model.lookup else None

    @cached_property
    def cell_expected(self) -> Floats | None:
        """Under shocks, the expected claims of each row's whole cell, all of which share its shock."""
        rebasing = self.model.rebasing
        return rebasing.expected[self.batch.level_group] if rebasing and rebasing.cells else None

    @cached_property
    def repair_relativities(self) -> Floats:
        """The repair's factors without its base and its limits."""
        assert self.model.repair
        cache, index = self.shared.repair_relativities, self.model.index
        if index not in cache:
            names, prediction = self.plan.settings.described, self.model.as_given(self.batch)
            cache[index] = self.model.repair.correction.relativities(self.batch, names, prediction)
        return cache[index]

    @cached_property
    def repaired(self) -> Floats:
        """The rates after the repair."""
        assert self.model.repair
        correction = self.model.repair.correction
        factors = np.clip(correction.base * self.repair_relativities, *correction.limits)
        return self.family.scaled(self.prediction, factors)

    def repaired_as_given(self, base: float) -> Floats:
        """Returns the rates that the exported repair gives with this base, applied before any rebasing."""
        assert self.model.repair
        factors = np.clip(base * self.repair_relativities, *self.model.repair.correction.limits)
        return self.family.scaled(self.model.as_given(self.batch), factors)

    def times_policy(self, residual: Floats) -> Floats:
        """Multiplies each residual by that of its policy. The sum over a policy is then its squared residual."""
        index = self.shared.policy_index
        policy_residual = residual if index is None else self.shared.by_policy(residual)[index]
        return residual * policy_residual

    @cached_property
    def squared_residual(self) -> Floats:
        return self.residual**2

    @cached_property
    def efficiency(self) -> Floats:
        return self.family.efficiency(self.prediction)

    def score(self, function: Floats, *, weighted: bool = False) -> Score:
        """Sums the residual times a test function. If `weighted`, a noisier row counts less."""
        reach = reach_of(function, self.expected) if self.plan.holds_amounts else Reach()
        if weighted and not self.is_count:
            function = function * self.efficiency
        by_policy = self.shared.by_policy(self.residual * function)
        squares = by_policy * by_policy
        return Score(
            total=float(by_policy.sum()),
            squares=float(squares.sum()),
            model_variance=float((function * function) @ self.variance),
            largest_square=float(squares.max(initial=0)),
            reach=reach,
            pattern_error=0.0 if self.pattern_error is None else float(function @ self.pattern_error),
        )

    def moments(self, *functions: Floats) -> Moments:
        """Returns the moments, over policies, of the residual times each test function."""
        return Moments.of(*(self.shared.by_policy(self.residual * function) for function in functions))

    def groups(self, group: Integers, size: int) -> Groups:
        """Returns the sums of `size` groups, given the group of each row."""
        return Grouping(self.shared, group, size).sums(self)

    def deviance(self, rate: Floats) -> float:
        """Returns the total deviance of these rates."""
        return float(self.batch.exposure @ self.family.deviance(self.batch.response / self.batch.exposure, rate))

    def deviance_gain(self, before: Floats, after: Floats) -> Floats:
        """Returns the fall in each row's deviance when the rates change from `before` to `after`."""
        observed = self.batch.response / self.batch.exposure
        return self.family.deviance_gain(observed, before, after) * self.batch.exposure
