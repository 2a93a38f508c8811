"""`sparkcal.review_tariff`, which reads the book once for all parts of a tariff."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from sparkcal.api.calls import spark_call
from sparkcal.api.tariff.claim_columns import with_claim_columns
from sparkcal.api.tariff.finished import TariffReview
from sparkcal.api.tariff.judging import judge_tariff
from sparkcal.api.tariff.parts import unnamed_perils
from sparkcal.api.tariff.perils import NOT_FOR_A_TARIFF, Tariff, TariffSettings
from sparkcal.book.claims.attaching import claims_frame
from sparkcal.book.claims.transactions import Perils
from sparkcal.book.inputs import Inputs
from sparkcal.book.intake import Intake
from sparkcal.book.split import cuts_of
from sparkcal.core.settings import Settings
from sparkcal.core.signatures import takes_settings
from sparkcal.findings.doubts.accepting import reasons_by_doubt
from sparkcal.reading.frames import Table
from sparkcal.reading.request import FileSettings, split_file_settings
from sparkcal.spark.caching import cached


@takes_settings(TariffSettings, Settings, FileSettings, without=NOT_FOR_A_TARIFF)
def review_tariff(
    policies: Table,
    *,
    claims: Table | None = None,
    claim_peril: str = "",
    perils: Mapping[str, Mapping[str, Any]],
    scores: Table | None = None,
    **settings: Any,
) -> TariffReview:
    """Reviews each peril's frequency and severity, or its premium, and the total premium.

    It needs `features` and a key. The chance of blaming any right part is `alpha`.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    claims : table, path or table name, optional
        One row for each claim, transaction or snapshot. It needs `claim_peril` and `claim_amount`.
    perils : Mapping[str, Mapping[str, Any]]
        Maps each value of `claim_peril` to the columns `frequency` and `severity`, or `premium`, and perhaps to
        a `large_claim_cap`. A premium of zero means no cover. Without a claims table, each peril also names the
        columns of the policies that hold its `claim_count` and `claim_amount`.
    scores : table, path or table name, optional
        A table of predictions with one row for each key. It supplies the named columns that the policies lack.

    Returns
    -------
    TariffReview
        The review of each part, and the waterfall of what each loses or gains.

    Examples
    --------
    >>> policies = sparkcal.simulate_portfolio(rows=20_000).selectExpr("*", "glm * 900 AS theft_premium")
    >>> claims = policies.where("claims > 0").selectExpr("id", "'theft' AS cause", "claims * 1000 AS paid")
    >>> tariff = sparkcal.review_tariff(policies, claims=claims, claim_peril="cause", claim_amount="paid",
    ...                                 perils={"theft": {"premium": "theft_premium"}},
    ...                                 exposure="expo", features=["age", "power"], policy_id="id")
    >>> list(tariff.parts["peril"])
    ['theft']
    """
    options, settings = split_file_settings(settings)
    tariff = Tariff.of(TariffSettings(claim_peril, perils), settings, has_table=claims is not None)
    return run_tariff_review(Inputs(policies, claims, scores, options), tariff)


def _settings_for_reading(tariff: Tariff) -> Settings:
    """Returns the settings under which the whole book is read.

    Without a claims table, the response is yet to be added up, so one of its columns stands in for it.
    """
    return replace(tariff.settings, response=tariff.claim_columns[0]) if tariff.claim_columns else tariff.settings


def _take_in_book(inputs: Inputs, tariff: Tariff, cleanup: ExitStack) -> tuple[Intake, list[str]]:
    """Reads and caches each table once. Returns the whole book, and the perils that the tariff does not name."""
    caps = tuple(peril.large_claim_cap for peril in tariff.perils.values())
    severities = tuple(peril.severity for peril in tariff.perils.values() if peril.severity)
    perils = Perils(tariff.claim_peril, tuple(tariff.perils), caps, severities, tariff.claim_columns)
    claims = inputs.claims
    if claims is not None:
        table = claims_frame(claims, tariff.settings.attach_settings(), cleanup, perils)
        claims = cached(table, cleanup)
    intake = Intake(replace(inputs, claims=claims), _settings_for_reading(tariff), cleanup, perils=perils)
    unnamed = [] if intake.claims is None else unnamed_perils(intake.claims, perils)
    frame = cached(intake.book.frame, cleanup)
    if tariff.claim_columns:
        frame = with_claim_columns(frame, tariff)
    intake.book = replace(intake.book, frame=frame, cuts=cuts_of(frame, tariff.settings))
    return intake, unnamed


def run_tariff_review(inputs: Inputs, tariff: Tariff) -> TariffReview:
    """Runs the whole review of a tariff, from its tables and its settings."""
    reasons_by_doubt(tariff.settings.accept, tariff.settings.described)  # refuses an unknown name before the work
    with spark_call(trains=True) as cleanup:
        inputs, settings = inputs.read_tables(
            _settings_for_reading(tariff), cleanup, further_numbers=tariff.claim_columns
        )
        tariff = replace(tariff, settings=replace(settings, response=tariff.settings.response))
        inputs.headers.check_keys(tariff.settings)
        tariff = tariff.resolved(inputs.headers)
        whole, unnamed = _take_in_book(inputs, tariff, cleanup)
        return judge_tariff(whole, tariff, inputs, unnamed)
