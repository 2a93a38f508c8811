"""Logs a review to MLflow, without touching any run that the caller has open."""

import re
from typing import Any

from sparkcal.errors import InputError


def require_mlflow() -> Any:
    try:
        import mlflow
    except ImportError:
        raise InputError("Logging to MLflow needs it installed: use sparkcal's extra 'mlflow'.") from None
    return mlflow


def _metrics(result: dict[str, Any]) -> dict[str, float]:
    metrics: dict[str, float] = {}
    taken = set()
    for position, model in enumerate(result["models"], 1):
        key = re.sub(r"[^A-Za-z0-9_-]+", "_", model["model"])[:100]
        key += f"_{position}" if key in taken else ""
        taken.add(key)
        figures = dict(model)
        for test in result["tests"]:
            if test["model"] == model["model"]:
                figures |= {
                    f"{test['hypothesis']}.{test['method']}.{n}": test[n] for n in ("statistic", "log10_p")
                }
        metrics |= {f"{key}.{n}": float(value) for n, value in figures.items() if isinstance(value, int | float)}
    return metrics


def log_review(result: dict[str, Any], report: str, experiment: str | None) -> str:
    mlflow = require_mlflow()
    client, name = mlflow.MlflowClient(), experiment or "sparkcal"
    found = client.get_experiment_by_name(name)
    experiment_id = found.experiment_id if found else client.create_experiment(name)
    run = client.create_run(experiment_id, run_name=result["settings"]["period"]).info
    status = "FAILED"
    try:
        metrics = [
            mlflow.entities.Metric(key, value, run.start_time, 0) for key, value in _metrics(result).items()
        ]
        settings = [mlflow.entities.Param(key, str(value)[:500]) for key, value in result["settings"].items()]
        client.log_batch(run.run_id, metrics, settings)
        client.log_dict(run.run_id, result, "result.json")
        client.log_text(run.run_id, report, "report.html")
        status = "FINISHED"
    finally:
        client.set_terminated(run.run_id, status)
    return str(run.run_id)
