"""Logs a review to MLflow, without touching any run that the caller has open."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from sparkcal.core.errors import InputError, SparkcalError, first_cause
from sparkcal.core.platforms import current_session, driver_is_a_container, is_databricks
from sparkcal.result.columns import columns_of
from sparkcal.result.model import Model, Result
from sparkcal.result.tariff import TariffResult
from sparkcal.result.writing import as_json, model_columns, stored

_PERIOD_FIGURES = ("actual_to_expected", "gini", "psi", "evidence", "alarm")
_LONGEST_KEY = 100
_LONGEST_PARAMETER = 500
# The errors of a server that is up, and refuses the request.
_REFUSAL = "INVALID_PARAMETER|PERMISSION_DENIED|RESOURCE_DOES_NOT_EXIST|error code 40[13]"


class _Metric(NamedTuple):
    name: str
    value: float
    step: int


class UnreachableError(SparkcalError):
    """The MLflow server cannot be reached. It may be set up correctly, and only be down."""


def require_mlflow() -> Any:
    """Imports and returns the module mlflow, or says how to get it."""
    try:
        import mlflow
    except ImportError as error:
        if error.name != "mlflow":  # MLflow 2.11 needs pkg_resources, which the newest setuptools lacks
            raise InputError(f"MLflow is installed but does not load ({error}). Upgrade it.") from error
        raise InputError("Logging to MLflow needs it installed: use sparkcal's extra 'mlflow'.") from None
    return mlflow


def experiment_path(name: str | None, tracking_uri: str) -> str:
    """Returns the experiment's full name.

    Databricks takes only a path in the workspace, so there a bare name goes into the user's own folder.
    """
    name = name or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "sparkcal"
    if not tracking_uri.startswith("databricks") or name.startswith("/"):
        return name
    spark = current_session() if is_databricks() else None
    if spark is None:
        raise InputError(f"On Databricks an experiment is a path, such as /Shared/{name}.")
    [[user]] = spark.sql("SELECT current_user()").collect()
    return f"/Users/{user}/{name}"


def open_experiment(name: str | None) -> tuple[Any, str]:
    """Returns an MLflow client and the experiment's id. The experiment is created if it does not exist."""
    mlflow = require_mlflow()
    name = experiment_path(name, mlflow.get_tracking_uri())
    if driver_is_a_container() and mlflow.get_tracking_uri().startswith(("file:", "sqlite:", "/")):
        raise InputError(
            "In cluster deploy mode, MLflow's store on the driver's disk would vanish with the job. "
            "Name a server in MLFLOW_TRACKING_URI."
        )
    try:
        client = mlflow.MlflowClient()
        existing = client.get_experiment_by_name(name)
        experiment_id = existing.experiment_id if existing else client.create_experiment(name)
    except Exception as error:
        is_remote = mlflow.get_tracking_uri().startswith(("http", "databricks"))
        is_down = is_remote and not re.search(_REFUSAL, str(error))
        problem = f"Cannot open the MLflow experiment {name!r}: {first_cause(error)}"
        raise (UnreachableError if is_down else InputError)(problem) from error
    if existing and existing.lifecycle_stage == "deleted":
        raise InputError(f"The MLflow experiment {name!r} has been deleted. Restore it, or name another.")
    return client, experiment_id


def _numeric_metrics(figures: dict[str, Any], prefix: str, step: int = 0) -> list[_Metric]:
    """Returns a metric for each of the figures that is a number or a boolean."""
    return [
        _Metric(prefix + name, float(value), step)
        for name, value in figures.items()
        if isinstance(value, int | float) and math.isfinite(value)
    ]


def _model_keys(labels: Iterable[str]) -> list[str]:
    """Returns a distinct key that MLflow accepts for each model."""
    keys: list[str] = []
    for position, label in enumerate(labels, 1):
        key = re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:_LONGEST_KEY]
        while key in keys:
            key += f"_{position}"
        keys.append(key)
    return keys


def _metrics(key: str, model: Model) -> list[_Metric]:
    """Returns all metrics of a model. Each monitored period is one step."""
    metrics, monitoring = _numeric_metrics(model_columns(model), f"{key}."), model.monitoring
    for test in model.calibration.tests:
        figures = {"statistic": test.statistic, "log10_p": test.log10_p}
        metrics += _numeric_metrics(figures, f"{key}.{test.hypothesis}.{test.method}.")
    for step, period in enumerate(map(columns_of, monitoring.periods)):
        metrics += _numeric_metrics({name: period[name] for name in _PERIOD_FIGURES}, f"{key}.periods.", step)
    if monitoring.periods:
        metrics += _numeric_metrics({"alarm": monitoring.alarm.alarm_period is not None}, f"{key}.")
    return metrics


def log_review(result: Result | TariffResult, report: str, experiment: str | None) -> str:
    """Logs a new run, and returns its id. A tariff's parts are logged as the models of one review."""
    mlflow = require_mlflow()
    client, experiment_id = open_experiment(experiment)
    run = client.create_run(experiment_id, run_name=result.settings.period).info
    status = "FAILED"
    try:
        metrics, models = [], result.labelled_models
        for key, model in zip(_model_keys(models), models.values(), strict=True):
            metrics += [
                mlflow.entities.Metric(name, value, run.start_time, step)
                for name, value, step in _metrics(key, model)
            ]
            if model.monitoring.alarm.alarm_period is not None:
                client.set_tag(run.run_id, f"{key}.alarm_period", model.monitoring.alarm.alarm_period)
        settings = [
            mlflow.entities.Param(name, str(value)[:_LONGEST_PARAMETER])
            for name, value in as_json(result.settings).items()
        ]
        client.log_batch(run.run_id, metrics, settings)
        client.log_dict(run.run_id, stored(result.without_ids()), "result.json")
        client.log_text(run.run_id, report, "report.html")
        status = "FINISHED"
    finally:
        client.set_terminated(run.run_id, status)
    return str(run.run_id)
