"""One model's sums, and the quantities that all of its tables share."""

from dataclasses import dataclass
from functools import cached_property

from sparkcal.basics.arrays import Floats
from sparkcal.basics.settings import Settings
from sparkcal.passes.analysis import Analysis
from sparkcal.passes.plan import ModelPlan
from sparkcal.result.format import Record
from sparkcal.statistics.comparisons import calibration_bands
from sparkcal.statistics.ratios import Ratios
from sparkcal.sums.accumulators import Sums
from sparkcal.sums.keyed import Keyed

ROWS, EXPOSURE, ACTUAL, EXPECTED, SQUARES, VARIANCE = range(6)  # the rows of a table of group sums


@dataclass(frozen=True)
class ModelSums:
    analysis: Analysis
    index: int

    @property
    def settings(self) -> Settings:
        return self.analysis.settings

    @property
    def name(self) -> str:
        return self.settings.models[self.index]

    @property
    def sums(self) -> Sums:
        return self.analysis.sums["models"][self.index]

    @property
    def plan(self) -> ModelPlan:
        return self.analysis.policy_pass.plans[self.index]

    @cached_property
    def cohorts(self) -> Keyed:
        """The judged rows by prediction."""
        return self.analysis.by_prediction[self.index].where_positive("rows")

    @cached_property
    def dispersion(self) -> float:
        """Observed over model variance, by policy. Counts get at least 1.

        For amounts, a set that happens to hold no large claim understates it, so the learning and
        boosting rows set a floor.
        """
        family, level = self.settings.response_family, self.sums.get("directions", {}).get("level")
        score = level or self.sums["total"]
        floor, training = 1.0, self.analysis.sample.training
        if family.is_amount:
            floor = 0.0
            if len(training):
                prediction = training.prediction(self.index)
                variance = family.variance(prediction)
                weight = self.analysis.sample.thinning.weight(training) * (prediction / variance) ** 2
                residual = training.response - training.exposure * prediction
                floor = float(weight @ residual**2 / (weight @ (training.exposure * variance)))
        return max(score.squares / score.model_variance, floor)

    def ratios(self, table: Floats) -> Ratios:
        return Ratios.of(table[ACTUAL], table[EXPECTED], table[SQUARES], self.dispersion * table[VARIANCE])

    def ratio_records(self, table: Floats) -> list[Record]:
        """Actual/expected with its interval, for each column of a table of group sums."""
        ratios = self.ratios(table)
        lower, upper = ratios.interval(self.settings.alpha)
        return [
            {
                "rows": round(table[ROWS, group]),
                "exposure": table[EXPOSURE, group],
                "actual": table[ACTUAL, group],
                "expected": table[EXPECTED, group],
                "actual_to_expected": ratio,
                "actual_to_expected_lower": lower[group],
                "actual_to_expected_upper": upper[group],
            }
            for group, ratio in enumerate(ratios.ratio)
        ]

    @cached_property
    def bins(self) -> Floats:
        return self.sums["bins"][:, self.sums["bins"][ROWS] > 0]

    @cached_property
    def bands(self) -> tuple[Floats, Floats] | None:
        if self.settings.family != "poisson":
            return None
        return calibration_bands(self.bins[ACTUAL], self.bins[EXPOSURE], self.settings.alpha)
