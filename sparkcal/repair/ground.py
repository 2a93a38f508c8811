"""The rows that a repair is fitted on, and the total that it must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkcal.arrays import Floats
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.residuals import Residuals
from sparkcal.conditions.rounding import between_values, round_cuts
from sparkcal.engine.batch import Batch
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample, Thinning
from sparkcal.repair.correction import Correction
from sparkcal.settings import Settings

_EXACT_VALUES, _BANDS = 120, 60
_MOST_ROWS = 250_000  # enough to choose twenty rules, or a dozen tables


@dataclass(frozen=True)
class Ground:
    sample: Sample
    model: int
    features: Sequence[str]  # the most important first
    rebased_by: Floats | None  # by level group
    profile: Profile
    settings: Settings

    @cached_property
    def expected(self) -> Floats:
        """Of the whole sample, at the model's own prices."""
        whole = self.sample.training
        expected = self.sample.thinning.weight(whole) * whole.exposure * whole.prediction(self.model)
        return expected if self.rebased_by is None else expected / self.rebased_by[whole.level_group]

    @property
    def actual(self) -> float:
        return float(self.sample.thinning.weight(self.sample.training) @ self.sample.training.response)

    @property
    def target(self) -> float:
        """The observed total or, under `rebase`, the model's."""
        return float(self.expected.sum()) if self.settings.rebase else self.actual

    def balanced(self, correction: Correction) -> Correction:
        return correction.with_total(self.target, self.expected, self.sample.training, self.settings.described)

    @cached_property
    def thinning(self) -> Thinning:
        most = min(self.settings.max_segment_rows, self.sample.thinning.rows, _MOST_ROWS)
        return Thinning.to_cap(self.profile.training, most)

    @cached_property
    def rows(self) -> Batch:
        return self.sample.training.where(self.thinning.keeps(self.sample.training))

    @property
    def indices(self) -> tuple[int, ...]:
        return tuple(map(self.settings.described.index, self.features))

    def _binning(self, index: int) -> Binning:
        column, weight = self.rows.by_value(index, self.thinning.weight(self.rows) * self.rows.exposure)
        kind, order, is_exact = (
            self.profile.kinds[index],
            self.profile.orders.get(index, ()),
            len(column) <= _EXACT_VALUES,
        )
        binning = Binning.for_trees(
            column, kind, weight, _EXACT_VALUES if is_exact else _BANDS, self.settings.max_levels, order
        )
        if kind != "number" or (is_exact and binning.whole_numbers):
            return binning
        values, cuts = np.sort(column.to_numpy()), binning.cuts if is_exact else round_cuts(binning.cuts)
        if not binning.whole_numbers:
            cuts = between_values(cuts, values[np.isfinite(values)])
        return replace(binning, cuts=cuts, whole_numbers=False)

    @cached_property
    def binnings(self) -> tuple[Binning, ...]:
        return tuple(map(self._binning, self.indices))

    @cached_property
    def residuals(self) -> Residuals:
        rows, family = self.rows, self.settings.response_family
        codes = [rows.per_value(index, own.codes) for index, own in zip(self.indices, self.binnings, strict=True)]
        return Residuals.of(
            rows, self.thinning.weight(rows), codes, rows.prediction(self.model), family, level_free=True
        )
