"""Where a review goes: checked before the work, and then written so that no failure loses it or its gate."""

import logging
import os
from collections.abc import Callable

from sparkcal import storage
from sparkcal.cli.arguments import OutputSettings
from sparkcal.errors import InputError, SparkcalError, first_cause
from sparkcal.finished_review import REPORT_FILE, Review, write_review
from sparkcal.schedule.history import open_history
from sparkcal.schedule.tracking import UnreachableError, open_experiment
from sparkcal.tariff.finished import TariffReview, write_tariff

log = logging.getLogger("sparkcal")
GATE_TRIPPED = 3
# By default MLflow keeps trying for minutes.
_MLFLOW_PATIENCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_HTTP_REQUEST_TIMEOUT": "30"}


def check_outputs(output: OutputSettings) -> None:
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


def publish(found: Review | TariffReview, folder: str, *, csv: bool = False) -> None:
    log.info("Writing the report")
    try:
        if isinstance(found, Review):
            write_review(found, folder, tables=csv, repairs=True)
        else:
            write_tariff(found, folder, tables=csv, repairs=True)
    finally:
        print(found, flush=True)
    print(f"Report: {storage.join(folder, REPORT_FILE)}", flush=True)


def deliver(found: Review | TariffReview, output: OutputSettings) -> int:
    """Tries every output. A tripped gate decides the exit status, and otherwise the first failure does."""
    failures: list[SparkcalError] = []

    def attempt(what: str, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:
            cause = error if isinstance(error, SparkcalError) else first_cause(error)
            failures.append(
                (InputError if isinstance(error, InputError) else SparkcalError)(f"{what} failed: {cause}")
            )
            found.result["warnings"].append(str(failures[-1]))

    if (path := output.save_benchmark) and isinstance(found, Review) and (benchmark := found.benchmark):
        attempt("Saving the benchmark", lambda: benchmark.save(path))
    if output.history or output.history_table:
        attempt("Adding to the history", lambda: found.add_to_history(output.history, table=output.history_table))
    attempt("Writing the review", lambda: publish(found, output.output, csv=output.csv))
    if experiment := output.mlflow_experiment:
        attempt(
            "Logging to MLflow", lambda: log.info("Logged to MLflow as run %s", found.log_to_mlflow(experiment))
        )
    tripped = found.tripped(output.fail_on) if output.fail_on else []
    for failure in failures[not tripped :]:
        log.error("%s", failure)
    if tripped:
        log.warning("The gate --fail-on %s tripped for %s", output.fail_on, ", ".join(tripped))
        return GATE_TRIPPED
    if failures:
        raise failures[0]
    return 0
