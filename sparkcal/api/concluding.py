"""Turns an analysis into a finished review."""

from sparkcal.api.finished_review import Review
from sparkcal.benchmark.saved import Benchmark
from sparkcal.book.inputs import Inputs
from sparkcal.book.intake import Intake
from sparkcal.core.storage import with_sizes
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.monitoring.watch import Monitoring
from sparkcal.result.assemble import assemble


def build_review(
    analysis: Analysis, watched: Monitoring | None, intake: Intake, inputs: Inputs, *, is_saved: bool = False
) -> Review:
    """Puts the whole result together. `is_saved` says that the benchmark was fitted before this review."""
    result = assemble(analysis, intake.spark.version, watched)
    result["benchmark"]["saved"] = is_saved
    if is_saved:
        result["assumptions"].append("The saved benchmark was not fitted on the test rows.")
    result = with_sizes(inputs.with_provenance(result, intake.filtered_out))
    return Review(result, Benchmark(analysis.benchmark) if analysis.benchmark else None)
