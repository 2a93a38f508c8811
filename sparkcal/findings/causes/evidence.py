"""The evidence on why a model is wrong."""

from dataclasses import dataclass, field

from sparkcal.findings.causes.diagnosis import CauseFields, Causes
from sparkcal.findings.causes.explanations import Explanation, Explanations, ProtectedGap
from sparkcal.findings.causes.lasting import ShockFields, ShockGroup, ShockTests
from sparkcal.findings.causes.price_explained import PriceExplained, PriceExplainedFields
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class CauseEvidence(Topic):
    measures = (ShockTests(), PriceExplained(), Causes(), Explanations())
    scopes = ("full", "tests")

    shocks: ShockFields | None = None
    explained: PriceExplainedFields = field(default_factory=PriceExplainedFields)
    diagnosis: CauseFields = field(default_factory=CauseFields)
    protection: ProtectedGap = field(default_factory=ProtectedGap)
    shock_groups: tuple[ShockGroup, ...] = ()
    explanations: tuple[Explanation, ...] = ()

    @property
    def explaining_column(self) -> str | None:
        """The likeliest column whose groups hold the whole fault in the structure."""
        return next((row.column for row in self.explanations if row.explains), None)
