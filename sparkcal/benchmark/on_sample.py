"""What the driver learns of the benchmark from its sample, without Spark."""

from sparkcal.benchmark.driver_engine import DriverEngine
from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.benchmark.screening import screened
from sparkcal.benchmark.training import Recipe, fit_binnings, train_benchmark
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample
from sparkcal.settings import Settings


def recipe_for(profile: Profile, sample: Sample, settings: Settings) -> Recipe:
    binnings = fit_binnings(sample, profile, settings)
    return screened(Recipe.of(settings, binnings, sample.thinning, profile), sample)


def train_on_driver(profile: Profile, sample: Sample, settings: Settings, reason: str) -> BenchmarkModel:
    recipe = recipe_for(profile, sample, settings)
    codes = feature_codes(recipe.binnings, sample.training)
    return train_benchmark(DriverEngine(recipe, sample.training, codes, all_cores=True), sample, codes, reason)
