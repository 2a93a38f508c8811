"""The steps of training that need only the driver's sample, and no Spark."""

from sparkcal.benchmark.driver_engine import DriverEngine, threads_for
from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.benchmark.screening import screen_features
from sparkcal.benchmark.training import Recipe, fit_binnings, train_benchmark
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample
from sparkcal.core.settings import Settings


def recipe_for(profile: Profile, sample: Sample, settings: Settings) -> Recipe:
    """The recipe for training on the sample, with the features binned and those of pure noise screened out."""
    binnings = fit_binnings(sample, profile, settings)
    return screen_features(Recipe.of(settings, binnings, sample.thinning, profile), sample)


def train_on_driver(profile: Profile, sample: Sample, settings: Settings, reason: str) -> BenchmarkModel:
    """Trains the benchmark on the sample. `reason` says why this engine was chosen."""
    recipe = recipe_for(profile, sample, settings)
    codes = feature_codes(recipe.binnings, sample.training)
    engine = DriverEngine(recipe, sample.training, codes, threads_for(sample.training))
    return train_benchmark(engine, sample, codes, reason)
