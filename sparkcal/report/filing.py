"""What a review adds to a repair's workbook: the decision, the claims behind each factor, impact and fairness."""

from collections.abc import Iterable, Iterator

from sparkcal.findings.doubts.wording import what_follows, what_was_found
from sparkcal.findings.repair.workbook import PERCENT, RATIO, WHOLE, Cell, Column, CoverLine, Filing, Rows, Sheet
from sparkcal.report.sentences import fairness, impact, repairs
from sparkcal.report.sentences.advice import advice_text, repair_text
from sparkcal.report.sentences.choice import choice_text
from sparkcal.report.sentences.cover import what_was_reviewed
from sparkcal.result.model import Model, Result

# The column that shows each field
_IMPACT_COLUMNS = {
    "change_from": Column("change above", PERCENT),
    "change_to": Column("change up to", PERCENT),
    "rows": Column("rows", WHOLE),
    "exposure": Column("exposure", WHOLE),
    "current": Column("current premium", WHOLE),
    "proposed": Column("proposed premium", WHOLE),
    "actual_to_expected": Column("actual/expected at current prices", RATIO),
    "actual_to_expected_lower": Column("lower limit", RATIO),
    "actual_to_expected_upper": Column("upper limit", RATIO),
}
_FAIRNESS_COLUMNS = {
    "attribute": Column("attribute"),
    "group": Column("group"),
    "exposure_share": Column("share of exposure", PERCENT),
    "price_ratio": Column("pays, against the book", RATIO),
    "claims_ratio": Column("claims, against the book", RATIO),
    "actual_to_expected": Column("actual/expected", RATIO),
    "actual_to_expected_lower": Column("lower limit", RATIO),
    "actual_to_expected_upper": Column("upper limit", RATIO),
    "at_equal_price": Column("at equal prices", RATIO),
    "at_equal_price_lower": Column("lower limit at equal prices", RATIO),
    "at_equal_price_upper": Column("upper limit at equal prices", RATIO),
    "repaired_price_ratio": Column("pays, once repaired", RATIO),
    "repaired_actual_to_expected": Column("actual/expected, once repaired", RATIO),
}
_LINEAR_COLUMNS = {
    "actual_to_expected_linear": Column("actual/expected, if a gap follows the person", RATIO),
    "at_equal_price_linear": Column("at equal prices, if a gap follows the person", RATIO),
}


def _cover_lines(result: Result, model: Model) -> Iterator[CoverLine]:
    """Yields the lines on the workbook's first sheet."""
    if choice := choice_text(result):
        yield CoverLine("Choice of model", choice)
    yield CoverLine("Advice", f"For {model.name}: {advice_text(model)}", "bold")
    yield CoverLine("Why", f"{model.verdict} {repair_text(model)}".strip())
    yield CoverLine("How to price", repairs.recipe(model))
    for heading, text in what_was_reviewed(result):
        yield CoverLine(heading, text)
    for doubt in model.doubts.open:
        yield CoverLine("Open doubt", f"{what_was_found(doubt)} {what_follows(doubt)}", "alert")
    for doubt in model.doubts.accepted:
        yield CoverLine("Accepted doubt", f"{what_was_found(doubt)} {what_follows(doubt)}")
    if not model.doubts.shown:
        yield CoverLine("Doubts", "None was raised." if not model.doubt_codes else "See the report.")


def _factor_evidence(
    exposure: float | None, actual: float | None, expected: float | None, repaired_expected: float | None
) -> list[Cell]:
    """Returns the cells beside a factor: its exposure, its claims, and actual/expected before and after repair."""
    if actual is None or not (expected and repaired_expected):
        return [exposure, actual, None, None]
    return [exposure, actual, actual / expected, actual / repaired_expected]


def _with_notes(rows: Rows, notes: Iterable[str]) -> Rows:
    """Returns the rows, a blank row, and then a row for each note that is not empty."""
    sheet: Rows = [*rows, []]
    sheet.extend([note] for note in notes if note)
    return sheet


def _impact_sheet(result: Result, model: Model) -> Sheet:
    rows: Rows = []
    moves, notes = impact.price_moves(result, model), []
    for move in moves:
        for band in move.bands:
            if band.rows:
                rows.append([move.proposed, *(getattr(band, field) for field in _IMPACT_COLUMNS)])
        notes += [f"{impact.who_moves(move)} {impact.change_of_total(move)}", impact.claims_behind_changes(move)]
        notes += [
            f"Where {mover.rule} ({mover.exposure_share:.1%} of the exposure), prices move by {mover.change:+.0%}."
            for mover in move.movers
        ]
    if not moves:
        notes = ["No change in who pays what is proposed. To measure from today's prices, name current_premium."]
    return Sheet([Column("prices"), *_IMPACT_COLUMNS.values()], _with_notes(rows, notes))


def _fairness_sheet(model: Model) -> Sheet:
    columns = _FAIRNESS_COLUMNS | (_LINEAR_COLUMNS if model.settings.protected_by_probability else {})
    rows: Rows = []
    for group in model.fairness.groups:
        figures = [getattr(group, field) for field in columns]
        rows.append([*figures, "yes" if group.gap_is_real else "no", fairness.drivers_text(model, group)])
    groups_by_attribute = fairness.groups_by_attribute(model)
    notes = [fairness.gap_sentence(attribute, groups) for attribute, groups in groups_by_attribute.items()]
    notes += map(fairness.segment_sentence, model.fairness.segments)
    notes.append(fairness.NO_RULING if model.fairness.groups else "No protected attribute was named.")
    return Sheet(
        [*columns.values(), Column("beyond chance"), Column("what moves its prices")], _with_notes(rows, notes)
    )


def filing_of(result: Result, model: Model) -> Filing:
    """Collects what the workbook of a model's repair shows beside the factors themselves."""
    rules = [
        _factor_evidence(rule.exposure, rule.actual, rule.expected, rule.repaired_expected)
        for rule in model.repair.rules
    ]
    tables = [
        list(map(_factor_evidence, table.exposure, table.actual, table.expected, table.repaired_expected))
        for table in model.repair.tables
    ]
    sheets = {"Impact": _impact_sheet(result, model), "Fairness": _fairness_sheet(model)}
    return Filing(list(_cover_lines(result, model)), rules, tables, sheets)
