"""The `synapseml` engine: trains LightGBM across the cluster.

It calls the JVM classes directly. SynapseML's Python package would patch pyspark for the whole process.
"""

import logging
import platform
from contextlib import ExitStack
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkcal.benchmark.model import count_trees, feature_codes
from sparkcal.benchmark.training import Recipe
from sparkcal.benchmark.watchdog import FitError, free_port, run_with_watchdog
from sparkcal.core.conditions.binning import tree_matrix
from sparkcal.core.errors import SparkcalError, count_of
from sparkcal.core.platforms import is_connect, is_submitted, is_x86_64
from sparkcal.spark.batch import POLICY, Batch
from sparkcal.spark.caching import cached
from sparkcal.spark.cluster import Cluster
from sparkcal.spark.rows import Rows
from sparkcal.spark.spark_rows import as_frame

log = logging.getLogger("sparkcal")
_ESTIMATOR = "com.microsoft.azure.synapse.ml.lightgbm.LightGBMRegressor"
_CLAIM_ROWS_PER_TASK = 500  # a worker whose labels are all zero is fatal
_ATTEMPTS = 2
_MOST_BULK_ROWS = 10_000_000  # more rows are streamed to LightGBM
# LightGBM's parameters that go through SynapseML's setters. The others are passed through as text. Beware that
# SynapseML skips a setter whose name occurs inside a passed parameter, as in poisson_max_delta_step.
_SETTERS = {
    "objective": "setObjective",
    "metric": "setMetric",
    "max_depth": "setMaxDepth",
    "num_leaves": "setNumLeaves",
    "learning_rate": "setLearningRate",
    "min_data_in_leaf": "setMinDataInLeaf",
    "max_cat_threshold": "setMaxCatThreshold",
    "tweedie_variance_power": "setTweedieVariancePower",
    "seed": "setSeed",
    "deterministic": "setDeterministic",
}


class FailedTwiceError(SparkcalError):
    """Both attempts at a SynapseML fit failed. `summary` is the message without its advice."""

    def __init__(self, first_failure: str) -> None:
        self.summary = (
            f"SynapseML failed twice to train the benchmark; the first time, {first_failure.rstrip('.')}"
        )
        super().__init__(
            f"{self.summary}. It needs a cluster of fixed size. Engine lightgbm trains on the driver instead."
        )


def _new_estimator(spark: Any) -> Any:
    return getattr(spark._jvm, _ESTIMATOR)()


def synapseml_obstacle(spark: SparkSession) -> str | None:
    """Why SynapseML cannot run in this session, if it cannot."""
    if is_connect(spark):
        return "SynapseML cannot run through Spark Connect (Databricks serverless or standard access)"
    if not is_x86_64():
        return f"SynapseML runs on x86-64 only, and this is {platform.machine()}"
    try:
        _new_estimator(spark)
    except Exception:  # an absent class, one built for another Scala, or a platform that guards its JVM
        return f"no SynapseML jars for Spark {spark.version} are on the session's class path"
    return None


def _encode(recipe: Recipe, rows: Batch) -> pa.Table:
    """The rows that thinning keeps, with their coded features, labels and weights."""
    rows = rows.where(recipe.thinning.keeps(rows))
    matrix = tree_matrix(recipe.binnings, feature_codes(recipe.binnings, rows))
    columns = {f"f{index}": column for index, column in enumerate(matrix.T)}
    columns |= {"label": recipe.label(rows), "weight": recipe.weight(rows)}
    return pa.table({**columns, "held_out": recipe.in_validation(rows), POLICY: rows.policy})


class SynapseEngine:
    """Trains the benchmark across the cluster, with SynapseML. `cleanup` releases what it caches."""

    name = "synapseml"

    def __init__(self, spark: SparkSession, recipe: Recipe, rows: Rows, cleanup: ExitStack) -> None:
        self.recipe, self._rows, self._cleanup = recipe, rows, cleanup
        self._spark: Any = spark
        self._cluster = Cluster(spark)
        self._most_tasks = max(recipe.claim_rows // _CLAIM_ROWS_PER_TASK, 1)
        self._slots = [f"f{index}" for index in range(len(recipe.binnings))]
        self._training_sets: dict[int, DataFrame] = {}  # by the number of tasks
        if is_submitted():
            # Each fit leaves an idle thread that ends only once it is collected. spark-submit would wait for it.
            cleanup.callback(self._cluster.context._jvm.System.gc)

    def _training_set(self, tasks: int) -> DataFrame:
        """The training rows, cached in exactly `tasks` partitions.

        With fewer partitions, SynapseML would wait for workers that never start.
        """
        from pyspark.ml.functions import array_to_vector

        if tasks not in self._training_sets:
            slots = ", ".join(f"{slot} float" for slot in self._slots)
            schema = f"{slots}, label double, weight double, held_out boolean, {POLICY} long"
            encoded = self._cleanup.enter_context(
                as_frame(self._spark, self._rows, partial(_encode, self.recipe), schema)
            )
            encoded = encoded.repartition(tasks, POLICY).sortWithinPartitions(POLICY).drop(POLICY)
            self._training_sets[tasks] = cached(encoded, self._cleanup)
        encoded = self._training_sets[tasks]
        encoded.count()  # also restores what a lost executor held
        values = (F.coalesce(slot, F.lit("NaN").cast("float")) for slot in self._slots)  # pandas made NaN null
        features = array_to_vector(F.array(*values)).alias("features")
        return encoded.select(features, "label", "weight", "held_out")

    def _java_array(self, java_type: Any, values: list[Any]) -> Any:
        array = self._spark.sparkContext._gateway.new_array(java_type, len(values))
        for position, value in enumerate(values):
            array[position] = value
        return array

    def _estimator(self, rounds: int, tasks: int, validate: bool) -> Any:
        """Sets up a SynapseML estimator. Each fit needs a new one, since an estimator keeps its first bins."""
        jvm, settings = self._spark._jvm, self.recipe.settings
        estimator = _new_estimator(self._spark)
        passed_through = []
        for name, value in self.recipe.parameters().items():
            if name in _SETTERS:
                getattr(estimator, _SETTERS[name])(value)
            else:
                passed_through.append(f"{name}={value}".lower())
        categoricals = [index for index, binning in enumerate(self.recipe.binnings) if binning.splits_by_level]
        threads = max(self._cluster.task_slots() // max(len(self._cluster.executors()), 1), 1)
        estimator.setPassThroughArgs(" ".join(passed_through)).setNumIterations(rounds)
        estimator.setVerbosity(1 if log.isEnabledFor(logging.DEBUG) else -1)
        # Streaming needs less memory, but prints two lines a fit whatever the verbosity.
        estimator.setDataTransferMode("bulk" if self.recipe.thinning.rows <= _MOST_BULK_ROWS else "streaming")
        estimator.setWeightCol("weight").setMatrixType("dense")
        estimator.setSlotNames(self._java_array(jvm.java.lang.String, self._slots))
        estimator.setCategoricalSlotIndexes(self._java_array(jvm.int, categoricals))
        # The default mode bins on fewer rows the more there are.
        estimator.setSamplingMode("global").setDataRandomSeed(settings.seed)
        estimator.setNumTasks(tasks).setNumThreads(threads).setMaxStreamingOMPThreads(max(threads, 16))
        estimator.setMicroBatchSize(1_000).setTimeout(settings.training_timeout)
        if validate:
            estimator.setValidationIndicatorCol("held_out").setEarlyStoppingRound(settings.patience)
        return estimator

    def _tasks_and_data(self) -> tuple[int, DataFrame]:
        """The number of tasks that can run at once, and the training set in that many partitions.

        An executor may be lost while the training set is built, so the cores are counted again after that.
        """
        while True:
            if not self._cluster.task_slots():
                self._cluster.wait_for_an_executor()
            tasks = min(max(self._cluster.task_slots(), 1), self._most_tasks)
            data = self._training_set(tasks)
            if tasks <= self._cluster.task_slots():
                return tasks, data

    def _fit(self, rounds: int, validate: bool) -> tuple[str, bool]:
        """Fits once. Returns the model string, and whether it ran all its rounds or stopped early on purpose."""
        tasks, data = self._tasks_and_data()
        port = free_port()
        estimator = self._estimator(rounds, tasks, validate).setDriverListenPort(port)
        log.info("SynapseML trains on %s, and listens on all addresses meanwhile", count_of(tasks, "task"))
        stopped_early = False

        def fit() -> str:
            nonlocal stopped_early
            model = estimator.fit(data._jdf)
            stopped_early = model.getBoosterBestIteration() >= 0
            return str(model.getNativeModel())

        trees = run_with_watchdog(self._cluster, fit, tasks, self.recipe.settings.training_timeout, port)
        return trees, stopped_early or count_trees(trees) == rounds

    def train(self, rounds: int, *, validate: bool) -> str:
        """Returns LightGBM's model string, and tries once more if the fit fails.

        SynapseML takes an error within a round for the end of training, so a model with too few trees also counts
        as a failure. But one that ends at the same round twice has simply run out of splits.
        """
        failures: list[str] = []
        while len(failures) < _ATTEMPTS:
            try:
                trees, is_complete = self._fit(rounds, validate)
                failure = f"it ended after {count_trees(trees)} of {rounds} rounds"
                ran_out_of_splits = failure in failures and count_trees(trees) > 0
                if is_complete or ran_out_of_splits:
                    return trees
            except FitError as error:
                failure = str(error)
            failures.append(failure)
            if len(failures) < _ATTEMPTS:
                log.warning("Retrying the SynapseML fit: %s", failure)
        raise FailedTwiceError(failures[0])
