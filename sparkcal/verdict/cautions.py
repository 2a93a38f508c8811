"""The warnings that a result carries."""

from collections.abc import Iterator

import pyarrow.compute as pc

from sparkcal.errors import count_of, listed
from sparkcal.measures.fit import Fit
from sparkcal.measures.noise import Noise
from sparkcal.runner.analysis import Analysis
from sparkcal.settings import TEST
from sparkcal.verdict.lookalikes import exposure_pattern

_FEW_CLAIMS = 100
_HEAVY_TAIL_SHARE = 0.1
_TOO_GOOD = 0.6
_NUMBER = r"^\s*\p{Sc}?\s*-?(0|[1-9]\d*)([.,]\d+)*\s*[%\p{Sc}]?\s*$"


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
    if settings.time and not settings.policy_id:
        yield (
            "Without policy_id, monitoring takes a renewal for a new policy. A policy's hidden risk lasts, "
            "so an alarm may be false."
        )
    if profile.stratified_on_response:
        yield (
            f"The split is stratified on the response {settings.response!r}. That evens out the claims "
            "between the sets, so errors in the overall level show too rarely. Stratify on what is known "
            "before the claims."
        )
    if profile.is_too_large_for_counts and settings.family == "poisson":
        yield f"{settings.response!r} looks like an amount and not a count. If so, set family to tweedie."
    if profile.loosely_netted_rows:
        yield (
            f"{count_of(profile.loosely_netted_rows, 'row')} of negative exposure found too little exposure at "
            "the same price in the policy. The rest was taken off its other rows, at their prices."
        )
    for dropped in profile.left_out:
        if dropped.response:
            yield (
                f"Left out: {count_of(dropped.rows, 'row')} with a response of {dropped.response:,.6g} "
                f"in all ({dropped.reason})."
            )


def _feature_warnings(analysis: Analysis) -> Iterator[str]:
    settings = analysis.settings
    for name, binning in zip(settings.features, analysis.scan.plan.binnings, strict=True):
        if binning.by_credibility:
            yield (
                f"{name!r} has {len(binning.levels) + binning.pooled_levels:,} levels, which is more than "
                "max_levels. The benchmark rates each by credibility, so a thin one is pooled with the average, "
                "and misses how it interacts with other features."
            )
        elif binning.pooled_levels:  # in a benchmark of format 1
            yield (
                f"{name!r} has {len(binning.levels) + binning.pooled_levels:,} levels. The "
                f"{len(binning.levels):,} commonest were kept and the rest pooled."
            )
    for index, name in enumerate(settings.features):
        if analysis.profile.kinds[index] != "category" or name in settings.categorical:
            continue
        values = analysis.sample.survey.feature(index).drop_null()
        numeric = pc.mean(pc.match_substring_regex(values, _NUMBER)).as_py()
        coded = pc.any(pc.match_substring_regex(values, r"^0\d+$")).as_py()
        if numeric and numeric >= 0.9 and not coded:
            yield (
                f"{name!r} is stored as text and was used as a categorical, but {numeric:.0%} of its values "
                "are numbers. Convert it to a number, or name it in categorical."
            )


def _benchmark_warnings(analysis: Analysis) -> Iterator[str]:
    benchmark, settings, fits = analysis.benchmark, analysis.settings, [model.of(Fit) for model in analysis.models]
    best_other = min(fits[0].constant_deviance, *(fit.model.deviance_test for fit in fits))
    if (
        fits[0].benchmark.deviance_test < _TOO_GOOD * best_other
        and analysis.profile.in_sets(TEST).rows >= _FEW_CLAIMS
    ):
        importance = benchmark.training["importance"] if benchmark else {settings.benchmark: 1}
        suspect = max(importance.items(), key=lambda item: item[1])[0]
        yield (
            f"The benchmark is too good to be true. It leans on {suspect!r}, "
            "which may reveal the response. If it is not known when the price is set, leave it out."
        )
    test_rows = analysis.profile.in_sets(TEST).weighted_rows
    beaten = [m.name for m in analysis.models if m.of(Fit).is_far_ahead(m.of(Noise).dispersion / test_rows)]
    if beaten:
        yield (
            f"The benchmark fits the test rows far worse than {listed(map(repr, beaten))}. A rejection "
            "still holds, but a fault is harder to find and is understated. More features or rows would help."
        )
    if benchmark is None:
        return
    if settings.rounds is None and benchmark.rounds > settings.max_rounds - min(
        settings.patience, settings.max_rounds / 10
    ):
        yield (
            f"The benchmark was still improving at its cap of {settings.max_rounds} rounds. A rejection still "
            "holds, but more may be mispriced than is shown. Raise max_rounds."
        )
    if not benchmark.rounds and settings.rounds != 0:
        yield "The rows were too few or too alike to train on, so the benchmark is a constant."
    if analysis.models[0].state(Fit).trained_test_rows:
        yield (
            "The saved benchmark was trained on policies that are now in the test set, so a rejection may "
            "be false. Use the split that it was fitted with, or train it again."
        )
    elif benchmark.training["seed"] != settings.seed:
        yield (
            f"The saved benchmark was fitted with seed {benchmark.training['seed']}, so sparkcal cannot check "
            "that it has not seen these test rows. If it has, a rejection may be false."
        )


def _tail_warnings(analysis: Analysis) -> Iterator[str]:
    for model in analysis.models:
        share = model.of(Noise).largest_policy_share or 0
        if share > _HEAVY_TAIL_SHARE and model.judged.rows >= _FEW_CLAIMS:
            remedy = " Set large_claim_cap." if analysis.scan.plan.holds_amounts else ""
            yield (
                f"Heavy tail: one policy carries {share:.0%} of the variance for {model.name!r}. "
                f"P-values and intervals are rough, and a real fault may not show.{remedy}"
            )


def _exposure_warnings(analysis: Analysis) -> Iterator[str]:
    for model in analysis.models[: len(analysis.settings.predictions)]:
        if (column := exposure_pattern(model)) and not column.row.explains:
            yield (
                f"Actual/expected for {model.name!r} {'falls' if column.slope < 0 else 'rises'} with the "
                f"exposure, about as its power {column.slope:.2f}. Other faults remain, but a repair on the "
                "features cannot mend it, and may blame those who have short covers."
            )
            return


def warnings_of(analysis: Analysis) -> list[str]:
    return [
        *_tail_warnings(analysis),
        *_exposure_warnings(analysis),
        *_benchmark_warnings(analysis),
        *_data_warnings(analysis),
        *_feature_warnings(analysis),
        *analysis.profile.notes,
    ]
