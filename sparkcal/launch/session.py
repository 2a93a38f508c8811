"""Uses the platform's Spark session where there is one, and starts a quiet local one where there is not."""

import atexit
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkcal.core.errors import InputError, SparkcalError
from sparkcal.core.options import Options, option
from sparkcal.core.platforms import (
    WINUTILS_REMEDY,
    current_session,
    is_connect,
    is_databricks,
    is_submitted,
    is_switched_on,
    is_x86_64,
    lacks_winutils,
)
from sparkcal.launch.jars import synapseml_jars
from sparkcal.launch.java import java_home
from sparkcal.launch.maven import JarsUnavailableError
from sparkcal.launch.quick_start import quick_start
from sparkcal.launch.site import configured_master

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger("sparkcal")
LOOPBACK = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
_FASTER_JAVA = (
    "-XX:+UseParallelGC",
    "-XX:-DontCompileHugeMethods",
    "-Darrow.enable_unsafe_memory_access=true",
    # Java optimises only the code that runs for each row. For the code that plans queries, that costs more than
    # it saves.
    "-XX:Tier4InvocationThreshold=200000",
    "-XX:Tier4MinInvocationThreshold=30000",
    "-XX:Tier4CompileThreshold=500000",
    "-XX:Tier4BackEdgeThreshold=400000",
)
JAR_REMEDY = (
    "Fetch the jars once from your own repository with `sparkcal jars --maven-repository URL`, "
    "or name a folder of them with --jars."
)
_OUTPUT_DESCRIPTORS = (1, 2)  # standard output and standard error
_START_LOCK = threading.Lock()
_OWN_SESSION = "spark.sparkcal.ownSession"  # a setting that marks a local Spark which sparkcal has started


@dataclass(frozen=True)
class JarSettings(Options):
    """The settings that say where SynapseML's jars come from, and how much is logged."""

    jars: str | None = option(str, None, "local Spark: a folder that holds the SynapseML jars")
    maven_repository: str | None = option(
        str, None, "local Spark: the repository to fetch the jars from, in place of Maven Central"
    )
    verbose: bool = option(bool, False, "show Spark's and LightGBM's own logs, and stack traces")


@dataclass(frozen=True)
class SessionSettings(JarSettings):
    """The settings of a local Spark. On a site's cluster `spark_conf` applies too, and `verbose` always."""

    driver_memory: str = option(str, "4g", "local Spark: the memory of its Java heap")
    spark_conf: Mapping[str, str] | None = option(
        dict, None, "further settings of a Spark that sparkcal starts, as key=value"
    )


def _local_synapseml_jars(settings: JarSettings) -> list[Path]:
    """The jars that a local Spark needs for SynapseML. None if SynapseML has no build for it."""
    import pyspark

    has_build = pyspark.__version__.startswith("3.5.") and is_x86_64()
    if not (has_build or settings.jars):
        return []
    try:
        if lacks_winutils():
            remedy = WINUTILS_REMEDY.removesuffix(".")
            raise JarsUnavailableError(f"Spark cannot take jars on this Windows. {remedy}")
        return synapseml_jars(settings.jars, settings.maven_repository)
    except JarsUnavailableError as error:
        raise InputError(f"SynapseML cannot run: {error}. {JAR_REMEDY} Or use --engine lightgbm.") from error


def is_own_session(spark: "SparkSession") -> bool:
    """Whether this is a local Spark that sparkcal started, and not one that the user or a platform did."""
    return not is_connect(spark) and is_switched_on(spark, _OWN_SESSION)


def add_synapseml(spark: Any) -> None:
    """Adds SynapseML to a local Spark that was started before anyone asked for it.

    The jars go to the class loader that `spark.jars` would have given them to, which the tasks share.
    """
    loader = spark._jvm.Thread.currentThread().getContextClassLoader()
    for jar in _local_synapseml_jars(JarSettings()):
        loader.addURL(spark._jvm.java.net.URL(jar.as_uri()))


@contextmanager
def _redirect_output(path: Path) -> Iterator[None]:
    """Sends this process's output to a file. A JVM that starts meanwhile keeps that file as its output.

    Log levels would not do, since LightGBM's native code ignores them.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    originals = {descriptor: os.dup(descriptor) for descriptor in _OUTPUT_DESCRIPTORS}
    with path.open("ab") as file:
        try:
            for descriptor in _OUTPUT_DESCRIPTORS:
                os.dup2(file.fileno(), descriptor)
            yield
        finally:
            for descriptor, original in originals.items():
                os.dup2(original, descriptor)
                os.close(original)


@contextmanager
def _temporary_environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Sets environment variables for Spark to read as it starts, and then puts the caller's back."""
    earlier = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(earlier)


def _launch(conf: Mapping[str, str], java_options: Sequence[str]) -> "SparkSession":
    """Starts Spark. The `java_options` only save time, so if Java refuses them they are left out."""
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    tuned = {"spark.driver.extraJavaOptions": " ".join(java_options), **conf}
    try:
        return SparkSession.builder.appName("sparkcal").config(map=dict(tuned)).getOrCreate()
    except PySparkRuntimeError as error:
        if "JAVA_GATEWAY_EXITED" not in str(error):
            raise
    return SparkSession.builder.appName("sparkcal").config(map=dict(conf)).getOrCreate()


def start_local(
    settings: SessionSettings,
    engine: str,
    log_file: Path | None,
    java_options: Sequence[str] = (),
) -> "SparkSession":
    """Starts a local Spark on loopback, with SynapseML only if that is the `engine`.

    Its output goes to the `log_file`, if there is one.
    """
    variables = {**LOOPBACK, "JAVA_HOME": str(java_home()), "PYSPARK_PYTHON": sys.executable}
    tasks = str(4 * (os.cpu_count() or 1))
    conf = {
        "spark.master": configured_master(settings.spark_conf) or "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": settings.driver_memory,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": tasks,
        "spark.sql.files.minPartitionNum": tasks,  # so that the cores finish together
        "spark.sql.execution.arrow.pyspark.enabled": "true",
        "spark.sql.inMemoryColumnarStorage.compressed": "false",
        "spark.python.daemon.module": "sparkcal.launch.worker_daemon",
        **(settings.spark_conf or {}),
    }
    jars = list(map(str, _local_synapseml_jars(settings))) if engine == "synapseml" else []
    if conf.get("spark.jars"):
        jars.append(conf["spark.jars"])
    if jars:
        conf["spark.jars"] = ",".join(jars)
    log.info("Starting Spark")
    with _temporary_environment(variables), ExitStack() as quiet:
        if log_file:
            quiet.enter_context(_redirect_output(log_file))
        return _launch(conf, [*_FASTER_JAVA, *java_options])


@contextmanager
def _local_session(
    settings: SessionSettings, engine: str, inputs: Sequence[str] | None
) -> Iterator["SparkSession"]:
    """Runs a local Spark for the length of the block.

    Its log is kept only after a failure that is not an InputError.
    """
    descriptor, name = tempfile.mkstemp(".log", "sparkcal-spark-")
    os.close(descriptor)
    log_file, keeps_log = Path(name), False
    try:
        with (
            quick_start(inputs) as options,
            start_local(settings, engine, None if settings.verbose else log_file, options) as spark,
        ):
            spark.conf.set(_OWN_SESSION, "true")
            yield spark
    except Exception as error:
        keeps_log = not isinstance(error, InputError) and log_file.stat().st_size > 0
        if keeps_log:
            log.warning("Spark's log is in %s", log_file)
        raise
    finally:
        if not keeps_log:
            with suppress(OSError):  # Windows keeps a file that Java still has open
                log_file.unlink()


def _send_wheel_to_executors(spark: "SparkSession", folder: Path) -> None:
    """Sends sparkcal to the executors, if the driver runs it from a wheel.

    Spark puts a wheel from --py-files on the driver's path only. Executors take it if it ends in .zip.
    """
    archive = Path(__file__).parents[2]
    if archive.suffix == ".whl" and archive.is_file():
        spark.sparkContext.addPyFile(str(shutil.copy(archive, folder / f"{archive.stem}.zip")))


def _check_pyspark() -> None:
    """Refuses to go on if pyspark is missing, or cannot run on this Python."""
    if find_spec("pyspark") is None:
        raise SparkcalError("pyspark is not installed. On a laptop, install sparkcal with the extra 'local'.")
    from pyspark import __version__

    if sys.version_info >= (3, 14) and __version__.startswith(("3.", "4.0.")):
        raise SparkcalError(
            f"pyspark {__version__} needs Python 3.13 or earlier. Use that, or pyspark 4.1 or later."
        )


def _platform_has_a_session() -> bool:
    from pyspark import SparkContext

    return is_databricks() or "SPARK_REMOTE" in os.environ or SparkContext._active_spark_context is not None


def _has_a_cluster(settings: SessionSettings) -> bool:
    """Whether a new session belongs to spark-submit, or to a master that is named and is not this machine."""
    return is_submitted() or not (configured_master(settings.spark_conf) or "local").startswith("local")


@contextmanager
def _cluster_session(settings: SessionSettings) -> Iterator["SparkSession"]:
    """Runs a session with the site's own settings for the length of the block."""
    from pyspark.sql import SparkSession

    builder = SparkSession.builder
    with ExitStack() as starting:
        if not is_submitted():  # Java has yet to start
            builder = builder.config(map=dict(settings.spark_conf or {}))
            starting.enter_context(_temporary_environment({"JAVA_HOME": str(java_home())}))
        spark = builder.getOrCreate()
    with tempfile.TemporaryDirectory() as folder, spark:
        _send_wheel_to_executors(spark, Path(folder))
        if not settings.verbose:
            spark.sparkContext.setLogLevel("WARN")
        yield spark


@contextmanager
def session(
    settings: SessionSettings,
    engine: str = "lightgbm",
    inputs: Sequence[str] | None = None,
) -> Iterator["SparkSession"]:
    """Yields the Spark session of a command, and afterwards stops it only if it was started here.

    A local one is tuned for a review of the `inputs`.
    """
    _check_pyspark()
    from pyspark.sql import SparkSession

    if active := current_session():
        yield active
    elif _platform_has_a_session():
        yield SparkSession.builder.getOrCreate()
    elif _has_a_cluster(settings):
        with _cluster_session(settings) as spark:
            yield spark
    else:
        with _local_session(settings, engine, inputs) as spark:
            yield spark


def shared_session() -> "SparkSession":
    """The Spark session of the library's functions. One that has to be started lasts until Python exits."""
    _check_pyspark()
    with _START_LOCK:
        if active := current_session():
            return active
        until_exit = ExitStack()
        spark = until_exit.enter_context(session(SessionSettings()))
        atexit.register(until_exit.close)
    if is_own_session(spark):
        log.warning("No Spark session was active, so sparkcal started a local one. It ends when Python does.")
    return spark


def platform_session() -> "SparkSession | None":
    """The session that `shared_session` would give, or None where a local one would have to be started."""
    _check_pyspark()
    if _platform_has_a_session() or _has_a_cluster(SessionSettings()):
        return shared_session()
    return current_session()
