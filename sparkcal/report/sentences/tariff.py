"""The sentences on a tariff's review, and its summary as plain text for a terminal."""

from collections.abc import Sequence

from sparkcal.core.errors import count_of, join_words
from sparkcal.findings.doubts.check import Doubt
from sparkcal.findings.doubts.wording import acceptance, what_was_found
from sparkcal.report.sentences.advice import advice_text
from sparkcal.report.sentences.text import STEPS_TO_CLAIMS, amount, at_least, printable
from sparkcal.report.summary import align_columns, filing_lines, wrap_text
from sparkcal.result.tariff import TOO_FEW, Effect, Fate, ReviewedPart, TariffResult, waterfall_ends

_EFFECTS_NAMED, _PERILS_NAMED = 3, 5
# The heading for each thing that can become of a row of the claims table.
FATES = {
    **{name: words.capitalize() for name, words in STEPS_TO_CLAIMS.items()},
    "read": "Claims in all",
    "matched": "Judged",
    "above_cap": "Above the cap",
    "not_bought": "Cover not bought",
    "not_named": "Peril not named",
    "without_policy": "Without a policy",
    "outside_cover": "Outside cover",
    "outside_window": "Outside the window",
    "invalid": "Invalid",
}


def part_advice(part: ReviewedPart) -> str:
    return advice_text(part.model) if part.model else TOO_FEW


def part_title(part: ReviewedPart) -> str:
    return part.label[0].upper() + part.label[1:]


def open_doubt_sentences(tariff: TariffResult) -> list[str]:
    """A sentence for each open doubt, with the parts that raised it and the evidence of the first."""
    labels: dict[str, list[str]] = {}
    first: dict[str, Doubt] = {}
    for label, model in tariff.labelled_models.items():
        for doubt in model.doubts.open:
            labels.setdefault(doubt.doubt, []).append(label)
            first.setdefault(doubt.doubt, doubt)
    return [f"Open, on {join_words(labels[name])}: {what_was_found(doubt)}" for name, doubt in first.items()]


def _parts_without_total(tariff: TariffResult) -> list[ReviewedPart]:
    *parts, _total = tariff.parts
    return parts


def _mispricing_within_parts(tariff: TariffResult) -> str:
    shares = []
    for part in _parts_without_total(tariff):
        if part.model and part.model.calibration.shares and part.model.decision.structure_is_off:
            shares.append(f"{at_least(part.model.calibration.shares.mispriced_share_lower)} in {part.label}")
    if not shares:
        return "No part is shown to be mispriced."
    return f"Of the expected claims, at least {join_words(shares)} is mispriced."


def largest_effects(tariff: TariffResult) -> str:
    """The sentences on the largest steps of the waterfall whose intervals miss zero.

    Where the levels are free, those steps are loadings, so the mispricing within each part is given instead.
    """
    if tariff.total.settings.rebase:
        return _mispricing_within_parts(tariff)
    steps = [
        step
        for step in tariff.waterfall
        if step.effect_lower * step.effect_upper > 0 and step.part != "unreported"
    ]
    steps.sort(key=lambda step: -abs(step.effect))
    sentences = [
        f"For {step.peril} {step.part}, the claims cost {amount(abs(step.effect))} "
        f"{'more' if step.effect > 0 else 'less'} than was priced."
        for step in steps[:_EFFECTS_NAMED]
    ]
    return " ".join(sentences) or "In no part do the claims differ from the premium by more than chance explains."


def accepted_doubt_sentences(tariff: TariffResult) -> list[str]:
    """A sentence for each accepted doubt, with its reason. A doubt of several parts is given once."""
    models = tariff.labelled_models.values()
    return list(dict.fromkeys(acceptance(doubt) for model in models for doubt in model.doubts.accepted))


def effect_text(step: Effect) -> str:
    """A step of the waterfall as an amount with its limits."""
    return f"{step.effect:+,.0f} ({step.effect_lower:+,.0f} to {step.effect_upper:+,.0f})"


def _parts_with_advice(tariff: TariffResult, *kinds: str) -> str:
    """The parts with these kinds of advice, as a list in words. An untested part counts as 'check'."""
    advice_by_label = {
        part.label: part.model.decision.advice if part.model else "check" for part in _parts_without_total(tariff)
    }
    return join_words(label for label, advice in advice_by_label.items() if advice in kinds)


def overview(tariff: TariffResult) -> str:
    """The opening paragraph: which parts show a fault, and how the claims compare with the premiums."""
    expected, actual = waterfall_ends(tariff.waterfall)
    total = tariff.total.models[0]
    to_change, to_check = _parts_with_advice(tariff, "rebase", "repair"), _parts_with_advice(tariff, "check")
    sentences = [f"A fault is shown in {to_change}." if to_change else "No part is shown to need a change."]
    if to_check:
        sentences.append(f"No answer can be given yet for {to_check}.")
    if to_change and not total.headline.rejected:
        sentences.append("The total alone shows no fault.")
    elif total.headline.rejected and not (to_change or total.doubt_codes):
        sentences.append("But the total premium is rejected.")
    sentences.append(
        f"The claims that were judged came to {amount(actual)}, against premiums of {amount(expected)}."
    )
    if tariff.total.settings.rebase:
        sentences.append("Each part's level was left free, so the verdicts are of who pays what.")
    return " ".join(sentences)


def _table_of_parts(tariff: TariffResult) -> list[str]:
    effects = {(step.peril, step.part): effect_text(step) for step in tariff.waterfall}
    rows = [["part", "actual/expected", "effect", "advice"]]
    for part in tariff.parts:
        ratio = f"{part.model.level.actual_to_expected:.3f}" if part.model else "-"
        effect = effects.get((str(part.peril), part.part), "")
        rows.append([part.label, ratio, effect, part_advice(part)])
    return align_columns(rows)


def tariff_summary(tariff: TariffResult) -> str:
    """The text that is shown when a tariff's review is printed."""
    lines = [*wrap_text(overview(tariff)), *_table_of_parts(tariff), ""]
    for sentence in accepted_doubt_sentences(tariff):
        lines += wrap_text(sentence)
    lines += filing_lines(tariff.total, tariff.total.models[0])
    for part in tariff.parts:
        is_total = part.peril is None
        if part.model and (is_total or part.model.headline.rejected or part.model.doubt_codes):
            lines += wrap_text(f"{part.label}: {part.model.verdict}")
    for warning in tariff.warnings:
        lines += wrap_text(f"Warning: {warning}")
    return "\n".join(map(printable, lines))


def lost_claims_warnings(claims: Sequence[Fate], unnamed: list[str]) -> list[str]:
    """Warnings of the claims that no part judged, the largest amount first.

    `unnamed` holds the perils that are in the claims table but not in the tariff.
    """
    perils = [repr(peril) for peril in unnamed[:_PERILS_NAMED]]
    if len(unnamed) > _PERILS_NAMED:
        perils.append("others")
    causes = {
        "without_policy": "without a policy",
        "outside_cover": "outside cover",
        "invalid": "invalid",
        "not_bought": "on a cover whose premium is zero",
        "not_named": f"of perils that were not named: {join_words(perils)}",
    }
    amount_read = sum(total.amount for total in claims if total.fate == "read")
    amounts_and_warnings = []
    for fate, cause in causes.items():
        lost = [total for total in claims if total.fate == fate]
        if not lost:
            continue
        count = count_of(sum(total.claims for total in lost), "claim")
        amount_lost = sum(total.amount for total in lost)
        share = amount_lost / (amount_read or 1)
        warning = f"Left out of every part: {count}, with {share:.1%} of the amount, {cause}."
        amounts_and_warnings.append((amount_lost, warning))
    return [warning for _, warning in sorted(amounts_and_warnings, reverse=True)]
