"""Java options that shorten the start of a review on a local Spark, which is most of a small book's time.

They only save time, so whatever goes wrong here means fewer options and never an error.
"""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from sparkcal.core import storage
from sparkcal.core.background import run_in_background
from sparkcal.launch.jars import cache_folder
from sparkcal.launch.java import java_home, major_version
from sparkcal.launch.maven import JarsUnavailableError

_SMALL_BYTES = 30_000_000  # up to here, Java's optimising compiler costs more than it saves
_QUICK_COMPILER = ["-XX:TieredStopAtLevel=1", "-XX:ReservedCodeCacheSize=256m"]
_MODULES_TO_PRELOAD = (
    "sparkcal.api.flow",
    "lightgbm",
    "sparkcal.report.charts.model_charts",
    "matplotlib.backends.backend_svg",
)
_SECONDS_TO_WRITE_AN_ARCHIVE = 60


def _is_small(name: str) -> bool:
    """Whether an input is a small file or folder on the driver's disk."""
    try:
        path = storage.local_path(name)
        if not (path and path.exists()):
            return False
        return sum(file.stat().st_size for file in (path, *path.rglob("*"))) <= _SMALL_BYTES
    except (OSError, RuntimeError):  # the reader will say what is wrong with it
        return False


def _can_archive(java: Path) -> bool:
    """Whether this Java can write an archive of classes.

    Java adds that to a base archive of its own classes, and exits if it was built without one.
    """
    return (major_version(java) or 0) >= 13 and (java / "lib/server/classes.jsa").is_file()


def _class_archive() -> Path | None:
    """The file in which Java may save its loaded classes as it exits, to start more quickly next time.

    Each pair of Java and pyspark has its own, and old ones are deleted. None if no archive can be kept.
    """
    import pyspark

    java = java_home()
    with suppress(OSError, JarsUnavailableError):  # no home folder, or one that cannot be written
        folder = cache_folder().with_name("classes")
        if not _can_archive(java) or " " in str(folder):
            return None
        installs = [(str(file), file.stat().st_mtime) for file in (java / "release", Path(pyspark.__file__))]
        archive = folder / f"{hashlib.sha256(repr(installs).encode()).hexdigest()[:16]}.jsa"
        folder.mkdir(parents=True, exist_ok=True)
        others = sorted(set(folder.glob("*.jsa")) - {archive}, key=os.path.getmtime)
        for old in others[:-1]:  # the newest of them stays
            old.unlink()
        if os.access(folder, os.W_OK):
            return archive
    return None


def _is_complete(archive: Path) -> bool:
    """Whether a whole review has made the archive. Java writes it just after that review has ended."""
    try:
        ended = archive.with_suffix(".ok").stat().st_mtime
        return archive.exists() or time.time() < ended + _SECONDS_TO_WRITE_AN_ARCHIVE
    except OSError:
        return False


@contextmanager
def quick_start(inputs: Sequence[str] | None) -> Iterator[list[str]]:
    """Yields the Java options for a review of these `inputs`, or no options if `inputs` is None.

    It also imports, in the background, modules that the review will need.
    """
    if inputs is None:
        yield []
        return
    run_in_background(lambda: list(map(import_module, _MODULES_TO_PRELOAD)))
    options = _QUICK_COMPILER if all(map(_is_small, inputs)) else []
    archive = _class_archive()
    if archive is None:
        yield options
    elif _is_complete(archive):
        # With the check, Java passes over an archive that is damaged or still being written.
        yield [*options, f"-XX:SharedArchiveFile={archive}", "-XX:+VerifySharedSpaces"]
    else:
        yield [*options, f"-XX:ArchiveClassesAtExit={archive}"]
        with suppress(OSError):
            archive.with_suffix(".ok").touch()
