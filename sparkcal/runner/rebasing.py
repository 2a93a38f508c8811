"""Sets each prediction's level right, overall or in each group, before anything else sees it."""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Floats, divide
from sparkcal.engine.batch import LEVEL_GROUP, Batch, joined, prediction_column
from sparkcal.engine.keyed import Keyed
from sparkcal.engine.rows import Rows
from sparkcal.families import Family
from sparkcal.measures.parts.plan import Rebasing
from sparkcal.portfolio.sample import Sample
from sparkcal.search.shocks import Cells
from sparkcal.settings import TEST, Settings

_CLAIM_FREE_GROUP = 1e-6  # of the overall level, since no price may be zero
_COLUMNS = ("judged_actual", "judged_expected", "actual", "expected", "training_actual", "training_expected")


def _group_keys(rows: Batch) -> Floats:
    given = rows.optional(LEVEL_GROUP)
    return np.zeros(len(rows)) if given is None else given


def _rebasing(sums: Keyed) -> Rebasing:
    """From the judged rows or, in a group where they hold no claim, from all."""
    judged, whole = divide(sums["judged_actual"], sums["judged_expected"]), sums["actual"] / sums["expected"]
    least = _CLAIM_FREE_GROUP * sums["actual"].sum() / sums["expected"].sum()
    factors = np.where(judged > 0, judged, np.maximum(whole, least))
    return Rebasing(factors, float(factors @ sums["judged_expected"] / sums["judged_expected"].sum()), sums)


@dataclass(frozen=True)
class Rebase:
    keys: Floats
    models: tuple[Rebasing, ...]
    family: Family

    @classmethod
    def fit(cls, rows: Rows, sample: Sample, settings: Settings) -> "Rebase":
        models = range(len(settings.predictions))

        def tabulate(batch: Batch) -> dict[int, Keyed]:
            judged, tables = batch.set >= settings.first_judged_set(), {}
            for model in models:
                both = batch.response, batch.exposure * batch.prediction(model)
                sums = [own * part for part in (judged, 1, batch.latest < TEST) for own in both]
                tables[model] = Keyed(_group_keys(batch), dict(zip(_COLUMNS, sums, strict=True)))
            return tables

        tables = rows.sum_by_key(tabulate)
        found = cls(tables[0].keys, tuple(_rebasing(tables[model]) for model in models), settings.response_family)
        if not settings.shocks_by:
            return found
        known = found(Batch(joined([sample.training.table, sample.survey.table])))
        cells = Cells.of(known, known.level_group, settings)
        return replace(found, models=tuple(replace(own, cells=cells) for own in found.models))

    def __call__(self, rows: Batch) -> Batch:
        group = np.minimum(np.searchsorted(self.keys, _group_keys(rows)), len(self.keys) - 1)
        rebased = {
            prediction_column(model): self.family.scaled(rows.prediction(model), own.factors[group])
            for model, own in enumerate(self.models)
        }
        return rows.with_columns(rebased | {LEVEL_GROUP: group.astype(float)})
