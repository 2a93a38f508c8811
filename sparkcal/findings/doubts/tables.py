"""Signs that the input tables are not what the review took them for."""

from collections.abc import Callable, Iterator

import numpy as np

from sparkcal.core.errors import count_of
from sparkcal.core.settings import EARNED_EXPOSURE
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.doubts.check import Case, Sign
from sparkcal.findings.doubts.rating_cells import RatingCells
from sparkcal.findings.doubts.wild_prices import WildPrices
from sparkcal.findings.measuring.noise import Noise

_MANY_OVERLAPS = 0.01  # of the matched claims
_MUCH_OF_THE_BOOK = 0.01
_STANDARD_ERRORS_BY_CHANCE = 3


def sign_in_the_input(code: str, evidence: str) -> Sign:
    """The sign for evidence that was noted while the input was read."""
    if code == "keys":  # the evidence goes into the suspicion, so that the verdict shows how the keys differ
        return Sign("Some claims found no policy", detail=evidence[0].lower() + evidence[1:])
    if code == "duplicates":
        return Sign(evidence, detail=" or, if they are snapshots, name claim_valuation and claim_id")
    return Sign(evidence)


def input_sign_finder(code: str) -> Callable[[Case], Iterator[Sign]]:
    """The `find` of a check whose sign was already noted when the claims were attached or the cover was read."""

    def find(case: Case) -> Iterator[Sign]:
        if evidence := case.model.profile.signs.get(code):
            yield sign_in_the_input(code, evidence)

    return find


def closed_parts(case: Case) -> Iterator[Sign]:
    """Finds that the parts of a claim which closed first may have been lost.

    A claim counts once however many parts it has, so this matters to amounts alone.
    """
    if case.model.settings.response_family.is_amount:
        yield from input_sign_finder("parts")(case)


def duplicates(case: Case) -> Iterator[Sign]:
    """Finds claims that are listed twice. The remedy mentions snapshots unless their date is named already."""
    for sign in input_sign_finder("duplicates")(case):
        yield Sign(sign.evidence) if case.model.settings.claim_valuation else sign


def overlapping_covers(case: Case) -> Iterator[Sign]:
    """Finds that many claims fall in several rows of cover, each of which earned exposure for the same days."""
    settings, claims = case.model.settings, case.model.profile.claims
    earns_every_day = settings.cover_start and settings.exposure == EARNED_EXPOSURE
    if earns_every_day and claims and claims.overlaps > _MANY_OVERLAPS * claims.matched.claims:
        yield Sign(f"Several rows cover {count_of(claims.overlaps, 'claim')}")


def missing_responses(case: Case) -> Iterator[Sign]:
    """Finds that rows were left out for a missing response, which may mean that they had no claim."""
    settings = case.model.settings
    were_left_out = case.model.profile.missing_responses and settings.missing_response == "refuse"
    if were_left_out and settings.family != "gamma":
        yield Sign("Rows with a missing response were left out")


def rating_cells(case: Case) -> Iterator[Sign]:
    """Finds that the rows are groups of policies. That can hide a fault, so it matters only if none is shown."""
    if case.model.of(Structure).structure_rejected:
        return
    if evidence := case.model.of(RatingCells):
        yield Sign(evidence)


def wild_prices(case: Case) -> Iterator[Sign]:
    """Finds that the rows which were set aside for a wild price matter to a book that otherwise looks right."""
    model = case.model
    if headline_test(model).rejected:
        return
    wild = model.of(WildPrices)
    if not wild:
        return
    fields, rows = wild
    level, spread = model.of(Level), model.of(Noise)
    ratio_with, ratio_without = fields.actual_to_expected_with_wild, level.actual_to_expected
    actual = np.array([row.actual for row in rows])
    expected = np.array([row.exposure * row.prediction * ratio_without for row in rows])
    standard_errors = np.sqrt(expected * spread.variance_per_claim(model.state(Noise).total))
    miss = np.maximum(np.abs(actual - expected) - _STANDARD_ERRORS_BY_CHANCE * standard_errors, 0).sum()
    if abs(ratio_with - ratio_without) > _MUCH_OF_THE_BOOK * ratio_without:
        yield Sign(f"A few wild prices move actual/expected from {ratio_without:.3g} to {ratio_with:.3g}")
    elif miss > _MUCH_OF_THE_BOOK * level.actual > 0:
        yield Sign(f"The rows with a wild price miss their claims by {miss / level.actual:.0%} of the book's")
