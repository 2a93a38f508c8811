"""Keeps a call on a cluster from waiting for ever when hosts are lost.

Spark reruns the tasks of a lost executor. But a task elsewhere that was fetching from it retries for minutes,
and with no executor left a job waits without end.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparkcal.core.errors import SparkcalError, first_cause
from sparkcal.core.platforms import is_connect, is_local
from sparkcal.spark.cluster import FIT_TAG, Cluster, Task, new_tag

log = logging.getLogger("sparkcal")
_POLL_SECONDS = 2.0
SECONDS_TO_FINISH_A_TASK = 90.0  # after a host was lost
SECONDS_TO_REPLACE_EXECUTORS = 180.0
SECONDS_TO_START_EXECUTORS = 1_800.0  # for executors that wait in a queue, or start on demand


class _Guard:
    """Watches the jobs that carry its tag."""

    def __init__(self, cluster: Cluster) -> None:
        self.tag = new_tag()
        self.gave_up_after: float | None = None
        self._cluster = cluster
        self._lost = cluster.lost_executors()
        self._waiting_since: float | None = None
        self._suspects: dict[Task, float] = {}  # the tasks that ran when a host was lost, and that time
        self._restarted: set[tuple[int, int]] = set()  # by stage and partition

    def _active_jobs(self) -> set[int]:
        active = self._cluster.context.statusTracker().getActiveJobsIds()
        return self._cluster.jobs_with_tag(self.tag) & set(active)

    def _running_tasks(self) -> set[Task]:
        """The running tasks, but for those of a fit: it has a watchdog, and cannot restart a single task."""
        stages = self._cluster.stages(self._active_jobs() - self._cluster.jobs_with_tag(FIT_TAG))
        return {task for stage in stages for task in self._cluster.tasks(stage, "RUNNING")}

    def _restart_stuck_tasks(self) -> None:
        """Restarts the tasks that were running when a host was lost, if they do not finish in time.

        Such a task may only be slow, so each partition of a stage is restarted once at most.
        """
        earlier, self._lost = self._lost, self._cluster.lost_executors()
        newly_lost = self._lost - earlier
        if not self._lost:  # what looked lost has a live host after all
            self._suspects = {}
        if not (newly_lost or self._suspects):
            return
        now, running = time.monotonic(), self._running_tasks()
        if newly_lost:
            self._suspects = dict.fromkeys(running, now) | self._suspects
        self._suspects = {
            task: since
            for task, since in self._suspects.items()
            if task in running and (task.stage, task.partition) not in self._restarted
        }
        for task, since in self._suspects.items():
            if now - since > SECONDS_TO_FINISH_A_TASK:
                log.warning(
                    "Restarting partition %d of stage %d, which may be waiting for a lost host",
                    task.partition,
                    task.stage,
                )
                self._restarted.add((task.stage, task.partition))
                self._cluster.restart(task, "sparkcal: it may be waiting for a lost host")

    def _give_up_without_executors(self) -> None:
        """Cancels the jobs once the cluster has been without an executor for too long."""
        if self._cluster.executors() or not self._active_jobs():
            self._waiting_since = None
            return
        is_lost = self._cluster.ever_had_executors() and not self._cluster.is_elastic
        patience = SECONDS_TO_REPLACE_EXECUTORS if is_lost else SECONDS_TO_START_EXECUTORS
        if self._waiting_since is None:
            self._waiting_since = time.monotonic()
            log.info("The cluster has no executor. Waiting up to %g s for one", patience)
        if self.gave_up_after or time.monotonic() - self._waiting_since > patience:
            self.gave_up_after = patience
            self._cluster.context.cancelJobsWithTag(self.tag)

    def watch(self, finished: threading.Event) -> None:
        while not finished.wait(_POLL_SECONDS):
            try:
                self._restart_stuck_tasks()
                self._give_up_without_executors()
            except Exception as error:  # such as a stage that Spark has just forgotten
                log.debug("Cannot watch the executors: %s", first_cause(error))


def _guard_of(spark: Any) -> _Guard | None:
    """A guard for this session's jobs, or None where there is no cluster or it cannot be watched."""
    if spark is None or is_connect(spark):
        return None
    try:
        if is_local(spark):
            return None
        guard = _Guard(Cluster(spark))
        spark.sparkContext.addJobTag(guard.tag)
    except Exception as error:  # a platform that guards its JVM
        log.debug("Cannot watch the executors: %s", first_cause(error))
        return None
    return guard


@contextmanager
def guarded_against_lost_hosts(spark: Any) -> Iterator[None]:
    """Watches the jobs that this thread starts in the block, if the session is a classic one on a cluster."""
    guard, finished = _guard_of(spark), threading.Event()
    if guard is None:
        yield
        return
    threading.Thread(target=guard.watch, args=[finished], name="sparkcal-hosts", daemon=True).start()
    try:
        yield
    except Exception as error:
        if guard.gave_up_after:
            raise SparkcalError(
                f"The cluster has no executor left, and none came within {guard.gave_up_after:g} s. "
                "Bring its workers back, and run this again."
            ) from error
        raise
    finally:
        finished.set()
        spark.sparkContext.removeJobTag(guard.tag)
