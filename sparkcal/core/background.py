"""Work that runs beside the caller's own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Outcome = TypeVar("Outcome")


def run_in_background(
    work: Callable[[], Outcome], thread_class: type[threading.Thread] = threading.Thread
) -> Future[Outcome]:
    """Starts the work in a thread, and returns its future. The thread keeps no process alive."""
    outcome = Future[Outcome]()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread_class(target=run, name="sparkcal-background", daemon=True).start()
    return outcome
