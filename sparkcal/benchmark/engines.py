"""Chooses the engine, and fits the benchmark with it."""

import logging
from contextlib import ExitStack

from pyspark.sql import SparkSession

from sparkcal.benchmark.driver_engine import DriverEngine
from sparkcal.benchmark.model import Benchmark, feature_codes
from sparkcal.benchmark.synapse_engine import SynapseEngine, obstacle
from sparkcal.benchmark.training import Engine, Recipe, fit_binnings, train_benchmark
from sparkcal.errors import InputError
from sparkcal.portfolio.rows import SparkRows
from sparkcal.settings import Settings
from sparkcal.sums.profile import Profile
from sparkcal.sums.sample import DRIVER_ROWS, Sample, Thinning

log = logging.getLogger("sparkcal")


def choose_engine(spark: SparkSession, wanted: str) -> tuple[str, str]:
    """The engine's name, and why it was chosen."""
    if wanted == "lightgbm":
        return wanted, "it was asked for"
    reason = obstacle(spark)
    if reason and wanted == "synapseml":
        raise InputError(
            f"Engine synapseml was asked for, but {reason}. On Spark 3.5, add the Maven package "
            "com.microsoft.azure:synapseml-lightgbm_2.12:1.1.3 to the cluster; on a laptop, name a source "
            "with --maven-repository or --jars. Or use engine lightgbm."
        )
    if reason:
        return "lightgbm", reason
    return "synapseml", "it was asked for" if wanted == "synapseml" else "SynapseML can run in this session"


def fit(
    rows: SparkRows, profile: Profile, sample: Sample, settings: Settings, choice: tuple[str, str]
) -> Benchmark:
    name, reason = choice
    log.info("Engine %s: %s", name, reason)
    binnings = fit_binnings(sample, profile, settings)
    codes = feature_codes(binnings, sample.training)
    with ExitStack() as cleanup:
        engine: Engine
        if name == "synapseml":
            thinning = Thinning.to_cap(profile.training, settings.max_training_rows or DRIVER_ROWS)
            recipe = Recipe.of(settings, binnings, thinning, profile)
            claim_rows = int(profile.training.claim_rows * thinning.shares()["share_of_claim_rows"])
            engine = SynapseEngine(recipe, rows.frame, claim_rows, cleanup)
        else:
            engine = DriverEngine(Recipe.of(settings, binnings, sample.thinning, profile), sample.training, codes)
        return train_benchmark(engine, sample, codes, reason)
