"""Reviews each part of a tariff in turn, on one reading of the book.

Holm's method keeps the chance of blaming any right part at alpha.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from sparkcal.api.finished_review import Review
from sparkcal.api.flow import analyse_book, build_review
from sparkcal.api.tariff.claim_columns import with_claim_columns
from sparkcal.api.tariff.finished import TariffReview, with_notes_on_accept
from sparkcal.api.tariff.parts import Part, parts_of, reconcile, unnamed_perils
from sparkcal.api.tariff.perils import NOT_FOR_A_TARIFF, Tariff, TariffSettings
from sparkcal.api.tariff.waterfall import waterfalls
from sparkcal.book.claims.attaching import claims_frame
from sparkcal.book.claims.transactions import Perils
from sparkcal.book.inputs import Inputs
from sparkcal.book.intake import Intake
from sparkcal.book.split import cuts_of
from sparkcal.core import progress
from sparkcal.core.arrays import Floats
from sparkcal.core.errors import TooFewClaimsError
from sparkcal.core.settings import Settings
from sparkcal.core.signatures import takes_settings
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.doubts.accepting import reasons_by_doubt
from sparkcal.findings.measuring.ratios import holm
from sparkcal.reading.frames import Table, column_names
from sparkcal.reading.request import FileSettings, split_file_settings
from sparkcal.report.sentences.tariff import lost_claims_warnings
from sparkcal.result.format import Record
from sparkcal.result.tariff import Fate
from sparkcal.result.typed import Result
from sparkcal.spark.caching import cached
from sparkcal.spark.calls import spark_call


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
        table = claims_frame(
            claims, column_names(inputs.policies), tariff.settings.attach_settings(), cleanup, perils
        )
        claims = cached(table, cleanup)
    intake = Intake(replace(inputs, claims=claims), _settings_for_reading(tariff), cleanup, perils=perils)
    unnamed = [] if intake.claims is None else unnamed_perils(intake.claims, perils)
    frame = cached(intake.book.frame, cleanup)
    if tariff.claim_columns:
        frame = with_claim_columns(frame, tariff)
    intake.book = replace(intake.book, frame=frame, cuts=cuts_of(frame, tariff.settings))
    return intake, unnamed


@dataclass(frozen=True)
class _ReviewedParts:
    """The reviews of a tariff's parts, and what the waterfall needs of the total's."""

    reviews: dict[int, Review]  # by the part's position; a part with too few claims has none
    adjusted_p_values: Floats
    total_rows: DataFrame
    total_analysis: Analysis


def _review_parts(whole: Intake, parts: list[Part], inputs: Inputs, alpha: float) -> _ReviewedParts:
    """Reviews each part, and rejects those whose p-value is at most `alpha` after Holm's adjustment.

    Each part is first judged at alpha divided by the number of parts. Only the verdict on a p-value between that
    and alpha depends on the other parts, so only such a part's analysis is kept until all are known.
    """
    strictest_alpha = alpha / len(parts)
    p_values = np.ones(len(parts))
    reviews: dict[int, Review] = {}
    undecided = {}  # for each such part, a function that builds its review as rejected
    for number, part in enumerate(parts):
        progress.begin(f"Part {number + 1} of {len(parts)}: {part.peril or 'total'} {part.kind}")
        is_total = part.peril is None
        with ExitStack() as part_cleanup:
            intake = whole.for_part(part.book, part.settings, part_cleanup)
            try:
                analysis, watched = analyse_book(intake, part.settings, parts=len(parts), is_whole=is_total)
            except TooFewClaimsError:
                if is_total:
                    raise
                continue
        p_values[number] = headline_test(analysis.models[0]).p_value or 1
        if strictest_alpha < p_values[number] <= alpha:
            undecided[number] = partial(build_review, analysis.among(len(parts), alpha), watched, intake, inputs)
        reviews[number] = build_review(analysis.among(len(parts), strictest_alpha), watched, intake, inputs)
    adjusted_p_values = holm(p_values)
    for number, build_as_rejected in undecided.items():
        if adjusted_p_values[number] <= alpha:
            reviews[number] = build_as_rejected()
    # The total comes last, so the loop has left its intake and its analysis.
    return _ReviewedParts(reviews, adjusted_p_values, total_rows=intake.book.frame, total_analysis=analysis)


def _add_up_waterfalls(
    tariff: Tariff, parts: list[Part], reviewed: _ReviewedParts
) -> tuple[list[Record], list[Record]]:
    """Returns the steps of the whole book's waterfall, and those of the segments that the total confirms."""
    progress.begin("Adding up the waterfall")
    models = {number: Result.read(review.result).models[0] for number, review in reviewed.reviews.items()}
    levels = {(parts[number].peril, parts[number].kind): model.level for number, model in models.items()}
    total = models[len(parts) - 1]
    rules = [segment.rule for segment in total.segments]
    return waterfalls(tariff, parts, levels, reviewed.total_rows, reviewed.total_analysis, rules)


def run_tariff_review(inputs: Inputs, tariff: Tariff) -> TariffReview:
    """Runs the whole review of a tariff, from its tables and its settings."""
    reasons_by_doubt(tariff.settings.accept, tariff.settings.described)  # refuses an unknown name before the work
    with spark_call(trains=True) as cleanup:
        inputs, settings = inputs.read(
            _settings_for_reading(tariff), cleanup, further_numbers=tariff.claim_columns
        )
        tariff = replace(tariff, settings=replace(settings, response=tariff.settings.response))
        whole, unnamed = _take_in_book(inputs, tariff, cleanup)
        fates = reconcile(whole.book.frame, tariff)
        parts = list(parts_of(whole.book, tariff))
        reviewed = _review_parts(whole, parts, inputs, tariff.settings.alpha)
        waterfall, segment_waterfall = _add_up_waterfalls(tariff, parts, reviewed)
    part_records: list[Record] = []
    benchmarks = []
    for number, part in enumerate(parts):
        review = reviewed.reviews.get(number)
        part_records.append(
            {
                "peril": part.peril,
                "part": part.kind,
                "p_adjusted": float(reviewed.adjusted_p_values[number]),
                "result": review.result if review else None,
            }
        )
        benchmarks.append(review.benchmark if review else None)
    result = {
        "claim_peril": tariff.claim_peril,
        "perils": {name: asdict(peril) for name, peril in tariff.perils.items()},
        "warnings": lost_claims_warnings([Fate(**fate) for fate in fates], unnamed),
        "claims": fates,
        "waterfall": waterfall,
        "segment_waterfall": segment_waterfall,
        "parts": part_records,
    }
    return TariffReview(with_notes_on_accept(result), benchmarks)
