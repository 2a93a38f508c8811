"""The waterfall: the steps from expected to actual claims in money, by peril and part.

There is one for the book, and one for each segment that the review of the total confirms.

With E the premium, M the claims counted at their predicted size, and A their amount, the frequency's effect is
M - E and the severity's A - M.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.api.tariff.parts import Part, covered_claims, premium
from sparkcal.api.tariff.perils import FREQUENCY, SEVERITY, Tariff
from sparkcal.benchmark.model import feature_codes
from sparkcal.book import checks, split
from sparkcal.core.arrays import Summed
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Segment
from sparkcal.core.settings import CLAIM_AMOUNT, CLAIM_COUNT, TEST, UNITS_PER_YEAR, Settings
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.measuring.judged import JudgedRows, SharedRows
from sparkcal.findings.measuring.plan import bare_plan
from sparkcal.findings.measuring.ratios import Ratio, normal_margin
from sparkcal.findings.segments.confirmed import Segments
from sparkcal.reading import columns
from sparkcal.result.tariff import Effect, SegmentEffect
from sparkcal.spark.batch import EXPOSURE, POLICY, RESPONSE, SET, Batch, feature_column, prediction_column
from sparkcal.spark.spark_rows import SparkRows

UNREPORTED = "unreported"
_WHOLE_BOOK = -1


@dataclass(frozen=True)
class _Step:
    """One step of the waterfall, with each row's amount before it (`expected`) and after it (`actual`)."""

    peril: str
    part: str
    expected: Column
    actual: Column
    least_variance: Column  # of the step's effect


def _steps(frame: DataFrame, tariff: Tariff, parts: Sequence[Part]) -> Iterator[_Step]:
    """Each peril's steps: its unreported claims if it has any, then its premium or its frequency and severity."""
    settings, zero = tariff.settings, F.lit(0.0)
    weight = columns.number(frame, settings.weight) if settings.weight else F.lit(1.0)
    years = F.lit(1.0)
    if settings.prediction_unit == "rate":
        years = checks.exposure_of(frame, settings) / UNITS_PER_YEAR[settings.exposure_unit]
    counts, amounts = covered_claims(frame, tariff, CLAIM_COUNT), covered_claims(frame, tariff, CLAIM_AMOUNT)
    for (name, peril), count, amount in zip(tariff.perils.items(), counts, amounts, strict=True):
        first_part = next(part for part in parts if part.peril == name)
        expected = weight * years * premium(frame, peril)
        if first_part.book.reported:
            reported_share, *_ = first_part.book.reported
            yield _Step(name, UNREPORTED, expected, expected * reported_share, zero)
            expected = expected * reported_share
        if peril.premium:
            yield _Step(name, first_part.kind, expected, weight * amount, zero)
            continue
        _, severity_column = peril.columns
        severity = F.coalesce(F.nanvl(columns.number(frame, severity_column), zero), zero)
        at_predicted_size = weight * count * severity
        yield _Step(name, FREQUENCY, expected, at_predicted_size, expected * severity)
        yield _Step(name, SEVERITY, at_predicted_size, weight * amount, zero)


def _select_judged(frame: DataFrame, settings: Settings, prefix: str, cuts: Sequence[int]) -> DataFrame:
    """The sound rows of the judged sets, with their policy and set. Cancellations stay, and net in the sums."""
    is_sound = checks.broken_bits(checks.row_rules(frame, settings)).bitwiseAND(~checks.NEGATIVE_EXPOSURE) == 0
    seen = columns.flag(frame, settings.seen) if settings.seen else F.lit(False)
    frame = frame.where(is_sound).withColumns(
        {f"{prefix}policy": split.policy_hash(frame, settings), f"{prefix}seen": seen}
    )
    if settings.split:
        frame = frame.withColumn(f"{prefix}set", checks.set_from_split_column(frame, settings))
    else:
        frame = split.with_sets_at(frame, prefix, cuts)
    return frame.where(F.col(f"{prefix}set") >= settings.first_judged_set())


def _working_rows(frame: DataFrame, prefix: str, steps: Sequence[_Step], features: Sequence[Column]) -> DataFrame:
    """The columns that `_WaterfallScan` reads. A missing amount counts as zero. Only test rows need features."""
    selected = {POLICY: F.col(f"{prefix}policy"), SET: F.col(f"{prefix}set").cast("byte")}
    for number, step in enumerate(steps):
        amounts = {"expected": step.expected, "actual": step.actual, "variance": step.least_variance}
        for name, amount in amounts.items():
            selected[f"{name}{number}"] = F.coalesce(amount.cast("double"), F.lit(0.0))
    for index, feature in enumerate(features):
        selected[feature_column(index)] = F.when(F.col(f"{prefix}set") == TEST, feature)
    return frame.select(*(column.alias(name) for name, column in selected.items()))


@dataclass(frozen=True)
class _StepSums(Summed):
    """The totals of one step, over the whole book or over one segment."""

    expected: float = 0.0
    actual: float = 0.0
    least_variance: float = 0.0
    squares: float = 0.0  # of the residuals, added up by policy first


@dataclass(frozen=True)
class _WaterfallScan:
    """Sums every step over a batch of whole policies: for the book, and on the test rows for each segment."""

    settings: Settings
    step_count: int
    segments: Sequence[Segment]
    binnings: Sequence[Binning]
    repeats_policies: bool

    def __call__(self, batch: Batch) -> dict[int, tuple[_StepSums, ...]]:
        """The sums under `_WHOLE_BOOK`, and under the number of each segment that has a row here."""
        sums = {_WHOLE_BOOK: self._sum_steps(batch)}
        test_rows = batch.where(batch.set == TEST)
        if self.segments and len(test_rows):
            codes = feature_codes(self.binnings, test_rows)
            for number, segment in enumerate(self.segments):
                inside = segment.contains(codes)
                if inside.any():
                    sums[number] = self._sum_steps(test_rows.where(inside))
        return sums

    def _sum_steps(self, batch: Batch) -> tuple[_StepSums, ...]:
        sums = []
        for step in range(self.step_count):
            totals = self._judged_rows(batch, step).groups(np.zeros(len(batch), np.intp), 1)
            sums.append(
                _StepSums(
                    expected=totals.expected.item(),
                    actual=totals.actual.item(),
                    least_variance=float(batch[f"variance{step}"].sum()),
                    squares=totals.squares.item(),
                )
            )
        return tuple(sums)

    def _judged_rows(self, batch: Batch, step: int) -> JudgedRows:
        """One step as a model with a rate of 1, whose exposure is the expected amount.

        That amount is negative in a cancellation, which a rate may not be.
        """
        step_columns = {
            POLICY: batch.policy if self.repeats_policies else np.arange(len(batch)),
            RESPONSE: batch[f"actual{step}"],
            EXPOSURE: batch[f"expected{step}"],
            prediction_column(0): np.ones(len(batch)),
        }
        plan = bare_plan(self.settings)
        return JudgedRows(SharedRows(Batch(pa.table(step_columns)), (), plan), plan.models[0])


def _effect(step: _Step, sums: _StepSums, alpha: float, level: Ratio | None) -> Effect:
    """One row of a waterfall: a step's effect, with a normal interval.

    The interval of the part's own `level` allows for more, such as shocks and a further claim, and may widen it.
    """
    margin = 0.0
    if step.part != UNREPORTED:
        margin = normal_margin(math.sqrt(max(sums.squares, sums.least_variance)), alpha)
    margin_below = margin_above = margin
    if level:
        ratio, lower, upper = level.with_limits
        margin_below = max(margin, (ratio - lower) * sums.expected)
        margin_above = max(margin, (upper - ratio) * sums.expected)
    effect = sums.actual - sums.expected
    figures = effect, effect - margin_below, effect + margin_above, sums.expected, sums.actual
    return Effect(step.peril, step.part, *map(float, figures))


def waterfalls(
    tariff: Tariff,
    parts: Sequence[Part],
    levels: dict[tuple[str | None, str], Ratio],
    frame: DataFrame,
    total: Analysis,
) -> tuple[tuple[Effect, ...], tuple[SegmentEffect, ...]]:
    """The steps of the book's waterfall, and those of the segments' waterfalls.

    The `frame` holds the rows of the `total`. Its confirmed segments are measured on the test rows, as they were
    there. `levels` has each part's actual/expected, by peril and kind of part.
    """
    settings, binnings, prefix = total.settings, total.scan.plan.binnings, columns.free_prefix(frame)
    confirmed = total.models[0].of(Segments)
    steps = list(_steps(frame, tariff, parts))
    features = []
    if confirmed:
        for name, binning in zip(settings.features, binnings, strict=True):
            features.append(columns.feature(frame, name, binning.kind))
    working = _working_rows(_select_judged(frame, settings, prefix, parts[-1].book.cuts), prefix, steps, features)

    # Here a cancellation is still a row of its own, though the review has netted it.
    repeats_policies = total.profile.repeats_policies or total.profile.netted_rows > 0
    scan = _WaterfallScan(settings, len(steps), [found.segment for found in confirmed], binnings, repeats_policies)
    row_count = total.profile.in_sets(settings.first_judged_set()).rows
    with ExitStack() as cleanup:
        sums = SparkRows.of(working, row_count, repeats_policies, 1, cleanup).sum(scan) or {}

    book_sums = sums.pop(_WHOLE_BOOK, (_StepSums(),) * len(steps))
    of_book = [
        _effect(step, step_sums, settings.alpha, levels.get((step.peril, step.part)))
        for step, step_sums in zip(steps, book_sums, strict=True)
    ]
    of_segments = []
    for number in sorted(sums):
        for step, step_sums in zip(steps, sums[number], strict=True):
            effect = _effect(step, step_sums, settings.alpha, None)
            of_segments.append(SegmentEffect(**vars(effect), rule=confirmed[number].row.rule))
    return tuple(of_book), tuple(of_segments)
