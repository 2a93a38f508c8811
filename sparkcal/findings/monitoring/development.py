"""The share of each period's claims that has been reported so far."""

import math
from dataclasses import dataclass

from scipy.special import ndtri

from sparkcal.book.claims.account import Reported, is_immature
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Findings, Measure, Row


@dataclass(frozen=True)
class ReportedShare(Row):
    """The share of one period's claims that has been reported, with its limits."""

    table = "development"
    period: str
    reported_share: float
    reported_share_lower: float
    reported_share_upper: float
    provisional: bool
    reported_claims: int | None
    ultimate_claims: float | None


@dataclass(frozen=True)
class GroupShare(Row):
    """The reported share of a period within one group of `development_by`."""

    table = "development_by_group"
    group: str
    share: ReportedShare


def _reported_share(period: Reported, alpha: float) -> ReportedShare:
    """Builds a period's row. The limits are normal on the log scale, and pass 1 only if the share itself does."""
    share, claims = period.share, period.claims
    limit_factor = math.exp(-ndtri(alpha / 2) * period.error)
    upper = share * limit_factor
    return ReportedShare(
        period=period.period,
        reported_share=share,
        reported_share_lower=share / limit_factor,
        reported_share_upper=upper if share > 1 else min(upper, 1),
        provisional=is_immature(share),
        reported_claims=claims,
        ultimate_claims=claims / share if claims else claims,
    )


class Development(Measure[None, list[Row]]):
    """Stores the pattern of reporting, for the book and for each group."""

    scopes = EVERY_SCOPE

    def conclude(self, state: None, model: Findings) -> list[Row]:
        pattern, alpha = model.profile.development, model.settings.alpha
        if not pattern:
            return []
        rows: list[Row] = [_reported_share(period, alpha) for period in pattern.periods]
        for group, periods in pattern.groups.items():
            rows += [GroupShare(group or "(missing)", _reported_share(period, alpha)) for period in periods]
        return rows
