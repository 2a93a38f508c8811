"""The warnings and assumptions that a result carries."""

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from sparkcal.basics.settings import TEST, UNITS_PER_YEAR
from sparkcal.errors import count_of
from sparkcal.passes.analysis import Analysis
from sparkcal.result.format import Record

_FEW_CLAIMS = 100
_HEAVY_TAIL_SHARE = 0.1
_TOO_GOOD = 0.6


def _data_warnings(analysis: Analysis) -> Iterator[str]:
    profile, settings = analysis.profile, analysis.settings
    test = profile.in_sets(TEST)
    if test.claim_rows < _FEW_CLAIMS:
        yield (
            f"The test set has only {count_of(test.claim_rows, 'row')} with a claim. "
            "P-values are rough, and only a large fault can show."
        )
    if settings.policy_id and (profile.policies or 0) < min(200, profile.in_sets().rows):
        yield f"{settings.policy_id!r} holds only {profile.policies} policies: too few to trust a variance."
    if profile.kept_out_of_training:
        yield (
            f"{count_of(profile.kept_out_of_training, 'learning or boosting row')} of policies that are also "
            "in the test set were kept out of all training here. If the model itself learned from them, it "
            "has partly seen the test policies."
        )
    if profile.stratified_on_response:
        yield (
            f"The split is stratified on the response {settings.response!r}. That evens out the claims "
            "between the sets, so errors in the overall level show too rarely. Stratify on what is known "
            "before the claims."
        )
    for dropped in profile.left_out:
        if dropped.response:
            yield (
                f"Left out: {count_of(dropped.rows, 'row')} with a response of {dropped.response:,.6g} "
                f"in all ({dropped.reason})."
            )


def _feature_warnings(analysis: Analysis) -> Iterator[str]:
    settings = analysis.settings
    for name, binning in zip(settings.features, analysis.policy_pass.binnings, strict=True):
        if binning.pooled_levels:
            yield (
                f"{name!r} has {len(binning.levels) + binning.pooled_levels:,} levels. The "
                f"{len(binning.levels):,} commonest were kept and the rest pooled; max_levels keeps more."
            )
    for index, name in enumerate(settings.features):
        if analysis.profile.kinds[index] != "category" or name in settings.categorical:
            continue
        values = analysis.sample.survey.feature(index).drop_null()
        numeric = pc.mean(pc.match_substring_regex(values, r"^\s*-?(0|[1-9]\d*)([.,]\d+)?\s*$")).as_py()
        coded = pc.any(pc.match_substring_regex(values, r"^0\d+$")).as_py()
        if numeric and numeric >= 0.9 and not coded:
            yield (
                f"{name!r} is stored as text and was used as a categorical, but {numeric:.0%} of its values "
                "are numbers. Convert it to a number, or name it in categorical."
            )


def _benchmark_warnings(analysis: Analysis, models: list[Record]) -> Iterator[str]:
    benchmark, settings, sums = analysis.benchmark, analysis.settings, analysis.sums
    test_rows = analysis.profile.in_sets(TEST).rows
    best_other = min(sums["constant_fit"][0] / test_rows, *(model["deviance_test"] for model in models))
    if sums["benchmark_fit"][0] / test_rows < _TOO_GOOD * best_other and test_rows >= _FEW_CLAIMS:
        importance = benchmark.training["importance"] if benchmark else {settings.benchmark: 1}
        suspect = max(importance.items(), key=lambda item: item[1])[0]
        yield (
            f"The benchmark is too good to be true. It leans on {suspect!r}, "
            "which may reveal the response. If it is not known when the price is set, leave it out."
        )
    if benchmark is None:
        return
    if not benchmark.rounds and settings.rounds != 0:
        yield "The rows were too few or too alike to train on, so the benchmark is a constant."
    if sums["trained_test_rows"]:
        yield (
            "The saved benchmark was trained on policies that are now in the test set, so a rejection may "
            "be false. Use the split that it was fitted with, or train it again."
        )
    elif benchmark.training["seed"] != settings.seed:
        yield (
            f"The saved benchmark was fitted with seed {benchmark.training['seed']}, so sparkcal cannot check "
            "that it has not seen these test rows. If it has, a rejection may be false."
        )


def _unit_warning(analysis: Analysis, index: int, ratio: float) -> str | None:
    settings, survey = analysis.settings, analysis.sample.survey
    name, prediction, exposure = settings.models[index], survey.prediction(index), survey.exposure
    if not settings.exposure or ratio <= 0:
        return None
    for unit in ("days", "months"):
        per_year = UNITS_PER_YEAR[unit]
        if 0.5 < ratio * per_year < 2 and exposure.max() > per_year / 4:
            return (
                f"Actual/expected for {name!r} is {ratio:.2g}: the exposure may be in {unit} while the "
                f"predictions are per year. If so, set exposure_unit to {unit}."
            )
    if settings.prediction_unit == "total" or not np.ptp(exposure) or not np.ptp(prediction):
        return None
    (_, covariance), (_, variance) = spread = np.cov(np.log(prediction), np.log(exposure))
    if len(exposure) >= _FEW_CLAIMS and 0.6 < covariance / variance < 1.4 and covariance > 0.1 * spread[0, 0]:
        return (
            f"{name!r} rises in step with the exposure: it may hold expected totals and not rates. "
            "If so, set prediction_unit to total."
        )
    return None


def _model_warnings(analysis: Analysis, models: list[Record]) -> Iterator[str]:
    for index, model in enumerate(models):
        if index < len(analysis.settings.predictions) and (
            warning := _unit_warning(analysis, index, model["actual_to_expected"])
        ):
            yield warning
        share = model["largest_policy_share"] or 0
        if share > _HEAVY_TAIL_SHARE and model["rows"] >= _FEW_CLAIMS:
            remedy = " Set large_claim_cap." if analysis.settings.response_family.is_amount else ""
            yield (
                f"Heavy tail: one policy carries {share:.0%} of the variance for {model['model']!r}. "
                f"The normal law behind the p-values and intervals cannot be trusted.{remedy}"
            )


def warnings_of(analysis: Analysis, models: list[Record]) -> list[str]:
    return [
        *_model_warnings(analysis, models),
        *_benchmark_warnings(analysis, models),
        *_data_warnings(analysis),
        *_feature_warnings(analysis),
    ]


def assumptions_of(analysis: Analysis, models: list[Record]) -> list[str]:
    settings, benchmark = analysis.settings, analysis.benchmark
    if settings.split:
        found = [f"The models were fitted on no rows but those that {settings.split!r} marks as learning."]
    elif settings.seen:
        found = [f"The models were fitted on no rows but those that {settings.seen!r} flags."]
    else:
        found = ["Every row is taken as unseen: no model was fitted on any of them."]
    if settings.policy_id:
        found.append("Policies are independent of one another; the rows of one policy need not be.")
    else:
        found.append("No policy id was given, so every row is taken as an independent policy.")
    if benchmark is None:
        found.append(f"The benchmark {settings.benchmark!r} was not fitted on the test rows.")
    elif benchmark.training["share_of_claim_free_rows"] < 1 or benchmark.training["share_of_claim_rows"] < 1:
        found.append(
            f"The benchmark was trained on {benchmark.training['share_of_claim_rows']:.1%} of the rows with a "
            f"claim and {benchmark.training['share_of_claim_free_rows']:.1%} of the rest, reweighted. "
            "Every test row was used."
        )
    if settings.large_claim_cap:
        found.append(
            f"Claims were capped at {settings.large_claim_cap:,.10g}, which took "
            f"{analysis.profile.capped_amount:,.0f} off {count_of(analysis.profile.capped_rows, 'row')}. "
            "The predictions are taken to be for capped claims too."
        )
    found += [
        f"{model['model']!r} has more than about {settings.max_knots:,} distinct values. For lookups and "
        f"curves they were pooled in steps of at most {model['pooled_to']:.4%}."
        for model in models
        if model["pooled_to"]
    ]
    return found
