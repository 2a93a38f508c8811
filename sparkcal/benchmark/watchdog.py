"""Watches a SynapseML fit, and stops it if it is stuck. Its workers would wait for one another for ever."""

import logging
import socket
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from sparkcal.engine import background
from sparkcal.engine.cluster import Cluster
from sparkcal.errors import SparkcalError, first_cause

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


def _stop(cluster: Cluster, group: str, outcome: Future[str], port: int | None, tasks: int) -> None:
    """Cancels a fit and frees its cores. A task inside LightGBM ignores that, so its executor is replaced."""
    tracker, deadline = cluster.context.statusTracker(), time.monotonic() + _SECONDS_TO_STOP
    while True:
        cluster.context.cancelJobGroup(group)  # again and again, since a fit starts several jobs
        if port:
            _release_waiting_tasks(port, tasks)
        time.sleep(_POLL_SECONDS)
        stuck = cluster.running_tasks(tracker.getJobIdsForGroup(group))
        if (outcome.done() and not stuck) or time.monotonic() > deadline:
            break
    for executor in sorted({task.executor for task in stuck} & cluster.executors()):
        log.warning("Replacing executor %s, where a cancelled SynapseML task does not stop", executor)
        cluster.replace(executor)


def _lacks_cores(stage: Any, tasks: int) -> bool:
    """Whether this is a stage of the fit in which some tasks run while others cannot start."""
    return stage.numTasks == tasks and 0 < stage.numActiveTasks < tasks - stage.numCompletedTasks


def _wait_for(cluster: Cluster, group: str, outcome: Future[str], tasks: int, timeout: float) -> str:
    """Waits for the fit's model string, and raises as soon as the fit has failed, is stuck or is out of time."""
    started = last_healthy = time.monotonic()
    is_local = str(cluster.context.master).startswith("local[")
    while not wait([outcome], _POLL_SECONDS).done:
        now = time.monotonic()
        stages = cluster.stages(cluster.context.statusTracker().getJobIdsForGroup(group))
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
        raise FitError(first_cause(error)) from error
    return outcome.result()


def run_with_watchdog(
    context: Any, fit: Callable[[], str], tasks: int, timeout: float, port: int | None = None
) -> str:
    """Runs `fit` in the background, and returns its model string.

    The fit is stopped when a task fails, when its tasks cannot all run at once, or after `timeout` seconds.
    `port` is where SynapseML's driver listens.
    """
    cluster, group = Cluster(context), f"sparkcal-{uuid.uuid4().hex}"

    def run() -> str:
        context.setJobGroup(group, "sparkcal: training the benchmark", interruptOnCancel=True)
        return fit()

    outcome = background.run_in_background(run)
    try:
        return _wait_for(cluster, group, outcome, tasks, timeout)
    except BaseException:
        _stop(cluster, group, outcome, port, tasks)
        raise
