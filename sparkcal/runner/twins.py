"""Isotonic fits on the learning set, and the twins that they add to each batch."""

from dataclasses import dataclass

from sparkcal.engine.batch import Batch, prediction_column
from sparkcal.engine.keyed import Keyed
from sparkcal.engine.rows import Rows
from sparkcal.errors import InputError
from sparkcal.families import Family
from sparkcal.search.isotonic import Steps
from sparkcal.search.lookup import on_grid
from sparkcal.search.prices import PriceSums, claim_sums
from sparkcal.settings import LEARNING


def fit_all_steps(rows: Rows, grid_bits: tuple[int | None, ...], family: Family) -> tuple[Steps, ...]:
    def tabulate(batch: Batch) -> dict[int, Keyed]:
        learning = batch.where(batch.latest == LEARNING)
        columns = {"learning_exposure": learning.exposure, **claim_sums(learning.response, family, "learning_")}
        return {m: Keyed(on_grid(learning.prediction(m), bits), columns) for m, bits in enumerate(grid_bits)}

    tables = rows.sum_by_key(tabulate, range(LEARNING + 1))
    fitted = [PriceSums.of(tables[m]).isotonic_steps(family) if tables else None for m in range(len(grid_bits))]
    if None in fitted:
        raise InputError("Recalibration is fitted on the learning rows, and they hold no claim to fit it on.")
    return tuple(filter(None, fitted))


@dataclass(frozen=True)
class AddTwins:
    steps: tuple[Steps, ...]

    def __call__(self, rows: Batch) -> Batch:
        twins = (steps(rows.prediction(model)) for model, steps in enumerate(self.steps))
        return rows.with_columns({prediction_column(n): twin for n, twin in enumerate(twins, len(self.steps))})
