"""Isotonic fits on the learning set, and the twins that they add to each batch."""

from dataclasses import dataclass

from sparkcal.core.errors import InputError
from sparkcal.core.families import Family
from sparkcal.core.settings import LEARNING
from sparkcal.findings.measuring.isotonic import Steps
from sparkcal.findings.measuring.lookup import on_grid
from sparkcal.findings.measuring.prices import PriceSums, claim_sums
from sparkcal.spark.batch import Batch, prediction_column
from sparkcal.spark.keyed import KeyedSums
from sparkcal.spark.rows import Rows


def fit_all_steps(rows: Rows, grid_bits: tuple[int | None, ...], family: Family) -> tuple[Steps, ...]:
    """Fits each model's isotonic recalibration on the learning rows, in one pass."""

    def tabulate(batch: Batch) -> dict[int, KeyedSums]:
        learning = batch.where(batch.latest == LEARNING)
        columns = {"learning_exposure": learning.exposure, **claim_sums(learning.response, family, "learning_")}
        return {
            model: KeyedSums(on_grid(learning.prediction(model), bits), columns)
            for model, bits in enumerate(grid_bits)
        }

    tables = rows.sum_by_key(tabulate, range(LEARNING + 1))
    fitted = []
    for model in range(len(grid_bits)):
        steps = PriceSums.of(tables[model]).isotonic_steps(family) if tables else None
        if steps is None:
            raise InputError("Recalibration is fitted on the learning rows, and they hold no claim to fit it on.")
        fitted.append(steps)
    return tuple(fitted)


@dataclass(frozen=True)
class AddTwins:
    """Adds each model's recalibrated prediction to a batch. The twins are numbered on from the models."""

    steps: tuple[Steps, ...]

    def __call__(self, rows: Batch) -> Batch:
        twins = {}
        for model, steps in enumerate(self.steps):
            twins[prediction_column(len(self.steps) + model)] = steps(rows.prediction(model))
        return rows.with_columns(twins)
