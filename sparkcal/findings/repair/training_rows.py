"""The training rows of one model's repair, and the total that the repair must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkcal.benchmark.residuals import Residuals
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample, Thinning
from sparkcal.core.arrays import Floats
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.rounding import between_values, round_cuts
from sparkcal.core.settings import Settings
from sparkcal.findings.repair.axes import choose_axis
from sparkcal.findings.repair.correction import Correction, balancing_base, rounded_base
from sparkcal.spark.batch import Batch

_BINS = 60
_MOST_EXACT_VALUES = 120  # a feature with no more distinct values gets a bin for each
_MOST_ROWS = 250_000  # enough to choose twenty rules, or a dozen tables


@dataclass(frozen=True)
class TrainingRows:
    """The training rows of one model's repair, with their bins, axes and residuals.

    Totals and tables by credibility use `whole_sample`, which is all the training rows on the driver. Rules and
    other tables are chosen on `rows`, which may be thinned further.
    """

    sample: Sample
    model: int  # its position among the predictions
    features: Sequence[str]  # those that the repair may use, the most important first
    rebased_by: Floats | None  # for each level group, the factor that the sample's predictions already include
    profile: Profile
    settings: Settings

    @property
    def whole_sample(self) -> Batch:
        return self.sample.training

    def price(self, rows: Batch) -> Floats:
        """The model's rates before any rebasing."""
        price = rows.prediction(self.model)
        return price if self.rebased_by is None else price / self.rebased_by[rows.level_group]

    @cached_property
    def expected(self) -> Floats:
        """The expected claims of each row of the whole sample at the model's own prices, weighted for thinning."""
        rows = self.whole_sample
        return self.sample.thinning.weight(rows) * rows.exposure * self.price(rows)

    @property
    def actual(self) -> float:
        """The total claims of the whole sample, weighted for thinning."""
        return float(self.sample.thinning.weight(self.whole_sample) @ self.whole_sample.response)

    @property
    def target(self) -> float:
        """The total that the sample's repaired expected claims should have.

        It is the model's total times about the actual/expected of the judged rows. Under `rebase`, it is the
        model's own total.
        """
        if self.settings.rebase:
            return float(self.expected.sum())
        first_judged_set, survey = self.settings.first_judged_set(), self.sample.survey
        judged, totals = survey.where(survey.set >= first_judged_set), self.profile.in_sets(first_judged_set)
        if not len(judged) or totals.response <= 0:
            return self.actual
        mean_price = np.average(judged.prediction(self.model), weights=judged.exposure)
        return float(self.expected.sum() * totals.response / (totals.exposure * mean_price))

    def with_base(self, correction: Correction, target: float | None = None) -> Correction:
        """The correction with the base factor that brings the sample's expected claims to the target."""
        rows = self.whole_sample
        factors = correction.relativities(rows, self.settings.described, self.price(rows))
        base = balancing_base(factors, self.expected, self.target if target is None else target, correction.limits)
        return replace(correction, base=rounded_base(base))

    @cached_property
    def thinning(self) -> Thinning:
        """The thinning that gives `rows`."""
        most_rows = min(self.settings.max_segment_rows, self.sample.thinning.rows, _MOST_ROWS)
        return Thinning.to_cap(self.profile.training, most_rows)

    @cached_property
    def rows(self) -> Batch:
        """The rows on which rules and tables are chosen."""
        return self.whole_sample.where(self.thinning.keeps(self.whole_sample))

    @property
    def feature_indices(self) -> tuple[int, ...]:
        """The position of each of `features` among a batch's feature columns."""
        return tuple(map(self.settings.described.index, self.features))

    def _fit_binning(self, index: int) -> Binning:
        """The bins of one feature for the search for rules, with round numbers as their cuts."""
        column, weight = self.rows.by_value(index, self.thinning.weight(self.rows) * self.rows.exposure)
        kind, order = self.profile.kinds[index], self.profile.orders.get(index, ())
        has_few_values = len(column) <= _MOST_EXACT_VALUES
        bins = _MOST_EXACT_VALUES if has_few_values else _BINS
        binning = Binning.for_trees(column, kind, weight, bins, self.settings.max_levels, order)
        if kind != "number" or (has_few_values and binning.whole_numbers):
            return binning
        cuts = binning.cuts if has_few_values else round_cuts(binning.cuts)
        if not binning.whole_numbers:
            values = np.sort(column.to_numpy())
            cuts = between_values(cuts, values[np.isfinite(values)])
        return replace(binning, cuts=cuts, whole_numbers=False)

    @cached_property
    def binnings(self) -> tuple[Binning, ...]:
        return tuple(map(self._fit_binning, self.feature_indices))

    @cached_property
    def residuals(self) -> Residuals:
        """The residuals of `rows`, with the codes of `binnings`. Each level group's overall level is set right."""
        rows, family = self.rows, self.settings.response_family
        codes = [
            rows.per_value(index, binning.codes)
            for index, binning in zip(self.feature_indices, self.binnings, strict=True)
        ]
        return Residuals.of(
            rows, self.thinning.weight(rows), codes, rows.prediction(self.model), family, level_free=True
        )

    @property
    def has_claims(self) -> bool:
        return bool((self.rows.response > 0).any() and self.residuals.actual.any())

    @cached_property
    def _axes(self) -> list[Axis]:
        rows = self.whole_sample
        return [choose_axis(name, rows, self.expected, self.profile, self.settings) for name in self.features]

    @property
    def table_axes(self) -> list[Axis]:
        """The axes of the features that can have an ordinary, smoothed table."""
        return [axis for axis in self._axes if len(axis.levels) <= self.settings.max_levels]

    @property
    def many_levelled_axes(self) -> list[Axis]:
        """The axes whose tables are fitted by credibility. The groups of `shocks_by` get a separate table."""
        most_levels, shocks_by = self.settings.max_levels, self.settings.shocks_by or ()
        return [axis for axis in self._axes if len(axis.levels) > most_levels and axis.feature not in shocks_by]

    @cached_property
    def residuals_by_axis(self) -> Residuals:
        """The residuals with the codes of `table_axes`, scaled for the correlation within policies."""
        names = self.settings.described
        codes = [self.rows.per_value(names.index(axis.feature), axis.codes) for axis in self.table_axes]
        return replace(self.residuals.by_policy(self.rows), codes=codes)
