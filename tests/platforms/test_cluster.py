"""A standalone master with two executor processes, on loopback, whose Python has no sparkcal."""

import ipaddress
import json
import re
import socket
import subprocess
import sys

import psutil
import pytest

import sparkcal
from sparkcal.launch.jars import synapseml_jars
from sparkcal.launch.java import java_home
from sparkcal.launch.session import LOOPBACK
from tests.platforms.hosts import SPARK_HOME, wait_for
from tests.support import QUICK_JVM, ROOT, assert_same_results, python_without_sparkcal, run

pytestmark = pytest.mark.platform


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, clean_environment, wheel):
    """Yields a function that runs spark-submit, the worker's process id, and the master's log."""
    folder = tmp_path_factory.mktemp("cluster")
    environment = clean_environment | LOOPBACK | {"SPARK_HOME": str(SPARK_HOME), "JAVA_HOME": str(java_home())}
    environment["PYSPARK_PYTHON"] = str(python_without_sparkcal(folder / "env"))
    environment["SPARK_MASTER_OPTS"] = f"{QUICK_JVM} -Dspark.master.rest.enabled=false"
    environment["SPARK_WORKER_OPTS"] = QUICK_JVM
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    master, started = f"spark://127.0.0.1:{port}", []

    def start(role, ready, *arguments):
        name, log = f"org.apache.spark.deploy.{role.lower()}.{role}", folder / f"{role}.log"
        command = [SPARK_HOME / "bin/spark-class", name, "--host=127.0.0.1", "--webui-port=0", *arguments]
        command = [part for word in map(str, command) for part in word.split("=", 1)]
        with log.open("w") as file:
            started.append(subprocess.Popen(command, env=environment, stdout=file, stderr=file))
        wait_for(log, ready)

    def submit(*arguments):
        conf = {
            "spark.driver.host": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.executor.cores": 1,
            "spark.sql.shuffle.partitions": 2,
            "spark.locality.wait": 0,
            "spark.shuffle.io.maxRetries": 0,
            "spark.driver.extraJavaOptions": QUICK_JVM,
            "spark.executor.extraJavaOptions": QUICK_JVM,
        }
        options = [word for key, value in conf.items() for word in ("--conf", f"{key}={value}")]
        options += ["--master", master, "--driver-memory", "1500m", "--py-files", wheel]
        return run(SPARK_HOME / "bin/spark-submit", *options, *arguments, env=environment, cwd=folder)

    try:
        start("Master", "ALIVE", f"--port={port}")
        start("Worker", "Successfully registered", "--cores=2", "--memory=4g", f"--work-dir={folder}/work", master)
        yield submit, started[1].pid, folder / "Master.log"
    finally:
        for daemon in reversed(started):
            for process in psutil.Process(daemon.pid).children(recursive=True):
                if process.is_running():
                    process.kill()
            daemon.kill()
            daemon.wait()


def test_spark_submit_with_a_shipped_wheel_gives_local_modes_results(
    cluster, reference, reference_flags, tmp_path
):
    submit, _, master_log = cluster
    submit("--name", "submitted", ROOT / "jobs/review.py", *reference_flags, f"--output={tmp_path.as_uri()}")
    assert_same_results(sparkcal.Review.load(tmp_path), reference)
    assert "Registered app submitted" in master_log.read_text()


def test_the_doctors_job_checks_the_cluster(cluster):
    submit, *_ = cluster
    assert re.search(r"on spark://127.*have the same sparkcal", submit(ROOT / "jobs/doctor.py").stdout, re.DOTALL)


def test_without_spark_submit_the_sites_master_is_used(cluster, clean_environment, tmp_path):
    [master] = re.findall(r"Starting Spark master at (\S+)", cluster[2].read_text())
    settings = f"spark.master {master}\nspark.driver.host 127.0.0.1\nspark.ui.enabled false\n"
    (tmp_path / "spark-defaults.conf").write_text(settings)
    environment = (
        clean_environment | LOOPBACK | {"SPARK_CONF_DIR": str(tmp_path), "PYSPARK_PYTHON": sys.executable}
    )
    printed = run(sys.executable, "-m", "sparkcal", "doctor", env=environment, cwd=tmp_path).stdout
    assert f"on {master}" in printed


@pytest.fixture(scope="module")
def sabotaged(cluster, synapseml, book_settings, reference_flags, tmp_path_factory):
    submit, worker, _ = cluster
    folder = tmp_path_factory.mktemp("sabotaged")
    arguments = [ROOT / "jobs/review.py", worker, folder, json.dumps(book_settings), *reference_flags]
    submit("--jars", ",".join(map(str, synapseml_jars())), ROOT / "tests/platforms/cluster_driver.py", *arguments)
    return json.loads((folder / "facts.json").read_text()), sparkcal.Review.load(folder / "killed")


def test_synapseml_trains_on_two_executors_with_200_levels(sabotaged):
    facts, _ = sabotaged
    assert facts["trained"]["executors"] == 2
    assert facts["trained"]["rounds"] > 0
    assert any("on 2 tasks" in message for message in facts["messages"])
    addresses = [ipaddress.ip_address(address.removeprefix("::ffff:")) for address in facts["addresses"]]
    assert addresses
    assert all(address.is_loopback for address in addresses)


@pytest.mark.parametrize("stop", ["interrupt", "timeout"])
def test_stopping_a_healthy_fit_leaves_the_executors_and_anothers_cache(sabotaged, stop):
    assert sabotaged[0][stop] == {"same_executors": True, "cached_partitions": 2}


def test_an_executor_killed_during_training_leads_to_a_whole_retry(sabotaged):
    facts, _ = sabotaged
    assert sum(message.startswith("Retrying") for message in facts["messages"]) == 1
    assert facts["rounds_after_kill"] == 800
    assert facts["seconds_after_kill"] < 120


def test_an_executor_killed_during_scoring_changes_nothing(cluster, sabotaged, reference):
    _, review = sabotaged
    assert cluster[2].with_name("Worker.log").read_text().count("exitStatus 137") == 2  # with the one in training
    assert_same_results(review, reference)


def test_a_pandas_table_larger_than_a_task_may_be_reaches_the_executors(sabotaged):
    assert sabotaged[0]["pandas_rows"] == 3_000_000
    assert sabotaged[0]["wide_rows"] == 900_000
