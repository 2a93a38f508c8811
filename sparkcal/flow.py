"""The public functions that run on Spark."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame

from sparkcal.benchmark import engines
from sparkcal.benchmark.model import BenchmarkModel
from sparkcal.benchmark.saved import Benchmark
from sparkcal.errors import InputError, count_of
from sparkcal.finished_review import Review
from sparkcal.monitoring.watch import Watch, watch
from sparkcal.options import names_of
from sparkcal.portfolio.claims import Claims, attach
from sparkcal.portfolio.earned_columns import with_earned
from sparkcal.portfolio.intake import Intake
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.split_column import with_split
from sparkcal.reading.columns import quoted
from sparkcal.reading.frames import Table, as_spark
from sparkcal.reading.money_columns import with_numbers
from sparkcal.repair.axes import check_constraints
from sparkcal.runner.analysis import Analysis, analyse
from sparkcal.runner.failures import running
from sparkcal.runner.twins import fit_all_steps
from sparkcal.search.recalibration import Recalibration
from sparkcal.settings import AttachSettings, EarnSettings, Settings, SplitSettings
from sparkcal.verdict.assemble import assemble
from sparkcal.verdict.doubts import doubts_from

log = logging.getLogger("sparkcal")


def split(
    policies: Table,
    *,
    policy_id: str | Sequence[str] | None = None,
    stratify: Sequence[str | Column] = (),
    fractions: Sequence[float] = (0.6, 0.2, 0.2),
    seen: str | None = None,
    seed: int = 0,
    column: str = "split",
) -> DataFrame:
    """Adds a column that says learning, boosting or test. Fit your model on the learning rows.

    A policy's rows stay together, and each stratum gets its share of policies to within one policy.
    Stratify on names, or on Spark expressions such as price bands, but never on the claims. With `seen`,
    the flagged rows are the learning set and the rest are divided.
    """
    settings = SplitSettings.build({"policy_id": policy_id, "fractions": fractions, "seen": seen, "seed": seed})
    strata = list(stratify) if isinstance(stratify, Sequence) and not isinstance(stratify, str) else [stratify]
    with running():
        return with_split(as_spark(policies), settings, [] if stratify is None else strata, column)


def earn_exposure(
    policies: Table,
    *,
    cover_start: str,
    cover_end: str | None = None,
    policy_id: str | Sequence[str] | None = None,
    earn_from: str | date | None = None,
    earn_to: str | date | None = None,
    valuation_date: str | date | None = None,
    time_unit: str | None = None,
    exposure: str | None = None,
    date_order: str | None = None,
    drop_invalid: bool = False,
) -> DataFrame:
    """Adds `earned_exposure`, in years. With `time_unit`, each row is cut into one for each `earned_period`.

    Both ends of a cover count, unless the policy's next row starts on the last day. With `exposure`, that column
    is spread evenly over the row's days. Rows with no day in the window are left out, and logged as a warning.
    """
    settings = EarnSettings.pick(locals())
    if not settings.cover_start:
        raise InputError("Name the column with each row's first day of cover as cover_start.")
    with running():
        notes: list[str] = []
        frame = with_earned(with_numbers(as_spark(policies), names_of(exposure), notes), settings, notes)
    _warn(notes)
    return frame


def attach_claims(
    policies: Table,
    claims: Table,
    *,
    policy_id: str | Sequence[str] | None = None,
    claims_on: str | Sequence[str] | Mapping[str, str] | None = None,
    claim_amount: str | Sequence[str] | None = None,
    claim_id: str | None = None,
    claim_date: str | None = None,
    cover_start: str | None = None,
    cover_end: str | None = None,
    claim_valuation: str | None = None,
    report_date: str | None = None,
    earn_from: str | date | None = None,
    earn_to: str | date | None = None,
    valuation_date: str | date | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    large_claim_cap: float | None = None,
    exposure: str | None = None,
    drop_invalid: bool = False,
) -> DataFrame:
    """Adds `claim_count` and, given `claim_amount`, `claim_amount` to each policy row. No claim counts twice.

    Transactions are summed by `claim_id`, or the latest snapshot is taken, and each claim is then capped. With
    dates, a claim goes to the row, or the earned piece, that covers it. Name the `exposure` if some rows are
    cancellations. Claims that find no row are logged as warnings, and a review of the new columns shows the whole
    reconciliation.
    """
    settings = AttachSettings.pick(locals())
    with running():
        notes: list[str] = []
        frame = as_spark(policies)
        found = attach(frame, Claims.of(claims, frame, settings, notes, None), notes)
    doubts = doubts_from(found.reconciliation["signs"])
    _warn([*(doubt.warning for doubt in doubts), *notes, *found.reconciliation["notes"]])
    return found.frame.select(*map(quoted, frame.columns), *found.columns())


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        log.warning("%s", note)


def _adopt(benchmark: BenchmarkModel, settings: Settings) -> Settings:
    if settings.features and set(settings.features) != set(benchmark.features):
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


def _require_features(settings: Settings) -> None:
    if not settings.features:
        raise InputError("Name the features to train the benchmark on, or supply a benchmark.")


def review(
    policies: Table,
    *,
    response: str,
    predictions: Sequence[str],
    exposure: str | None = None,
    features: Sequence[str] | None = None,
    policy_id: str | Sequence[str] | None = None,
    claims: Table | None = None,
    split: str | None = None,
    benchmark: str | Benchmark | None = None,
    engine: str = "auto",
    seed: int = 0,
    **settings: Any,
) -> Review:
    """Tests whether each model is wrong, by how much and for whom.

    `response` is a total per row and `predictions` are rates per unit of `exposure`. Say which rows the
    models have seen with `split` or `seen`; with neither, every row counts as unseen. `benchmark` is a
    challenger's column or a fitted `Benchmark`; by default one is trained on the `features`. With a table of
    `claims`, the response is "claim_count" or "claim_amount", as `attach_claims` adds them. With `time`, the
    periods are monitored too. docs/reference.md lists the further settings. Bad data or settings raise
    `InputError`.
    """
    fitted = benchmark._model if isinstance(benchmark, Benchmark) else None
    named = {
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
    return reviewed(policies, claims, Settings.build(named | settings), fitted)


def reviewed(
    policies: Table,
    claims: Table | None,
    chosen: Settings,
    fitted: BenchmarkModel | None,
    condition: str | None = None,
) -> Review:
    """`review`, from its settings. The `condition` is the command line's filter."""
    if not chosen.predictions:
        raise InputError("Name at least one prediction column (predictions, or --prediction).")
    if fitted:
        chosen = _adopt(fitted, chosen)
    elif not chosen.benchmark:
        _require_features(chosen)
    with running(trains=True) as cleanup:
        intake = Intake(
            policies, claims, chosen, cleanup, [b.kind for b in fitted.binnings] if fitted else [], condition
        )
        analysis, watched = analysed(intake, chosen, fitted)
    return finished(analysis, watched, intake, is_saved=fitted is not None)


def analysed(
    intake: Intake, chosen: Settings, fitted: BenchmarkModel | None = None, parts: int = 1
) -> tuple[Analysis, Watch | None]:
    """The alarms of a tariff's `parts` share alpha."""
    choice = None if fitted or chosen.benchmark else engines.choose_engine(intake.spark, chosen.engine)
    rows, profile, sample = intake.sampled(trains_on_driver=choice is not None and choice.on_driver)
    check_constraints(sample, profile, chosen)
    watched = watch(rows, profile, replace(chosen, alpha=max(chosen.alpha / parts, 1e-9))) if chosen.time else None
    if choice:
        fitted = engines.fit(intake.spark, rows, profile, sample, chosen, choice)
    return analyse(rows, profile, sample, fitted, chosen), watched


def finished(analysis: Analysis, watched: Watch | None, intake: Intake, *, is_saved: bool = False) -> Review:
    result = assemble(analysis, intake.spark.version, watched)
    result["benchmark"]["saved"] = is_saved
    if is_saved:
        result["assumptions"].append("The saved benchmark was not fitted on the test rows.")
    return Review(result, Benchmark(analysis.benchmark) if analysis.benchmark else None)


def _sign_test(hypothesis: str, policies: Table, settings: dict[str, Any]) -> pd.DataFrame:
    found = review(policies, **{**settings, "scope": "paper"})
    _warn(found.warnings)
    return found.tests[found.tests["hypothesis"] == hypothesis].reset_index(drop=True)


def calibration_test(policies: Table, **settings: Any) -> pd.DataFrame:
    """The paper's calibration test alone, one row a model. Takes the arguments of `review`.

    On the test rows, Z = (response - exposure x prediction) x g, with g = 1, 0.01 or -1 as the benchmark
    is above, at or below the prediction. The statistic is mean(Z) over its standard error.
    """
    return _sign_test("calibration", policies, settings)


def auto_calibration_test(policies: Table, **settings: Any) -> pd.DataFrame:
    """The paper's auto-calibration test alone: as `calibration_test`, with the benchmark averaged by price."""
    return _sign_test("auto_calibration", policies, settings)


def fit_benchmark(policies: Table, *, response: str, features: Sequence[str], **settings: Any) -> Benchmark:
    """Fits the benchmark that `review` would, on the learning and boosting rows. Takes its arguments."""
    claims = settings.pop("claims", None)
    chosen = Settings.build({"response": response, "features": features, **settings})
    _require_features(chosen)
    with running(trains=True) as cleanup:
        intake = Intake(policies, claims, chosen, cleanup)
        choice = engines.choose_engine(intake.spark, chosen.engine)
        rows, profile, sample = intake.sampled(trains_on_driver=choice.on_driver, needs_test_rows=False)
        _log_left_out(profile)
        return Benchmark(engines.fit(intake.spark, rows, profile, sample, chosen, choice))


def fit_recalibration(policies: Table, *, response: str, prediction: str, **settings: Any) -> Recalibration:
    """The isotonic fit of response on prediction: on the learning rows if a split is named, else on all."""
    claims = settings.pop("claims", None)
    chosen = Settings.build({"response": response, "predictions": [prediction], **settings})
    if chosen.prediction_unit != "rate":
        raise InputError("A recalibration maps rates to rates. Divide the prediction by the exposure first.")
    with running() as cleanup:
        if not (chosen.split or chosen.seen):
            chosen = replace(chosen, fractions=(1.0, 0.0, 0.0), stratify=())
        rows, profile = Intake(policies, claims, chosen, cleanup).checked(needs_test_rows=False)
        _log_left_out(profile)
        [steps] = fit_all_steps(rows, profile.grid_bits, chosen.response_family)
    return Recalibration(steps.jumps, steps.rates, prediction)


def _log_left_out(profile: Profile) -> None:
    for dropped in profile.left_out:
        log.warning("Left out %s: %s", count_of(dropped.rows, "row"), dropped.reason)
    _warn([*(doubt.warning for doubt in doubts_from(profile.signs)), *profile.notes])
