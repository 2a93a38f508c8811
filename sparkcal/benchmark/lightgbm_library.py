"""Loads LightGBM on first use, and shares it safely among threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from sparkcal.core.errors import SparkcalError

ALL_CORES = 0  # as a number of threads, this leaves the choice to OpenMP


def load_lightgbm() -> Any:
    """Imports the `lightgbm` package, or explains how to install the OpenMP library that it needs."""
    try:
        return import_module("lightgbm")
    except OSError as error:
        raise SparkcalError(
            f"LightGBM cannot load ({str(error).splitlines()[0][:200]}). It needs OpenMP: on macOS run "
            "'brew install libomp', and on Debian or Ubuntu install libgomp1."
        ) from error


class _Turns:
    """LightGBM's number of threads is global, and a call can crash if another changes it meanwhile.

    So calls that ask for the same number may run together, and any other waits until they are done.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._calls = 0
        self._threads = ALL_CORES

    @contextmanager
    def take(self, threads: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: self._calls == 0 or self._threads == threads)
            self._calls += 1
            self._threads = threads
        try:
            yield
        finally:
            with self._changed:
                self._calls -= 1
                self._changed.notify_all()


_TURNS = _Turns()


@contextmanager
def lightgbm_library(threads: int) -> Iterator[Any]:
    """Yields the `lightgbm` package, for calls that use this many threads.

    Reading a model sets no number of threads, so it needs only `load_lightgbm`.
    """
    with _TURNS.take(threads):
        yield load_lightgbm()
