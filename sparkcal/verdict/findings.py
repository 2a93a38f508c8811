"""The verdict: what was found, and whatever a reader must know before relying on it."""

from collections.abc import Iterator

from sparkcal.errors import count_of, listed
from sparkcal.measures.adaptive_test import AdaptiveTest
from sparkcal.measures.explanations import explaining
from sparkcal.measures.level import Level
from sparkcal.measures.mispriced_share import MispricedShare, detectable_level_error
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.parts.outcome import HypothesisTest
from sparkcal.measures.segments import Segments
from sparkcal.measures.shocks import Lasting
from sparkcal.measures.sign_off import SignOff
from sparkcal.measures.sign_tests import SignTests
from sparkcal.measures.structure import Structure
from sparkcal.measures.wild_prices import WildPrices
from sparkcal.portfolio.profile import EMPTY_ROWS, OUTSIDE_WINDOW_ROWS, WILD_ROWS, is_immature
from sparkcal.verdict import signature
from sparkcal.verdict.doubts import Doubt
from sparkcal.verdict.text import at_least, is_weak, p_text

_WORTH_SAYING = 0.01
_LOOKS_TOO_DEAR = 0.9
_FEW_CLAIMS = 100
_DOUBTS_TOLD = 2  # the warnings hold all


def headline_test(model: Findings) -> HypothesisTest:
    return (model.of(SignTests) if model.settings.scope == "paper" else model.of(AdaptiveTest)[0])[0]


def has_too_few_claims(model: Findings) -> bool:
    """For a model that is not rejected to be kept."""
    return detectable_level_error(model) >= (0.5 if model.judged.claim_rows < _FEW_CLAIMS else 1)


def advice_of(model: Findings, doubts: list[Doubt]) -> str:
    advice, signed_off = model.of(Structure).advice, model.of(SignOff).fields.signed_off
    if doubts or (advice == "keep" and signed_off is None and has_too_few_claims(model)):
        return "check"
    return "keep" if signed_off else "repair" if advice == "keep" and signed_off is not None else advice


def _signature(model: Findings) -> Iterator[str]:
    if not (settings := model.settings).acceptable_error:
        return
    found = model.of(SignOff)
    own = [limit for limit in found.limits if limit.share == settings.sign_off_share]
    yield signature.answer(found.fields, own[0], settings) if own else signature.UNCAPPED


def _wild_prices(model: Findings) -> Iterator[str]:
    if model.profile.wild and (found := model.of(WildPrices)):
        fields, rows = found
        name = (
            f"policy {rows[0].policy}"
            if model.settings.policy_id
            else f"one with {rows[0].policy or 'no features'}"
        )
        yield (
            f"This leaves out {count_of(len(rows), 'row')} with a wild price, such as {name} at "
            f"{rows[0].prediction:.4g}. Actual/expected is {model.of(Level).actual_to_expected:.4g} without "
            f"them, and {fields.actual_to_expected_with_wild:.4g} with them."
        )


def _finding(model: Findings) -> str:
    test, tolerance = headline_test(model), model.settings.tolerance
    if test.statistic is None:
        return f"Not tested. {test.note}"
    if model.settings.scope == "paper":
        return "Rejected by the sign test." if test.rejected else "Not rejected by the sign test."
    shares = model.of(MispricedShare)
    if not test.rejected:
        sentences = ["Not rejected."]
        if (test.p_value or 1) <= model.settings.alpha:
            sentences = [
                f"Not rejected: p = {p_text(test.log10_p)} can be chance among {model.review_plan.parts} tests."
            ]
        if has_too_few_claims(model):
            sentences.append("These claims are too few or too uneven to show even a large error.")
        elif detectable := shares.detectable_level_error:
            sentences.append(f"An error of {detectable:.1%} in every price would likely have shown.")
        if model.of(AdaptiveTest)[0][1].rejected:
            sentences.append("The test of price cohorts alone does reject: a borderline case.")
        return " ".join(sentences)
    lower = shares.mispriced_share_lower
    size = f"at least {at_least(lower)} of expected claims"
    rejected = "Rejected for its level alone" if model.of(Structure).advice == "rebase" else "Rejected"
    if is_weak(test.log10_p):
        rejected += f", on weak evidence (p = {p_text(test.log10_p)})"
    if shares.exceeds_tolerance:
        return f"{rejected}: more than {100 * (tolerance or 0):g}% is mispriced ({size})."
    finding = f"{rejected}: {size} is mispriced." if lower >= 0.001 else f"{rejected}, but no size can be shown."
    if tolerance is not None:
        finding += f" It is not shown to exceed the tolerance of {100 * tolerance:g}%."
    return finding


def _kind_of_fault(model: Findings) -> Iterator[str]:
    level, factor = model.of(Level), f"{model.of(Level).actual_to_expected:.4g}"
    if model.settings.rebase:
        yield f"This judges the structure alone; the level, with actual/expected {factor}, was left free."
    elif model.settings.scope != "paper" and (found := model.of(Structure)).advice != "keep":
        left = f": after rebasing, at least {at_least(found.structure_share_lower)} is still mispriced"
        if found.advice == "rebase":
            yield f"Multiply every price by {factor}; after that, no fault in the structure is shown."
        elif is_weak(found.structure_log10_p):
            yield "The structure, who pays what, may be off; another period's claims would tell."
            if level.is_off:
                yield f"The level is off by a factor of {factor}."
        elif level.is_off:
            left = left if found.structure_share_lower >= 0.001 else ""
            yield f"The level is off by a factor of {factor}, and the structure is off too{left}."
        else:
            yield "The fault is in the structure, who pays what; no error of level is shown."


def _explained(model: Findings) -> Iterator[str]:
    for column in explaining(model)[:1] if model.settings.scope != "paper" else ():
        name = column.row.column
        alike = "Late reports, a shock in some groups, or a value recorded after the claim"
        alike = "Inflation, weather or late reports" if name == model.settings.time else alike
        yield f"No fault is shown once the level is free by {name}. {alike} would look the same."


def _shocks(model: Findings) -> Iterator[str]:
    if weather := model.of(Lasting):
        names = listed(model.settings.shocks_by or ())
        if "lasting" not in weather.log_ps:
            yield f"With one period, a fault by {names} cannot be told from a shock, and was not judged."
        elif weather.groups and headline_test(model).rejected:
            yield f"The fault lasts from period to period, most where {weather.groups}."
        else:
            yield f"This allows for shocks by {names}, and shows no lasting fault in those groups."


def _large_shares(parts: dict[str, tuple[float, float]]) -> str:
    """'3.2% of the rows and 1.4% of the claims', from each part and its whole."""
    shares = {name: part / whole for name, (part, whole) in parts.items() if whole}
    return listed(f"{share:.1%} of the {name}" for name, share in shares.items() if share > _WORTH_SAYING)


def _left_out(model: Findings) -> Iterator[str]:
    profile, settings = model.profile, model.settings
    kept, dropped = (
        profile.in_sets(),
        [item for item in profile.left_out if item.reason not in (OUTSIDE_WINDOW_ROWS, WILD_ROWS)],
    )
    exposure, claims = (sum(abs(getattr(item, name)) for item in dropped) for name in ("exposure", "response"))
    parts = {
        "rows": (sum(item.rows for item in dropped), profile.rows_read),
        "exposure": (exposure, exposure + kept.exposure) if settings.exposure else (0, 0),
        "claims": (claims, claims + kept.response),
    }
    if shares := _large_shares(parts):
        harmless = all(item.reason == EMPTY_ROWS for item in dropped)
        yield f"Left out: {shares}" + (f", with {EMPTY_ROWS}." if harmless else ". This holds for the rest alone.")


def _unmatched_claims(model: Findings) -> Iterator[str]:
    if claims := model.profile.claims:
        lost, read = (claims["without_policy"], claims["outside_cover"], claims["invalid"]), claims["read"]
        outside = claims["outside_window"]
        amounts = (
            sum(abs(part["amount"] or 0) for part in lost),
            abs((read["amount"] or 0) - (outside["amount"] or 0)),
        )
        counts = sum(part["claims"] for part in lost), read["claims"] - outside["claims"]
        if shares := _large_shares({"claims": counts, "amount": amounts}):
            yield f"Left out of the claims table, as no policy row took it: {shares}."


def _large_claims(model: Findings) -> Iterator[str]:
    too_dear = model.of(Level).actual_to_expected < (1 if headline_test(model).rejected else _LOOKS_TOO_DEAR)
    too_dear &= not model.settings.rebase
    too_dear |= model.settings.scope != "paper" and any(segment.excess < 0 for segment in model.of(Segments))
    if (share := model.profile.share_above_cap(model.settings)) > _WORTH_SAYING:
        yield f"The cap took {share:.0%} of the amounts, so this holds for predictions of capped claims."
    if too_dear and model.of(Noise).is_uncapped and not model.profile.claim_cap(model.settings):
        yield (
            "Where prices look too high, that assumes that the book has already had its largest kinds of claim. "
            "For a firm answer, set large_claim_cap and predict capped claims."
        )


def _unreported(model: Findings) -> Iterator[str]:
    profile, totals = model.profile, model.judged
    if profile.is_developed and abs(share := totals.unreported / totals.earned) >= 0.001:
        yield f"This allows for {share:.1%} of the claims being unreported."
    elif (
        not profile.is_developed
        and profile.development
        and any(is_immature(own["share"]) for own in profile.development["periods"])
    ):
        yield "The level is immature: claims are still being reported, and no allowance was made for them."


def verdict(model: Findings, doubts: list[Doubt]) -> str:
    """Doubts stand first, and under one it prescribes nothing."""
    is_signed = model.settings.acceptable_error and not doubts and model.of(SignOff).fields.signed_off
    if doubts:
        findings = [_finding(model), *(_kind_of_fault(model) if model.settings.rebase else ())]
    elif is_signed and headline_test(model).rejected:
        findings = [*_signature(model), "A fault is shown, but it is small enough, and no change is needed."]
    else:
        findings = [_finding(model), *_kind_of_fault(model), *_signature(model), *_explained(model)]
    caveats = _shocks, _wild_prices, _left_out, _unmatched_claims, _unreported, _large_claims
    first = (doubt.in_verdict for doubt in doubts[:_DOUBTS_TOLD])
    return " ".join([*first, *findings, *(sentence for caveat in caveats for sentence in caveat(model))])
