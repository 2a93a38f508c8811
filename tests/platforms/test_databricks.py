"""The notebook and the bundle, as far as they can be checked without a workspace."""

import sys
from importlib.metadata import entry_points
from types import SimpleNamespace

import pytest
import yaml
from databricks.bundles.jobs import Job

import sparkcal
from benchmarks.tariffs import simulated_tariff
from sparkcal.cli.arguments import parse
from tests.support import ROOT, simulated


def run_notebook(name, filled, spark, monkeypatch):
    """All cells but the last, which is the gate and is returned. Then the variables, and the pages shown."""
    widgets, shown = {}, []

    def declare(name, default, *_):
        widgets[name] = filled.get(name, default)

    dbutils = SimpleNamespace(widgets=SimpleNamespace(text=declare, dropdown=declare, get=widgets.__getitem__))
    runtime = SimpleNamespace(spark=spark, dbutils=dbutils, displayHTML=shown.append)
    monkeypatch.setitem(sys.modules, "databricks.sdk.runtime", runtime)
    source, namespace = (ROOT / "jobs" / name).read_text(), {}
    assert source.startswith("# Databricks notebook source\n")
    *cells, gate = source.split("# COMMAND ----------")
    for cell in cells:
        exec(cell, namespace)
    return lambda: exec(gate, namespace), namespace, shown


@pytest.mark.platform
def test_the_notebook_reviews_a_table_shows_the_report_and_fails_on_its_gate(spark, tmp_path, monkeypatch):
    spark.createDataFrame(simulated(2_000).eval("year = 2024 + id % 2")).write.saveAsTable("notebook_policies")
    filled = {"table": "notebook_policies", "response": "claims", "exposure": "expo", "output": str(tmp_path)}
    filled |= {"predictions": "glm, true_rate", "features": "age,gas", "policy_id": "id, year", "time": "year"}
    filled |= {"split": "split", "acceptable_error": "0.1", "fail_on": "unsigned"}
    gate, namespace, shown = run_notebook("review_notebook.py", filled, spark, monkeypatch)
    assert shown == [(tmp_path / "report.html").read_text()]
    assert list(namespace["review"].table("periods")["period"]) == ["2024", "2025"] * 2
    with pytest.raises(sparkcal.SparkcalError, match="unsigned tripped for glm, true_rate"):
        gate()


@pytest.mark.platform
def test_the_tariffs_notebook(spark, tmp_path, monkeypatch):
    policies, claims = simulated_tariff(3_000, 0, scale=8)
    for name, rows in (("tariff_policies", policies), ("tariff_claims", claims.eval("paid = 2 * paid"))):
        spark.createDataFrame(rows).write.saveAsTable(name)
    (tmp_path / "tariff.toml").write_text(
        'policy_id = "id"\nexposure = "expo"\nfeatures = ["age"]\nclaim_amount = "paid"\nclaim_peril = "cause"\n'
        'perils.glass = {frequency = "f_glass", severity = "s_glass"}'
    )
    filled = {"table": "tariff_policies", "claims": "tariff_claims", "settings": f"{tmp_path}/tariff.toml"}
    gate, _, shown = run_notebook("tariff_notebook.py", filled | {"fail_on": "rejected"}, spark, monkeypatch)
    assert "Tariff review" in shown[0]
    with pytest.raises(sparkcal.SparkcalError, match="tripped for glass severity, total"):
        gate()


def test_the_bundle_fits_databricks_models_and_our_command_line():
    [described] = yaml.safe_load((ROOT / "conf/databricks.yml").read_text())["resources"]["jobs"].values()
    job = Job.from_dict(described)  # refuses a field that it does not know
    assert job.schedule.quartz_cron_expression
    task = job.tasks[0].python_wheel_task
    [entry] = set(entry_points(group="console_scripts", name=task.entry_point))
    assert entry.dist.name == task.package_name
    command, config, flags = parse(described["tasks"][0]["python_wheel_task"]["parameters"])
    assert (command, flags["fail_on"], flags["time"]) == ("review", "alarm", "${var.time}")
    assert config.endswith("review.toml")
