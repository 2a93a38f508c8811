"""Isotonic fits on the learning set, and the twins that they add to each batch."""

from dataclasses import dataclass

from sparkcal.basics.families import Family
from sparkcal.basics.settings import LEARNING
from sparkcal.errors import InputError
from sparkcal.statistics.isotonic import Steps
from sparkcal.sums.batch import Batch
from sparkcal.sums.keyed import Keyed
from sparkcal.sums.lookup import on_grid
from sparkcal.sums.rows import Rows


def fit_steps(sums: Keyed, family: Family) -> Steps | None:
    """None unless the learning rows hold a claim and, for a yes/no response, a row without one."""
    early = sums.where_positive("early_exposure")
    response, exposure = early["early_response"], early["early_exposure"]
    if not response.any() or (family.is_probability and response.sum() >= exposure.sum()):
        return None
    return Steps.fit(early.keys, response, exposure, family)


def fit_all_steps(rows: Rows, grid_bits: tuple[int | None, ...], family: Family) -> tuple[Steps, ...]:
    def tabulate(batch: Batch) -> dict[int, Keyed]:
        early = batch.where(batch.latest == LEARNING)
        columns = {"early_exposure": early.exposure, "early_response": early.response}
        return {m: Keyed(on_grid(early.prediction(m), bits), columns) for m, bits in enumerate(grid_bits)}

    layout = dict.fromkeys(range(len(grid_bits)), ("early_exposure", "early_response"))
    tables = rows.sum_by_key(tabulate, layout, range(LEARNING + 1))
    fitted = [fit_steps(tables[model], family) for model in range(len(grid_bits))]
    if None in fitted:
        raise InputError("Recalibration is fitted on the learning rows, and they hold no claim to fit it on.")
    return tuple(filter(None, fitted))


@dataclass(frozen=True)
class AddTwins:
    steps: tuple[Steps, ...]

    def __call__(self, rows: Batch) -> Batch:
        twins = [steps(rows.prediction(model)) for model, steps in enumerate(self.steps)]
        return rows.with_predictions(len(self.steps), twins)
