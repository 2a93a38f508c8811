"""Sets each prediction's level right where the user has left it free, before anything else sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.book.sample import Sample
from sparkcal.core.arrays import Floats, divide, sum_by
from sparkcal.core.families import Family
from sparkcal.core.settings import TEST, Settings
from sparkcal.findings.causes.shocks import Cells
from sparkcal.findings.measuring.plan import Rebasing
from sparkcal.spark.batch import LEVEL_GROUP, Batch, join_tables, prediction_column
from sparkcal.spark.keyed import KeyedSums
from sparkcal.spark.rows import Rows

_CLAIM_FREE_GROUP = 1e-6  # of the overall level, since no price may be zero


def _group_keys(rows: Batch) -> Floats:
    keys = rows.optional(LEVEL_GROUP)
    return np.zeros(len(rows)) if keys is None else keys


def _snapped(rates: Floats) -> Floats:
    """The rates without their last few bits.

    Rates that differ only there, as totals divided by exposures do, would merge or not as the last bit of their
    factor falls, and that depends on the order in which the rows were summed.
    """
    fraction, exponent = np.frexp(rates)
    return np.ldexp(np.rint(fraction * 2.0**44) / 2.0**44, exponent)


def _sums_by_group(rows: Rows, models: Sequence[int], settings: Settings) -> list[KeyedSums]:
    """For each model, the actual and expected claims of each level group: judged, in all, and for training."""

    def tabulate(batch: Batch) -> dict[int, KeyedSums]:
        tables = {}
        for model in models:
            is_judged, is_training = batch.set >= settings.first_judged_set(model), batch.latest < TEST
            actual, expected = batch.response, batch.exposure * batch.prediction(model)
            sums = {
                "judged_actual": actual * is_judged,
                "judged_expected": expected * is_judged,
                "actual": actual,
                "expected": expected,
                "training_actual": actual * is_training,
                "training_expected": expected * is_training,
            }
            tables[model] = KeyedSums(_group_keys(batch), sums)
        return tables

    tables = rows.sum_by_key(tabulate)
    return [tables[model] for model in models]


def _levels(sums: KeyedSums) -> Floats:
    """Each group's actual/expected on the judged rows or, where they hold no claim, on all."""
    judged = divide(sums["judged_actual"], sums["judged_expected"])
    whole = sums["actual"] / sums["expected"]
    least = _CLAIM_FREE_GROUP * sums["actual"].sum() / sums["expected"].sum()
    return np.where(judged > 0, judged, np.maximum(whole, least))


def _free_levels(sums: KeyedSums, cells: Cells, settings: Settings) -> Floats:
    """For each cell of `shocks_by`, the part of its level that rebasing frees. The rest is a shock, or a fault."""
    levels, expected = _levels(sums), sums["judged_expected"]
    free = np.full(len(levels), float(levels @ expected / expected.sum()) if settings.rebase else 1.0)
    if settings.rebase_by:
        weight = sums["expected"][cells.numbers]
        of_strata = sum_by(cells.stratum, weight * levels[cells.numbers]) / sum_by(cells.stratum, weight)
        free[cells.numbers] = of_strata[cells.stratum]
    return free


@dataclass(frozen=True)
class Rebase:
    """Scales a batch's predictions to the level of their group, and numbers the level groups from zero.

    Under `shocks_by` alone it only numbers them.
    """

    keys: Floats
    models: tuple[Rebasing, ...]
    family: Family

    @classmethod
    def fit(cls, rows: Rows, sample: Sample, settings: Settings) -> "Rebase":
        tables = _sums_by_group(rows, range(len(settings.predictions)), settings)
        numbering = cls(tables[0].keys, (), settings.response_family)
        if not settings.shocks_by:
            models = (Rebasing(_levels(sums), _levels(sums), sums) for sums in tables)
            return replace(numbering, models=tuple(models))
        known = numbering(Batch(join_tables([sample.training.table, sample.survey.table])))
        cells = Cells.of(known, known.level_group, settings)
        models = (Rebasing(_free_levels(sums, cells, settings), _levels(sums), sums, cells) for sums in tables)
        return replace(numbering, models=tuple(models))

    def __call__(self, rows: Batch) -> Batch:
        group = np.minimum(np.searchsorted(self.keys, _group_keys(rows)), len(self.keys) - 1)
        rebased = {
            prediction_column(model): self.family.scaled(_snapped(rows.prediction(model)), rebasing.factors[group])
            for model, rebasing in enumerate(self.models)
        }
        return rows.with_columns(rebased | {LEVEL_GROUP: group.astype(float)})

    def of_twins(self, rows: Rows, settings: Settings) -> tuple[Rebasing, ...]:
        """The rebasings of the recalibrated twins. Their prices stay as they are, but their tests allow for
        shocks.
        """
        twins = range(len(settings.predictions), len(settings.models))
        if not (twins and settings.shocks_by):
            return ()
        tables, cells = _sums_by_group(rows, twins, settings), self.models[0].cells
        return tuple(Rebasing(np.ones(len(self.keys)), _levels(sums), sums, cells) for sums in tables)
