"""Delivers a review to its outputs.

They are checked before the work. Afterwards each is tried in turn, so that no failure loses the review or its
gate.
"""

import logging
import os
from collections.abc import Callable

from sparkcal.api.finished_review import Review
from sparkcal.api.tariff.finished import TariffReview
from sparkcal.cli.arguments import OutputSettings
from sparkcal.core import storage
from sparkcal.core.errors import InputError, SparkcalError, first_cause
from sparkcal.report.folder import REPORT_FILE
from sparkcal.report.history import open_history
from sparkcal.report.tracking import UnreachableError, open_experiment

log = logging.getLogger("sparkcal")
GATE_TRIPPED = 3
AnyReview = Review | TariffReview
_Step = Callable[[AnyReview], object]
# By default MLflow keeps trying for minutes.
_MLFLOW_PATIENCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_HTTP_REQUEST_TIMEOUT": "30"}


def check_outputs(output: OutputSettings) -> None:
    """Refuses an output that cannot be written. An MLflow server that is down gets only a warning."""
    storage.check_writable(output.output)
    if output.save_benchmark:
        storage.check_writable(output.save_benchmark, is_file=True)
    if output.history or output.history_table:
        open_history(output.history, output.history_table)
    if output.mlflow_experiment:
        os.environ.update(_MLFLOW_PATIENCE | os.environ)
        try:
            open_experiment(output.mlflow_experiment)
        except UnreachableError as error:
            log.warning("%s It will be tried again after the review.", error)


def publish(review: AnyReview, folder: str, *, csv: bool = False) -> None:
    """Writes the review's folder, and prints the verdict even if the writing fails."""
    log.info("Writing the report")
    try:
        review._write(folder, tables=csv, repairs=True)
    finally:
        print(review, flush=True)
    print(f"Report: {storage.join(folder, REPORT_FILE)}", flush=True)


def _output_steps(review: AnyReview, output: OutputSettings) -> dict[str, _Step]:
    """Returns a function for each output that is asked for, by the words that name it if it fails."""
    steps: dict[str, _Step] = {}
    benchmark = review.benchmark if isinstance(review, Review) else None
    if benchmark and (path := output.save_benchmark):
        steps["Saving the benchmark"] = lambda _: benchmark.save(path)
    if output.history or output.history_table:
        steps["Adding to the history"] = lambda review: review.add_to_history(
            output.history, table=output.history_table
        )
    steps["Writing the review"] = lambda review: publish(review, output.output, csv=output.csv)
    if output.mlflow_experiment:
        steps["Logging to MLflow"] = lambda review: log.info(
            "Logged to MLflow as run %s", review.log_to_mlflow(output.mlflow_experiment)
        )
    return steps


def deliver(review: AnyReview, output: OutputSettings) -> int:
    """Tries every output, and returns the exit status.

    A tripped gate decides the status. Otherwise the first failure, if there is one, is raised.
    """
    failures: list[SparkcalError] = []
    for description, step in _output_steps(review, output).items():
        try:
            step(review)
        except Exception as error:
            cause = error if isinstance(error, SparkcalError) else first_cause(error)
            error_class = InputError if isinstance(error, InputError) else SparkcalError
            failure = error_class(f"{description} failed: {cause}")
            failures.append(failure)
            review = review._with_warning(str(failure))  # so that the later outputs tell of it
    tripped = review.tripped(output.fail_on) if output.fail_on else []
    if tripped:
        for failure in failures:
            log.error("%s", failure)
        log.warning("The gate --fail-on %s tripped for %s", output.fail_on, ", ".join(tripped))
        return GATE_TRIPPED
    if failures:
        first_failure, *later_failures = failures
        for failure in later_failures:
            log.error("%s", failure)
        raise first_failure
    return 0
