"""What a review took for granted, and how it took the rows."""

from collections.abc import Iterator

from sparkcal.errors import count_of, listed
from sparkcal.families import CERTAINTY_MARGIN
from sparkcal.measures.fit import Fit
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.measure import Findings
from sparkcal.portfolio.profile import Profile
from sparkcal.reading.dates import date_of
from sparkcal.runner.analysis import Analysis


def _about_the_design(analysis: Analysis) -> Iterator[str]:
    settings, benchmark = analysis.settings, analysis.benchmark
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
    if benchmark is None:
        yield f"The benchmark {settings.benchmark!r} was not fitted on the test rows."
    elif benchmark.training["share_of_claim_free_rows"] < 1 or benchmark.training["share_of_claim_rows"] < 1:
        yield (
            f"The benchmark was trained on {benchmark.training['share_of_claim_rows']:.1%} of the rows with a "
            f"claim and {benchmark.training['share_of_claim_free_rows']:.1%} of the rest, reweighted. "
            "Every test row was used."
        )
    pairs = zip(settings.features, analysis.scan.plan.binnings, strict=True)
    if noise := [repr(name) for name, binning in pairs if binning.screened_out]:
        named = listed([*noise[:5], f"{len(noise) - 5} more"] if len(noise) > 6 else noise)
        yield f"The benchmark's trees found only noise in {named}, and did without. Segments may still use them."


def _about_the_rows(analysis: Analysis) -> Iterator[str]:
    settings, profile, totals = analysis.settings, analysis.profile, analysis.profile.in_sets()
    if profile.is_weighted:
        yield (
            f"Each row stands for {settings.weight!r} policies, {totals.weighted_rows:,.0f} in all. "
            "Exposure, claims and deviances are weighted; numbers of rows are not."
        )
    if profile.missing_responses and settings.missing_response == "zero":
        yield f"A missing response was taken as zero in {count_of(profile.missing_responses, 'row')}."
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
    capped = []
    if profile.claims and profile.claims["cap"]:
        above = profile.claims["above_cap"]
        capped.append((profile.claims["cap"], above["amount"] or 0, count_of(above["claims"], "claim")))
    if settings.large_claim_cap and (profile.capped_rows or not capped):
        capped.append((settings.large_claim_cap, profile.capped_amount, count_of(profile.capped_rows, "row")))
    for cap, amount, counted in capped if settings.response_family.is_amount else ():
        yield (
            f"Claims were capped at {cap:,.10g}, which took {amount:,.0f} off {counted}. "
            "The predictions are taken to be for capped claims too."
        )


def _about_time(profile: Profile) -> Iterator[str]:
    if earning := profile.earning:
        yield (
            f"Exposure was earned from {date_of(earning.first_day)} to {date_of(earning.last_day)}, on "
            f"{count_of(earning.rows, 'row')} of cover. A row that was cut counts once for each period."
        )
    if pattern := profile.development:
        applied = "Expected claims were multiplied by" if profile.is_developed else "No figure allows for"
        source = "as the setting development gives it."
        if pattern["unit"] and pattern["longest_delay"] is not None:
            longest = count_of(pattern["longest_delay"], pattern["unit"])
            source = f"by the chain ladder on counts. That cannot show delays longer than the data's {longest}."
        yield f"{applied} the share reported in each period, {source}"


def _about_the_model(model: Findings) -> Iterator[str]:
    if rebasing := model.plan.rebasing:
        cells = [*model.settings.rebase_by, *(model.settings.shocks_by or ()), *["period"] * bool(rebasing.cells)]
        by = f"{rebasing.factors.min():.3g} to {rebasing.factors.max():.3g}, by {listed(cells)}"
        yield (
            f"{model.name!r} was multiplied by {by if cells else f'{rebasing.overall:.4g}'}. "
            "Every figure but its overall actual/expected is of the rebased prices."
        )
    if certain := model.state(Fit).certain_rows:
        yield (
            f"{model.name!r} predicts exactly 0 or 1 in {count_of(certain, 'judged row')}. They count, "
            f"as {CERTAINTY_MARGIN:.6f} and {1 - CERTAINTY_MARGIN:.6f}, which keeps the deviance finite."
        )
    if further := model.of(Noise).further_claim:
        yield (
            f"The amounts have a heavy tail, so the verdict, limits and segments of {model.name!r} allow "
            f"for one further claim of {further:,.0f}. The sign tests and those for comparison "
            "do not, and reject a right model too often."
        )
    if (bits := model.plan.grid_bits) is not None:
        yield (
            f"{model.name!r} has so many distinct values that its curves, Gini index and isotonic fit take "
            f"them in steps of at most {2.0**-bits:.4%}."
        )
    if (lookup := model.plan.lookup) and lookup.elsewhere:
        yield (
            f"The lookup of {model.name!r} is exact for its {len(lookup.knots):,} commonest values. The others "
            "were pooled in those steps, which costs the tests of auto-calibration some power."
        )


def assumptions_of(analysis: Analysis) -> list[str]:
    of_models = (text for model in analysis.models for text in _about_the_model(model))
    return [*_about_the_design(analysis), *_about_the_rows(analysis), *_about_time(analysis.profile), *of_models]
