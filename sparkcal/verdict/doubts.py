"""What a doubt is, and those that the tables themselves raise. Each would make a verdict void."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sparkcal.errors import count_of
from sparkcal.measures.grouped import Grouped
from sparkcal.measures.level import Level
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.sign_off import SignOff
from sparkcal.measures.structure import Structure
from sparkcal.measures.wild_prices import WildPrices
from sparkcal.names import loose
from sparkcal.settings import EARNED_EXPOSURE

VOID = "this verdict is void"
_MANY_OVERLAPS = _MOVES_THE_LEVEL = 0.01
# By the code of a sign in the input: what is suspected, and its remedy.
_SUSPICIONS = {
    "snapshots": (
        "the claims may be snapshots, which were summed",
        "name their date as claim_valuation, with claim_id",
    ),
    "duplicates": (
        "claims may be listed twice",
        "remove the copies or, if they are snapshots, name claim_valuation and claim_id",
    ),
    "part_years": (
        "some rows cover part of a year, and each was counted as a whole one",
        "set exposure to earned_exposure",
    ),
    "overlaps": (
        "rows that overlap may be versions of one cover, which was earned twice",
        "end each row where the next starts; for different risks, name a key in claims_on that tells them apart",
    ),
}


@dataclass(frozen=True)
class Doubt:
    code: str
    evidence: str
    suspicion: str
    remedy: str
    voids_recalibration: bool = False
    of_the_level: bool = False  # it cannot account for an alarm, which leaves the level free

    @property
    def warning(self) -> str:
        return f"{self.evidence}: {self.suspicion}. If so, {self.remedy}."

    @property
    def in_verdict(self) -> str:
        return f"Check first: {self.suspicion}. If so, {VOID}: {self.remedy}."


def doubts_from(signs: Mapping[str, str]) -> list[Doubt]:
    def doubt(code: str, evidence: str) -> Doubt:
        if code == "keys":
            suspicion = f"{evidence[0].lower()}{evidence[1:]}, so they may have been lost"
            return Doubt(code, "Some claims found no policy", suspicion, "write the keys alike in both tables")
        return Doubt(code, evidence, *_SUSPICIONS[code])

    return [doubt(*sign) for sign in signs.items()]


def input_doubts(model: Findings) -> Iterator[Doubt]:
    profile, settings, claims = model.profile, model.settings, model.profile.claims
    yield from doubts_from(profile.signs)
    earns_every_day = settings.cover_start and loose(settings.exposure or "") == EARNED_EXPOSURE
    if earns_every_day and claims and claims["overlaps"] > _MANY_OVERLAPS * claims["matched"]["claims"]:
        yield from doubts_from({"overlaps": f"Several rows cover {count_of(claims['overlaps'], 'claim')}"})
    if profile.missing_responses and settings.missing_response == "refuse" and settings.family != "gamma":
        yield Doubt(
            "missing_response",
            "Rows with a missing response were left out",
            "the rows with a missing response may be policies without a claim",
            "set missing_response to zero",
        )


def unearned(model: Findings) -> Iterator[Doubt]:
    """Doubts of a review that asks for no change."""
    if model.settings.scope == "paper":
        return
    advice, signed_off = model.of(Structure).advice, model.of(SignOff).fields.signed_off
    if advice != "repair" and signed_off is None and (evidence := model.of(Grouped)):
        suspicion = "the rows may be groups, such as rating cells, among which a fault passes for noise"
        yield Doubt("grouped", evidence, suspicion, "give a row for each policy, with its own id")
    if (advice == "keep" or signed_off) and (wild := model.of(WildPrices)):
        with_them, without = wild[0].actual_to_expected_with_wild, model.of(Level).actual_to_expected
        if abs(with_them - without) > _MOVES_THE_LEVEL * without:
            evidence = f"A few wild prices move actual/expected from {without:.3g} to {with_them:.3g}"
            yield Doubt(
                "wild_prices",
                evidence,
                "a few rows may be priced from mistyped data",
                "mend the rows in wild_prices",
            )
