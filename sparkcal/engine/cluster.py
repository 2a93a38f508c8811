"""What the driver of a classic session knows of its executors, and of the tasks that run on them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_MOST_TASKS = 10_000


@dataclass(frozen=True)
class RunningTask:
    id: int
    executor: str


class Cluster:
    """The executors and tasks of a session. It calls Spark's JVM classes, since pyspark tells too little."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self._jvm_context = context._jsc.sc()

    def executors(self) -> set[str]:
        """The ids of the executors that are alive. A local Spark has none."""
        if self._jvm_context.isLocal():
            return set()
        return set(filter(None, self._jvm_context.getExecutorIds().mkString(",").split(",")))

    def ever_had_executors(self) -> bool:
        return self._jvm_context.statusStore().executorList(False).size() > 1  # the driver is listed too

    def task_slots(self) -> int:
        """How many tasks can run at once."""
        profile = self._jvm_context.resourceProfileManager().defaultResourceProfile()
        return int(self._jvm_context.maxNumConcurrentTasks(profile))

    def wait_for_an_executor(self) -> None:
        """Waits until there is an executor, by running a job of one empty task."""
        self.context._jsc.parallelize([0], 1).count()

    def jobs_with_tag(self, tag: str) -> list[int]:
        return list(self._jvm_context.statusTracker().getJobIdsForTag(tag))

    def stages(self, jobs: Iterable[int]) -> list[Any]:
        tracker = self.context.statusTracker()
        known = filter(None, map(tracker.getJobInfo, jobs))
        return [stage for job in known for stage in map(tracker.getStageInfo, job.stageIds) if stage]

    def running_tasks(self, jobs: Iterable[int]) -> set[RunningTask]:
        """The running tasks of these jobs. Those of a cancelled job count too, while they hold their cores."""
        jvm = self.context._jvm
        running_tasks = set()
        running = jvm.java.util.Collections.singletonList(jvm.org.apache.spark.status.api.v1.TaskStatus.RUNNING)
        for stage in self.stages(jobs):
            tasks = self._jvm_context.statusStore().taskList(
                stage.stageId, stage.currentAttemptId, 0, _MOST_TASKS, jvm.scala.Option.empty(), False, running
            )
            listed = (tasks.apply(position) for position in range(tasks.size()))
            running_tasks |= {RunningTask(task.taskId(), task.executorId()) for task in listed}
        return running_tasks

    def restart(self, task: RunningTask, reason: str) -> None:
        """Kills a task. Spark runs it again, and does not count that as a failure."""
        self._jvm_context.killTaskAttempt(task.id, True, reason)

    def replace(self, executor: str) -> None:
        self._jvm_context.killAndReplaceExecutor(executor)
