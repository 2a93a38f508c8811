"""Watches a SynapseML fit, and stops it if it is stuck. Its workers would wait for one another for ever."""

import logging
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from sparkcal.core.errors import SparkcalError, first_cause, is_cancellation
from sparkcal.core.platforms import is_switched_on
from sparkcal.spark.cluster import FIT_TAG, Cluster, new_tag

log = logging.getLogger("sparkcal")
_POLL_SECONDS = 0.5
SLOT_PATIENCE_SECONDS = 45.0
_SECONDS_TO_STOP = 10.0


class FitError(SparkcalError):
    """A fit failed in a way that a second attempt might not."""


def free_port() -> int:
    """A free port, for the driver to listen on while the tasks of a fit report to it."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _release_waiting_tasks(port: int, tasks: int) -> None:
    """Reports to SynapseML's driver for the tasks that never did, since it and the other tasks wait for them."""
    with suppress(OSError):  # it has stopped listening
        for _ in range(tasks):
            with socket.create_connection(("127.0.0.1", port), timeout=2) as link:
                link.sendall(b"finished\n")


def _executors_that_wait_on_a_lost_host(cluster: Cluster) -> set[str]:
    """The executors with a running task of any of our fits whose fellow task was on a host that is lost."""
    lost = cluster.lost_executors()
    if not lost:
        return set()
    waiting = set()
    for stage in cluster.stages(cluster.jobs_with_tag(FIT_TAG)):
        if any(task.executor in lost for task in cluster.tasks(stage, "RUNNING", "FAILED", "KILLED")):
            waiting |= {task.executor for task in cluster.tasks(stage, "RUNNING")}
    return waiting & cluster.executors()


def _stop(cluster: Cluster, tag: str, outcome: Future[str], port: int | None, tasks: int) -> None:
    """Cancels a fit. A task inside LightGBM ignores that, and keeps its core until its last round.

    One that waits on a lost host has no last round, so its executor is replaced. No other executor ever is.
    """
    deadline = time.monotonic() + _SECONDS_TO_STOP
    while True:
        cluster.context.cancelJobsWithTag(tag)  # again and again, since a fit starts several jobs
        if port:
            _release_waiting_tasks(port, tasks)
        time.sleep(_POLL_SECONDS)
        stuck = _executors_that_wait_on_a_lost_host(cluster)
        if (outcome.done() and not stuck) or time.monotonic() > deadline:
            break
    for executor in sorted(stuck):
        log.warning("Replacing executor %s, where a SynapseML task waits for a lost host", executor)
        cluster.replace(executor)


def _cancelling_would_kill_executors(cluster: Cluster, tag: str, tasks: int) -> bool:
    """Whether the fit is training, on a Spark that kills an executor whose task ignores a cancellation."""
    stages = cluster.stages(cluster.jobs_with_tag(tag))
    is_training = any(stage.numActiveTasks == tasks for stage in stages)
    return is_training and is_switched_on(cluster.spark, "spark.task.reaper.enabled")


def _lacks_cores(stage: Any, tasks: int) -> bool:
    """Whether this is a stage of the fit in which some tasks run while others cannot start."""
    return stage.numTasks == tasks and 0 < stage.numActiveTasks < tasks - stage.numCompletedTasks


def _wait_for(cluster: Cluster, tag: str, outcome: Future[str], tasks: int, timeout: float) -> str:
    """Waits for the fit's model string, and raises as soon as the fit has failed, is stuck or is out of time."""
    started = last_healthy = time.monotonic()
    is_local = str(cluster.context.master).startswith("local[")
    while not wait([outcome], _POLL_SECONDS).done:
        now = time.monotonic()
        stages = cluster.stages(cluster.jobs_with_tag(tag))
        if any(stage.numFailedTasks for stage in stages):
            raise FitError("a training task failed, or its executor was lost")
        if not is_local and cluster.task_slots() < tasks:
            raise FitError(f"an executor was lost, and the others cannot run its {tasks} tasks at once")
        if not any(_lacks_cores(stage, tasks) for stage in stages):
            last_healthy = now
        if now - last_healthy > SLOT_PATIENCE_SECONDS:
            raise FitError(f"its {tasks} tasks could not all run at once; other jobs may hold the cores")
        if now - started > timeout:
            raise SparkcalError(
                f"SynapseML did not finish a fit within {timeout:g} s. Raise training_timeout, "
                "or use engine lightgbm."
            )
    if error := outcome.exception():
        if is_cancellation(error):  # by the caller, who wants no second attempt
            raise error
        raise FitError(first_cause(error)) from error
    return outcome.result()


def run_with_watchdog(
    cluster: Cluster, fit: Callable[[], str], tasks: int, timeout: float, port: int | None = None
) -> str:
    """Runs `fit` in the background, and returns its model string.

    The fit is stopped when a task fails, when its tasks cannot all run at once, or after `timeout` seconds.
    `port` is where SynapseML's driver listens.
    """
    tag = new_tag()
    outcome = cluster.start(fit, tag, FIT_TAG)
    try:
        return _wait_for(cluster, tag, outcome, tasks, timeout)
    except BaseException as error:
        if not isinstance(error, FitError) and _cancelling_would_kill_executors(cluster, tag, tasks):
            log.warning("The SynapseML fit is left to run to its last round, since it cannot be stopped")
        else:
            _stop(cluster, tag, outcome, port, tasks)
        raise
