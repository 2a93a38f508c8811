"""The warnings that a result carries about its data, its features and its benchmark. They change no advice."""

from collections.abc import Iterator

import pyarrow.compute as pc

from sparkcal.core.errors import count_of, join_words
from sparkcal.core.settings import TEST
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.doubts.lookalikes import exposure_pattern
from sparkcal.findings.fit.deviances import Fit
from sparkcal.findings.measuring.noise import Noise

_FEW_CLAIMS = 100
_FEW_POLICIES = 200
_HEAVY_TAIL_SHARE = 0.1  # of the variance, carried by one policy
_TOO_GOOD = 0.6  # the benchmark's deviance, as a share of the best of the others
_MOSTLY_NUMBERS = 0.9
_LEVELS_NAMED, _SPELLINGS_NAMED, _LONGEST_SPELLING = 3, 4, 40
_CODE_PATTERN = r"^0\d+$"  # a leading zero marks a code, such as a postcode
_NUMBER_PATTERN = r"^\s*\p{Sc}?\s*-?(0|[1-9]\d*)([.,]\d+)*\s*[%\p{Sc}]?\s*$"


def _data_warnings(analysis: Analysis) -> Iterator[str]:
    profile, settings = analysis.profile, analysis.settings
    test_set = profile.in_sets(TEST)
    if test_set.claim_rows < _FEW_CLAIMS:
        yield (
            f"The test set has only {count_of(test_set.claim_rows, 'row')} with a claim. "
            "P-values are rough, and only a large fault can show."
        )
    if settings.policy_id and (profile.policies or 0) < min(_FEW_POLICIES, profile.in_sets().rows):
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


def _many_levels_warnings(analysis: Analysis) -> Iterator[str]:
    settings = analysis.settings
    for name, binning in zip(settings.features, analysis.scan.plan.binnings, strict=True):
        if binning.by_credibility:
            yield (
                f"{name!r} has {len(binning.levels) + binning.pooled_levels:,} levels, which is more than "
                "max_levels. The benchmark rates each by credibility, so a thin one is pooled with the average, "
                "and misses how it interacts with other features."
            )
        elif binning.pooled_levels:  # as some saved benchmarks have
            yield (
                f"{name!r} has {len(binning.levels) + binning.pooled_levels:,} levels. The "
                f"{len(binning.levels):,} commonest were kept and the rest pooled."
            )


def _numbers_as_text_warnings(analysis: Analysis) -> Iterator[str]:
    settings = analysis.settings
    for index, name in enumerate(settings.features):
        if analysis.profile.kinds[index] != "category" or name in settings.categorical:
            continue
        values = analysis.sample.survey.feature(index).drop_null()
        numeric_share = pc.mean(pc.match_substring_regex(values, _NUMBER_PATTERN)).as_py()
        has_codes = pc.any(pc.match_substring_regex(values, _CODE_PATTERN)).as_py()
        if numeric_share and numeric_share >= _MOSTLY_NUMBERS and not has_codes:
            yield (
                f"{name!r} is stored as text and was used as a categorical, but {numeric_share:.0%} of its values "
                "are numbers. Convert it to a number, or name it in categorical."
            )


def _spelling_warnings(analysis: Analysis) -> Iterator[str]:
    """Warns of levels of a category that differ only in case or in spaces."""
    survey = analysis.sample.survey
    for index, name in enumerate(analysis.settings.described):
        if analysis.profile.kinds[index] != "category":
            continue
        levels, _ = survey.by_value(index, survey.exposure)
        spellings_by_level: dict[str, list[str]] = {}
        for level in sorted(levels.drop_null().to_pylist()):
            normalised = " ".join(level.split()).casefold()
            spellings_by_level.setdefault(normalised, []).append(repr(level[:_LONGEST_SPELLING]))
        alike = [
            join_words(spellings[:_SPELLINGS_NAMED])
            for spellings in spellings_by_level.values()
            if len(spellings) > 1
        ]
        if alike:
            examples = "; ".join(alike[:_LEVELS_NAMED])
            if len(alike) > _LEVELS_NAMED:
                examples += "; and others"
            yield (
                f"{name!r} has levels that differ only in case or spaces: {examples}. "
                "Each is judged and priced apart. If they are one, write them alike."
            )


def _benchmark_fit_warnings(analysis: Analysis) -> Iterator[str]:
    """Warns of a benchmark that fits the test rows too well to be true, or far worse than a model."""
    benchmark, settings, test_set = analysis.benchmark, analysis.settings, analysis.profile.in_sets(TEST)
    fits = [model.of(Fit) for model in analysis.models]
    first_fit = fits[0]  # all hold the same deviances of the benchmark and of a constant
    best_other = min(first_fit.constant_deviance, *(fit.model.deviance_test for fit in fits))
    if first_fit.benchmark.deviance_test < _TOO_GOOD * best_other and test_set.rows >= _FEW_CLAIMS:
        importance = benchmark.training.importance if benchmark else {str(settings.benchmark): 1}
        suspect = max(importance, key=lambda name: importance[name])
        yield (
            f"The benchmark is too good to be true. It leans on {suspect!r}, "
            "which may reveal the response. If so, give its value as it was known when the price was set."
        )
    far_ahead = [
        model.name
        for model in analysis.models
        if model.of(Fit).is_far_ahead(model.of(Noise).dispersion / test_set.weighted_rows)
    ]
    if far_ahead:
        yield (
            f"The benchmark fits the test rows far worse than {join_words(map(repr, far_ahead))}. A rejection "
            "still holds, but a fault is harder to find and is understated. More features or rows would help."
        )


def _benchmark_training_warnings(analysis: Analysis) -> Iterator[str]:
    """Warns of a benchmark whose training fell short, or may have included the test rows."""
    benchmark, settings = analysis.benchmark, analysis.settings
    if benchmark is None:
        return
    if benchmark.training.fell_back:
        yield f"{benchmark.training.engine_reason}. It was trained on the driver's sample instead."
    near_the_cap = settings.max_rounds - min(settings.patience, settings.max_rounds / 10)
    if settings.rounds is None and benchmark.rounds > near_the_cap:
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
    elif benchmark.training.seed != settings.seed:
        yield (
            f"The saved benchmark was fitted with seed {benchmark.training.seed}, so sparkcal cannot check "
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
    """Warns, once, that claims change with the length of cover, where that does not explain the whole fault."""
    for model in analysis.models[: len(analysis.settings.predictions)]:
        column = exposure_pattern(model)
        if column and not column.row.explains:
            yield (
                f"Short covers claim {'more' if column.slope < 0 else 'less'} for each day than long ones: under "
                f"{model.name!r}, a cover half as long has about {2**-column.slope:.2f} times the "
                "actual/expected. A repair on the features cannot mend that, and may blame those who have "
                "short covers."
            )
            return


def warnings_of(analysis: Analysis) -> list[str]:
    """All of a review's warnings, but for those of the open doubts, which follow from the decision."""
    return [
        *_tail_warnings(analysis),
        *_exposure_warnings(analysis),
        *_benchmark_fit_warnings(analysis),
        *_benchmark_training_warnings(analysis),
        *_data_warnings(analysis),
        *_many_levels_warnings(analysis),
        *_numbers_as_text_warnings(analysis),
        *_spelling_warnings(analysis),
        *analysis.profile.notes,
    ]
