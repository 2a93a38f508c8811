"""What surrounds each call on Spark: progress, lost hosts, releasing the cache, and a faulty set-up."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sparkcal.benchmark.lightgbm_library import load_lightgbm
from sparkcal.core import progress
from sparkcal.core.errors import SparkcalError, is_from_spark
from sparkcal.launch.session import platform_session
from sparkcal.spark.lost_hosts import guarded_against_lost_hosts

_NEEDED_BY_EXECUTORS = "sparkcal|numpy|pandas|pyarrow|scipy|lightgbm|msgspec|charset_normalizer"


def setup_fault(message: str) -> str | None:
    """Explains an error from Spark that a faulty set-up causes. Returns None for any other error."""
    if missing := re.search(rf"No module named '({_NEEDED_BY_EXECUTORS})'", message):
        return (
            f"The executors cannot import {missing[1]}. On a laptop, activate the environment that has sparkcal "
            "before Spark starts, or point PYSPARK_PYTHON at its Python. On a cluster, install sparkcal on the "
            "nodes, or install its dependencies and ship its wheel with --py-files (renamed to end in .zip)."
        )
    if "PYTHON_VERSION_MISMATCH" in message:
        return "The executors run another version of Python than the driver. Point PYSPARK_PYTHON at the same one."
    if "java.nio.DirectByteBuffer.<init>(long, int) not available" in message:
        return "This Spark cannot use Arrow on this Java. Spark 3.5 needs Java 17: point JAVA_HOME at it."
    return None


@contextmanager
def spark_call(*, trains: bool = False) -> Iterator[ExitStack]:
    """Surrounds a call on Spark, and yields the stack that releases its caches at the end."""
    if trains:
        load_lightgbm()
    try:
        with progress.show_progress(), guarded_against_lost_hosts(platform_session()), ExitStack() as cleanup:
            yield cleanup
    except Exception as error:
        if is_from_spark(error) and (fault := setup_fault(str(error))):
            raise SparkcalError(fault) from error
        raise
