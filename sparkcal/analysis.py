"""From checked rows and a benchmark to all the sums of a review. Knows nothing of Spark."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Flags
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.model import Benchmark, Rater, feature_codes
from sparkcal.benchmark.training import Recipe, fit_binnings
from sparkcal.errors import InputError
from sparkcal.passes.by_policy import PolicyPass
from sparkcal.passes.by_prediction import LEARNING_TOTALS, PredictionPass
from sparkcal.passes.plan import ModelPlan
from sparkcal.passes.twins import AddTwins, fit_all_steps, fit_steps
from sparkcal.search.directions import LearnedDirections
from sparkcal.search.learning import fit_early_benchmark, fit_fixed_directions, learn_directions
from sparkcal.search.residuals import Residuals
from sparkcal.search.segments import find_segments
from sparkcal.settings import BOOSTING, LEARNING, TEST, Settings
from sparkcal.sums.accumulators import Sums
from sparkcal.sums.keyed import Keyed
from sparkcal.sums.lookup import Lookup
from sparkcal.sums.profile import Profile
from sparkcal.sums.rows import Rows
from sparkcal.sums.sample import Sample

log = logging.getLogger("sparkcal")
_BANDS, _EXACT_VALUES = 10, 20
_FEATURE_LEVELS, _NAMED_LEVELS = 30, 200


@dataclass(frozen=True)
class Analysis:
    settings: Settings
    profile: Profile
    sample: Sample
    benchmark: Benchmark | None
    policy_pass: PolicyPass
    by_prediction: dict[int, Keyed]
    sums: Sums


class _Planner:
    """Learns, for each model, where the judged rows are to be probed."""

    def __init__(
        self,
        settings: Settings,
        profile: Profile,
        sample: Sample,
        binnings: tuple[Binning, ...],
        benchmark: Benchmark | None,
    ) -> None:
        importance = benchmark.training["importance"] if benchmark else {}
        self._ranked = sorted(range(len(binnings)), key=lambda f: -importance.get(settings.features[f], 0))
        self._settings, self._profile, self._sample, self._binnings = settings, profile, sample, binnings
        self._codes = feature_codes(binnings, sample.training)
        self._survey_codes = feature_codes(binnings, sample.survey)

    def early_rater(self) -> Rater | None:
        if not self._binnings or not self._profile.in_sets(BOOSTING, BOOSTING).rows:
            return None
        if not self._profile.training.response:
            return None
        recipe = Recipe.of(self._settings, self._binnings, self._sample.thinning, self._profile)
        return fit_early_benchmark(recipe, self._sample, self._codes)

    def _residuals(self, model: int, keep: Flags) -> Residuals | None:
        family = self._settings.response_family
        return Residuals.of(self._sample, self._codes, model, keep, family) if keep.any() else None

    def _learn(self, model: int, judged_set: int, lookup: Lookup | None) -> LearnedDirections:
        residuals = self._residuals(model, self._sample.training.latest < judged_set)
        if residuals is None:
            return LearnedDirections(lookup)
        return learn_directions(residuals, lookup, self._binnings, self._settings.seed)

    def plan(self, model: int, sums: Keyed, paper_plan: ModelPlan, has_early_rater: bool) -> ModelPlan:
        settings, training, survey = self._settings, self._sample.training, self._sample.survey
        early_lookup = Lookup.of(sums, "early_benchmark", "early_exposure") if has_early_rater else None
        learned = {TEST: self._learn(model, TEST, paper_plan.learned[TEST].lookup)}
        if self._profile.in_sets(BOOSTING, BOOSTING).rows:
            learned[BOOSTING] = self._learn(model, BOOSTING, early_lookup)
        segments = []
        # The sample is in hash order, so every k-th row is a fair subsample.
        searched = np.arange(len(training)) % math.ceil(len(training) / settings.max_segment_rows or 1) == 0
        if settings.scope == "full" and (residuals := self._residuals(model, searched)):
            segments = find_segments(residuals, self._binnings, self._ranked)
        judged = sums.where_positive("exposure")
        is_twin = model >= len(settings.predictions)
        return ModelPlan(
            paper_plan.grid_bits,
            learned,
            fit_fixed_directions(survey.prediction(model), survey.exposure, self._binnings, self._survey_codes),
            Binning.of_numbers(judged.keys, judged["exposure"], settings.bins),
            None if is_twin else fit_steps(sums, settings.response_family),
            segments,
        )


def _fit_groups(settings: Settings, profile: Profile, sample: Sample) -> tuple[Binning, ...]:
    groups = []
    for index, (name, kind) in enumerate(zip(settings.described, profile.kinds, strict=True)):
        column = sample.survey.feature(index)
        levels = _NAMED_LEVELS if name in settings.by else _FEATURE_LEVELS
        distinct = len(column.unique())
        bands = distinct if distinct <= (levels if name in settings.by else _EXACT_VALUES) else _BANDS
        groups.append(Binning.fit(column, kind, sample.survey.exposure, bands, levels))
    return tuple(groups)


def _twins(rows: Rows, profile: Profile, settings: Settings) -> AddTwins:
    log.info("Fitting the isotonic twins")
    fitted = fit_all_steps(rows, profile.grid_bits, settings.response_family)
    if None in fitted:
        raise InputError("Recalibration is fitted on the learning rows, and they hold no claim to fit it on.")
    return AddTwins(tuple(steps for steps in fitted if steps))


def _check_unchanged(analysis: Analysis) -> None:
    judged = analysis.profile.in_sets(analysis.settings.first_judged_set())
    learning = analysis.by_prediction[LEARNING_TOTALS]["rows"].max(initial=0)
    if (
        analysis.sums.get("rows") != judged.rows
        or learning != analysis.profile.in_sets(LEARNING, LEARNING).rows
        or not math.isclose(analysis.sums["response"], judged.response, rel_tol=1e-9)
    ):
        raise InputError(
            "The input gave different rows when it was read again. It is being written to, or it is built "
            "with rand(), sample() or limit(). Save it to a table, and review that."
        )


def analyse(
    rows: Rows, profile: Profile, sample: Sample, benchmark: Benchmark | None, settings: Settings
) -> Analysis:
    """Without a `benchmark`, the rows carry one as a column."""
    grid_bits = profile.grid_bits
    if settings.recalibrate:
        add = _twins(rows, profile, settings)
        rows, grid_bits = rows.extended(add), grid_bits + (None,) * len(grid_bits)
        sample = replace(sample, training=add(sample.training), survey=add(sample.survey))
    binnings = benchmark.binnings if benchmark else fit_binnings(sample, profile, settings)
    rater = benchmark.rater() if benchmark else None
    planner = None if settings.scope == "paper" else _Planner(settings, profile, sample, binnings, benchmark)
    early_rater = planner.early_rater() if planner else None

    log.info("Averaging the benchmark by prediction")
    first_pass = PredictionPass(settings, grid_bits, rater, early_rater)
    by_prediction = rows.sum_by_key(first_pass, first_pass.layout, first_pass.sets)

    plans = []
    for model, bits in enumerate(grid_bits):
        lookup = Lookup.of(by_prediction[model], "prior_benchmark", "prior_exposure")
        plans.append(ModelPlan(bits, {TEST: LearnedDirections(lookup)}))
        if planner:
            log.info("Looking for faults in %s", settings.models[model])
            plans[model] = planner.plan(model, by_prediction[model], plans[model], early_rater is not None)

    log.info("Testing")
    totals = profile.in_sets()
    second_pass = PolicyPass(
        settings,
        tuple(plans),
        binnings,
        _fit_groups(settings, profile, sample) if settings.scope == "full" else (),
        rater,
        early_rater,
        totals.response / totals.exposure,
        benchmark.trained_policies if benchmark else (),
    )
    sums = rows.sum_by_policy(second_pass, second_pass.sets)
    analysis = Analysis(settings, profile, sample, benchmark, second_pass, by_prediction, sums)
    _check_unchanged(analysis)
    return analysis
