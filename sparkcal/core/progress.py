"""Shows what a long call is doing: as a bar in a terminal or a notebook, and elsewhere in the log."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from sparkcal.core.platforms import is_notebook, running_tasks

log = logging.getLogger("sparkcal")
TICK_SECONDS = 1.0  # between updates of the bar
LOG_SECONDS = 15.0  # between entries in the log, where no bar is drawn


class Count(NamedTuple):
    """How far a stage has come."""

    done: int
    total: int | None  # None if the end is not known
    unit: str

    def __str__(self) -> str:
        return f"{self.done} of {self.total} {self.unit}" if self.total else f"{self.done} {self.unit}"


def _bar_format(count: Count | None) -> str:
    """It shows no time left, since a stage may make several passes."""
    if count is None:
        return "{desc}: {elapsed}"
    if count.total is None:
        return "{desc}: {n} {unit}, {elapsed}"
    return "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} {unit}, {elapsed}"


class _Display:
    """The current stage of a call, shown as a bar, or else in the log now and then."""

    def __init__(self) -> None:
        from tqdm import tqdm  # here, since the executors load this module

        self.stage = ""
        self.count: Count | None = None
        self._stage_started = self._last_logged = time.monotonic()
        is_watched = is_notebook() or bool(sys.stderr and sys.stderr.isatty())
        is_main_thread = threading.current_thread() is threading.main_thread()
        self._is_drawn = is_watched and is_main_thread and log.level <= logging.INFO
        self.bar = tqdm(bar_format="{desc}", disable=not self._is_drawn, leave=False, position=0)

    def filter(self, _: logging.LogRecord) -> bool:
        """Clears the bar before an entry of the log is printed. As a logging filter, it lets every entry pass."""
        self.bar.clear()
        return True

    def begin(self, stage: str) -> None:
        self.stage, self.count = stage, None
        self._stage_started = self._last_logged = time.monotonic()
        self.bar.desc, self.bar.bar_format = stage[:50], _bar_format(None)
        self.bar.reset()

    def _draw(self, count: Count | None) -> None:
        if count:
            self.bar.n, self.bar.total, self.bar.unit = count
        self.bar.bar_format = _bar_format(count)
        self.bar.refresh()

    def _log(self, count: Count | None) -> None:
        self._last_logged = time.monotonic()
        elapsed = f"{self._last_logged - self._stage_started:.0f} s"
        log.info("%s: %s", self.stage, f"{count}, {elapsed}" if count else elapsed)

    def _current_count(self) -> Count | None:
        if self.count:
            return self.count
        done, total = running_tasks()
        return Count(done, total, "tasks") if total else None

    def tick(self, stop: threading.Event) -> None:
        """Keeps showing the stage's progress until `stop` is set. It runs in a thread of its own."""
        while not stop.wait(TICK_SECONDS):
            if not self.stage:
                continue
            if self._is_drawn:
                self._draw(self._current_count())
            elif time.monotonic() - self._last_logged >= LOG_SECONDS and log.isEnabledFor(logging.INFO):
                self._log(self._current_count())


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


def begin(stage: str) -> None:
    """Starts a new stage: logs its name, and shows it on the bar."""
    log.info("%s", stage)
    if display := _display.get():
        display.begin(stage)


def warn(notes: Iterable[str]) -> None:
    """Logs the notes as warnings. It serves a function that returns no result to hold them."""
    for note in notes:
        log.warning("%s", note)


def report(count: Count | None) -> None:
    """Says how far the current stage has come. Without a count, the bar shows Spark's tasks."""
    if display := _display.get():
        display.count = count


@contextmanager
def show_progress() -> Iterator[None]:
    """Shows the progress of the stages that begin inside the block. A block within another shares its bar."""
    if _display.get():
        yield
        return
    display = _Display()
    stop = threading.Event()
    ticker = threading.Thread(target=display.tick, args=[stop], name="sparkcal-progress", daemon=True)
    token = _display.set(display)
    log.addFilter(display)
    ticker.start()
    try:
        yield
    finally:
        stop.set()
        ticker.join(TICK_SECONDS)
        log.removeFilter(display)
        _display.reset(token)
        display.bar.close()


def name_example(finding: str, example: str) -> None:
    """Logs the id behind a finding. The result, the report and MLflow get the finding alone."""
    log.info("%s, such as %s", finding, example)
