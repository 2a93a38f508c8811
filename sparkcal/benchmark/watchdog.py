"""Runs a SynapseML fit so that it ends: its workers wait for one another, and would wait for ever."""

import time
import uuid
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

from sparkcal.engine import background
from sparkcal.errors import SparkcalError, first_cause

_POLL_SECONDS = 0.5
SLOT_PATIENCE_SECONDS = 45.0


class FitError(SparkcalError):
    """A fit that a second attempt might complete."""


def _stages(context: Any, group: str) -> list[Any]:
    tracker = context.statusTracker()
    jobs = filter(None, map(tracker.getJobInfo, tracker.getJobIdsForGroup(group)))
    return [stage for job in jobs for stage in map(tracker.getStageInfo, job.stageIds) if stage]


def watched(context: Any, fit: Callable[[], str], tasks: int, timeout: float) -> str:
    """Cancels the fit when a task fails, when its tasks cannot all run at once, or on timeout."""
    group = f"sparkcal-{uuid.uuid4().hex}"

    def run() -> str:
        context.setJobGroup(group, "sparkcal: training the benchmark", interruptOnCancel=True)
        return fit()

    outcome = background.started(run)
    started = last_healthy = time.monotonic()
    try:
        while not wait([outcome], _POLL_SECONDS).done:
            now, stages = time.monotonic(), _stages(context, group)
            if any(stage.numFailedTasks for stage in stages):
                raise FitError("a training task failed, or its executor was lost")
            if not any(s.numTasks == tasks and 0 < s.numActiveTasks < tasks - s.numCompletedTasks for s in stages):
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
    finally:
        if not outcome.done():
            context.cancelJobGroup(group)
