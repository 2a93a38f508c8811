"""Logs a review to MLflow, without touching any run that the caller has open."""

import os
import re
from typing import Any

from sparkcal.errors import InputError, SparkcalError, first_cause
from sparkcal.platforms import current_session, is_databricks

_BY_PERIOD = ("actual_to_expected", "gini", "psi", "evidence", "alarm")


class UnreachableError(SparkcalError):
    """The store may be set up well, and only be down."""


def require_mlflow() -> Any:
    try:
        import mlflow
    except ImportError as error:
        if error.name != "mlflow":  # MLflow 2.11 needs pkg_resources, which the newest setuptools lacks
            raise InputError(f"MLflow is installed but does not load ({error}). Upgrade it.") from error
        raise InputError("Logging to MLflow needs it installed: use sparkcal's extra 'mlflow'.") from None
    return mlflow


def experiment_path(name: str | None, tracking_uri: str) -> str:
    """Databricks takes only a path in the workspace, so a bare name goes into the user's own folder."""
    name = name or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "sparkcal"
    if not tracking_uri.startswith("databricks") or name.startswith("/"):
        return name
    spark = current_session() if is_databricks() else None
    if spark is None:
        raise InputError(f"On Databricks an experiment is a path, such as /Shared/{name}.")
    return f"/Users/{spark.sql('SELECT current_user()').collect()[0][0]}/{name}"


def open_experiment(name: str | None) -> tuple[Any, str]:
    """The client and the experiment's id. It is made if need be."""
    mlflow = require_mlflow()
    name = experiment_path(name, mlflow.get_tracking_uri())
    try:
        client = mlflow.MlflowClient()
        found = client.get_experiment_by_name(name)
        experiment_id = found.experiment_id if found else client.create_experiment(name)
    except Exception as error:
        is_down = mlflow.get_tracking_uri().startswith(("http", "databricks")) and not re.search(
            "INVALID_PARAMETER|PERMISSION_DENIED|RESOURCE_DOES_NOT_EXIST|error code 40[13]", str(error)
        )
        problem = f"Cannot open the MLflow experiment {name!r}: {first_cause(error)}"
        raise (UnreachableError if is_down else InputError)(problem) from error
    if found and found.lifecycle_stage == "deleted":
        raise InputError(f"The MLflow experiment {name!r} has been deleted. Restore it, or name another.")
    return client, experiment_id


def _numbers(figures: dict[str, Any], prefix: str, step: int = 0) -> list[tuple[str, float, int]]:
    return [(prefix + n, float(value), step) for n, value in figures.items() if isinstance(value, int | float)]


def _keys(result: dict[str, Any]) -> dict[str, str]:
    """Each model's name, as MLflow takes it."""
    keys: dict[str, str] = {}
    for position, model in enumerate(result["models"], 1):
        key = re.sub(r"[^A-Za-z0-9_-]+", "_", model["model"])[:100]
        while key in keys.values():
            key += f"_{position}"
        keys[model["model"]] = key
    return keys


def _metrics(result: dict[str, Any]) -> list[tuple[str, float, int]]:
    """Names, values and steps. A monitored period is a step."""
    metrics = []
    for model, key in zip(result["models"], _keys(result).values(), strict=True):
        metrics += _numbers(model, f"{key}.")
        for test in result["tests"]:
            if test["model"] == model["model"]:
                figures = {name: test[name] for name in ("statistic", "log10_p")}
                metrics += _numbers(figures, f"{key}.{test['hypothesis']}.{test['method']}.")
        periods = [period for period in result.get("periods", []) if period["model"] == model["model"]]
        for step, period in enumerate(periods):
            metrics += _numbers({name: period[name] for name in _BY_PERIOD}, f"{key}.periods.", step)
        metrics += _numbers({"alarm": model["alarm_period"] is not None} if periods else {}, f"{key}.")
    return metrics


def log_review(result: dict[str, Any], report: str, experiment: str | None, stored: dict[str, Any]) -> str:
    mlflow = require_mlflow()
    client, experiment_id = open_experiment(experiment)
    run = client.create_run(experiment_id, run_name=result["settings"]["period"]).info
    status = "FAILED"
    try:
        metrics = [mlflow.entities.Metric(key, value, run.start_time, n) for key, value, n in _metrics(result)]
        for model, key in zip(result["models"], _keys(result).values(), strict=True):
            if model.get("alarm_period") is not None:
                client.set_tag(run.run_id, f"{key}.alarm_period", model["alarm_period"])
        settings = [mlflow.entities.Param(key, str(value)[:500]) for key, value in result["settings"].items()]
        client.log_batch(run.run_id, metrics, settings)
        client.log_dict(run.run_id, stored, "result.json")
        client.log_text(run.run_id, report, "report.html")
        status = "FINISHED"
    finally:
        client.set_terminated(run.run_id, status)
    return str(run.run_id)
