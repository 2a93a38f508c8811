"""Reviews each part of a tariff in turn, on one reading of the book, with one chance of blaming a right part."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from sparkcal import progress
from sparkcal.engine.caching import cached
from sparkcal.errors import InputError, TooFewClaimsError
from sparkcal.finished_review import Review
from sparkcal.flow import analysed, finished
from sparkcal.measures.parts.ratios import holm
from sparkcal.portfolio.intake import Intake
from sparkcal.portfolio.split import cuts_of
from sparkcal.portfolio.transactions import Perils
from sparkcal.reading.frames import Table, as_spark, column_names
from sparkcal.result.format import Record
from sparkcal.result.tariff import Fate
from sparkcal.result.typed import Result
from sparkcal.runner.failures import running
from sparkcal.tariff.finished import TariffReview
from sparkcal.tariff.parts import parts_of, reconcile, unnamed_perils
from sparkcal.tariff.perils import Tariff, TariffSettings
from sparkcal.tariff.waterfall import waterfalls
from sparkcal.verdict.findings import headline_test
from sparkcal.verdict.tariff import lost_claims


def review_tariff(
    policies: Table, *, claims: Table, claim_peril: str, perils: Mapping[str, Mapping[str, Any]], **settings: Any
) -> TariffReview:
    """Reviews each peril's frequency and severity, or its premium, and the total premium.

    `perils` maps each value of the claims' column `claim_peril` to the policies' columns `frequency` and
    `severity`, or `premium`, and perhaps a `large_claim_cap`. A premium of zero means no cover. The further
    settings are those of `review`, with `claim_amount`. The chance of blaming any right part is `alpha`.
    """
    return reviewed_tariff(policies, claims, Tariff.of(TariffSettings(claim_peril, perils), settings))


def _intake(
    policies: Table, claims: Table, tariff: Tariff, condition: str | None, cleanup: ExitStack
) -> tuple[Intake, list[str]]:
    """With the perils that were not named. Each table is read once, and cached."""
    each, wanted = tariff.perils.values(), {*tariff.settings.for_attaching().claim_columns, tariff.claim_peril}
    caps, severities = (
        tuple(own.large_claim_cap for own in each),
        tuple(own.severity for own in each if own.severity),
    )
    perils = Perils(tariff.claim_peril, tuple(tariff.perils), caps, severities)
    try:
        claims = cached(as_spark(claims, wanted, cleanup, also=column_names(claims)).select("*"), cleanup)
        unnamed = unnamed_perils(claims, perils)
    except InputError as error:
        raise InputError(f"In the claims table: {error}") from None
    intake = Intake(policies, claims, tariff.settings, cleanup, condition=condition, perils=perils)
    frame = cached(intake.book.frame, cleanup)
    intake.book = replace(intake.book, frame=frame, cuts=cuts_of(frame, tariff.settings))
    return intake, unnamed


def reviewed_tariff(policies: Table, claims: Table, tariff: Tariff, condition: str | None = None) -> TariffReview:
    with running(trains=True) as cleanup:
        whole, unnamed = _intake(policies, claims, tariff, condition, cleanup)
        fates, parts, alpha = (
            reconcile(whole.book.frame, tariff),
            list(parts_of(whole.book, tariff)),
            tariff.settings.alpha,
        )
        p_values, reviews, undecided = np.ones(len(parts)), dict[int, Review](), {}
        for number, part in enumerate(parts):
            progress.begin(f"Part {number + 1} of {len(parts)}: {part.peril or 'total'} {part.kind}")
            with ExitStack() as own_cleanup:
                intake = whole.of_part(part.book, part.settings, own_cleanup)
                try:
                    analysis, watched = analysed(intake, part.settings, parts=len(parts))
                except TooFewClaimsError:
                    if part.peril is None:
                        raise
                    continue
            p_values[number] = headline_test(analysis.models[0]).p_value or 1
            if alpha / len(parts) < p_values[number] <= alpha:  # only these must wait for the others
                undecided[number] = partial(finished, analysis.among(len(parts), alpha), watched, intake)
            reviews[number] = finished(analysis.among(len(parts), alpha / len(parts)), watched, intake)
        adjusted = holm(p_values)
        reviews |= {number: finish() for number, finish in undecided.items() if adjusted[number] <= alpha}
        progress.begin("Adding up the waterfall")
        levels = {
            (parts[n].peril, parts[n].kind): Result.read(own.result).models[0].level for n, own in reviews.items()
        }
        rules = list(reviews[len(parts) - 1].segments["rule"])
        of_book, of_segments = waterfalls(tariff, parts, levels, intake.book.frame, analysis, rules)
    records: list[Record] = [
        {
            "peril": own.peril,
            "part": own.kind,
            "p_adjusted": float(adjusted[n]),
            "result": reviews[n].result if n in reviews else None,
        }
        for n, own in enumerate(parts)
    ]
    result = {
        "claim_peril": tariff.claim_peril,
        "perils": {name: asdict(own) for name, own in tariff.perils.items()},
        "warnings": lost_claims([Fate(**own) for own in fates], unnamed),
        "claims": fates,
        "waterfall": of_book,
        "segment_waterfall": of_segments,
        "parts": records,
    }
    return TariffReview(result, [reviews[n].benchmark if n in reviews else None for n in range(len(parts))])
