"""Fixes, on the driver's sample, what the second pass will sum for each model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sparkcal import progress
from sparkcal.arrays import Flags, Floats
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.model import BenchmarkModel, Rater, feature_codes
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.training import Recipe, fit_binnings
from sparkcal.conditions.coded import Segment
from sparkcal.engine.background import started
from sparkcal.engine.batch import Batch
from sparkcal.measures.parts.plan import ModelPlan, Plan, Rebasing
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample
from sparkcal.repair.axes import given_edges
from sparkcal.repair.fitting import FittedRepair, fit_repair
from sparkcal.repair.ground import Ground
from sparkcal.search.directions import LearnedDirections, Probes, set_benchmarks
from sparkcal.search.groups import GroupFamily
from sparkcal.search.learning import fit_fixed_directions, fit_learning_benchmark, learn_directions
from sparkcal.search.lookup import Lookup, price_ratio
from sparkcal.search.off_levels import off_levels
from sparkcal.search.prices import PriceSums
from sparkcal.search.segments import find_segments
from sparkcal.settings import BOOSTING, MAX_PERIODS, TEST, Settings

_BANDS, _EXACT_VALUES = 10, 20
_FEATURE_LEVELS, _NAMED_LEVELS = 30, 200


class Planner:
    """Learns, for each model, where the judged rows are to be probed."""

    def __init__(
        self,
        settings: Settings,
        profile: Profile,
        sample: Sample,
        benchmark: BenchmarkModel | None,
        rebasings: tuple[Rebasing, ...],
    ) -> None:
        self._settings, self._profile, self._sample = settings, profile, sample
        self._binnings = benchmark.binnings if benchmark else fit_binnings(sample, profile, settings)
        importance = benchmark.training["importance"] if benchmark else {}
        self._ranked = sorted(range(len(self._binnings)), key=lambda f: -importance.get(settings.features[f], 0))
        self._repair_ranking = sorted(settings.repairable, key=lambda name: -importance.get(name, 0))
        self._rebasings = rebasings
        self._trained_policies = benchmark.trained_policies if benchmark else ()
        self._has_boosting_set = bool(profile.in_sets(BOOSTING, BOOSTING).rows)
        self.benchmark, self.learning_benchmark = Rater(benchmark) if benchmark else None, None
        if settings.scope == "paper":
            return
        self._needs_levels = settings.repair_form == "tables" and any(own.by_credibility for own in self._binnings)
        self._repairs = started(
            lambda: {} if self._needs_levels else self._fit_repairs()
        )  # on one core, beside the rest
        self._codes = feature_codes(self._binnings, sample.training)
        self._survey_codes = feature_codes(self._binnings, sample.survey)
        if self._binnings and self._has_boosting_set and profile.training.response > 0:
            progress.begin("Fitting a benchmark to the learning rows")
            recipe = Recipe.of(settings, self._binnings, sample.thinning, profile)
            self.learning_benchmark = fit_learning_benchmark(recipe, sample, self._codes)
        self._survey_benchmarks = set_benchmarks(
            sample.survey, self._survey_codes, self.benchmark, self.learning_benchmark
        )

    def _fit_repairs(self, by_level: Sequence[Mapping[int, Floats]] = ()) -> dict[int, FittedRepair | None]:
        settings, found = self._settings, {}
        for model in range(len(settings.predictions) if settings.scope == "full" else 0):
            rebasing, sums = (
                self._rebasings[model] if self._rebasings else None,
                by_level[model] if by_level else {},
            )
            factors = rebasing.factors if rebasing else None
            ground = Ground(self._sample, model, self._repair_ranking, factors, self._profile, settings)
            exact = {settings.features[at]: (self._binnings[at].levels, own) for at, own in sums.items()}
            found[model] = fit_repair(
                ground, exact, (rebasing.cells, rebasing.sums) if rebasing and rebasing.cells else None
            )
        return found

    def _residuals(self, model: int, keep: Flags) -> Residuals | None:
        """With the level set right on those rows."""
        rows, family = self._sample.training.where(keep), self._settings.response_family
        codes = self._codes if keep.all() else [column[keep] for column in self._codes]
        if not len(rows):
            return None
        weight = self._sample.thinning.weight(rows)
        return Residuals.of(rows, weight, codes, rows.prediction(model), family, level_free=True)

    def _probes(self, model: int, lookups: dict[int, Lookup | None], level_factor: float) -> Probes:
        settings, survey, family, learned = self._settings, self._sample.survey, self._settings.response_family, {}
        for judged_set, lookup in lookups.items():
            learned[judged_set] = LearnedDirections(lookup)
            if residuals := self._residuals(model, self._sample.training.latest < judged_set):
                learned[judged_set] = learn_directions(residuals, lookup, self._binnings, settings.seed)
        prediction = survey.prediction(model)
        fixed = fit_fixed_directions(prediction, survey.exposure, self._binnings, self._survey_codes, family)
        probes, judged = Probes(fixed, learned), survey.set >= settings.first_judged_set(model)
        rows, codes = survey.where(judged), [column[judged] for column in self._survey_codes]
        estimated = probes.estimate(rows, codes, prediction[judged], self._survey_benchmarks)
        rebased = family.scaled(prediction[judged], level_factor)
        groups = len(self._rebasings[0].factors) if self._rebasings else 1
        return probes.blind_to_the_level(estimated, rebased, family.efficiency(rebased), groups)

    def _segments(self, model: int, by_level: Mapping[int, Floats]) -> list[Segment]:
        rows, known = len(self._sample.training), []
        if by_level and (whole := self._residuals(model, np.ones(rows, bool))):
            known = off_levels(whole, by_level)
        # The sample is in hash order, so every k-th row is a fair subsample.
        residuals = self._residuals(
            model, np.arange(rows) % math.ceil(rows / self._settings.max_segment_rows or 1) == 0
        )
        return find_segments(residuals, self._binnings, self._ranked, known) if residuals else []

    def _model_plan(
        self,
        model: int,
        prices: PriceSums,
        lookup: Lookup | None,
        grid_bits: int | None,
        by_level: Mapping[int, Floats],
    ) -> ModelPlan:
        settings, survey = self._settings, self._sample.survey
        is_twin, is_full = model >= len(settings.predictions), settings.scope == "full"
        rebasing = self._rebasings[model] if self._rebasings and not is_twin else None
        if settings.scope == "paper":
            return ModelPlan(model, grid_bits, lookup, rebasing)
        progress.begin(f"Looking for faults in {settings.models[model]}")
        lookups = {TEST: lookup}
        if self._has_boosting_set:
            lookups[BOOSTING] = None
            if self.learning_benchmark and grid_bits is None:  # one on a grid would only dilute the exact one
                lookups[BOOSTING] = Lookup.of(
                    prices.prediction, prices.learning_benchmark, prices.learning_exposure
                )
        level = float(prices.response.sum() / prices.expected.sum())
        level_factor = level if level > 0 and not settings.frees_levels else 1.0
        judged, gaps = prices.exposure > 0, price_ratio(survey.prediction(model), survey.prediction(0))
        given = rebasing.as_given(survey.prediction(model), survey) if rebasing else survey.prediction(model)
        family = GroupFamily.fit(survey, given, settings.models[model], self._profile, settings)
        return ModelPlan(
            model,
            grid_bits,
            lookup,
            rebasing,
            level_factor,
            self._probes(model, lookups, level_factor),
            Binning.of_numbers(prices.prediction[judged], prices.exposure[judged], settings.bins),
            None if is_twin else prices.isotonic_steps(settings.response_family),
            self._segments(model, by_level) if is_full else [],
            self._repairs.result().get(model),  # last, since it waits
            Binning.of_numbers(gaps, survey.exposure, _BANDS) if model else None,
            family,
        )

    def plan(
        self,
        prices: list[PriceSums],
        lookups: list[Lookup | None],
        grid_bits: tuple[int | None, ...],
        by_level: list[dict[int, Floats]],
    ) -> Plan:
        settings, profile, totals = self._settings, self._profile, self._profile.in_sets()
        if settings.scope == "full" and self._needs_levels:
            self._repairs = started(lambda: self._fit_repairs(by_level))
        return Plan(
            settings,
            tuple(map(self._model_plan, range(len(prices)), prices, lookups, grid_bits, by_level)),
            self._binnings,
            fit_groups(settings, profile, self._sample) if settings.scope != "paper" else (),
            self.benchmark,
            self.learning_benchmark,
            totals.response / totals.exposure,
            profile.holds_amounts(settings),
            self._trained_policies,
            _other_columns(settings, self._sample.survey),
        )


def _other_columns(settings: Settings, survey: Batch) -> dict[str, Binning]:
    """In bands of equally many rows, so that short covers stand apart."""
    found, ones = {}, np.ones(len(survey))
    for name in filter(None, (settings.exposure, settings.weight)):
        found[name] = Binning.of_numbers(survey.size_by(name == settings.weight), ones, _BANDS)
    if settings.time:
        labels, rows = survey.by_value(settings.time_slot, ones)
        found[settings.time] = Binning.fit(labels, "category", rows, 0, MAX_PERIODS)
    return {name: own for name, own in found.items() if name not in settings.described and own.size > 2}


def fit_groups(settings: Settings, profile: Profile, sample: Sample) -> tuple[Binning, ...]:
    groups = []
    for index, (name, kind) in enumerate(zip(settings.described, profile.kinds, strict=True)):
        column, exposure = sample.survey.by_value(index, sample.survey.exposure)
        levels = _NAMED_LEVELS if name in settings.by else _FEATURE_LEVELS
        distinct = len(column)
        bands = distinct if distinct <= (levels if name in settings.by else _EXACT_VALUES) else _BANDS
        groups.append(Binning.fit(column, kind, exposure, bands, levels, profile.orders.get(index, ())))
        if name in (settings.bands or {}):
            edges = given_edges(name, kind, column.to_numpy(), settings)
            groups[-1] = Binning(kind, tuple(np.nextafter(edges, -np.inf).tolist()))
    return tuple(groups)
