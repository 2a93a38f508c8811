import gc
import os

import pytest

import sparkcal
from sparkcal.benchmark.synapse_engine import synapseml_obstacle
from sparkcal.launch.jars import fetch, synapseml_jars
from sparkcal.launch.maven import JarsUnavailableError
from sparkcal.launch.session import SessionSettings, start_local
from sparkcal.report import page
from tests.support import QUICK_JVM, QUICK_START, ROOT, SIMULATED, build_wheel, simulated, unavailable

DELTA_JARS = {
    "io.delta:delta-spark_2.12:3.3.3": "4912bf902a1c453aba3bd838ff212dedd357155212f9bb37a6b47d97f2827ebc",
    "io.delta:delta-storage:3.3.3": "45ad193053fd30cebe6d9ab1889873cde39b223a0f210e00ebee8b6642476901",
}


# On a few rows, Spark spends half of its time on replanning and compiling queries.
FOR_SMALL_BOOKS = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
}
RENDERING_CHARTS = ("test_report.py", "test_stored_formats.py", "test_filing.py", "test_schedule.py")


def pytest_addoption(parser):
    parser.addoption(
        "--stock-spark", action="store_true", help="plan and compile every query, and render every chart"
    )
    parser.addoption("--rewrite-golden", action="store_true", help="record the golden reviews anew")


def pytest_collection_modifyitems(items):
    """Starts with the files that start other processes, which would otherwise leave one core idle at the end."""
    items.sort(key=lambda item: item.path.parent.name != "platforms")
    gc.freeze()  # what has been imported so far need not be searched for garbage again


@pytest.fixture(autouse=True)
def charts_rendered_where_they_matter(request):
    """Every report builds its charts. Turning them into SVG takes seconds, so most tests leave that out."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name not in RENDERING_CHARTS and not request.config.getoption("stock_spark"):
            patch.setattr(page, "svg_data_url", lambda _: "data:image/svg+xml,")
        yield


@pytest.fixture(scope="session")
def clean_environment(pytestconfig):
    """For child processes: as it was before Spark or pytest-time imports changed it."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "SPARK_HOME"))}
    return kept if pytestconfig.getoption("stock_spark") else kept | {"SPARK_SUBMIT_OPTS": QUICK_START}


@pytest.fixture(scope="session")
def spark(tmp_path_factory, pytestconfig):
    """One local Spark with SynapseML and Delta, in ANSI mode, and with viewfs://store as a remote store."""
    folder = tmp_path_factory.mktemp("spark")
    (folder / "store").mkdir()
    conf = {
        "spark.master": "local[2]",
        "spark.driver.extraJavaOptions": f"{QUICK_JVM} -XX:ReservedCodeCacheSize=256m -Xmn1g",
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
    if not pytestconfig.getoption("stock_spark"):
        conf |= FOR_SMALL_BOOKS
    engine = "synapseml"
    try:
        synapseml_jars()
    except JarsUnavailableError:
        engine = "lightgbm"
    with start_local(SessionSettings(spark_conf=conf), engine, folder / "spark.log") as session:
        for name in (
            "functions",
            "PythonUtils",
            "PythonSQLUtils",
            "java",
            "org",
        ):  # py4j would search every jar at each use
            setattr(session._jvm, name, getattr(session._jvm, name))
        yield session


@pytest.fixture
def stock_spark(spark):
    """The same Spark, planning and compiling as it does for users."""
    earlier = {name: spark.conf.get(name) for name in FOR_SMALL_BOOKS}
    for name in earlier:
        spark.conf.unset(name)
    yield spark
    for name, value in earlier.items():
        spark.conf.set(name, value)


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
