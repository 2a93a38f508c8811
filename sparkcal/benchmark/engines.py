"""Chooses the engine, and fits the benchmark with it."""

import logging
import threading
from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import SparkSession

from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.benchmark.on_sample import recipe_for, train_on_driver
from sparkcal.benchmark.synapse_engine import SynapseEngine, obstacle
from sparkcal.benchmark.training import Recipe, train_benchmark
from sparkcal.engine.rows import MemoryRows, Rows
from sparkcal.errors import InputError
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample, Thinning
from sparkcal.settings import Settings

log = logging.getLogger("sparkcal")
_SYNAPSEML_IN_USE = threading.Lock()  # a fit needs every core at once, so two would wait for each other


@dataclass(frozen=True)
class Choice:
    engine: str
    reason: str

    @property
    def on_driver(self) -> bool:
        return self.engine == "lightgbm"


def choose_engine(spark: SparkSession, wanted: str) -> Choice:
    if wanted == "lightgbm":
        return Choice(wanted, "it was asked for")
    reason = obstacle(spark)
    if reason and wanted == "synapseml":
        raise InputError(
            f"Engine synapseml was asked for, but {reason}. On Spark 3.5, add the Maven package "
            "com.microsoft.azure:synapseml-lightgbm_2.12:1.1.3 to the cluster; on a laptop, name a source "
            "with --maven-repository or --jars. Or use engine lightgbm."
        )
    if reason:
        return Choice("lightgbm", reason)
    return Choice(
        "synapseml", "it was asked for" if wanted == "synapseml" else "SynapseML can run in this session"
    )


def fit(
    spark: SparkSession, rows: Rows, profile: Profile, sample: Sample, settings: Settings, choice: Choice
) -> BenchmarkModel:
    log.info("Engine %s: %s", choice.engine, choice.reason)
    if choice.on_driver:
        return train_on_driver(profile, sample, settings, choice.reason)
    binnings = recipe_for(profile, sample, settings).binnings
    recipe = Recipe.of(settings, binnings, Thinning.for_training(profile, settings), profile)
    with _SYNAPSEML_IN_USE, ExitStack() as cleanup:
        is_sampled = recipe.thinning == sample.thinning
        engine = SynapseEngine(
            spark, recipe, MemoryRows.of(sample.training.table) if is_sampled else rows, cleanup
        )
        return train_benchmark(engine, sample, feature_codes(recipe.binnings, sample.training), choice.reason)
