"""The sentences that say what a review took for granted, and how it treated the rows."""

from collections.abc import Iterator

from sparkcal.book.profile import Profile
from sparkcal.core.dates import date_of
from sparkcal.core.errors import count_of, join_words
from sparkcal.core.families import CERTAINTY_MARGIN
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.fit.deviances import Fit
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.noise import Noise

_FEATURES_NAMED = 5


def _about_the_design(analysis: Analysis) -> Iterator[str]:
    """Which rows are unseen and independent, and how shocks and protected attributes are treated."""
    settings = analysis.settings
    if settings.split:
        yield f"The models were fitted on no rows but those that {settings.split!r} marks as learning."
    elif settings.seen:
        yield f"The models were fitted on no rows but those that {settings.seen!r} flags."
    else:
        yield "Every row is taken as unseen: no model was fitted on any of them."
    if settings.policy_id:
        yield "Policies are independent of one another; the rows of one policy need not be."
    else:
        yield "No policy id was given, so every row is taken as an independent policy."
    if settings.shocks_by:
        yield (
            f"The groups of {join_words(settings.shocks_by)} may share a shock in each period. The verdict and "
            "the intervals allow for that. The sign tests and those for comparison do not."
        )
    if settings.protected:
        yield (
            f"The protected {join_words(map(repr, settings.protected))} took no part in the benchmark, the tests, "
            "the sign-off or any repair, even if named among the features."
        )
    if settings.protected_by_probability:
        yield (
            f"The probabilities of {join_words(map(repr, settings.protected_by_probability))} are right on "
            "average, and an error that follows the person has the same sign as one that follows the place."
        )


def _about_the_benchmark(analysis: Analysis) -> Iterator[str]:
    settings, benchmark = analysis.settings, analysis.benchmark
    if benchmark is None:
        yield f"The benchmark {settings.benchmark!r} was not fitted on the test rows."
    elif benchmark.training.share_of_claim_free_rows < 1 or benchmark.training.share_of_claim_rows < 1:
        yield (
            f"The benchmark was trained on {benchmark.training.share_of_claim_rows:.1%} of the rows with a "
            f"claim and {benchmark.training.share_of_claim_free_rows:.1%} of the rest, reweighted. "
            "Every test row was used."
        )
    features = zip(settings.features, analysis.scan.plan.binnings, strict=True)
    screened_out = [repr(name) for name, binning in features if binning.screened_out]
    if screened_out:
        unnamed = len(screened_out) - _FEATURES_NAMED
        named = join_words([*screened_out[:_FEATURES_NAMED], f"{unnamed} more"] if unnamed > 1 else screened_out)
        yield f"The benchmark's trees found only noise in {named}, and did without. Segments may still use them."


def _about_the_rows(analysis: Analysis) -> Iterator[str]:
    """How weights, missing responses, nil claims, trials, cancellations and recoveries were treated."""
    settings, profile, totals = analysis.settings, analysis.profile, analysis.profile.in_sets()
    if profile.is_weighted:
        yield (
            f"Each row stands for {settings.weight!r} policies, {totals.weighted_rows:,.0f} in all. "
            "Exposure, claims and deviances are weighted; numbers of rows are not."
        )
    if profile.missing_responses and settings.missing_response == "zero":
        yield f"A missing response was taken as zero in {count_of(profile.missing_responses, 'row')}."
    if profile.claims and profile.claims.nil_claims == "count":
        yield f"Claims without payment count, and there are {profile.claims.nil_on_cover:,} of them."
    if settings.has_trials:
        yield "Each trial counts as a row."
    if profile.netted_rows:
        yield (
            f"Cancellations and reversals were netted within their policy, which merged "
            f"{count_of(profile.netted_rows, 'row')} into others."
        )
    if totals.recovery_rows:
        taken = "a thousandth of their size" if settings.family == "gamma" else "0"
        yield (
            f"Recoveries of {totals.recovered:,.10g} in {count_of(totals.recovery_rows, 'row')} count in "
            f"actual/expected and in the tests. Fits and deviances take these negative amounts as {taken}, "
            "and fits are then scaled to the net total."
        )


def _cap_sentence(cap: float, amount_removed: float, taken_from: str) -> str:
    return (
        f"Claims were capped at {cap:,.10g}, which took {amount_removed:,.0f} off {taken_from}. "
        "The predictions are taken to be for capped claims too."
    )


def _about_caps(analysis: Analysis) -> Iterator[str]:
    """What a cap took off the claims of the claims table, and off the rows of the book."""
    settings, profile = analysis.settings, analysis.profile
    if not settings.response_family.is_amount:
        return
    table_is_capped = False
    if profile.claims and profile.claims.cap:
        table_is_capped = True
        above = profile.claims.above_cap
        yield _cap_sentence(profile.claims.cap, above.amount or 0, count_of(above.claims, "claim"))
    if settings.large_claim_cap and (profile.capped_rows or not table_is_capped):
        yield _cap_sentence(settings.large_claim_cap, profile.capped_amount, count_of(profile.capped_rows, "row"))


def _about_time(profile: Profile) -> Iterator[str]:
    """How the exposure was earned, and how late-reported claims were allowed for."""
    if earning := profile.earning:
        yield (
            f"Exposure was earned from {date_of(earning.first_day)} to {date_of(earning.last_day)}, on "
            f"{count_of(earning.rows, 'row')} of cover. A row that was cut counts once for each period."
        )
    if pattern := profile.development:
        applied = "Expected claims were multiplied by" if profile.is_developed else "No figure allows for"
        source = "as the setting development gives it."
        if pattern.unit and pattern.longest_delay is not None:
            longest = count_of(pattern.longest_delay, pattern.unit)
            source = f"by the chain ladder on counts. That cannot show delays longer than the data's {longest}."
        yield f"{applied} the share reported in each period, {source}"
        if pattern.by:
            yield f"Each group of {pattern.by!r} has its own shares, shrunk towards the book's."
        if pattern.has_closings:
            yield "The share reported allows for open claims that will close at nothing, and may exceed 100%."


def _about_the_model(model: Findings) -> Iterator[str]:
    """How one model's predictions were rebased, bounded or pooled, and the allowance for a heavy tail."""
    rebasing, is_twin = model.plan.rebasing, model.plan.index >= len(model.settings.predictions)
    if rebasing and model.settings.rebase and not is_twin:
        if columns := model.settings.rebase_by:
            factors = f"{rebasing.factors.min():.3g} to {rebasing.factors.max():.3g}, by {join_words(columns)}"
        else:
            factors = f"{rebasing.overall:.4g}"
        yield (
            f"{model.name!r} was multiplied by {factors}. "
            "Every figure but its overall actual/expected is of the rebased prices."
        )
    if certain_rows := model.state(Fit).certain_rows:
        yield (
            f"{model.name!r} predicts exactly 0 or 1 in {count_of(certain_rows, 'judged row')}. They count, "
            f"as {CERTAINTY_MARGIN:.6f} and {1 - CERTAINTY_MARGIN:.6f}, which keeps the deviance finite."
        )
    if further_claim := model.of(Noise).further_claim:
        yield (
            f"The amounts have a heavy tail, so the verdict, limits and segments of {model.name!r} allow "
            f"for one further claim of {further_claim:,.0f}. The sign tests and those for comparison "
            "do not, and reject a right model too often."
        )
    bits = model.plan.grid_bits
    if bits is not None:
        yield (
            f"{model.name!r} has so many distinct values that its curves, Gini index and isotonic fit take "
            f"them in steps of at most {2.0**-bits:.4%}."
        )
    lookup = model.plan.lookup
    if lookup and lookup.elsewhere:
        yield (
            f"The lookup of {model.name!r} is exact for its {len(lookup.knots):,} commonest values. The others "
            "were pooled in those steps, which costs the tests of auto-calibration some power."
        )


def assumptions_of(analysis: Analysis) -> list[str]:
    """All of a review's assumptions. The first, on which rows are unseen, is also shown in the summary."""
    assumptions = [
        *_about_the_design(analysis),
        *_about_the_benchmark(analysis),
        *_about_the_rows(analysis),
        *_about_caps(analysis),
        *_about_time(analysis.profile),
    ]
    for model in analysis.models:
        assumptions += _about_the_model(model)
    return assumptions
