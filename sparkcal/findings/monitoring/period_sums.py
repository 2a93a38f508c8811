"""The two scans behind the e-value.

The first finds what centres and scales the test functions. The second sums the residuals times those functions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, Summed, divide, sum_by, sums_by
from sparkcal.core.conditions.coded import Condition, meets_conditions
from sparkcal.findings.causes.shocks import Cells
from sparkcal.findings.measuring.judged import JudgedRows, SharedRows
from sparkcal.findings.measuring.noise import LargestClaims
from sparkcal.findings.measuring.plan import bare_plan
from sparkcal.findings.measuring.states import Groups
from sparkcal.findings.monitoring.period_sample import Coding
from sparkcal.findings.monitoring.predictable import PredictableFunctions
from sparkcal.findings.monitoring.rule_search import fold_of
from sparkcal.findings.monitoring.timeline import Timeline
from sparkcal.findings.monitoring.watch_list import WatchListEntry
from sparkcal.spark.batch import Batch, prediction_column


@dataclass(frozen=True, kw_only=True)
class EValuePlan:
    """All that is chosen on the sample before the two scans. It travels to the executors."""

    timeline: Timeline
    coding: Coding
    predictable_functions: tuple[PredictableFunctions, ...]  # by model
    watch_lists: tuple[tuple[WatchListEntry, ...], ...]  # by model
    suspects: tuple[tuple[Condition, ...], ...]  # by model: the segment that an alarm would name
    holds_amounts: bool
    periods_per_year: int
    shock_cells: Cells | None  # with shocks_by


class LevelledRows:
    """A batch of whole policies, with each model's level set right in each cell of the timeline."""

    def __init__(self, batch: Batch, timeline: Timeline) -> None:
        self.batch = batch  # with the predictions as they were given
        self.period_count = len(timeline.labels)
        self.period, self.cell = timeline.period(batch), timeline.cell(batch)
        self.has_level = []  # by model: whether each row's cell had claims to set the level by
        predictions = {}
        for model in range(len(timeline.levels)):
            predictions[prediction_column(model)], has_level = timeline.set_level(batch, model, self.cell)
            self.has_level.append(has_level)
        self.shared = SharedRows(batch.with_columns(predictions), (), bare_plan(timeline.settings))

    def of_model(self, model: int) -> JudgedRows:
        """One model's expected claims, residuals and variances on these rows."""
        return JudgedRows(self.shared, self.shared.plan.models[model])

    def sum_by_period(self, values: Floats) -> Floats:
        return sum_by(self.period, values, self.period_count)


class PeriodRows(LevelledRows):
    """The judged rows of a batch of whole policies, with the codes of their columns."""

    def __init__(self, batch: Batch, plan: EValuePlan) -> None:
        super().__init__(batch.where(plan.timeline.is_judged(batch)), plan.timeline)
        self.codes = plan.coding.codes(self.batch)
        self._policy = self.shared.policy_index

    @cached_property
    def _by_policy_and_period(self) -> tuple[Integers, Integers]:
        """The order of the rows by policy and period, and the place in it at which each row's policy starts."""
        assert self._policy is not None
        starts = np.flatnonzero(np.diff(self._policy, prepend=-1))
        order = np.argsort(self._policy * self.period_count + self.period, kind="stable")
        return order, starts[self._policy]

    def added_squares(self, values: Floats) -> Floats:
        """What each period adds to the sum, over policies, of their squared running totals."""
        if self._policy is None:
            return self.sum_by_period(values**2)
        order, policy_start = self._by_policy_and_period
        in_order = values[order]
        total_before = np.cumsum(in_order) - in_order
        policy_before = total_before - total_before[policy_start]
        return sum_by(self.period[order], in_order * (in_order + 2 * policy_before), self.period_count)


class ModelRows(JudgedRows):
    """One model on the judged rows, with its level set right in each period, and with its test functions."""

    def __init__(self, rows: PeriodRows, plan: EValuePlan, model: int) -> None:
        super().__init__(rows.shared, rows.shared.plan.models[model])
        self.has_level = rows.has_level[model]
        self.codes = [*rows.codes, plan.coding.price_codes(rows.batch, model)]
        self._codes_at_the_time = plan.coding.codes_at_the_time(self.codes, rows.period)
        self._watch_list = plan.watch_lists[model]
        function = plan.predictable_functions[model](rows.period, fold_of(rows.batch), self._codes_at_the_time)
        self.predictable_function = function * self.efficiency

    def watch_list_members(self) -> Iterator[Flags]:
        """For each rule on the watch list, the rows that meet it."""
        return (meets_conditions(entry.rule.conditions, self._codes_at_the_time) for entry in self._watch_list)


@dataclass(frozen=True)
class ScalingSums(Summed):
    """One model's sums from the first scan. They give the test functions' means, and the dispersions."""

    # By cell of the timeline
    predictable: Floats  # the predictable test function times the expected claims
    watch_list: tuple[Floats, ...]  # the same for each rule, with a function of one inside it
    expected: Floats
    # By period, weighted so that a noisier row counts less
    squares: Floats  # of the residuals
    model_variance: Floats

    @property
    def dispersions(self) -> Floats:
        """The observed variance over the model's, up to and including each period."""
        return divide(np.cumsum(self.squares), np.cumsum(self.model_variance))


def sum_for_scaling(batch: Batch, plan: EValuePlan) -> tuple[ScalingSums, ...]:
    """The first scan, for each model.

    The dispersions take the rows that the models have seen too, so that the first judged period has one.
    """
    judged_rows, all_rows = PeriodRows(batch, plan), LevelledRows(batch, plan.timeline)

    def sum_by_cell(values: Floats) -> Floats:
        return sum_by(judged_rows.cell, values, len(plan.timeline.cell_keys))

    by_model = []
    for model in range(len(plan.predictable_functions)):
        on_judged, on_all = ModelRows(judged_rows, plan, model), all_rows.of_model(model)
        weighted_expected = on_judged.efficiency * on_judged.expected
        weight = on_all.efficiency**2 * all_rows.has_level[model]
        by_model.append(
            ScalingSums(
                predictable=sum_by_cell(on_judged.predictable_function * on_judged.expected),
                watch_list=tuple(
                    sum_by_cell(weighted_expected * inside) for inside in on_judged.watch_list_members()
                ),
                expected=sum_by_cell(on_judged.expected),
                squares=all_rows.sum_by_period(weight * on_all.squared_residual),
                model_variance=all_rows.sum_by_period(weight * on_all.variance),
            )
        )
    return tuple(by_model)


@dataclass(frozen=True)
class ScoreSums(Summed):
    """The residuals times one centred test function, by period, with two estimates of that total's variance."""

    total: Floats
    squares: Floats  # what each period adds to the policies' squared running totals
    model_variance: Floats

    @classmethod
    def of(cls, function: Floats, rows: PeriodRows, model_rows: ModelRows) -> "ScoreSums":
        terms = model_rows.residual * function
        return cls(
            total=rows.sum_by_period(terms),
            squares=rows.added_squares(terms),
            model_variance=rows.sum_by_period(function**2 * model_rows.variance),
        )


@dataclass(frozen=True)
class RuleSums(Summed):
    """The sums of one rule on the watch list, by period."""

    score: ScoreSums
    weighted_expected: Floats  # the rule's part of the book's


@dataclass(frozen=True)
class PeriodSums(Summed):
    """One model's sums from the second scan, by period."""

    predictable: ScoreSums
    watch_list: tuple[RuleSums, ...]
    weighted_expected: Floats  # a noisier row counts less
    downside: Floats  # expected claims times the 8th power of the predictable function, where that is negative
    largest_claims: dict[int, LargestClaims]  # only of amounts
    book: Groups  # this and the next are of the model with its level set right
    suspect: Groups
    expected_as_given: Floats
    developed_exposure: Floats
    by_group: dict[int, Floats]  # for each categorical: the actual, expected and squares, by period and code


def _largest_claims(rows: PeriodRows, model_rows: ModelRows) -> dict[int, LargestClaims]:
    """The largest claims of each period that has any."""
    claims = np.flatnonzero(rows.batch.response > 0)
    largest = {}
    for period in np.unique(rows.period[claims]).tolist():
        positions = claims[rows.period[claims] == period]
        claim_rows = Batch(rows.batch.table.take(positions))
        largest[period] = LargestClaims.of(claim_rows, model_rows.prediction[positions], model_rows.family)
    return largest


def _sums_by_group(rows: PeriodRows, model_rows: ModelRows, coding: Coding) -> dict[int, Floats]:
    """For each categorical, three stacked tables by period and code: actual, expected and squared residuals."""
    terms = np.column_stack([rows.batch.response, model_rows.expected, model_rows.squared_residual])
    tables = {}
    for column, binning in enumerate(coding.binnings):
        if binning.is_categorical:
            cell = rows.period * binning.size + rows.codes[column]
            by_cell = sums_by(cell, terms, rows.period_count * binning.size)
            tables[column] = by_cell.T.reshape(3, rows.period_count, binning.size)
    return tables


def _sum_model(rows: PeriodRows, plan: EValuePlan, model: int, scaling: ScalingSums) -> PeriodSums:
    model_rows = ModelRows(rows, plan, model)
    weighted_expected = model_rows.efficiency * model_rows.expected * model_rows.has_level

    def centre(function: Floats, totals_by_cell: Floats) -> Floats:
        return function - divide(totals_by_cell, scaling.expected)[rows.cell]

    # To stay predictable, the function is scaled by the dispersion before its period. The first gets zero.
    earlier_dispersions = np.append(0, scaling.dispersions[:-1])
    scale = divide(np.ones(rows.period_count), earlier_dispersions)[rows.period] * model_rows.has_level
    predictable = centre(model_rows.predictable_function, scaling.predictable) * scale
    negative_part = np.minimum(predictable, 0) / model_rows.efficiency
    eighth_power = np.square(np.square(np.square(negative_part)))

    rule_sums = []
    for inside, totals_by_cell in zip(model_rows.watch_list_members(), scaling.watch_list, strict=True):
        function = centre(model_rows.efficiency * inside, totals_by_cell) * model_rows.has_level
        score = ScoreSums.of(function, rows, model_rows)
        rule_sums.append(RuleSums(score, rows.sum_by_period(weighted_expected * inside)))

    is_suspect = meets_conditions(plan.suspects[model], model_rows.codes)
    suspect_rows = JudgedRows(rows.shared.where(is_suspect), model_rows.model)
    looks_for_shocks = plan.timeline.settings.shocks_by is None
    return PeriodSums(
        predictable=ScoreSums.of(predictable, rows, model_rows),
        watch_list=tuple(rule_sums),
        weighted_expected=rows.sum_by_period(weighted_expected),
        downside=rows.sum_by_period(eighth_power * model_rows.expected),
        largest_claims=_largest_claims(rows, model_rows) if plan.holds_amounts else {},
        book=model_rows.groups(rows.period, rows.period_count),
        suspect=suspect_rows.groups(rows.period[is_suspect], rows.period_count),
        expected_as_given=rows.sum_by_period(rows.batch.exposure * rows.batch.prediction(model)),
        developed_exposure=rows.sum_by_period(rows.batch.exposure),
        by_group=_sums_by_group(rows, model_rows, plan.coding) if looks_for_shocks else {},
    )


def sum_periods(batch: Batch, plan: EValuePlan, scalings: Sequence[ScalingSums]) -> tuple[PeriodSums, ...]:
    """The second scan, for each model. The `scalings` are the totals of the first."""
    rows = PeriodRows(batch, plan)
    return tuple(_sum_model(rows, plan, model, scaling) for model, scaling in enumerate(scalings))
