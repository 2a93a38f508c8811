"""A result as plain text, for a terminal."""

import textwrap

from sparkcal.result.typed import Model, Result
from sparkcal.verdict.advice import advice_text, comparison_text, limit_text, repair_text
from sparkcal.verdict.alarms import alarm_sentences
from sparkcal.verdict.text import number_text, outcome, p_text, printable, ratio_text, reconciliation_rows
from sparkcal.verdict.wording import segment_ratio


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 100, initial_indent=indent, subsequent_indent="  ")


def _model_lines(model: Model) -> list[str]:
    lines, deviance = (
        wrapped(f"{model.name}: {model.headline.verdict}"),
        number_text(model.fit.deviance_test, ".5g"),
    )
    if model.structure:
        lines += wrapped(f"Advice: {advice_text(model)} {repair_text(model)}", "  ")
    for sentence in (limit_text(model), *alarm_sentences(model)[1:]):
        lines += wrapped(sentence, "  ")
    lines.append(f"  Actual/expected {ratio_text(model.level)}. Test deviance {deviance}.")
    if model.recalibration.recalibration:
        lines[-1] += f" Recalibration: {model.recalibration.recalibration}."
    tests = [
        [
            own.hypothesis.replace("_", "-"),
            own.method,
            number_text(own.statistic, ".2f"),
            p_text(own.log10_p),
            outcome(own),
        ]
        for own in model.tests
        if own.method in ("adaptive", "sign")
    ]
    lines += aligned([["hypothesis", "method", "statistic", "p", "result"], *tests])
    if segments := [[segment.rule, ratio_text(segment.ratio)] for segment in model.segments[:3]]:
        lines += aligned([["largest segments", segment_ratio(model).lower()], *segments])
    return [*lines, ""]


def summary(result: Result) -> str:
    data, benchmark = result.data, result.benchmark
    lines = [f"{data.rows:,} rows: {', '.join(f'{part.rows:,} {part.set}' for part in data.sets)}."]
    lines += [f"Left out: {dropped.rows:,} ({dropped.reason})." for dropped in data.left_out]
    if result.claims:
        lines += aligned([["claims table", "claims", "amount"], *reconciliation_rows(result.claims)])
    source = benchmark.column or f"{benchmark.engine}, {benchmark.rounds} rounds"
    lines += [f"Benchmark: {source}. Test deviance {number_text(benchmark.fit.deviance_test, '.5g')}.", ""]
    lines += [line for model in result.models for line in _model_lines(model)]
    closing = [comparison_text(result, model, own) for model in result.models for own in model.comparisons]
    closing += [f"Assumed: {result.assumptions[0]}", *(f"Warning: {warning}" for warning in result.warnings)]
    return "\n".join(map(printable, [*lines, *(line for text in closing for line in wrapped(text))]))
