"""What the driver of a classic session knows of its executors, and of the tasks that run on them."""

import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

from sparkcal.core.background import Outcome, run_in_background
from sparkcal.core.platforms import is_elastic

_MOST_TASKS = 10_000
# Words in Spark's reasons for removing an executor.
_FELL_SILENT = "heartbeat"
_WENT_AWAY = r"\blost\b|disassociated"  # also given for a crash and, on an elastic cluster, a planned departure
_WAS_SENT_AWAY = "decommission"


def new_tag() -> str:
    """A job tag that no other work has."""
    return f"sparkcal-{uuid.uuid4().hex}"


FIT_TAG = new_tag()  # on the jobs of all of this process's SynapseML fits


@dataclass(frozen=True)
class Task:
    """One attempt at one partition of a stage."""

    id: int
    stage: int
    partition: int
    executor: str


class Executor(NamedTuple):
    id: str
    host: str
    removed_for: str | None  # Spark's reason, in lower case; None while it is alive


def _items(sequence: Any) -> Iterator[Any]:
    """The items of a Scala sequence."""
    return (sequence.apply(position) for position in range(sequence.size()))


class Cluster:
    """The executors and tasks of a session. It calls Spark's JVM classes, since pyspark tells too little."""

    def __init__(self, spark: Any) -> None:
        self.spark = spark
        self.context = spark.sparkContext
        self.is_elastic = is_elastic(spark)
        self._jvm_context = self.context._jsc.sc()

    def executors(self) -> set[str]:
        """The ids of the executors that are alive. A local Spark has none."""
        if self._jvm_context.isLocal():
            return set()
        return set(filter(None, self._jvm_context.getExecutorIds().mkString(",").split(",")))

    def _known_executors(self) -> Iterator[Executor]:
        for listed in _items(self._jvm_context.statusStore().executorList(False)):
            if listed.id() != "driver":
                reason = None if listed.isActive() else str(listed.removeReason()).lower()
                yield Executor(listed.id(), listed.hostPort().rpartition(":")[0], reason)

    def lost_executors(self) -> set[str]:
        """The executors whose host Spark has declared lost, and not one that crashed or was sent away."""
        known = list(self._known_executors())
        live_hosts = {executor.host for executor in known if executor.removed_for is None}

        def is_lost(executor: Executor) -> bool:
            reason = executor.removed_for or ""
            has_gone = re.search(_WENT_AWAY, reason) and not (self.is_elastic or executor.host in live_hosts)
            return bool(_FELL_SILENT in reason or has_gone) and _WAS_SENT_AWAY not in reason

        return {executor.id for executor in known if is_lost(executor)}

    def ever_had_executors(self) -> bool:
        return any(self._known_executors())

    def task_slots(self) -> int:
        """How many tasks can run at once."""
        profile = self._jvm_context.resourceProfileManager().defaultResourceProfile()
        return int(self._jvm_context.maxNumConcurrentTasks(profile))

    def wait_for_an_executor(self) -> None:
        """Waits until there is an executor, by running a job of one empty task."""
        self.context._jsc.parallelize([0], 1).count()

    def start(self, work: Callable[[], Outcome], *tags: str) -> Future[Outcome]:
        """Starts work in the background. Its jobs get these tags, and keep the caller's pool, group and tags."""
        from pyspark import InheritableThread

        def tagged() -> Outcome:
            for tag in tags:
                self.context.addJobTag(tag)
            self.context.setInterruptOnCancel(True)
            return work()

        return run_in_background(tagged, InheritableThread)

    def jobs_with_tag(self, tag: str) -> set[int]:
        return set(self._jvm_context.statusTracker().getJobIdsForTag(tag))

    def stages(self, jobs: Iterable[int]) -> list[Any]:
        tracker = self.context.statusTracker()
        known = filter(None, map(tracker.getJobInfo, jobs))
        return [stage for job in known for stage in map(tracker.getStageInfo, job.stageIds) if stage]

    def tasks(self, stage: Any, *statuses: str) -> set[Task]:
        """A stage's tasks with any of these statuses. One that ignores a cancellation is still RUNNING."""
        jvm = self.context._jvm
        wanted = jvm.java.util.ArrayList()
        for status in statuses:
            wanted.add(getattr(jvm.org.apache.spark.status.api.v1.TaskStatus, status))
        listed = self._jvm_context.statusStore().taskList(
            stage.stageId, stage.currentAttemptId, 0, _MOST_TASKS, jvm.scala.Option.empty(), False, wanted
        )
        return {
            Task(task.taskId(), stage.stageId, task.partitionId(), task.executorId()) for task in _items(listed)
        }

    def restart(self, task: Task, reason: str) -> None:
        """Kills a task. Spark runs it again, and does not count that as a failure."""
        self._jvm_context.killTaskAttempt(task.id, True, reason)

    def replace(self, executor: str) -> None:
        """Kills an executor, with whatever else it runs and caches, and asks for a new one."""
        self._jvm_context.killAndReplaceExecutor(executor)
