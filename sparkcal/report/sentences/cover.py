"""What the first page and the workbook's first sheet say of a review: what was reviewed, and which model leads."""

from sparkcal.core.errors import count_of
from sparkcal.findings.doubts.check import Doubt
from sparkcal.report.sentences.text import amount
from sparkcal.result.model import Model, Result


def leading_model(result: Result) -> Model:
    """The model that is recommended, or else the first."""
    return next((model for model in result.models if model.standing.recommended), result.models[0])


def doubts_of_all_models(result: Result) -> list[Doubt]:
    """The doubts of all models, each once. Where several raised it, the leading model's evidence is shown."""
    doubts: dict[str, Doubt] = {}
    for model in (leading_model(result), *result.models):
        for doubt in model.doubts.shown:
            doubts.setdefault(doubt.doubt, doubt)
    return list(doubts.values())


def _period_text(result: Result) -> str:
    """The user's label for the period, and the span of time that the data show."""
    data, periods, label = result.evidence.data, result.models[0].monitoring.periods, result.settings.period
    months = sorted(result.evidence.claims.by_month) if result.evidence.claims else []
    if data.first_day:
        span = f"{data.first_day} to {data.last_day}"
    elif periods:
        first, last = periods[0].period, periods[-1].period
        span = first if first == last else f"{first} to {last}"
    elif months:
        span = f"claims from {months[0]} to {months[-1]}"
    else:
        return label or "not stated"
    return f"{label}: {span}" if label and label not in span else span


def _book_text(result: Result) -> str:
    data, settings = result.evidence.data, result.settings
    book = count_of(data.rows, "row")
    if data.policies and data.policies != data.rows:
        book += f" of {data.policies:,} policies"
    if data.exposure and settings.exposure and settings.family in ("poisson", "tweedie"):
        book += f", with an exposure of {amount(data.exposure)}"
    if left_out := sum(dropped.rows for dropped in data.left_out):
        book += f"; {left_out:,} more left out"
    return book


def _claims_text(result: Result) -> str:
    data, settings = result.evidence.data, result.settings
    claims = f"{amount(data.response)} in all ({settings.response}), on {count_of(data.claim_rows, 'row')}"
    if settings.large_claim_cap and settings.response_family.is_amount:
        claims += f", capped at {amount(settings.large_claim_cap)}"
    return claims


def what_was_reviewed(result: Result) -> list[tuple[str, str]]:
    """The headings and lines that describe a review. Those of the user's setting `about` come first."""
    lines = list((result.settings.about or {}).items())
    if result.evidence.input and result.evidence.input.source:
        lines.append(("Data", result.evidence.input.source))
    lines += [
        ("Period of the data", _period_text(result)),
        ("Book", _book_text(result)),
        ("Claims", _claims_text(result)),
    ]
    return [*lines, ("Reviewed on", result.evidence.created[:10])]
