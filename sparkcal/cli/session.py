"""Uses the platform's Spark session where there is one, and starts a quiet local one where there is not."""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from sparkcal.cli.jars import JAR_SECONDS, synapseml_jars
from sparkcal.cli.java import java_home
from sparkcal.cli.maven import JarsUnavailableError
from sparkcal.cli.quick_start import quick_start
from sparkcal.errors import InputError, SparkcalError
from sparkcal.options import Options, option
from sparkcal.platforms import WINUTILS_REMEDY, current_session, is_x86_64, lacks_winutils

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger("sparkcal")
LOOPBACK = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
_JAVA_OPTIONS = "-XX:+UseParallelGC -XX:-DontCompileHugeMethods -Darrow.enable_unsafe_memory_access=true"
JAR_REMEDY = "Name your own Maven repository with --maven-repository, or a folder of jars with --jars."


@dataclass(frozen=True)
class JarSettings(Options):
    jars: str | None = option(str, None, "local Spark: a folder that holds the SynapseML jars")
    maven_repository: str | None = option(str, None, "local Spark: where to fetch them, not Maven Central")
    verbose: bool = option(bool, False, "show Spark's and LightGBM's own logs, and stack traces")


@dataclass(frozen=True)
class SessionSettings(JarSettings):
    """Only `verbose` applies under spark-submit or on a platform."""

    driver_memory: str = option(str, "4g", "local Spark: its heap")
    spark_conf: Mapping[str, str] | None = option(dict, None, "local Spark: further settings, as key=value")


def _jars(settings: SessionSettings, engine: str, seconds: int) -> list[Path]:
    import pyspark

    has_build = pyspark.__version__.startswith("3.5.") and is_x86_64()
    if engine == "lightgbm" or not (has_build or settings.jars):
        return []
    try:
        if lacks_winutils():
            raise JarsUnavailableError(f"Spark cannot take jars on this Windows. {WINUTILS_REMEDY[:-1]}")
        return synapseml_jars(settings.jars, settings.maven_repository, seconds)
    except JarsUnavailableError as error:
        if engine == "synapseml":
            raise InputError(f"SynapseML cannot run: {error}. {JAR_REMEDY} Or use --engine lightgbm.") from error
        log.warning("Training on the driver, without SynapseML: %s. %s", error, JAR_REMEDY)
        return []


@contextmanager
def _children_write_to(path: Path) -> Iterator[None]:
    """A JVM started in here keeps the file as its output. LightGBM's native code ignores log levels."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = [os.dup(1), os.dup(2)]
    with path.open("ab") as file:
        try:
            for descriptor in (1, 2):
                os.dup2(file.fileno(), descriptor)
            yield
        finally:
            for descriptor, original in enumerate(saved, 1):
                os.dup2(original, descriptor)
                os.close(original)


def start_local(
    settings: SessionSettings,
    engine: str,
    log_file: Path | None,
    jar_seconds: int = JAR_SECONDS,
    java_options: Sequence[str] = (),
) -> "SparkSession":
    from pyspark.sql import SparkSession

    os.environ.update(LOOPBACK, JAVA_HOME=str(java_home()), PYSPARK_PYTHON=sys.executable)
    tasks = str(4 * (os.cpu_count() or 1))
    conf = {
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": settings.driver_memory,
        "spark.driver.extraJavaOptions": " ".join([_JAVA_OPTIONS, *java_options]),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": tasks,
        "spark.sql.files.minPartitionNum": tasks,  # so that the cores finish together
        "spark.sql.execution.arrow.pyspark.enabled": "true",
        "spark.sql.inMemoryColumnarStorage.compressed": "false",
        # The workers keep freed memory, which they would otherwise fault in again for every batch.
        "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(2**28),
        "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(2**25),
        "spark.executorEnv.ARROW_DEFAULT_MEMORY_POOL": "system",
        **(settings.spark_conf or {}),
    }
    if jars := [*map(str, _jars(settings, engine, jar_seconds)), *filter(None, [conf.get("spark.jars")])]:
        conf["spark.jars"] = ",".join(jars)
    log.info("Starting Spark")
    with ExitStack() as quiet:
        if log_file:
            quiet.enter_context(_children_write_to(log_file))
        return SparkSession.builder.appName("sparkcal").config(map=dict(conf)).getOrCreate()


@contextmanager
def _local(
    settings: SessionSettings, engine: str, jar_seconds: int, inputs: Sequence[str] | None
) -> Iterator["SparkSession"]:
    descriptor, name = tempfile.mkstemp(".log", "sparkcal-spark-")
    os.close(descriptor)
    log_file, keep = Path(name), False
    try:
        with (
            quick_start(inputs) as options,
            start_local(settings, engine, None if settings.verbose else log_file, jar_seconds, options) as spark,
        ):
            yield spark
    except Exception as error:
        keep = not isinstance(error, InputError) and log_file.stat().st_size > 0
        if keep:
            log.warning("Spark's log is in %s", log_file)
        raise
    finally:
        if not keep:
            log_file.unlink()


def _ship_own_wheel(spark: "SparkSession", folder: Path) -> None:
    """Spark puts a wheel from --py-files on the driver's path only. Executors take it if it ends in .zip."""
    archive = Path(__file__).parents[2]
    if archive.suffix == ".whl" and archive.is_file():
        spark.sparkContext.addPyFile(str(shutil.copy(archive, folder / f"{archive.stem}.zip")))


@contextmanager
def session(
    settings: SessionSettings,
    engine: str = "lightgbm",
    jar_seconds: int = JAR_SECONDS,
    inputs: Sequence[str] | None = None,
) -> Iterator["SparkSession"]:
    """Stops only a session that it started. A review names its `inputs`, for which that one is tuned."""
    if find_spec("pyspark") is None:
        raise SparkcalError("pyspark is not installed. On a laptop, install sparkcal with the extra 'local'.")
    from pyspark import SparkContext, __version__
    from pyspark.sql import SparkSession

    if sys.version_info >= (3, 14) and __version__.startswith(("3.", "4.0.")):
        raise SparkcalError(
            f"pyspark {__version__} needs Python 3.13 or earlier. Use that, or pyspark 4.1 or later."
        )

    on_platform = {"DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE"} & set(os.environ)
    if active := current_session():
        yield active
    elif on_platform or SparkContext._active_spark_context:
        yield SparkSession.builder.getOrCreate()
    elif "PYSPARK_GATEWAY_PORT" in os.environ:  # spark-submit has chosen the master and the memory
        with tempfile.TemporaryDirectory() as folder, SparkSession.builder.getOrCreate() as spark:
            _ship_own_wheel(spark, Path(folder))
            if not settings.verbose:
                spark.sparkContext.setLogLevel("WARN")
            yield spark
    else:
        with _local(settings, engine, jar_seconds, inputs) as spark:
            yield spark
