"""The measures that only the checks read, and the doubts that a decision shows."""

from dataclasses import dataclass

from sparkcal.findings.doubts.check import Doubt
from sparkcal.findings.doubts.claims_by_feature import ClaimsByFeature
from sparkcal.findings.doubts.rating_cells import RatingCells
from sparkcal.findings.doubts.wild_prices import WildFields, WildPrice, WildPrices
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class DoubtEvidence(Topic):
    measures = (RatingCells(), ClaimsByFeature(), WildPrices())

    with_wild_prices: WildFields | None = None
    wild_prices: tuple[WildPrice, ...] = ()
    shown: tuple[Doubt, ...] = ()  # open or accepted; empty until the decision has chosen them from the signs

    @property
    def open(self) -> list[Doubt]:
        return [doubt for doubt in self.shown if not doubt.accepted]

    @property
    def accepted(self) -> list[Doubt]:
        return [doubt for doubt in self.shown if doubt.accepted]
