"""What a review adds to a repair's workbook: the decision, the claims behind each factor, impact and fairness."""

from collections.abc import Iterable, Iterator

from sparkcal.findings.repair.workbook import Cell, Filing, Sheet
from sparkcal.report.sentences import fairness, impact, repairs
from sparkcal.report.sentences.advice import advice_text, repair_text
from sparkcal.report.sentences.choice import choice_text
from sparkcal.report.sentences.cover import what_was_reviewed
from sparkcal.result.typed import Model, Result

# The heading of each column, and the field that it shows
_IMPACT_COLUMNS = (
    ("change above", "change_from"),
    ("change up to", "change_to"),
    ("rows", "rows"),
    ("exposure", "exposure"),
    ("current premium", "current"),
    ("proposed premium", "proposed"),
    ("actual/expected at current prices", "actual_to_expected"),
    ("lower limit", "actual_to_expected_lower"),
    ("upper limit", "actual_to_expected_upper"),
)
_FAIRNESS_COLUMNS = (
    ("attribute", "attribute"),
    ("group", "group"),
    ("share of exposure", "exposure_share"),
    ("pays, against the book", "price_ratio"),
    ("claims, against the book", "claims_ratio"),
    ("actual/expected", "actual_to_expected"),
    ("lower limit", "actual_to_expected_lower"),
    ("upper limit", "actual_to_expected_upper"),
    ("at equal prices", "at_equal_price"),
    ("lower limit at equal prices", "at_equal_price_lower"),
    ("upper limit at equal prices", "at_equal_price_upper"),
    ("pays, once repaired", "repaired_price_ratio"),
    ("actual/expected, once repaired", "repaired_actual_to_expected"),
)
_LINEAR_COLUMNS = (
    ("actual/expected, if a gap follows the person", "actual_to_expected_linear"),
    ("at equal prices, if a gap follows the person", "at_equal_price_linear"),
)


def _cover_lines(result: Result, model: Model) -> Iterator[tuple[str, str]]:
    """Yields the heading and the text of each line on the workbook's first sheet."""
    if choice := choice_text(result):
        yield "Choice of model", choice
    yield "Advice", f"For {model.name}: {advice_text(model)}"
    yield "Why", f"{model.headline.verdict} {repair_text(model)}".strip()
    yield "How to price", repairs.recipe(model)
    yield from what_was_reviewed(result)
    for doubt in model.open_doubts:
        yield "Open doubt", f"{doubt.evidence} ({doubt.doubt}). To settle it, {doubt.remedy}."
    for doubt in model.raised_doubts:
        if doubt.accepted:
            yield "Accepted doubt", f"{doubt.evidence} ({doubt.doubt}). Accepted: {doubt.reason}"
    if not model.raised_doubts:
        yield "Doubts", "None was raised." if not model.headline.doubts else "See the report."


def _factor_evidence(
    exposure: float | None, actual: float | None, expected: float | None, repaired_expected: float | None
) -> list[Cell]:
    """Returns the cells beside a factor: its exposure, its claims, and actual/expected before and after repair."""
    if actual is None or not (expected and repaired_expected):
        return [exposure, actual, None, None]
    return [exposure, actual, actual / expected, actual / repaired_expected]


def _with_notes(rows: Sheet, notes: Iterable[str]) -> Sheet:
    """Returns the rows, a blank row, and then a row for each note that is not empty."""
    sheet: Sheet = [*rows, []]
    sheet.extend([note] for note in notes if note)
    return sheet


def _impact_sheet(result: Result, model: Model) -> Sheet:
    rows: Sheet = [["prices", *(heading for heading, _ in _IMPACT_COLUMNS)]]
    moves, notes = impact.price_moves(result, model), []
    for move in moves:
        for band in move.bands:
            if band.rows:
                rows.append([move.proposed, *(getattr(band, field) for _, field in _IMPACT_COLUMNS)])
        notes += [f"{impact.who_moves(move)} {impact.change_of_total(move)}", impact.claims_behind_changes(move)]
        notes += [
            f"Where {mover.rule} ({mover.exposure_share:.1%} of the exposure), prices move by {mover.change:+.0%}."
            for mover in move.movers
        ]
    if not moves:
        notes = ["No change in who pays what is proposed. To measure from today's prices, name current_premium."]
    return _with_notes(rows, notes)


def _fairness_sheet(model: Model) -> Sheet:
    columns = _FAIRNESS_COLUMNS + (_LINEAR_COLUMNS if model.settings.protected_by_probability else ())
    rows: Sheet = [[*(heading for heading, _ in columns), "beyond chance", "what moves its prices"]]
    for group in model.fairness:
        figures = [getattr(group, field) for _, field in columns]
        rows.append([*figures, "yes" if group.gap_is_real else "no", fairness.drivers_text(model, group)])
    groups_by_attribute = fairness.groups_by_attribute(model)
    notes = [fairness.gap_sentence(attribute, groups) for attribute, groups in groups_by_attribute.items()]
    notes += map(fairness.segment_sentence, model.group_segments)
    notes.append(fairness.NO_RULING if model.fairness else "No protected attribute was named.")
    return _with_notes(rows, notes)


def filing_of(result: Result, model: Model) -> Filing:
    """Collects what the workbook of a model's repair shows beside the factors themselves."""
    rules = [
        _factor_evidence(rule.exposure, rule.actual, rule.expected, rule.repaired_expected)
        for rule in model.repairs
    ]
    tables = [
        list(map(_factor_evidence, table.exposure, table.actual, table.expected, table.repaired_expected))
        for table in model.rating_tables
    ]
    sheets = {"Impact": _impact_sheet(result, model), "Fairness": _fairness_sheet(model)}
    return Filing([list(line) for line in _cover_lines(result, model)], rules, tables, sheets)
