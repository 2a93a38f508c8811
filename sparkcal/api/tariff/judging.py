"""Reviews each part of a tariff in turn. Holm's method keeps the chance of blaming any right part at alpha."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
from pyspark.sql import DataFrame

from sparkcal.api.concluding import build_review
from sparkcal.api.finished_review import Review
from sparkcal.api.flow import analyse_book
from sparkcal.api.tariff.finished import TariffReview
from sparkcal.api.tariff.parts import Part, parts_of, reconcile
from sparkcal.api.tariff.perils import Tariff
from sparkcal.api.tariff.waterfall import waterfalls
from sparkcal.book.inputs import Inputs
from sparkcal.book.intake import Intake
from sparkcal.core import progress
from sparkcal.core.arrays import Floats
from sparkcal.core.errors import TooFewClaimsError
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.measuring.ratios import holm
from sparkcal.report.sentences.tariff import lost_claims_warnings
from sparkcal.result.tariff import ReviewedPart, TariffResult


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


def judge_tariff(whole: Intake, tariff: Tariff, inputs: Inputs, unnamed: list[str]) -> TariffReview:
    """Reviews the parts of the `whole` book. `unnamed` holds the perils that only the claims table names."""
    fates = reconcile(whole.book.frame, tariff)
    parts = list(parts_of(whole.book, tariff))
    reviewed = _review_parts(whole, parts, inputs, tariff.settings.alpha)
    results = {number: review._result for number, review in reviewed.reviews.items()}
    progress.begin("Adding up the waterfall")
    levels = {
        (parts[number].peril, parts[number].kind): result.models[0].level for number, result in results.items()
    }
    waterfall, segment_waterfall = waterfalls(tariff, parts, levels, reviewed.total_rows, reviewed.total_analysis)
    reviewed_parts = (
        ReviewedPart(part.peril, part.kind, float(reviewed.adjusted_p_values[number]), results.get(number))
        for number, part in enumerate(parts)
    )
    tariff_result = TariffResult(
        claim_peril=tariff.claim_peril,
        perils={name: asdict(peril) for name, peril in tariff.perils.items()},
        parts=tuple(reviewed_parts),
        waterfall=waterfall,
        segment_waterfall=segment_waterfall,
        claims=fates,
        other_warnings=tuple(lost_claims_warnings(fates, unnamed)),
    )
    benchmarks = {number: review.benchmark for number, review in reviewed.reviews.items()}
    return TariffReview(tariff_result.with_notes(), benchmarks)
