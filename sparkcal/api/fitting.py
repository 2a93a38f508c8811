"""Fits what a review can use again: a benchmark, or a model's recalibration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sparkcal.api.calls import spark_call
from sparkcal.api.flow import require_features
from sparkcal.benchmark import engines
from sparkcal.benchmark.saved import Benchmark
from sparkcal.book.inputs import Inputs
from sparkcal.book.intake import Intake
from sparkcal.book.profile import Profile
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.progress import warn
from sparkcal.core.settings import BookSettings, Settings, SplitSettings, TrainingSettings
from sparkcal.core.signatures import refuse_other_settings, takes_settings
from sparkcal.findings.doubts.raising import warnings_of_signs
from sparkcal.findings.fit.recalibration import Recalibration
from sparkcal.findings.fit.twins import fit_all_steps
from sparkcal.reading.frames import Table
from sparkcal.reading.request import FileSettings, split_file_settings


def _log_warnings(profile: Profile, inputs: Inputs) -> None:
    """Logs the warnings about the data that a review would have put in its result."""
    warn(f"Left out {count_of(dropped.rows, 'row')}: {dropped.reason}" for dropped in profile.left_out)
    warn([*warnings_of_signs(profile.signs), *profile.notes, *inputs.notes])


@takes_settings(
    BookSettings, SplitSettings, TrainingSettings, FileSettings, also=["predictions", "protected", "time"]
)
def fit_benchmark(
    policies: Table,
    *,
    response: str,
    features: Sequence[str],
    claims: Table | None = None,
    scores: Table | None = None,
    **settings: Any,
) -> Benchmark:
    """Fits the benchmark that `review` would, on the learning and boosting rows.

    Name the review's `predictions` to leave out the rows with bad or wild prices, as the review does.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    claims, scores : table, path or table name, optional
        Tables of claims and of predictions, as for `review`.

    Returns
    -------
    Benchmark
        Pass it as `benchmark` to a review whose test rows it has not seen.

    Examples
    --------
    >>> policies = sparkcal.simulate_portfolio(rows=20_000)
    >>> benchmark = sparkcal.fit_benchmark(policies, response="claims", exposure="expo", features=["age", "gas"])
    >>> benchmark.save("benchmark.json")
    """
    refuse_other_settings(fit_benchmark, settings)
    options, settings = split_file_settings(settings)
    all_settings = Settings.build({"response": response, "features": features, **settings})
    require_features(all_settings)
    with spark_call(trains=True) as cleanup:
        inputs, all_settings = Inputs(policies, claims, scores, options).read(all_settings, cleanup)
        intake = Intake(inputs, all_settings, cleanup)
        engine = engines.choose_engine(intake.spark, all_settings.engine)
        rows, profile, sample = intake.check_and_sample(trains_on_driver=engine.on_driver, is_for_review=False)
        _log_warnings(profile, inputs)
        return Benchmark(engines.fit(intake.spark, rows, profile, sample, all_settings, engine))


@takes_settings(BookSettings, FileSettings, also=["max_knots", "time"])
def fit_recalibration(
    policies: Table,
    *,
    response: str,
    prediction: str,
    claims: Table | None = None,
    scores: Table | None = None,
    **settings: Any,
) -> Recalibration:
    """Fits an isotonic regression of the response on one model's prediction.

    It uses the learning rows if a split is named, and otherwise all rows.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    prediction : str
        Column with the model's rates per unit of exposure.
    features : Sequence[str], default ()
        Rating factors. They only help to find the row that a cancellation reverses.
    claims, scores : table, path or table name, optional
        Tables of claims and of predictions, as for `review`.

    Returns
    -------
    Recalibration
        A rising step function from the prediction to a rate.

    Examples
    --------
    >>> policies = sparkcal.simulate_portfolio(rows=20_000)
    >>> recalibration = sparkcal.fit_recalibration(policies, response="claims", exposure="expo", prediction="glm")
    >>> recalibrated = recalibration.transform(policies)
    """
    refuse_other_settings(fit_recalibration, settings)
    options, settings = split_file_settings(settings)
    all_settings = Settings.build({"response": response, "predictions": [prediction], **settings})
    if all_settings.prediction_unit != "rate":
        raise InputError("A recalibration maps rates to rates. Divide the prediction by the exposure first.")
    if not (all_settings.split or all_settings.seen):
        all_settings = replace(all_settings, fractions=(1.0, 0.0, 0.0))
    with spark_call() as cleanup:
        inputs, all_settings = Inputs(policies, claims, scores, options).read(all_settings, cleanup)
        rows, profile = Intake(inputs, all_settings, cleanup).check_rows(needs_test_rows=False)
        _log_warnings(profile, inputs)
        [steps] = fit_all_steps(rows, profile.grid_bits, all_settings.response_family)
    return Recalibration(steps.jumps, steps.rates, prediction)
