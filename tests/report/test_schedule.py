"""Histories, MLflow, and runs that die."""

import copy
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import sparkcal
from sparkcal.cli.main import main
from sparkcal.report.history import add_period, open_history
from sparkcal.report.tracking import experiment_path
from tests.support import TINY, TINY_FLAGS, from_stored, review_in_memory, run, tiny_book


@pytest.fixture(scope="module")
def in_period():
    base = review_in_memory(tiny_book(), **TINY).result

    def make(period, ratio=1.0):
        result = copy.deepcopy(base)
        result["settings"]["period"] = period
        result["models"][0]["actual_to_expected"] = ratio
        return from_stored(result)

    return make


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["folder", "delta"])
def test_a_rerun_replaces_its_period_and_parallel_runs_lose_nothing(spark, request, tmp_path, in_period, kind):
    if kind == "delta":
        request.getfixturevalue("delta")
    place = (None, "reviews") if kind == "delta" else (tmp_path, None)
    history, hostile = open_history(*place), "2026-10' or '1'='1/.."
    with ThreadPoolExecutor(2) as pool:
        list(
            pool.map(
                lambda period: add_period(history, in_period(period)._result.labelled_models, period, "today"),
                ["2026-9", hostile],
            )
        )
    rerun = in_period(hostile, 1.2)
    rerun.add_to_history(place[0], table=place[1])
    expected = [("2026-9", 1), (hostile, 1.2)]
    assert [(row["period"], row["actual_to_expected"]) for row in rerun.result["history"]] == expected
    stored = spark.table("reviews") if kind == "delta" else spark.read.parquet(str(tmp_path))
    assert stored.count() == 2
    assert "Since 2026-9" in rerun.to_html()
    assert "went from 1.000 to 1.200" in rerun.to_html()


def test_a_table_of_something_else_is_left_alone(spark, in_period):
    spark.range(3).write.saveAsTable("not_a_history")
    with pytest.raises(sparkcal.InputError, match="not a sparkcal history"):
        in_period("2026").add_to_history(table="not_a_history")
    assert spark.table("not_a_history").count() == 3


KILLED_WHILE_WRITING = """
import os, signal, sys, sparkcal
from sparkcal.result.reading import read_result
content = sparkcal.Review.load(sys.argv[1]).result
content["models"][0]["actual_to_expected"] = 7.0
review = sparkcal.Review(read_result(content))
writes = iter(range(int(sys.argv[2])))
os.fsync = lambda _: next(writes, None) is None and os.kill(os.getpid(), signal.SIGKILL)
review.add_to_history(sys.argv[1] + "/history") if sys.argv[3] == "history" else review.save(sys.argv[1])
"""


@pytest.mark.parametrize("step", ["history", "save"])
def test_a_driver_killed_while_writing_leaves_the_earlier_output(tmp_path, in_period, step):
    def visible_files():
        return {path: path.read_bytes() for path in tmp_path.rglob("[!.]*") if path.is_file()}

    earlier = in_period("2026")
    earlier.add_to_history(tmp_path / "history")
    earlier.save(tmp_path)
    before = visible_files()
    run(sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path, 1, step, status=-signal.SIGKILL)  # in its last file
    assert visible_files() == before
    rerun = in_period("2026", 1.1)
    rerun.add_to_history(tmp_path / "history")
    rerun.save(tmp_path)
    assert list(sparkcal.Review.load(tmp_path).table("history")["actual_to_expected"]) == [1.1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_scheduled_run_logs_to_a_real_mlflow_store(spark, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.chdir(tmp_path)
    tiny_book().assign(year=[2025, 2026] * 5 + [2026]).to_csv("book.csv")
    flags = ["--period=2026-Q4", "--time=year", "--history=history", "--mlflow-experiment=pricing", "--output=out"]
    assert main(["review", "book.csv", *TINY_FLAGS, *flags]) == 0

    import mlflow

    client = mlflow.MlflowClient()
    [logged] = client.search_runs([client.get_experiment_by_name("pricing").experiment_id])
    assert (logged.info.run_name, logged.info.status) == ("2026-Q4", "FINISHED")
    assert logged.data.metrics["price.calibration.sign.statistic"] == pytest.approx(0.054715283)
    steps = client.get_metric_history(logged.info.run_id, "price.periods.evidence")
    assert (logged.data.metrics["price.alarm"], sorted(metric.step for metric in steps)) == (0, [0, 1])
    assert {item.path for item in client.list_artifacts(logged.info.run_id)} == {"report.html", "result.json"}
    assert len(sparkcal.Review.load("out").table("history")) == 1


@pytest.fixture
def gated(tmp_path, monkeypatch):
    """The arguments of a review whose gate trips."""
    monkeypatch.chdir(tmp_path)
    for name, value in {
        "DISABLE_TELEMETRY": "true",
        "HTTP_REQUEST_MAX_RETRIES": "0",
        "HTTP_REQUEST_TIMEOUT": "5",
    }.items():
        monkeypatch.setenv(f"MLFLOW_{name}", value)
    tiny_book().eval("claims = 3 * (bench > price)").to_csv("book.csv")
    return [
        "review",
        "book.csv",
        *TINY_FLAGS,
        "--output=out",
        "--fail-on=rejected",
        "--scope=paper",
        "--alpha=0.5",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_tracking_server_that_is_down_loses_neither_the_files_nor_the_gate(spark, gated, monkeypatch, capsys):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert main([*gated, "--mlflow-experiment=pricing"]) == 3
        assert "Logging to MLflow failed" in capsys.readouterr().err
        assert main([*gated, "--mlflow-experiment=pricing", "--alpha=1e-9"]) == 1
    assert sparkcal.Review.load("out").result["settings"]["alpha"] == 1e-9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "flag", ["--mlflow-experiment=pricing", "--save-benchmark=/dev/null/b", "--save-benchmark=."]
)
def test_outputs_that_cannot_work_are_refused_before_the_input_is_read(spark, gated, monkeypatch, capsys, flag):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "nowhere://store")
    assert main([*(word.replace("--benchmark", "--features") for word in gated), flag]) == 2
    assert "Reading" not in capsys.readouterr().err


def test_an_experiment_on_databricks_is_a_path(spark, monkeypatch):
    assert experiment_path("/Shared/a", "databricks") == "/Shared/a"
    with pytest.raises(sparkcal.InputError, match="/Shared/sparkcal"):
        experiment_path(None, "databricks")
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    assert experiment_path("a", "databricks") == f"/Users/{spark.sparkContext.sparkUser()}/a"


def test_a_file_that_cannot_be_replaced_leaves_the_others_as_they_were(tmp_path, in_period):
    in_period("2026").save(tmp_path)
    earlier = (tmp_path / "report.html").read_bytes()
    (tmp_path / "result.json").unlink()
    (tmp_path / "result.json").mkdir()
    with pytest.raises(sparkcal.InputError, match="Cannot write"):
        in_period("2027").save(tmp_path, csv=True)
    assert (tmp_path / "report.html").read_bytes() == earlier
    assert len(list(tmp_path.iterdir())) == 2
