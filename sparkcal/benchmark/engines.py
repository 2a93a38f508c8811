"""Chooses the engine, and fits the benchmark with it."""

import logging
import threading
from contextlib import ExitStack
from dataclasses import dataclass, replace

from msgspec import structs
from pyspark.sql import SparkSession

from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.benchmark.on_sample import recipe_for, train_on_driver
from sparkcal.benchmark.synapse_engine import FailedTwiceError, SynapseEngine, synapseml_obstacle
from sparkcal.benchmark.training import Recipe, train_benchmark
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample, Thinning
from sparkcal.core.errors import InputError, first_cause, is_cancellation, is_from_spark
from sparkcal.core.platforms import is_elastic, is_local, is_switched_on
from sparkcal.core.settings import Settings
from sparkcal.launch.session import add_synapseml, is_own_session
from sparkcal.spark.rows import MemoryRows, Rows

log = logging.getLogger("sparkcal")
_SYNAPSEML_IN_USE = threading.Lock()  # a fit needs every core at once, so two would wait for each other


@dataclass(frozen=True)
class EngineChoice:
    """The engine that will train the benchmark, and the reason that the user is given."""

    engine: str
    reason: str

    @property
    def on_driver(self) -> bool:
        return self.engine == "lightgbm"


def _why_not_by_default(spark: SparkSession) -> str | None:
    """Why "auto" does not take SynapseML in this session, if it does not."""
    if is_own_session(spark):
        return "sparkcal started this local Spark, where SynapseML would be slower and would listen on the network"
    if obstacle := synapseml_obstacle(spark):
        return obstacle
    if is_elastic(spark):
        return "SynapseML needs a cluster of fixed size, and this one adds and gives up executors"
    if not is_local(spark) and is_switched_on(spark, "spark.speculation"):
        return "SynapseML cannot train while spark.speculation is on"
    return None


def choose_engine(spark: SparkSession, wanted: str) -> EngineChoice:
    """The `wanted` engine. For "auto", that is SynapseML if it suits this session, and else LightGBM."""
    if wanted == "auto":
        reason = _why_not_by_default(spark)
        if reason:
            return EngineChoice("lightgbm", reason)
        return EngineChoice("synapseml", "SynapseML can run in this session")
    if wanted == "synapseml" and is_own_session(spark) and synapseml_obstacle(spark):
        add_synapseml(spark)
    if wanted == "synapseml" and (obstacle := synapseml_obstacle(spark)):
        raise InputError(
            f"Engine synapseml was asked for, but {obstacle}. On Spark 3.5, add the Maven package "
            "com.microsoft.azure:synapseml-lightgbm_2.12:1.1.3 to the cluster; on a laptop, name a source "
            "with --maven-repository or --jars. Or use engine lightgbm."
        )
    return EngineChoice(wanted, "it was asked for")


def fit(
    spark: SparkSession, rows: Rows, profile: Profile, sample: Sample, settings: Settings, choice: EngineChoice
) -> BenchmarkModel:
    """Trains the benchmark. Under engine "auto", it falls back to the driver if SynapseML fails."""
    log.info("Engine %s: %s", choice.engine, choice.reason)
    if choice.on_driver:
        return train_on_driver(profile, sample, settings, choice.reason)
    try:
        return _train_on_cluster(spark, rows, profile, sample, settings, choice.reason)
    except Exception as error:
        if settings.engine != "auto" or is_cancellation(error):
            raise
        if isinstance(error, FailedTwiceError):
            reason = error.summary
        elif is_from_spark(error):
            reason = f"SynapseML could not train the benchmark: {first_cause(error).rstrip('.')}"
        else:
            raise
    log.warning("%s. Training on the driver instead", reason)
    model = train_on_driver(profile, sample, settings, reason)
    return replace(model, training=structs.replace(model.training, fell_back=True))


def _train_on_cluster(
    spark: SparkSession, rows: Rows, profile: Profile, sample: Sample, settings: Settings, reason: str
) -> BenchmarkModel:
    binnings = recipe_for(profile, sample, settings).binnings
    recipe = Recipe.of(settings, binnings, Thinning.for_training(profile, settings), profile)
    with _SYNAPSEML_IN_USE, ExitStack() as cleanup:
        if recipe.thinning == sample.thinning:  # the driver's sample already holds all the rows to train on
            rows = MemoryRows.of(sample.training.table)
        engine = SynapseEngine(spark, recipe, rows, cleanup)
        return train_benchmark(engine, sample, feature_codes(recipe.binnings, sample.training), reason)
