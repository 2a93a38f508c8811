"""A tariff's result in words, and as plain text for a terminal."""

from sparkcal.errors import count_of, listed
from sparkcal.result.tariff import Effect, Fate, ReviewedPart, TariffResult, ends_of
from sparkcal.verdict.advice import advice_text
from sparkcal.verdict.summary import aligned, wrapped
from sparkcal.verdict.text import amount, printable

TOO_FEW = "Not tested: it has too few claims."
FATES = {
    "read": "Read",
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


def effect_text(step: Effect) -> str:
    return f"{step.effect:+,.0f} ({step.effect_lower:+,.0f} to {step.effect_upper:+,.0f})"


def overview(tariff: TariffResult) -> str:
    def advised(*advice: str) -> str:
        models = {own.label: own.model and own.model.structure for own in tariff.parts[:-1]}
        return listed(label for label, own in models.items() if (own.advice if own else "check") in advice)

    (expected, actual), total = ends_of(tariff.waterfall), tariff.total.models[0]
    changes, checks = advised("rebase", "repair"), advised("check")
    sentences = [f"A fault is shown in {changes}." if changes else "No part is shown to need a change."]
    sentences += [f"No answer can be given yet for {checks}."] if checks else []
    if changes and not total.headline.rejected:
        sentences.append("The total alone shows no fault.")
    elif total.headline.rejected and not (changes or total.headline.doubts):
        sentences.append("But the total premium is rejected.")
    sentences.append(
        f"The claims that were judged came to {amount(actual)}, against premiums of {amount(expected)}."
    )
    if tariff.total.settings.rebase:
        sentences.append("Each part's level was left free, so the verdicts are of who pays what.")
    return " ".join(sentences)


def tariff_summary(tariff: TariffResult) -> str:
    effects = {(step.peril, step.part): effect_text(step) for step in tariff.waterfall}
    rows = [
        [
            own.label,
            f"{own.model.level.actual_to_expected:.3f}" if own.model else "-",
            effects.get((str(own.peril), own.part), ""),
            part_advice(own),
        ]
        for own in tariff.parts
    ]
    lines = [*wrapped(overview(tariff)), *aligned([["part", "actual/expected", "effect", "advice"], *rows]), ""]
    for own in tariff.parts:
        if own.model and (own.peril is None or own.model.headline.rejected or own.model.headline.doubts):
            lines += wrapped(f"{own.label}: {own.model.headline.verdict}")
    return "\n".join(
        map(printable, [*lines, *(line for own in tariff.warnings for line in wrapped(f"Warning: {own}"))])
    )


def lost_claims(claims: list[Fate], unnamed: list[str]) -> list[str]:
    """The warnings, largest first."""
    shown = listed([*map(repr, unnamed[:5]), *(["others"] if unnamed[5:] else [])])
    causes = {
        "without_policy": "without a policy",
        "outside_cover": "outside cover",
        "invalid": "invalid",
        "not_bought": "on a cover whose premium is zero",
        "not_named": f"of perils that were not named: {shown}",
    }
    found, read = [], sum(own.amount for own in claims if own.fate == "read")
    for fate, cause in causes.items():
        if lost := [own for own in claims if own.fate == fate]:
            count, size = count_of(sum(own.claims for own in lost), "claim"), sum(own.amount for own in lost)
            found.append((size, f"In no part: {count}, with {size / (read or 1):.1%} of the amount, {cause}."))
    return [sentence for _, sentence in sorted(found, reverse=True)]
