"""Tells what kind of Spark session and what kind of machine the code runs on."""

import os
import platform
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

WINUTILS_REMEDY = "Put winutils.exe and hadoop.dll in %HADOOP_HOME%\\bin, or run under WSL."


def current_session() -> "SparkSession | None":
    """The active Spark session of this thread or, in a worker thread, of the process. None if there is none."""
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    session_classes = [SparkSession]
    if connect := sys.modules.get("pyspark.sql.connect.session"):
        session_classes.append(connect.SparkSession)
    for session_class in session_classes:
        try:
            return session_class.active()
        except PySparkRuntimeError:
            continue
    return None


def is_connect(spark: object) -> bool:
    """Whether the session is one of Spark Connect, which has no JVM to call."""
    return "connect" in type(spark).__module__


def is_local(spark: "SparkSession") -> bool:
    """Whether Spark runs on this machine alone, so that the executors see the driver's disk."""
    return not is_connect(spark) and str(spark.sparkContext.master).startswith("local")


def is_elastic(spark: "SparkSession") -> bool:
    """Whether the cluster adds and gives up executors as its load changes."""
    if is_local(spark):
        return False
    if spark.conf.get("spark.databricks.clusterUsageTags.clusterScalingType", None) == "autoscaling":
        return True
    fewest = spark.conf.get("spark.dynamicAllocation.minExecutors", "0")
    most = spark.conf.get("spark.dynamicAllocation.maxExecutors", None)
    return is_switched_on(spark, "spark.dynamicAllocation.enabled") and fewest != most


def is_switched_on(spark: "SparkSession", setting: str) -> bool:
    return str(spark.conf.get(setting, "false")).strip().lower() == "true"


def driver_is_a_container() -> bool:
    """Whether the driver runs in cluster deploy mode, so that its disk goes when the job ends."""
    spark = current_session() if sys.modules.get("pyspark") else None
    if spark is None or is_connect(spark) or is_databricks():
        return False
    is_deployed = spark.conf.get("spark.submit.deployMode", None) == "cluster"
    return is_deployed or is_switched_on(spark, "spark.kubernetes.submitInDriver")


def is_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def is_submitted() -> bool:
    """Whether spark-submit has started Java, and so chosen the master and the memory."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_notebook() -> bool:
    """Whether this is Jupyter, Databricks or any other IPython shell."""
    ipython = sys.modules.get("IPython")
    return bool(ipython and ipython.get_ipython())


def running_tasks() -> tuple[int, int]:
    """How many tasks of Spark's running stages are done, and of how many. Zeros if the session does not tell."""
    try:
        tracker = sys.modules["pyspark"].SparkContext._active_spark_context.statusTracker()
        stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
    except Exception:  # no session, Spark Connect, or a platform that guards its JVM
        return 0, 0
    return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)


def is_x86_64() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


def lacks_winutils() -> bool:
    """Whether this is Windows without winutils.exe. Spark can then read a file, but not write one or take jars."""
    winutils = Path(os.environ.get("HADOOP_HOME", "")) / "bin/winutils.exe"
    return platform.system() == "Windows" and not winutils.exists()
