"""The entry point: runs a command, shows its progress, and turns errors into exit statuses."""

import io
import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from sparkcal.core.errors import InputError, SparkcalError, first_cause

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _ElapsedTimeFormatter(logging.Formatter):
    """Starts each message with the seconds since the command began."""

    def __init__(self) -> None:
        super().__init__()
        self._started = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self._started:6.1f} s] {record.getMessage()}"


@contextmanager
def _show_progress(verbose: bool) -> Iterator[None]:
    """Sends sparkcal's log to stderr, and restores the logger afterwards."""
    log, handler = logging.getLogger("sparkcal"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_ElapsedTimeFormatter())
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def _dispatch(arguments: Sequence[str]) -> int:
    """Runs the command that the arguments name, with its flags laid over its settings file."""
    # These load NumPy, which must wait until `run` has set its threads.
    from sparkcal.cli import commands
    from sparkcal.cli.arguments import parse, read_config
    from sparkcal.core import storage
    from sparkcal.launch.session import SessionSettings, session

    command, config, flags = parse(arguments)
    with ExitStack() as stack:
        if config and storage.local_path(config) is None:  # only Spark can reach it
            stack.enter_context(session(SessionSettings.pick(flags), flags.get("engine", "auto")))
        values = (read_config(config, command) if config else {}) | flags
        return int(getattr(commands, command)(values))


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status.

    That is 0 if it is done, 2 for bad input or settings, 3 if a gate tripped, 130 if it was interrupted, and 1 for
    anything else.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with _show_progress("--verbose" in arguments):
            return _dispatch(arguments or ["--help"])
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("sparkcal: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if "--verbose" in arguments:
            traceback.print_exc()
        is_expected = isinstance(error, SparkcalError)
        message = error if is_expected else f"{type(error).__name__}: {first_cause(error)} (--verbose shows more.)"
        print(f"sparkcal: {message}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED


def run(arguments: Sequence[str] | None = None) -> None:
    """Runs a command, and exits only if it fails: Databricks takes even `sys.exit(0)` for a failed task."""
    # The matrices are small, and OpenBLAS's waiting threads would take the cores from the fits beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a scheduler's console may be ASCII
    if status := main(arguments):
        sys.exit(status)
