"""Runs the histories of a study, one file each, so that a stopped study goes on where it was."""

import json
import logging
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from sparkcal.core import storage

log = logging.getLogger("sparkcal.study")


def _run_one(history: Callable[[int], Any], seed: int, path: Path) -> None:
    storage.write_bytes(path, json.dumps(history(seed)).encode())


def run_histories(history: Callable[[int], Any], seeds: Iterable[int], folder: Path, workers: int) -> list[Any]:
    """`history` must be picklable and return JSON. Delete the folder after changing it."""
    paths = {seed: folder / f"{seed}.json" for seed in seeds}
    missing = [seed for seed, path in paths.items() if not path.exists()]
    log.info("%s: %d of %d histories to run", folder.name, len(missing), len(paths))
    if missing:
        os.environ["OMP_NUM_THREADS"] = "1"  # for the workers: one history a core is the quickest
        with ProcessPoolExecutor(workers, mp_context=get_context("spawn")) as pool:
            list(pool.map(_run_one, [history] * len(missing), missing, [paths[seed] for seed in missing]))
    return [json.loads(path.read_text()) for path in paths.values()]
