"""One batch of the rows that a model is judged on, with the sums by policy and by group that are taken over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkcal.arrays import Flags, Floats, Integers, numbered, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.engine.batch import REPORTED_ERROR, Batch, policy_index
from sparkcal.measures.parts.plan import ModelPlan, Plan
from sparkcal.measures.parts.states import Groups, Moments, Score, Span, reach_of
from sparkcal.search.directions import Estimated, Probed, set_benchmarks
from sparkcal.search.lookup import on_grid
from sparkcal.settings import TEST


@dataclass(frozen=True)
class SharedRows:
    """What all models have in common, worked out once."""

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
        return self.where(self.batch.set == TEST)

    @cached_property
    def benchmarks(self) -> dict[int, Floats]:
        """The rates of each set's rows, from a benchmark that has not seen that set."""
        return set_benchmarks(self.batch, self.codes, self.plan.benchmark, self.plan.learning_benchmark)

    @cached_property
    def policy_index(self) -> Integers | None:
        return policy_index(self.batch.policy)

    @cached_property
    def claims(self) -> tuple[Integers, Floats]:
        """The positions and responses of the rows that have one, which are few."""
        at = np.flatnonzero(self.batch.response)
        return at, self.batch.response[at]

    def by_policy(self, values: Floats) -> Floats:
        return values if self.policy_index is None else sum_by(self.policy_index, values)

    @cached_property
    def feature_groupings(self) -> list["Grouping"]:
        bands = enumerate(self.plan.groups)
        return [
            Grouping(self, self.batch.per_value(index, binning.codes), binning.size) for index, binning in bands
        ]

    @cached_property
    def feature_spans(self) -> list[Span | None]:
        def span(index: int, binning: Binning) -> Span:
            values, _ = self.batch.by_value(index, self.batch.exposure)
            return Span.of(binning.codes(values), values.to_numpy(), binning.size)

        return [None if own.is_categorical else span(index, own) for index, own in enumerate(self.plan.groups)]


class Grouping:
    """Groups of a batch's rows, and the cells that one policy forms within one group."""

    def __init__(self, rows: SharedRows, group: Integers, size: int) -> None:
        self.group, self.size, self._cells = group, size, None
        if rows.policy_index is not None:
            cells, cell = numbered(rows.policy_index * size + group)
            self._cells = cell, cells % size
        counts = np.bincount(group, minlength=size).astype(float)
        self._totals = counts, self.sum(rows.batch.earned), sum_by(group[rows.claims[0]], rows.claims[1], size)

    def sum(self, values: Floats) -> Floats:
        return sum_by(self.group, values, self.size)

    def sums(self, rows: "JudgedRows") -> Groups:
        if self._cells is None:
            squares = self.sum(rows.squared_residual)
        else:
            cell, cell_group = self._cells
            squares = sum_by(cell_group, sum_by(cell, rows.residual) ** 2, self.size)
        expected = self.sum(rows.expected)
        pattern_error = np.zeros(self.size) if rows.pattern_error is None else self.sum(rows.pattern_error)
        variance = expected if rows.is_count else self.sum(rows.variance)
        return Groups(*self._totals, expected, squares, variance, pattern_error)


class JudgedRows:
    """One model on a batch of whole policies."""

    def __init__(self, shared: SharedRows, model: ModelPlan, as_given: "JudgedRows | None" = None) -> None:
        """With `as_given`, these are the same rows with the level set right."""
        self._as_given = as_given
        self.shared, self.model, self.plan, self.batch = shared, model, shared.plan, shared.batch
        self.family = shared.plan.settings.response_family
        self.prediction = self.family.scaled(
            self.batch.prediction(model.index), model.level_factor if as_given else 1
        )
        self.expected = self.batch.exposure * self.prediction
        self.residual = self.batch.response - self.expected
        self.variance = self.batch.exposure * self.family.variance(self.prediction)
        self.is_count = self.family.name == "poisson"  # its variance is what it expects
        error = self.batch.optional(REPORTED_ERROR)
        self.pattern_error = None if error is None else self.expected * error

    @cached_property
    def test(self) -> "JudgedRows":
        return JudgedRows(self.shared.test, self.model, self._as_given and self._as_given.test)

    @cached_property
    def rebased(self) -> "JudgedRows":
        """The model with its level set right."""
        return self if self.plan.settings.frees_levels else JudgedRows(self.shared, self.model, self)

    @property
    def test_benchmark(self) -> Floats:
        return self.shared.benchmarks[TEST]

    @cached_property
    def price_key(self) -> Floats:
        """The prediction as the sums by price have it."""
        return on_grid(self.batch.prediction(self.model.index), self.model.grid_bits)

    @cached_property
    def estimated(self) -> Estimated:
        assert self.model.probes
        if self._as_given:
            return self._as_given.estimated
        return self.model.probes.estimate(self.batch, self.shared.codes, self.prediction, self.shared.benchmarks)

    @cached_property
    def probed(self) -> Probed:
        assert self.model.probes
        is_rebased = self._as_given or self.plan.settings.frees_levels
        return (self.model.probes.rebased if is_rebased else self.model.probes.as_given)(
            self.estimated, self.prediction
        )

    @property
    def test_lookup(self) -> Floats | None:
        if self.model.probes:
            return self.estimated.by_set[TEST].rates.get("lookup")
        return self.model.lookup(self.test.prediction) if self.model.lookup else None

    @cached_property
    def as_priced(self) -> Floats:
        """The prediction, without the levels that were freed only to allow for shocks."""
        if not (rebasing := self.model.rebasing) or not rebasing.cells:
            return self.prediction
        return self.prediction * (rebasing.freed(self.plan.settings) / rebasing.factors)[self.batch.level_group]

    @cached_property
    def repair_factors(self) -> Floats:
        assert self.model.repair
        return self.model.repair.correction.factors(self.batch, self.plan.settings.described)

    @cached_property
    def repaired(self) -> Floats:
        return self.family.scaled(self.as_priced, self.repair_factors)

    @cached_property
    def squared_residual(self) -> Floats:
        return self.residual**2

    @cached_property
    def efficiency(self) -> Floats:
        return self.family.efficiency(self.prediction)

    def score(self, function: Floats, *, weighted: bool = False) -> Score:
        """Of the residual times the function. If `weighted`, a noisier row counts less."""
        reach = reach_of(function, self.expected) if self.plan.holds_amounts else (0.0, 0.0, 0.0)
        function = function * self.efficiency if weighted and not self.is_count else function
        z = self.shared.by_policy(self.residual * function)
        squares, variance = z * z, float((function * function) @ self.variance)
        shared = 0.0 if self.pattern_error is None else float(function @ self.pattern_error)
        return Score(float(z.sum()), float(squares.sum()), variance, float(squares.max(initial=0)), reach, shared)

    def moments(self, *functions: Floats) -> Moments:
        return Moments.of(*(self.shared.by_policy(self.residual * function) for function in functions))

    def groups(self, group: Integers, size: int) -> Groups:
        return Grouping(self.shared, group, size).sums(self)

    def deviance(self, rate: Floats) -> float:
        return float(self.batch.exposure @ self.family.deviance(self.batch.response / self.batch.exposure, rate))

    def deviance_gain(self, before: Floats, after: Floats) -> Floats:
        return (
            self.family.deviance_gain(self.batch.response / self.batch.exposure, before, after)
            * self.batch.exposure
        )
