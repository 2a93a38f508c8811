"""The `synapseml` engine: trains LightGBM across the cluster.

It calls the JVM classes directly. SynapseML's Python package would patch pyspark for the whole process.
"""

import logging
import platform
import time
from contextlib import ExitStack
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkcal.benchmark.binning import tree_matrix
from sparkcal.benchmark.model import count_trees, feature_codes
from sparkcal.benchmark.training import Recipe
from sparkcal.benchmark.watchdog import FitError, watched
from sparkcal.engine.batch import POLICY, Batch
from sparkcal.engine.caching import cached
from sparkcal.engine.rows import Rows
from sparkcal.engine.spark_rows import as_frame
from sparkcal.errors import SparkcalError, count_of
from sparkcal.platforms import is_connect, is_x86_64

log = logging.getLogger("sparkcal")
_ESTIMATOR = "com.microsoft.azure.synapse.ml.lightgbm.LightGBMRegressor"
_CLAIM_ROWS_PER_TASK = 500  # a worker whose labels are all zero is fatal
_ATTEMPTS = 2
_BULK_ROWS = 10_000_000
_EXECUTOR_PATIENCE_SECONDS = 20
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


def _new_estimator(spark: Any) -> Any:
    return getattr(spark._jvm, _ESTIMATOR)()


def obstacle(spark: SparkSession) -> str | None:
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


def _task_slots(spark: Any) -> int:
    """Waits briefly for executors that are starting, or being replaced."""
    context = spark.sparkContext._jsc.sc()
    for _ in range(2 * _EXECUTOR_PATIENCE_SECONDS):
        if slots := context.maxNumConcurrentTasks(context.resourceProfileManager().defaultResourceProfile()):
            return int(slots)
        time.sleep(0.5)
    raise SparkcalError("SynapseML cannot train: the cluster has no executor.")


def _encode(recipe: Recipe, rows: Batch) -> pa.Table:
    rows = rows.where(recipe.thinning.keeps(rows))
    matrix = tree_matrix(recipe.binnings, feature_codes(recipe.binnings, rows))
    values = {f"f{index}": column for index, column in enumerate(matrix.T)}
    values |= {"label": recipe.label(rows), "weight": recipe.weight(rows)}
    return pa.table({**values, "held_out": recipe.in_validation(rows), POLICY: rows.policy})


class SynapseEngine:
    name = "synapseml"

    def __init__(self, spark: SparkSession, recipe: Recipe, rows: Rows, cleanup: ExitStack) -> None:
        self.recipe, self._rows, self._cleanup = recipe, rows, cleanup
        self._spark: Any = spark
        self._most_tasks = max(recipe.claim_rows // _CLAIM_ROWS_PER_TASK, 1)
        self._slots = [f"f{index}" for index in range(len(recipe.binnings))]
        self._training_sets: dict[int, DataFrame] = {}

    def _training_set(self, tasks: int) -> DataFrame:
        """Exactly `tasks` partitions: with fewer, SynapseML waits for workers that never start."""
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

    def _array(self, java_type: Any, values: list[Any]) -> Any:
        array = self._spark.sparkContext._gateway.new_array(java_type, len(values))
        for position, value in enumerate(values):
            array[position] = value
        return array

    def _estimator(self, rounds: int, tasks: int, validate: bool) -> Any:
        """A new one for each fit, since an estimator keeps its first bins."""
        jvm, settings = self._spark._jvm, self.recipe.settings
        estimator = _new_estimator(self._spark)
        others = []
        for name, value in self.recipe.parameters().items():
            if name in _SETTERS:
                getattr(estimator, _SETTERS[name])(value)
            else:
                others.append(f"{name}={value}".lower())
        categoricals = [index for index, binning in enumerate(self.recipe.binnings) if binning.splits_by_level]
        executors = max(len(self._spark.sparkContext._jsc.sc().statusTracker().getExecutorInfos()) - 1, 1)
        threads = max(_task_slots(self._spark) // executors, 1)
        estimator.setPassThroughArgs(" ".join(others)).setNumIterations(rounds)
        estimator.setVerbosity(1 if log.isEnabledFor(logging.DEBUG) else -1)
        # Streaming needs less memory, but prints two lines a fit whatever the verbosity.
        estimator.setDataTransferMode("bulk" if self.recipe.thinning.rows <= _BULK_ROWS else "streaming")
        estimator.setWeightCol("weight").setMatrixType("dense")
        estimator.setSlotNames(self._array(jvm.java.lang.String, self._slots))
        estimator.setCategoricalSlotIndexes(self._array(jvm.int, categoricals))
        # The default mode bins on fewer rows the more there are.
        estimator.setSamplingMode("global").setDataRandomSeed(settings.seed)
        estimator.setNumTasks(tasks).setNumThreads(threads).setMaxStreamingOMPThreads(max(threads, 16))
        estimator.setMicroBatchSize(1_000).setTimeout(settings.training_timeout)
        if validate:
            estimator.setValidationIndicatorCol("held_out").setEarlyStoppingRound(settings.patience)
        return estimator

    def _fit(self, rounds: int, validate: bool) -> tuple[str, bool]:
        """The model, and whether it ran all its rounds or stopped on purpose."""
        tasks = min(_task_slots(self._spark), self._most_tasks)
        data, estimator = self._training_set(tasks), self._estimator(rounds, tasks, validate)
        log.info("SynapseML trains on %s, and listens on all addresses meanwhile", count_of(tasks, "task"))
        stopped_early = False

        def fit() -> str:
            nonlocal stopped_early
            model = estimator.fit(data._jdf)
            stopped_early = model.getBoosterBestIteration() >= 0
            return str(model.getNativeModel())

        trees = watched(self._spark.sparkContext, fit, tasks, self.recipe.settings.training_timeout)
        return trees, stopped_early or count_trees(trees) == rounds

    def train(self, rounds: int, *, validate: bool) -> str:
        """SynapseML takes an error within a round for the end of training, so a short model is refitted.

        One that ends at the same round twice has simply run out of splits.
        """
        failures: list[str] = []
        while len(failures) < _ATTEMPTS:
            try:
                trees, complete = self._fit(rounds, validate)
                failure = f"it ended after {count_trees(trees)} of {rounds} rounds"
                if complete or (failure in failures and count_trees(trees)):
                    return trees
            except FitError as error:
                failure = str(error)
            failures.append(failure)
            if len(failures) < _ATTEMPTS:
                log.warning("Retrying the SynapseML fit: %s", failure)
        raise SparkcalError(
            f"SynapseML failed twice to train the benchmark; the first time, {failures[0]}. "
            "It needs a cluster of fixed size. Engine lightgbm trains on the driver instead."
        )
