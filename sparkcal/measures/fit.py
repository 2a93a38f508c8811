"""Deviances and Kullback-Leibler distances, as means per row: of the model, and of the benchmark beside it."""

from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Floats, Summed
from sparkcal.engine.batch import TRUE_RATE
from sparkcal.families import CERTAINTY_MARGIN
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.settings import LEARNING, TEST


@dataclass(frozen=True)
class FitSums(Summed):
    model: tuple[float, float]  # on the test rows: the deviance, and the distance from the true rates
    benchmark: tuple[float, float]
    constant_deviance: float
    trained_test_rows: int  # of policies that a saved benchmark was trained on
    certain_rows: int  # predicted as exactly 0 or 1


@dataclass(frozen=True)
class Deviances(Row):
    deviance_learning: float | None
    deviance_test: float
    kl_distance: float | None


@dataclass(frozen=True)
class Fits:
    model: Deviances
    benchmark: Deviances
    constant_deviance: float

    def is_far_ahead(self, noise: float) -> bool:
        """A benchmark always trails a right model. This one has under a quarter of a plain gain on a flat rate."""
        gain = self.constant_deviance - self.model.deviance_test
        return gain > 100 * noise and self.constant_deviance - self.benchmark.deviance_test < gain / 4


class Fit(Measure[FitSums, Fits]):
    scopes = EVERY_SCOPE

    def summarise(self, rows: JudgedRows) -> FitSums:
        test, truth = rows.test, rows.test.batch.optional(TRUE_RATE)

        def fit(rate: Floats) -> tuple[float, float]:
            distance = 0.0 if truth is None else test.batch.exposure @ rows.family.deviance(truth, rate) / 2
            return test.deviance(rate), float(distance)

        certain = (CERTAINTY_MARGIN, 1 - CERTAINTY_MARGIN) if rows.family.is_probability else ()
        return FitSums(
            fit(test.prediction),
            fit(rows.test_benchmark),
            test.deviance(np.full(len(test.batch), rows.plan.mean_rate)),
            int(np.isin(test.batch.policy, rows.plan.trained_policies).sum()),
            int(np.isin(rows.prediction, certain).sum()),
        )

    def conclude(self, state: FitSums, model: Findings) -> Fits:
        learning_rows, test_rows = (model.profile.in_sets(n, n).weighted_rows for n in (LEARNING, TEST))

        def means(learning: float, test: tuple[float, float]) -> Deviances:
            distance = test[1] / test_rows if model.settings.true_rate else None
            return Deviances(learning / learning_rows if learning_rows else None, test[0] / test_rows, distance)

        own = means(model.learning_fit.model_deviances[model.plan.index], state.model)
        return Fits(
            own, means(model.learning_fit.benchmark_deviance, state.benchmark), state.constant_deviance / test_rows
        )

    def rows(self, figures: Fits) -> list[Row]:
        return [figures.model]
