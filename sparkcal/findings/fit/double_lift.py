"""Actual/expected on the test rows, by how far the benchmark differs from the model."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Summed
from sparkcal.findings.measuring.judged import Grouping, JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.states import Groups

_EDGES = (0.5, 0.67, 0.8, 0.87, 0.93, 0.98, 1.02, 1.07, 1.15, 1.25, 1.5, 2.0)  # benchmark over model


@dataclass(frozen=True)
class LiftGroup(Row):
    """The test rows on which the benchmark's rate over the model's lies between two edges."""

    table = "lift"
    ratio_from: float | None
    ratio_to: float | None
    benchmark_expected: float
    ratio: Ratio


@dataclass(frozen=True)
class LiftSums(Summed):
    """The sums of the test rows, by the ratio of the benchmark to the model."""

    groups: Groups
    benchmark_expected: Floats


class DoubleLift(Measure[LiftSums, list[LiftGroup]]):
    """Builds the double lift table of the model against the benchmark."""

    def summarise(self, rows: JudgedRows) -> LiftSums:
        test = rows.test
        band = np.searchsorted(_EDGES, rows.test_benchmark / test.prediction)
        grouping = Grouping(test.shared, band, len(_EDGES) + 1)
        return LiftSums(grouping.sums(test), grouping.sum(test.batch.exposure * rows.test_benchmark))

    def conclude(self, state: LiftSums, model: Findings) -> list[LiftGroup]:
        ratios = model.of(Noise).ratio_rows(state.groups)
        groups = map(LiftGroup, (None, *_EDGES), (*_EDGES, None), state.benchmark_expected, ratios)
        return [group for group in groups if group.ratio.rows]
