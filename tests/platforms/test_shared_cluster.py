"""A review as a guest on a cluster. The cluster's side is a stand-in here; test_cluster.py has a real one."""

import threading
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

import sparkcal
from sparkcal.benchmark import engines, watchdog
from sparkcal.cli.main import main
from sparkcal.launch.site import configured_master
from sparkcal.spark import lost_hosts
from sparkcal.spark.cluster import FIT_TAG, Cluster, Executor, Task
from tests.support import ROOT, SIMULATED, TINY_FLAGS, run, simulated

SILENT = "Executor heartbeat timed out after 130000 ms"
PLANNED = ["Executor killed by driver.", "Executor decommission: worker lost soon", "Command exited with code 137"]


def session_with(settings, master="spark://head:7077"):
    conf = SimpleNamespace(get=lambda name, default: settings.get(name, default))
    return SimpleNamespace(conf=conf, sparkContext=SimpleNamespace(master=master))


class StandIn(Cluster):
    """One stage of one job, with a task on each of the executors 0, 1 and 2."""

    def __init__(self, *, is_a_fit, is_elastic=False, settings=None):
        self.is_elastic, self._is_a_fit, self.spark = is_elastic, is_a_fit, session_with(settings or {})
        self.attempts = {Task(number, 0, number, str(number)): "RUNNING" for number in range(3)}
        self.removed, self.restarted, self.replaced, self.cancelled = {}, [], [], []
        tracker = SimpleNamespace(getActiveJobsIds=lambda: [0])
        self.context = SimpleNamespace(
            master="spark://head:7077", statusTracker=lambda: tracker, cancelJobsWithTag=self.cancelled.append
        )

    def remove(self, executor, reason):
        self.removed[executor] = reason
        self.attempts |= {task: "FAILED" for task in self.attempts if task.executor == executor}

    def _known_executors(self):
        """Each has a host of its own, unless it is "beside" another."""
        for name in self.executors() | set(self.removed):
            yield Executor(name, name.removeprefix("beside "), self.removed.get(name, "").lower() or None)

    def executors(self):
        return {"0", "1", "2"} - set(self.removed)

    def task_slots(self):
        return len(self.executors())

    def start(self, work, *tags):
        return Future()

    def jobs_with_tag(self, tag):
        return {0} if self._is_a_fit or tag != FIT_TAG else set()

    def stages(self, jobs):
        running = list(self.attempts.values()).count("RUNNING")
        counts = {"numTasks": 3, "numActiveTasks": running, "numCompletedTasks": 0, "numFailedTasks": 3 - running}
        return [SimpleNamespace(**counts) for _ in jobs]

    def tasks(self, stage, *statuses):
        return {task for task, status in self.attempts.items() if status in statuses}

    def restart(self, task, reason):
        self.restarted.append(task.partition)
        self.attempts |= {task: "KILLED", Task(len(self.attempts), 0, task.partition, task.executor): "RUNNING"}

    def replace(self, executor):
        self.replaced.append(executor)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(watchdog, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(watchdog, "_SECONDS_TO_STOP", 0.05)
    monkeypatch.setattr(lost_hosts, "SECONDS_TO_FINISH_A_TASK", -1)


def watch_fit(cluster):
    watchdog.run_with_watchdog(cluster, str, tasks=3, timeout=0)


def test_an_interrupt_or_a_timeout_of_a_healthy_fit_replaces_no_executor(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    cluster = StandIn(is_a_fit=True)
    cluster.remove("9", SILENT)  # which took no part in the fit
    with pytest.raises(sparkcal.SparkcalError, match="did not finish"):
        watch_fit(cluster)
    monkeypatch.setattr(watchdog, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        watch_fit(cluster)
    assert (len(set(cluster.cancelled)), cluster.replaced) == (2, [])


def test_a_healthy_fit_is_not_cancelled_where_spark_would_kill_its_executors_for_that():
    cluster = StandIn(is_a_fit=True, settings={"spark.task.reaper.enabled": "true"})
    with pytest.raises(sparkcal.SparkcalError, match="did not finish"):
        watch_fit(cluster)
    assert cluster.cancelled == []


@pytest.mark.parametrize(("reason", "replaced"), [(SILENT, ["0", "1"]), *((reason, []) for reason in PLANNED)])
def test_only_executors_that_wait_on_a_lost_host_are_replaced(reason, replaced):
    cluster = StandIn(is_a_fit=True)
    cluster.remove("2", reason)
    with pytest.raises(watchdog.FitError):
        watch_fit(cluster)
    assert cluster.replaced == replaced


def restarts_after(reasons, **kind):
    cluster = StandIn(**{"is_a_fit": False} | kind)
    guard = lost_hosts._Guard(cluster)
    for number, reason in enumerate(reasons):
        cluster.remove(f"idle {number}", reason)
        guard._restart_stuck_tasks()
    return sorted(cluster.restarted)


def test_the_guard_restarts_a_partition_once_and_says_so(caplog):
    assert restarts_after([SILENT] * 10) == [0, 1, 2]
    assert len([message for message in caplog.messages if message.startswith("Restarting partition")]) == 3


def test_the_guard_restarts_nothing_for_a_planned_departure_and_no_task_of_a_fit():
    assert restarts_after(PLANNED) == restarts_after(["worker lost"], is_elastic=True) == []
    assert restarts_after([SILENT], is_a_fit=True) == []


def test_a_broken_connection_is_a_lost_host_only_if_nothing_lives_there():
    cluster = StandIn(is_a_fit=True)
    for executor in ("beside 0", "2"):
        cluster.remove(executor, "Remote RPC client disassociated")
    assert cluster.lost_executors() == {"2"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "synapseml: SynapseML can run"),
        ({"spark.dynamicAllocation.enabled": "True"}, "lightgbm: SynapseML needs a cluster of fixed size"),
        ({"spark.databricks.clusterUsageTags.clusterScalingType": "autoscaling"}, "lightgbm: SynapseML needs"),
        ({"spark.databricks.clusterUsageTags.clusterScalingType": "fixed_size"}, "synapseml"),
        ({"spark.speculation": "true"}, "lightgbm: SynapseML cannot train while spark.speculation"),
        (
            {
                f"spark.dynamicAllocation.{name}": value
                for name, value in (("enabled", "true"), ("minExecutors", "4"), ("maxExecutors", "4"))
            },
            "synapseml",
        ),
    ],
)
def test_auto_takes_synapseml_on_a_cluster_of_fixed_size_alone(monkeypatch, settings, words):
    monkeypatch.setattr(engines, "synapseml_obstacle", lambda _: None)
    choice = engines.choose_engine(session_with(settings), "auto")
    assert f"{choice.engine}: {choice.reason}".startswith(words)
    assert engines.choose_engine(session_with(settings), "synapseml").engine == "synapseml"


def test_any_error_of_java_falls_back_to_the_driver(spark, synapseml, monkeypatch):
    monkeypatch.setattr(engines.SynapseEngine, "_fit", lambda *_: spark._jvm.java.lang.Integer.parseInt("x"))
    benchmark = sparkcal.fit_benchmark(simulated(2_000), **SIMULATED, rounds=2)
    assert benchmark._model.training.engine == "lightgbm"
    assert "SynapseML could not train" in benchmark._model.training.engine_reason


def test_a_fit_keeps_the_callers_pool_group_and_tags_and_ends_when_the_caller_cancels(spark):
    context, seen = spark.sparkContext, {}

    def fit():
        seen.update(
            {name: context.getLocalProperty(name) for name in ("spark.scheduler.pool", "spark.jobGroup.id")}
        )
        seen["tags"] = context.getJobTags()
        context.parallelize([0], 1).foreach(lambda _: threading.Event().wait(60))

    def as_the_caller():
        context.setLocalProperty("spark.scheduler.pool", "pricing")
        context.setJobGroup("a cell", "of a notebook")
        context.addJobTag("mine")
        watchdog.run_with_watchdog(Cluster(spark), fit, tasks=1, timeout=60)

    outcome = Cluster(spark).start(as_the_caller)
    while not outcome.done():
        context.cancelJobGroup("a cell")
    assert not isinstance(outcome.exception(), sparkcal.SparkcalError)  # which would lead to a second attempt
    assert "cancelled" in str(outcome.exception())
    assert (seen["spark.scheduler.pool"], seen["spark.jobGroup.id"], "mine" in seen["tags"]) == (
        "pricing",
        "a cell",
        True,
    )


@pytest.mark.parametrize(
    "setting", [("spark.submit.deployMode", "cluster"), ("spark.kubernetes.submitInDriver", "true")]
)
def test_in_cluster_deploy_mode_an_output_on_the_drivers_disk_is_refused(
    spark, monkeypatch, tmp_path, capsys, setting
):
    monkeypatch.setattr("sparkcal.core.platforms.current_session", lambda: session_with(dict([setting])))
    review, kept = ["review", "never read", *TINY_FLAGS[:3], "--features=a"], f"--output={tmp_path.as_uri()}"
    for command in (
        [*review, f"--output={tmp_path}"],
        [*review, kept, f"--history={tmp_path}", "--period=2026"],
        [*review, kept, f"--save-benchmark={tmp_path}/benchmark.json"],
        ["split", "never read", f"--output={tmp_path}/split"],
    ):
        assert main(command) == 2
        assert "would be written to the driver's container" in capsys.readouterr().err
    repair = sparkcal.Repair.load(ROOT / "tests/stored/repair-1.json")
    with pytest.raises(sparkcal.InputError, match="vanish"):
        repair.save(tmp_path / "repair.json")
    repair.save((tmp_path / "repair.json").as_uri())


def test_the_sites_master_is_found_where_spark_submit_would_look(monkeypatch, tmp_path):
    monkeypatch.delenv("PYSPARK_SUBMIT_ARGS", raising=False)
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    assert configured_master(None) is None
    (tmp_path / "spark-defaults.conf").write_text(
        "# spark.master local\nspark.master.ui.port 1\n spark.master = yarn \n"
    )
    assert configured_master(None) == "yarn"
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--master 'local[3]' pyspark-shell")
    assert (configured_master({}), configured_master({"spark.master": "local[1]"})) == ("local[3]", "local[1]")


def test_a_table_that_is_not_found_names_the_setting_for_a_metastore(spark, tmp_path, capsys):
    assert main(["review", "pricing.policies", *TINY_FLAGS, f"--output={tmp_path}"]) == 2
    assert "spark.sql.catalogImplementation=hive" in capsys.readouterr().err


def test_the_settings_for_a_large_book_are_flags_that_leave_the_sites_defaults_alone(tmp_path):
    (tmp_path / "spark-submit").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "spark-submit").chmod(0o755)
    *words, job = run(
        ROOT / "conf/submit-large", "a job", env={"PATH": f"{tmp_path}:/usr/bin:/bin"}
    ).stdout.splitlines()
    assert (set(words[::2]), job) == ({"--conf"}, "a job")
    assert "spark.yarn.maxAppAttempts=1" in words
