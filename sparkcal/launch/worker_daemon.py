"""Starts the Python workers of a local Spark, and spares them two costs that come with every task.

Spark puts pyspark's zip and its own jar on a worker's path. Before each task, Python reads their contents again,
which takes a quarter of a second. A pyspark from pip has the same files unpacked, so the archives can go.

After each task, pyspark collects garbage among all objects, those of the imported libraries included.
"""

import gc
import runpy
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any


def without_archives(path: list[str]) -> list[str]:
    """The import path without the archives that lie inside an unpacked pyspark. Those of another Spark stay."""
    folders = [entry for entry in path if not entry.endswith((".zip", ".jar"))]
    pyspark = PathFinder.find_spec("pyspark", folders)
    if pyspark is None or pyspark.origin is None or PathFinder.find_spec("py4j", folders) is None:
        return path
    home = Path(pyspark.origin).parent.resolve()
    return [entry for entry in path if entry in folders or not Path(entry).resolve().is_relative_to(home)]


def collect_only_new_garbage() -> None:
    """Makes the collection after a task pass over all that was there before it, which is known to be in use."""
    from pyspark import worker

    run_task: Any = worker.main

    def run_task_after_freezing(*arguments: Any) -> Any:
        gc.freeze()
        return run_task(*arguments)

    worker.main = run_task_after_freezing


if __name__ == "__main__":
    sys.path[:] = without_archives(sys.path)
    sys.path_importer_cache.clear()
    collect_only_new_garbage()
    runpy.run_module("pyspark.daemon", run_name="__main__", alter_sys=True)
