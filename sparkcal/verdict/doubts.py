"""What a doubt is, and those that the tables themselves raise. Each would make a verdict void."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sparkcal.errors import count_of
from sparkcal.measures.parts.measure import Findings
from sparkcal.names import loose
from sparkcal.settings import EARNED_EXPOSURE

VOID = "this verdict is void"
_MANY_OVERLAPS = 0.01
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
