"""Shortens the start of a review on a local Spark, which is most of a small book's time."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from sparkcal import storage
from sparkcal.cli.jars import cache_folder
from sparkcal.cli.java import java_home, major_version
from sparkcal.engine.background import started

_SMALL_BYTES = 30_000_000  # up to here, Java's optimising compiler costs more than it saves
_QUICK_COMPILER = ["-XX:TieredStopAtLevel=1", "-XX:ReservedCodeCacheSize=256m"]
_LATER_IMPORTS = ("sparkcal.flow", "lightgbm", "sparkcal.report.charts", "matplotlib.backends.backend_svg")


def _is_small(name: str) -> bool:
    path = storage.local_path(name)
    if not (path and path.exists()):
        return False
    return sum(file.stat().st_size for file in (path, *path.rglob("*"))) <= _SMALL_BYTES


def _class_archive() -> Path | None:
    """Java saves the classes that it loaded as it exits, and maps them in at its next start."""
    import pyspark

    folder, java = cache_folder().with_name("classes"), java_home()
    if (major_version(java) or 0) < 13 or os.name == "nt" or " " in str(folder):
        return None
    installs = [(str(own), own.stat().st_mtime) for own in (java / "release", Path(pyspark.__file__))]
    archive = folder / f"{hashlib.sha256(repr(installs).encode()).hexdigest()[:16]}.jsa"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        for old in sorted(set(folder.glob("*.jsa")) - {archive}, key=os.path.getmtime)[:-1]:
            old.unlink()
        return archive if os.access(folder, os.W_OK) else None
    return None


@contextmanager
def quick_start(inputs: Sequence[str] | None) -> Iterator[list[str]]:
    """Options for Java. An archive counts only if a whole review made it."""
    if inputs is None:
        yield []
        return
    started(lambda: list(map(import_module, _LATER_IMPORTS)))
    options, archive = _QUICK_COMPILER if all(map(_is_small, inputs)) else [], _class_archive()
    if archive is None:
        yield options
    elif (done := archive.with_suffix(".ok")).exists() and (
        archive.exists() or time.time() < done.stat().st_mtime + 60
    ):
        yield [*options, f"-XX:SharedArchiveFile={archive}"]  # Java passes over one that is still being written
    else:
        yield [*options, f"-XX:ArchiveClassesAtExit={archive}"]
        done.touch()
