"""Plans, from the driver's sample, what the last pass will sum for each model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparkcal.benchmark.model import BenchmarkModel, Rater, feature_codes
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.training import Recipe, fit_binnings
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample
from sparkcal.core import progress
from sparkcal.core.arrays import Flags, Floats
from sparkcal.core.background import run_in_background
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Segment
from sparkcal.core.settings import BOOSTING, MAX_PERIODS, TEST, Settings
from sparkcal.findings.calibration.directions import LearnedDirections, ModelDirections, set_benchmarks
from sparkcal.findings.calibration.learning import fit_fixed_directions, fit_learning_benchmark, learn_directions
from sparkcal.findings.causes.price_parts import has_detail, main_effects
from sparkcal.findings.fairness.attributes import Attribute, with_labels
from sparkcal.findings.fairness.segment_search import GroupSegment, find_group_segments
from sparkcal.findings.measuring.lookup import Lookup, price_ratio
from sparkcal.findings.measuring.plan import ModelPlan, Plan, Rebasing
from sparkcal.findings.measuring.prices import PriceSums
from sparkcal.findings.repair.axes import edges_from_settings
from sparkcal.findings.repair.fitting import FittedRepair, fit_repair
from sparkcal.findings.repair.training_rows import TrainingRows
from sparkcal.findings.segments.mispriced_levels import find_mispriced_levels
from sparkcal.findings.segments.pair_columns import pair_columns
from sparkcal.findings.segments.search import find_segments
from sparkcal.findings.sign_off.groups import SignOffGroups
from sparkcal.spark.batch import Batch

_BANDS = 10
_EXACT_VALUES = 20  # a feature with no more values than this is shown value by value
_FEATURE_LEVELS = 30
_NAMED_LEVELS = 200  # of a column that the user named in `by`
_DRIVER_SWEEPS = 25  # of backfitting, so that correlated features share a gap in price rightly
_GROUP_SEGMENT_FEATURES = 12


class Planner:
    """Learns, for each model, where the judged rows are to be probed."""

    def __init__(
        self,
        settings: Settings,
        profile: Profile,
        sample: Sample,
        benchmark: BenchmarkModel | None,
        rebasings: tuple[Rebasing, ...],
        attributes: tuple[Attribute, ...],
        shows_groups: bool,
    ) -> None:
        """`shows_groups` asks for figures by the groups of the protected `attributes`."""
        self._settings, self._profile, self._sample = settings, profile, sample
        self._binnings = benchmark.binnings if benchmark else fit_binnings(sample, profile, settings)
        importance = benchmark.training.importance if benchmark else {}
        features = range(len(self._binnings))
        self._ranked = sorted(features, key=lambda feature: -importance.get(settings.features[feature], 0))
        self._repair_ranking = sorted(settings.repairable, key=lambda name: -importance.get(name, 0))
        self._rebasings = rebasings
        self._attributes, self._shows_groups = attributes, shows_groups
        self._trained_policies = benchmark.trained_policies if benchmark else ()
        self._has_boosting_set = bool(profile.in_sets(BOOSTING, BOOSTING).rows)
        self.benchmark = Rater(benchmark) if benchmark else None
        self.learning_benchmark: Rater | None = None
        if settings.scope == "paper":
            return
        # Repairs are fitted on one core, beside the rest. A table by credibility must wait for the sums by level.
        self._needs_levels = settings.fits_tables and any(binning.by_credibility for binning in self._binnings)
        self._repairs = run_in_background(lambda: {} if self._needs_levels else self._fit_repairs())
        self._codes = feature_codes(self._binnings, sample.training)
        self._survey_codes = feature_codes(self._binnings, sample.survey)
        self._directions = run_in_background(
            lambda: list(map(self._learn_directions, range(len(settings.models))))
        )
        if self._binnings and self._has_boosting_set and profile.training.response > 0:
            progress.begin("Fitting a benchmark to the learning rows")
            recipe = Recipe.of(settings, self._binnings, sample.thinning, profile)
            self.learning_benchmark = fit_learning_benchmark(recipe, sample, self._codes)
        self._survey_benchmarks = set_benchmarks(
            sample.survey, self._survey_codes, self.benchmark, self.learning_benchmark
        )

    def training_rows(self, model: int) -> TrainingRows:
        """The training rows of a model's repair."""
        factors = self._rebasings[model].factors if self._rebasings else None
        return TrainingRows(self._sample, model, self._repair_ranking, factors, self._profile, self._settings)

    def _fit_repairs(self, by_level: Sequence[Mapping[int, Floats]] = ()) -> dict[int, FittedRepair | None]:
        """Fits each model's repair. `by_level` holds its expected claims by level of a postcode or the like."""
        settings = self._settings
        if settings.scope != "full":
            return {}
        repairs = {}
        for model in range(len(settings.predictions)):
            exact_sums = {}
            for feature, by_code in (by_level[model] if by_level else {}).items():
                exact_sums[settings.features[feature]] = (self._binnings[feature].levels, by_code)
            rebasing = self._rebasings[model] if self._rebasings else None
            shocks = (rebasing.cells, rebasing.sums) if rebasing and rebasing.cells else None
            repairs[model] = fit_repair(self.training_rows(model), exact_sums, shocks)
        return repairs

    def _residuals(self, model: int, keep: Flags) -> Residuals | None:
        """A model's residuals on the training rows to `keep`, with its level set right on those rows."""
        rows, family = self._sample.training.where(keep), self._settings.response_family
        codes = self._codes if keep.all() else [column[keep] for column in self._codes]
        if not len(rows):
            return None
        weight = self._sample.thinning.weight(rows)
        return Residuals.of(rows, weight, codes, rows.prediction(model), family, level_free=True)

    def _learn_directions(self, model: int) -> dict[int, LearnedDirections]:
        """Learns each judged set's directions from the sets before it. They get their lookups later."""
        learned = {}
        for judged_set in (TEST, BOOSTING) if self._has_boosting_set else (TEST,):
            learned[judged_set] = LearnedDirections(lookup=None)
            if residuals := self._residuals(model, self._sample.training.latest < judged_set):
                learned[judged_set] = learn_directions(residuals, self._binnings, self._settings.seed)
        return learned

    def _probes(self, plan: ModelPlan, lookups: dict[int, Lookup | None]) -> ModelDirections:
        """All directions in which the adaptive test probes a model: the fixed ones, and the learned ones."""
        model, settings, survey = plan.index, self._settings, self._sample.survey
        family = settings.response_family
        without_lookups = self._directions.result()[model]
        learned = {
            judged_set: replace(without_lookups[judged_set], lookup=lookup)
            for judged_set, lookup in lookups.items()
        }
        prediction = survey.prediction(model)
        fixed = fit_fixed_directions(prediction, survey.exposure, self._binnings, self._survey_codes, family)
        probes, judged = ModelDirections(fixed, learned), survey.set >= settings.first_judged_set(model)
        rows, codes = survey.where(judged), [column[judged] for column in self._survey_codes]
        estimated = probes.estimate(rows, codes, prediction[judged], self._survey_benchmarks)
        rebased = family.scaled(prediction[judged], plan.level_factors(rows))
        groups = len(self._rebasings[0].factors) if self._rebasings else 1
        return probes.with_level_means(estimated, rebased, family.efficiency(rebased), groups)

    def _searched_rows(self) -> Flags:
        """Flags the training rows that the search for segments uses.

        The sample is in hash order, so every k-th row is a fair subsample.
        """
        rows = len(self._sample.training)
        return np.arange(rows) % math.ceil(rows / self._settings.max_segment_rows or 1) == 0

    def _shown_attributes(self, model: int) -> tuple[Attribute, ...]:
        """The attributes that a model has figures by.

        A twin that is judged on other rows than its model has none, since the two could differ by a few policies.
        """
        has_the_same_rows = self._settings.first_judged_set(model) == self._settings.first_judged_set()
        return self._attributes if self._shows_groups and has_the_same_rows else ()

    def _group_segments(self, model: int) -> list[GroupSegment]:
        """Searches the sample for segments in which a protected group is priced worse than the others."""
        if not self._shown_attributes(model) or not (residuals := self._residuals(model, self._searched_rows())):
            return []
        rows, features = self._sample.training.where(self._searched_rows()), self._ranked[:_GROUP_SEGMENT_FEATURES]
        return find_group_segments(rows, residuals.by_policy(rows), self._attributes, self._binnings, features)

    def _price_effects(self, plan: ModelPlan) -> tuple[Floats, ...]:
        """Each feature's main effect on the log price, by which a gap in price between groups is explained.

        The labelled attributes take part in the fit, or features would be blamed for a price set on one.
        """
        if not self._shown_attributes(plan.index):
            return ()
        survey = self._sample.survey
        labelled = with_labels(self._attributes)
        codes = [*self._survey_codes, *(attribute.codes(survey) for attribute in labelled)]
        sizes = [binning.size for binning in (*self._binnings, *(attribute.binning for attribute in labelled))]
        log_price = np.log(plan.as_given(survey))
        centred = log_price - np.average(log_price, weights=survey.exposure)
        effects, _ = main_effects(centred, survey.exposure, codes, sizes, _DRIVER_SWEEPS)
        return tuple(effects[: len(self._binnings)])

    def _segments(self, model: int, by_level: Mapping[int, Floats]) -> list[Segment]:
        """Searches the sample for the segments that the judged rows will test."""
        known = []
        every_row = np.ones(len(self._sample.training), bool)
        if by_level and (whole := self._residuals(model, every_row)):
            known = find_mispriced_levels(whole, by_level)
        residuals = self._residuals(model, self._searched_rows())
        return find_segments(residuals, self._binnings, self._ranked, known) if residuals else []

    def _model_plan(
        self,
        model: int,
        prices: PriceSums,
        lookup: Lookup | None,
        grid_bits: int | None,
        by_level: Mapping[int, Floats],
    ) -> ModelPlan:
        """Plans one model's part of the last pass."""
        settings, survey = self._settings, self._sample.survey
        is_twin, is_full = model >= len(settings.predictions), settings.scope == "full"
        rebasing = self._rebasings[model] if model < len(self._rebasings) else None
        plan = ModelPlan(index=model, grid_bits=grid_bits, lookup=lookup, rebasing=rebasing)
        if settings.scope == "paper":
            return plan
        progress.begin(f"Looking for faults in {settings.models[model]}")
        lookups = {TEST: lookup}
        if self._has_boosting_set:
            lookups[BOOSTING] = None
            if self.learning_benchmark and grid_bits is None:  # one on a grid would only dilute the exact one
                lookups[BOOSTING] = Lookup.of(
                    prices.prediction, prices.learning_benchmark, prices.learning_exposure
                )
        level = float(prices.response.sum() / prices.expected.sum())
        if level > 0 and not settings.rebase:
            plan = replace(plan, level_factor=level)
        judged = prices.exposure > 0
        gaps = price_ratio(survey.prediction(model), survey.prediction(0))
        unseen = survey.where(survey.set >= settings.first_judged_set(model))
        unseen = unseen if len(unseen) else survey
        probes = self._probes(plan, lookups)
        parts = probes.fixed.price_parts(survey.prediction(model), self._survey_codes)
        return replace(
            plan,
            probes=probes,
            part_means=plan.means_of_parts(survey, *parts, settings.response_family),
            has_detail=has_detail(*parts, survey.exposure * survey.prediction(model)),
            price_bins=Binning.of_numbers(prices.prediction[judged], prices.exposure[judged], settings.bins),
            recalibration=None if is_twin else prices.isotonic_steps(settings.response_family),
            segments=self._segments(model, by_level) if is_full else [],
            group_segments=self._group_segments(model) if is_full else [],
            shown_attributes=self._shown_attributes(model),
            price_effects=self._price_effects(plan),
            gap_bins=Binning.of_numbers(gaps, survey.exposure, _BANDS) if model else None,
            sign_off_groups=SignOffGroups.fit(
                unseen, plan.as_given(unseen), settings.models[model], self._profile, settings
            ),
            repair=self._repairs.result().get(model),  # last, since it waits
        )

    def plan(
        self,
        prices: list[PriceSums],
        lookups: list[Lookup | None],
        grid_bits: tuple[int | None, ...],
        by_level: list[dict[int, Floats]],
    ) -> Plan:
        """Plans the last pass, from each model's sums by price, lookup, grid and sums by level."""
        settings, profile, totals = self._settings, self._profile, self._profile.in_sets()
        if settings.scope == "full" and self._needs_levels:
            self._repairs = run_in_background(lambda: self._fit_repairs(by_level))
        return Plan(
            settings=settings,
            models=tuple(map(self._model_plan, range(len(prices)), prices, lookups, grid_bits, by_level)),
            binnings=self._binnings,
            groups=fit_groups(settings, profile, self._sample) if settings.scope != "paper" else (),
            benchmark=self.benchmark,
            learning_benchmark=self.learning_benchmark,
            mean_rate=totals.response / totals.exposure,
            holds_amounts=profile.holds_amounts(settings),
            trained_policies=self._trained_policies,
            other_columns=_other_columns(settings, self._sample.survey),
            attributes=self._attributes,
        )

    def with_pair_columns(self, plan: Plan) -> Plan:
        """The plan, with the columns of the two-way tables: those that the first model's sign-off pairs."""
        checked_groups = plan.models[0].sign_off_groups
        assert checked_groups
        coarser = partial(fit_groups, self._settings, self._profile, self._sample)
        columns = pair_columns(
            self._settings, checked_groups.paired_features, self._attributes, plan.groups, coarser
        )
        return replace(plan, pair_columns=columns)


def _other_columns(settings: Settings, survey: Batch) -> dict[str, Binning]:
    """Bands the columns that are no features but may explain an error: the exposure, weight and period.

    The bands hold equally many rows, so that short covers stand apart.
    """
    binnings = {}
    ones = np.ones(len(survey))
    for name in filter(None, (settings.exposure, settings.weight)):
        binnings[name] = Binning.of_numbers(survey.size_by(name == settings.weight), ones, _BANDS)
    if settings.time:
        labels, rows = survey.by_value(settings.time_slot, ones)
        binnings[settings.time] = Binning.fit(labels, "category", rows, 0, MAX_PERIODS)
    described = set(settings.described) - {settings.time}  # a feature that is also the time goes by its periods
    return {name: binning for name, binning in binnings.items() if name not in described and binning.size > 2}


def fit_groups(
    settings: Settings, profile: Profile, sample: Sample, most: int = _NAMED_LEVELS
) -> tuple[Binning, ...]:
    """The bands or levels in which each described column is shown: at most `most`, unless the user gave bands."""
    groups = []
    for index, (name, kind) in enumerate(zip(settings.described, profile.kinds, strict=True)):
        values, exposure = sample.survey.by_value(index, sample.survey.exposure)
        if name in (settings.bands or {}):
            edges = edges_from_settings(name, kind, values.to_numpy(), settings)
            groups.append(Binning(kind, tuple(np.nextafter(edges, -np.inf).tolist())))
            continue
        levels = _NAMED_LEVELS if name in settings.by else _FEATURE_LEVELS
        most_exact_values = _NAMED_LEVELS if name in settings.by else _EXACT_VALUES
        bands = len(values) if len(values) <= most_exact_values else _BANDS
        order = profile.orders.get(index, ())
        groups.append(Binning.fit(values, kind, exposure, min(bands, most), min(levels, most), order))
    return tuple(groups)
