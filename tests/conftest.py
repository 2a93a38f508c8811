import os

import pytest

import sparkcal
from sparkcal.benchmark.synapse_engine import synapseml_obstacle
from sparkcal.launch.jars import fetch, synapseml_jars
from sparkcal.launch.maven import JarsUnavailableError
from sparkcal.launch.session import SessionSettings, start_local
from tests.support import ROOT, SIMULATED, build_wheel, simulated, unavailable

DELTA_JARS = {
    "io.delta:delta-spark_2.12:3.3.3": "4912bf902a1c453aba3bd838ff212dedd357155212f9bb37a6b47d97f2827ebc",
    "io.delta:delta-storage:3.3.3": "45ad193053fd30cebe6d9ab1889873cde39b223a0f210e00ebee8b6642476901",
}


@pytest.fixture(scope="session")
def clean_environment():
    """For child processes: as it was before Spark or pytest-time imports changed it."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "SPARK_HOME"))}


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One local Spark with SynapseML and Delta, in ANSI mode, and with viewfs://store as a remote store."""
    folder = tmp_path_factory.mktemp("spark")
    (folder / "store").mkdir()
    conf = {
        "spark.master": "local[2]",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
        # Small books spend their time on compiling and describing queries, which the tests share.
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.codegen.useIdInClassName": "false",
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.ui.retainedExecutions": "10",
        "spark.sql.shuffle.partitions": "2",
        "spark.executorEnv.PYTHONPATH": str(ROOT),
        "spark.sql.ansi.enabled": "true",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.hadoop.fs.viewfs.mounttable.store.link./data": (folder / "store").as_uri(),
    }
    try:
        conf["spark.jars"] = ",".join(map(str, fetch(DELTA_JARS)))
        conf["spark.sql.extensions"] = "io.delta.sql.DeltaSparkSessionExtension"
        conf["spark.sql.catalog.spark_catalog"] = "org.apache.spark.sql.delta.catalog.DeltaCatalog"
        conf["spark.databricks.delta.snapshotPartitions"] = "1"
    except JarsUnavailableError:
        pass
    engine = "synapseml"
    try:
        synapseml_jars()
    except JarsUnavailableError:
        engine = "lightgbm"
    with start_local(SessionSettings(spark_conf=conf), engine, folder / "spark.log") as session:
        yield session


@pytest.fixture(scope="session")
def synapseml(spark):
    if reason := synapseml_obstacle(spark):
        unavailable(reason)


@pytest.fixture(scope="session")
def delta(spark):
    if not spark.conf.get("spark.sql.extensions", ""):
        unavailable("the Delta jars could not be fetched")


@pytest.fixture(scope="session")
def book_file(tmp_path_factory):
    """40,000 simulated rows, two years a policy, with a 200-level categorical."""
    path = tmp_path_factory.mktemp("book") / "book.parquet"
    book = simulated(40_000, years=2)
    book.assign(district="d" + (book["dens"] % 200).astype(str)).to_parquet(path, row_group_size=10_000)
    return path


@pytest.fixture(scope="session")
def book_settings():
    features = [*SIMULATED["features"], "district"]
    return {**SIMULATED, "features": features, "predictions": ["glm", "true_rate"]}


@pytest.fixture(scope="session")
def reference(spark, book_file, book_settings):
    """The review that other platforms must reproduce with its benchmark."""
    return sparkcal.review(spark.read.parquet(str(book_file)), engine="lightgbm", **book_settings)


@pytest.fixture(scope="session")
def saved_benchmark(reference, tmp_path_factory):
    path = tmp_path_factory.mktemp("benchmark") / "benchmark.json"
    reference.benchmark.save(path)
    return path


@pytest.fixture(scope="session")
def reference_flags(book_file, saved_benchmark):
    """The arguments of `sparkcal review` that give the reference again."""
    columns = ["--response=claims", "--exposure=expo", "--prediction=glm,true_rate", "--policy-id=id"]
    return [str(book_file), *columns, f"--load-benchmark={saved_benchmark}"]


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))
