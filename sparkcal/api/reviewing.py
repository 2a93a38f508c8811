"""The public functions that run a whole review, or only one of the paper's two tests."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sparkcal.api.finished_review import Review
from sparkcal.api.flow import run_review
from sparkcal.benchmark.saved import Benchmark
from sparkcal.book.inputs import Inputs
from sparkcal.core.progress import warn
from sparkcal.core.settings import BookSettings, HypothesisSettings, Settings, SplitSettings, TrainingSettings
from sparkcal.core.signatures import refuse_other_settings, takes_settings
from sparkcal.reading.frames import Table
from sparkcal.reading.request import FileSettings, split_file_settings

_SIGN_TEST_SETTINGS = (BookSettings, SplitSettings, HypothesisSettings, TrainingSettings, FileSettings)


@takes_settings(Settings, FileSettings)
def review(
    policies: Table,
    *,
    response: str,
    predictions: Sequence[str],
    exposure: str | None = None,
    features: Sequence[str] | None = None,
    policy_id: str | Sequence[str] | None = None,
    claims: Table | None = None,
    scores: Table | None = None,
    split: str | None = None,
    benchmark: str | Benchmark | None = None,
    engine: str = "auto",
    seed: int = 0,
    **settings: Any,
) -> Review:
    """Tests whether each model is wrong, by how much and for whom.

    `response` is a total per row, and `predictions` are rates per unit of `exposure`. Say which rows the models
    have seen with `split` or `seen`; with neither, every row counts as unseen. With `time`, the periods are
    monitored too. If no Spark session is active, a local one is started.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    claims : table, path or table name, optional
        A table of claims. The response is then "claim_count" or "claim_amount", as `attach_claims` adds them.
    scores : table, path or table name, optional
        A table of predictions with one row for each key. It supplies the named columns that the policies lack.
    benchmark : str or Benchmark, optional
        A challenger's column, or a fitted `Benchmark`. By default one is trained on the `features`.

    Returns
    -------
    Review
        Print it for the verdict. A notebook shows its report, and `save` writes it.

    Raises
    ------
    InputError
        For bad data or settings.

    Examples
    --------
    >>> policies = sparkcal.simulate_portfolio(rows=20_000)
    >>> review = sparkcal.review(policies, response="claims", exposure="expo", predictions=["glm"],
    ...                          features=["age", "power", "brand"], policy_id="id")
    >>> review.save("reviews/q4")
    """
    fitted = benchmark._model if isinstance(benchmark, Benchmark) else None
    arguments = {
        "response": response,
        "predictions": predictions,
        "exposure": exposure,
        "features": fitted.features if fitted and not features else features,
        "policy_id": policy_id,
        "split": split,
        "benchmark": None if fitted else benchmark,
        "engine": engine,
        "seed": seed,
    }
    options, settings = split_file_settings(settings)
    return run_review(Inputs(policies, claims, scores, options), Settings.build(arguments | settings), fitted)


def _run_sign_test(hypothesis: str, policies: Table, settings: dict[str, Any]) -> pd.DataFrame:
    """Runs a review with the scope `paper`, logs its warnings, and returns the tests of one hypothesis."""
    finished_review = review(policies, **{**settings, "scope": "paper"})
    warn(finished_review.warnings)
    tests = finished_review.tests
    return tests[tests["hypothesis"] == hypothesis].reset_index(drop=True)


@takes_settings(*_SIGN_TEST_SETTINGS, also=["accept"])
def calibration_test(
    policies: Table,
    *,
    response: str,
    predictions: Sequence[str],
    claims: Table | None = None,
    scores: Table | None = None,
    benchmark: str | Benchmark | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Runs only the paper's calibration test.

    On the test rows, Z = (response - exposure x prediction) x g, with g = 1, 0.01 or -1 as the benchmark
    is above, at or below the prediction. The statistic is mean(Z) over its standard error.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    claims, scores : table, path or table name, optional
        Tables of claims and of predictions, as for `review`.
    benchmark : str or Benchmark, optional
        A challenger's column, or a fitted `Benchmark`. By default one is trained on the `features`.

    Returns
    -------
    pandas.DataFrame
        One row for each model, with `statistic`, `p_value` and `rejected`.

    Examples
    --------
    >>> policies = sparkcal.simulate_portfolio(rows=20_000)
    >>> test = sparkcal.calibration_test(policies, response="claims", exposure="expo", predictions=["glm"],
    ...                                  benchmark="true_rate")
    >>> list(test["model"])
    ['glm']
    """
    refuse_other_settings(calibration_test, settings)
    arguments = {"response": response, "predictions": predictions, "benchmark": benchmark}
    return _run_sign_test("calibration", policies, {**arguments, "claims": claims, "scores": scores, **settings})


@takes_settings(*_SIGN_TEST_SETTINGS, also=["accept"])
def auto_calibration_test(
    policies: Table,
    *,
    response: str,
    predictions: Sequence[str],
    claims: Table | None = None,
    scores: Table | None = None,
    benchmark: str | Benchmark | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Runs only the paper's auto-calibration test: `calibration_test` with the benchmark averaged by price.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    claims, scores : table, path or table name, optional
        Tables of claims and of predictions, as for `review`.
    benchmark : str or Benchmark, optional
        A challenger's column, or a fitted `Benchmark`. By default one is trained on the `features`.

    Returns
    -------
    pandas.DataFrame
        One row for each model, with `statistic`, `p_value` and `rejected`.

    Examples
    --------
    >>> policies = sparkcal.simulate_portfolio(rows=20_000)
    >>> test = sparkcal.auto_calibration_test(policies, response="claims", exposure="expo", predictions=["glm"],
    ...                                       benchmark="true_rate")
    >>> list(test["hypothesis"])
    ['auto_calibration']
    """
    refuse_other_settings(auto_calibration_test, settings)
    arguments = {"response": response, "predictions": predictions, "benchmark": benchmark}
    return _run_sign_test(
        "auto_calibration", policies, {**arguments, "claims": claims, "scores": scores, **settings}
    )
