"""Writes a result as plain text, for a terminal."""

import textwrap

from sparkcal.findings.doubts.wording import acceptance, names
from sparkcal.report.sentences.advice import (
    advice_text,
    comparison_text,
    limit_text,
    mix_text,
    repair_text,
    segment_caution,
)
from sparkcal.report.sentences.alarms import alarm_sentences
from sparkcal.report.sentences.choice import choice_text
from sparkcal.report.sentences.fairness import fairness_in_brief
from sparkcal.report.sentences.impact import price_moves, who_moves
from sparkcal.report.sentences.text import number_text, outcome, p_text, printable, ratio_text, reconciliation_rows
from sparkcal.report.sentences.wording import segment_ratio
from sparkcal.result.model import Model, Result

_LINE_WIDTH = 100
_SEGMENTS_SHOWN = 3


def align_columns(rows: list[list[str]]) -> list[str]:
    """Lays out rows of text as the lines of an indented table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def wrap_text(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH, initial_indent=indent, subsequent_indent="  ")


def filing_lines(result: Result, model: Model, indent: str = "") -> list[str]:
    """The lines on who pays more, and on the gaps by protected group."""
    sentences = [f"Impact: {who_moves(move)}" for move in price_moves(result, model)]
    if model.fairness.groups:
        sentences.append(f"Fairness: {fairness_in_brief(model)}")
    return [line for sentence in sentences for line in wrap_text(sentence, indent)]


def _table_of_tests(model: Model) -> list[str]:
    rows = [["hypothesis", "method", "statistic", "p", "result"]]
    for test in model.calibration.tests:
        if test.method in ("adaptive", "sign"):
            hypothesis, statistic = test.hypothesis.replace("_", "-"), number_text(test.statistic, ".2f")
            rows.append([hypothesis, test.method, statistic, p_text(test.log10_p), outcome(test)])
    return align_columns(rows)


def _table_of_segments(model: Model) -> list[str]:
    if not model.segments.confirmed:
        return []
    rows = [["largest segments", segment_ratio(model).lower(), ""]]
    for segment in model.segments.confirmed[:_SEGMENTS_SHOWN]:
        rows.append([segment.rule, ratio_text(segment.ratio), segment_caution(segment, model)])
    return align_columns(rows)


def _model_lines(result: Result, model: Model) -> list[str]:
    """The verdict, the advice and the main figures of one model, and then an empty line."""
    lines = wrap_text(f"{model.name}: {model.verdict}")
    sentences = []
    if model.has_advice:
        sentences.append(f"Advice: {advice_text(model)} {repair_text(model)}")
    if model.doubts.open:
        sentences.append(f"Once checked, a doubt can be accepted by its name: {names(model.doubts.open)}.")
    sentences += map(acceptance, model.doubts.accepted)
    sentences.append(limit_text(model))
    sentences += alarm_sentences(model)[1:]  # the verdict has the first
    for sentence in sentences:
        lines += wrap_text(sentence, "  ")
    lines += filing_lines(result, model, "  ")

    deviance = number_text(model.fit.deviances.deviance_test, ".5g")
    figures = f"  Actual/expected {ratio_text(model.level)}. Test deviance {deviance}."
    if model.fit.effect_of_recalibration:
        figures += f" Recalibration: {model.fit.effect_of_recalibration}."
    return [*lines, figures, *_table_of_tests(model), *_table_of_segments(model), ""]


def _opening_lines(result: Result) -> list[str]:
    """The lines on the rows, the claims table and the benchmark."""
    data, benchmark = result.evidence.data, result.evidence.benchmark
    sets = ", ".join(f"{part.rows:,} {part.set}" for part in data.sets)
    lines = [f"{data.rows:,} rows: {sets}."]
    lines += [f"Left out: {dropped.rows:,} ({dropped.reason})." for dropped in data.left_out]
    if result.evidence.claims:
        lines += align_columns(
            [["claims table", "number", "amount"], *reconciliation_rows(result.evidence.claims)]
        )
    source = f"{benchmark.training.engine}, {benchmark.rounds} rounds" if benchmark.training else benchmark.column
    lines.append(f"Benchmark: {source}. Test deviance {number_text(benchmark.fit.deviance_test, '.5g')}.")
    return lines


def summary(result: Result) -> str:
    """The text that is shown when a review is printed."""
    lines = [*_opening_lines(result), ""]
    if choice := choice_text(result):
        lines += [*wrap_text(choice), ""]
    for model in result.models:
        lines += _model_lines(result, model)
    for model in result.models:
        for comparison in model.comparison.head_to_head:
            lines += wrap_text(f"{comparison_text(result, model, comparison)} {mix_text(model, comparison)}")
    lines += wrap_text(f"Assumed: {result.evidence.assumptions[0]}")
    for warning in result.warnings:
        lines += wrap_text(f"Warning: {warning}")
    return "\n".join(map(printable, lines))
