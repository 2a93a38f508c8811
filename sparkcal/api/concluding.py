"""Turns an analysis into a finished review."""

from dataclasses import replace
from typing import TYPE_CHECKING

from sparkcal.api.finished import decided
from sparkcal.api.finished_review import Review
from sparkcal.benchmark.saved import Benchmark
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.monitoring.watch import Monitoring
from sparkcal.result.assemble import evidence_of
from sparkcal.result.evidence import Evidence, Input

if TYPE_CHECKING:
    from sparkcal.book.inputs import Inputs
    from sparkcal.book.intake import Intake


def _review(analysis: Analysis, evidence: Evidence) -> Review:
    benchmark = Benchmark(analysis.benchmark) if analysis.benchmark else None
    return Review(decided(evidence, analysis.settings), benchmark)


def finish(analysis: Analysis, watched: Monitoring | None = None) -> Review:
    """The review of rows that were in memory."""
    return _review(analysis, evidence_of(analysis, watched))


def build_review(
    analysis: Analysis, watched: Monitoring | None, intake: "Intake", inputs: "Inputs", *, is_saved: bool = False
) -> Review:
    """The review of rows that Spark took in. It also says where they came from, and what the readers decided.

    `is_saved` says that the benchmark was fitted before this review.
    """
    evidence = evidence_of(analysis, watched, intake.spark.version)
    assumptions, condition, locations = list(evidence.assumptions), inputs.options.filter, inputs.locations
    if is_saved:
        assumptions.append("The saved benchmark was not fitted on the test rows.")
    if condition:
        left_out = f" That leaves out {intake.filtered_out}." if intake.filtered_out else ""
        assumptions.append(f"Only the rows that meet {condition} were read.{left_out}")
    source = Input(locations.get("policies"), locations.get("claims"), locations.get("scores"), condition)
    evidence = replace(
        evidence,
        benchmark=replace(evidence.benchmark, saved=is_saved),
        warnings=(*evidence.warnings, *inputs.notes),
        assumptions=tuple(assumptions),
        input=source if locations or condition else None,
    )
    return _review(analysis, evidence)
