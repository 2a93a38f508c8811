"""Each model head to head with the first: the deviance that it gains, their best mix, and their double lift."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Summed
from sparkcal.findings.fit.ranking import Ranking
from sparkcal.findings.measuring.gain import Gain
from sparkcal.findings.measuring.judged import Grouping, JudgedRows
from sparkcal.findings.measuring.lookup import price_ratio
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise, RebasedNoise
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.regression import Regression, RegressionSums
from sparkcal.findings.measuring.states import Groups

_LOG_RATIO = 1  # the column of the regression that holds the log of this model's price over the first's


@dataclass(frozen=True)
class ComparisonSums(Summed):
    """The sums that compare one model with the first."""

    gain: Gain
    groups: Groups  # by the ratio of the two prices
    first_expected: Floats  # the first model's expected claims in those groups
    mix: RegressionSums


@dataclass(frozen=True)
class HeadToHead(Row):
    """What a model gains in deviance per row against the first model."""

    table = "comparisons"
    against: str
    deviance_gain: float
    deviance_gain_lower: float
    deviance_gain_upper: float
    better: str | None  # None if the data cannot tell
    best_weight: float | None = None  # of this model, in the best geometric mix of the two
    best_weight_lower: float | None = None
    best_weight_upper: float | None = None


@dataclass(frozen=True)
class ComparisonLiftGroup(Row):
    """One group of the double lift chart: rows with a similar ratio between the two models' prices."""

    table = "comparison_lift"
    against: str
    against_expected: float
    ratio: Ratio


class Comparison(Measure[ComparisonSums | None, list[Row]]):
    """Compares each later model with the first."""

    def summarise(self, rows: JudgedRows) -> ComparisonSums | None:
        if (bins := rows.model.gap_bins) is None:
            return None
        first = rows.batch.prediction(0)
        grouping = Grouping(rows.shared, bins.number_codes(price_ratio(rows.prediction, first)), bins.size)
        rebased_first = JudgedRows(rows.shared, rows.plan.models[0]).rebased
        return ComparisonSums(
            gain=Gain.of(rows, first, rows.prediction),
            groups=grouping.sums(rows),
            first_expected=grouping.sum(rows.batch.exposure * first),
            mix=RegressionSums.of(rebased_first, [np.log(rows.rebased.prediction / rebased_first.prediction)]),
        )

    def conclude(self, state: ComparisonSums | None, model: Findings) -> list[Row]:
        if state is None:
            return []
        first, noise = model.settings.models[0], model.of(Noise)
        gain = state.gain.per_row(model.judged.weighted_rows, noise)
        rounding = 1e-12 * model.of(Ranking).deviance  # two models may be the same once they are rebased
        better = None
        if gain.lower > rounding:
            better = model.name
        elif gain.upper < -rounding:
            better = first

        mix = None
        if state.mix.varies(_LOG_RATIO):
            mix = Regression.fit(state.mix, [[_LOG_RATIO]], model.of(RebasedNoise))
        best_weight = mix.coefficient(0).with_limits(noise.alpha) if mix else (None, None, None)

        rows: list[Row] = [HeadToHead(first, gain.value, gain.lower, gain.upper, better, *best_weight)]
        for first_expected, ratio in zip(state.first_expected, noise.ratio_rows(state.groups), strict=True):
            if ratio.rows:
                rows.append(ComparisonLiftGroup(first, first_expected, ratio))
        return rows
