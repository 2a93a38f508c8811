"""Deviances and Kullback-Leibler distances, as means per row: of the model, and of the benchmark beside it."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Summed
from sparkcal.core.families import CERTAINTY_MARGIN
from sparkcal.core.settings import LEARNING, TEST
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.spark.batch import TRUE_RATE


@dataclass(frozen=True)
class _Losses(Summed):
    """The total losses of one set of rates on the test rows."""

    deviance: float
    kl_distance: float  # from the true rates, where those are known


@dataclass(frozen=True)
class FitSums(Summed):
    """The losses of the model, the benchmark and a flat rate, with two counts for the warnings."""

    model: _Losses
    benchmark: _Losses
    constant_deviance: float
    trained_test_rows: int  # of policies that a saved benchmark was trained on
    certain_rows: int  # predicted as exactly 0 or 1


@dataclass(frozen=True)
class Deviances(Row):
    """The mean deviance per row on two sets, and the mean distance from the true rates if those are known."""

    deviance_learning: float | None
    deviance_test: float
    kl_distance: float | None


@dataclass(frozen=True)
class Fits:
    """The mean deviances of the model, the benchmark and a flat rate."""

    model: Deviances
    benchmark: Deviances
    constant_deviance: float

    def is_far_ahead(self, noise: float) -> bool:
        """Whether the model clearly beats a flat rate, while the benchmark has under a quarter of that gain.

        The bar is high because a benchmark always trails a right model. `noise` is the gain that chance alone
        would give.
        """
        gain = self.constant_deviance - self.model.deviance_test
        return gain > 100 * noise and self.constant_deviance - self.benchmark.deviance_test < gain / 4


class Fit(Measure[FitSums, Fits]):
    """Measures the deviances of the model and the benchmark."""

    scopes = EVERY_SCOPE

    def summarise(self, rows: JudgedRows) -> FitSums:
        test = rows.test
        true_rate = test.batch.optional(TRUE_RATE)

        def losses(rate: Floats) -> _Losses:
            distance = (
                0.0 if true_rate is None else test.batch.exposure @ rows.family.deviance(true_rate, rate) / 2
            )
            return _Losses(test.deviance(rate), float(distance))

        certain = (CERTAINTY_MARGIN, 1 - CERTAINTY_MARGIN) if rows.family.is_probability else ()
        return FitSums(
            model=losses(test.prediction),
            benchmark=losses(rows.test_benchmark),
            constant_deviance=test.deviance(np.full(len(test.batch), rows.plan.mean_rate)),
            trained_test_rows=int(np.isin(test.batch.policy, rows.plan.trained_policies).sum()),
            certain_rows=int(np.isin(rows.prediction, certain).sum()),
        )

    def conclude(self, state: FitSums, model: Findings) -> Fits:
        learning_rows = model.profile.in_sets(LEARNING, LEARNING).weighted_rows
        test_rows = model.profile.in_sets(TEST, TEST).weighted_rows

        def per_row(learning_deviance: float, test: _Losses) -> Deviances:
            return Deviances(
                deviance_learning=learning_deviance / learning_rows if learning_rows else None,
                deviance_test=test.deviance / test_rows,
                kl_distance=test.kl_distance / test_rows if model.settings.true_rate else None,
            )

        return Fits(
            model=per_row(model.learning_fit.model_deviances[model.plan.index], state.model),
            benchmark=per_row(model.learning_fit.benchmark_deviance, state.benchmark),
            constant_deviance=state.constant_deviance / test_rows,
        )

    def rows(self, figures: Fits) -> list[Row]:
        return [figures.model]
