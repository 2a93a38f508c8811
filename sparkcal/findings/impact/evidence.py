"""Who pays more under a model's prices and, once it is recommended, under its repair."""

from dataclasses import dataclass

from sparkcal.findings.impact.dislocation import Impact, ImpactBand, ImpactMover, LargeChange
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class ImpactEvidence(Topic):
    measures = (Impact(),)

    bands: tuple[ImpactBand, ...] = ()
    large_changes: tuple[LargeChange, ...] = ()
    movers: tuple[ImpactMover, ...] = ()

    def of_prices(self, prices: str) -> "ImpactEvidence":
        """The part that is about the `GIVEN` prices, or the `REPAIRED` ones."""
        return ImpactEvidence(
            tuple(band for band in self.bands if band.prices == prices),
            tuple(change for change in self.large_changes if change.prices == prices),
            tuple(mover for mover in self.movers if mover.prices == prices),
        )
