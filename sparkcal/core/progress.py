"""Shows what a long call is doing: on one line in a terminal or a notebook, and elsewhere in the log."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from sparkcal.core.platforms import is_notebook, running_tasks

log = logging.getLogger("sparkcal")
TICK_SECONDS = 1.0  # between updates of the line
LOG_SECONDS = 15.0  # between entries in the log, where no line is drawn


class _Display:
    """The current stage of a call, shown on one line that is redrawn, or else in the log now and then."""

    def __init__(self) -> None:
        self.stage, self.detail = "", ""
        self._stage_started = self._last_logged = time.monotonic()
        self._width = 0  # of the text that is on the line now
        self._lock = threading.Lock()
        is_watched = is_notebook() or bool(sys.stderr and sys.stderr.isatty())
        is_main_thread = threading.current_thread() is threading.main_thread()
        self._is_drawn = is_watched and is_main_thread and log.level <= logging.INFO

    def draw(self, text: str) -> None:
        """Overwrites the line with `text`. An empty text clears it."""
        with self._lock, suppress(OSError, ValueError):
            if self._is_drawn and (text or self._width):
                print("\r" + text.ljust(self._width), end="" if text else "\r", file=sys.stderr, flush=True)
                self._width = len(text)

    def filter(self, _: logging.LogRecord) -> bool:
        """Clears the line before an entry of the log is printed. As a logging filter, it lets every entry pass."""
        self.draw("")
        return True

    def begin(self, stage: str) -> None:
        self.stage, self.detail = stage, ""
        self._stage_started = self._last_logged = time.monotonic()
        self.draw(stage[:70])

    def _status(self) -> str:
        progress = self.detail or running_tasks()
        elapsed = f"{time.monotonic() - self._stage_started:.0f} s"
        return f"{progress}, {elapsed}" if progress else elapsed

    def tick(self, stop: threading.Event) -> None:
        """Keeps showing the stage's progress until `stop` is set. It runs in a thread of its own."""
        while not stop.wait(TICK_SECONDS):
            if not self.stage:
                continue
            if self._is_drawn:
                self.draw(f"{self.stage[:50]}: {self._status()}")
            elif time.monotonic() - self._last_logged >= LOG_SECONDS and log.isEnabledFor(logging.INFO):
                self._last_logged = time.monotonic()
                log.info("%s: %s", self.stage, self._status())


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


def begin(stage: str) -> None:
    """Starts a new stage: logs its name, and shows it on the progress line."""
    log.info("%s", stage)
    if display := _display.get():
        display.begin(stage)


def warn(notes: Iterable[str]) -> None:
    """Logs the notes as warnings. It serves a function that returns no result to hold them."""
    for note in notes:
        log.warning("%s", note)


def detail(text: str) -> None:
    """Says how far the current stage has come. A stage that never says so shows a count of Spark's tasks."""
    if display := _display.get():
        display.detail = text


@contextmanager
def show_progress() -> Iterator[None]:
    """Shows the progress of the stages that begin inside the block."""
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
        display.draw("")


def name_example(finding: str, example: str) -> None:
    """Logs the id behind a finding. The result, the report and MLflow get the finding alone."""
    log.info("%s, such as %s", finding, example)
