"""The share of each period's claims that has been reported so far."""

import math
from dataclasses import dataclass

from scipy.special import ndtri

from sparkcal.measures.parts.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.portfolio.profile import Reported, is_immature


@dataclass(frozen=True)
class ReportedShare(Row):
    table = "development"
    period: str
    reported_share: float
    reported_share_lower: float
    reported_share_upper: float
    provisional: bool
    reported_claims: int | None
    ultimate_claims: float | None


def _row(own: Reported, alpha: float) -> ReportedShare:
    share, claims, reach = own["share"], own["claims"], math.exp(-ndtri(alpha / 2) * own["error"])
    limits = share / reach, min(share * reach, max(share, 1))
    return ReportedShare(own["period"], share, *limits, is_immature(share), claims, claims and claims / share)


class Development(Measure[None, list[ReportedShare]]):
    scopes = EVERY_SCOPE

    def conclude(self, state: None, model: Findings) -> list[ReportedShare]:
        pattern = model.profile.development
        return [_row(own, model.settings.alpha) for own in (pattern["periods"] if pattern else ())]
