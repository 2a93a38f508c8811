"""A review from start to end: read, check, sample, train, measure, and put the result together."""

from dataclasses import replace

from sparkcal.api.calls import spark_call
from sparkcal.api.concluding import build_review
from sparkcal.api.finished_review import Review
from sparkcal.benchmark import engines
from sparkcal.benchmark.model import BenchmarkModel
from sparkcal.benchmark.saved import Benchmark
from sparkcal.book.inputs import Inputs
from sparkcal.book.intake import Intake
from sparkcal.core.errors import InputError
from sparkcal.core.names import Spelling
from sparkcal.core.settings import Settings
from sparkcal.findings.analysis import Analysis, analyse
from sparkcal.findings.doubts.accepting import reasons_by_doubt
from sparkcal.findings.fairness.attributes import check_group_counts
from sparkcal.findings.monitoring.watch import Monitoring, watch
from sparkcal.findings.repair.axes import check_constraints

_SMALLEST_ALPHA = 1e-9  # that the settings allow


def _settings_for_saved_benchmark(benchmark: BenchmarkModel, settings: Settings) -> Settings:
    """Checks that a saved benchmark fits the review, and returns the settings with the benchmark's features."""
    if protected := [name for name in benchmark.features if settings.is_protected(name)]:
        raise InputError(
            f"The saved benchmark was fitted on {protected[0]!r}, which is protected. Fit it again without."
        )
    spell = Spelling(benchmark.features, preferred=benchmark.features)
    if settings.features and set(map(spell, settings.features)) != set(benchmark.features):
        raise InputError(
            f"The saved benchmark was fitted on the features {list(benchmark.features)}. Name those or none, "
            "and put other columns in by."
        )
    if benchmark.family != settings.response_family:
        raise InputError(
            f"The saved benchmark is for family {benchmark.family.name} (power {benchmark.family.power:g}), "
            f"and this review for {settings.family} (power {settings.response_family.power:g})."
        )
    return replace(settings, features=benchmark.features)


def require_features(settings: Settings) -> None:
    if not settings.features:
        raise InputError("Name the features to train the benchmark on, or supply a benchmark.")


def run_review(inputs: Inputs, settings: Settings, fitted: BenchmarkModel | None) -> Review:
    """Runs a whole review, from its tables and its settings. `fitted` is a saved benchmark, if there is one."""
    if not settings.predictions:
        raise InputError("Name at least one prediction column (predictions, or --prediction).")
    if fitted:
        settings = _settings_for_saved_benchmark(fitted, settings)
    elif not settings.benchmark:
        require_features(settings)
    reasons_by_doubt(settings.accept, settings.described)  # refuses an unknown name before the work
    with spark_call(trains=True) as cleanup:
        categorical = Benchmark(fitted).categorical if fitted else ()
        inputs, settings = inputs.read(settings, cleanup, categorical)
        feature_kinds = [binning.kind for binning in fitted.binnings] if fitted else []
        intake = Intake(inputs, settings, cleanup, feature_kinds)
        analysis, watched = analyse_book(intake, settings, fitted)
    return build_review(analysis, watched, intake, inputs, is_saved=fitted is not None)


def analyse_book(
    intake: Intake,
    settings: Settings,
    fitted: BenchmarkModel | None = None,
    parts: int = 1,
    *,
    is_whole: bool = True,
) -> tuple[Analysis, Monitoring | None]:
    """Checks and samples the rows, monitors the periods, trains a benchmark if needed, and measures the models.

    `parts` is the number of a tariff's parts, whose alarms share alpha. Only its total `is_whole`.
    """
    has_benchmark = fitted or settings.benchmark
    engine = None if has_benchmark else engines.choose_engine(intake.spark, settings.engine)
    rows, profile, sample = intake.check_and_sample(trains_on_driver=engine is not None and engine.on_driver)
    check_constraints(sample, profile, settings)
    check_group_counts(sample, profile, settings)
    watched = None
    if settings.time:
        alarm_alpha = max(settings.alpha / parts, _SMALLEST_ALPHA)
        watched = watch(rows, profile, replace(settings, alpha=alarm_alpha))
    if engine:
        fitted = engines.fit(intake.spark, rows, profile, sample, settings, engine)
    return analyse(rows, profile, sample, fitted, settings, is_whole=is_whole), watched
