"""A tariff's stored result, read back into types."""

from dataclasses import dataclass

from sparkcal.result.format import Record
from sparkcal.result.typed import Model, Result

FORMAT_VERSION = 1


def label_of(peril: str | None, part: str) -> str:
    return "total" if peril is None else f"{peril} {part}"


@dataclass(frozen=True)
class ReviewedPart:
    peril: str | None
    part: str
    p_adjusted: float
    result: Result | None  # None if it has too few claims

    @property
    def label(self) -> str:
        return label_of(self.peril, self.part)

    @property
    def model(self) -> Model | None:
        return self.result.models[0] if self.result else None


@dataclass(frozen=True)
class Effect:
    peril: str
    part: str
    effect: float
    effect_lower: float
    effect_upper: float
    expected: float
    actual: float
    rule: str | None = None


@dataclass(frozen=True)
class Fate:
    peril: str | None  # None for those not named
    fate: str
    claims: int
    amount: float


@dataclass(frozen=True)
class TariffResult:
    parts: list[ReviewedPart]  # the total last
    total: Result
    waterfall: list[Effect]
    by_segment: dict[str, list[Effect]]
    claims: list[Fate]
    warnings: list[str]

    @classmethod
    def read(cls, stored: Record) -> "TariffResult":
        parts = [
            ReviewedPart(**own | {"result": own["result"] and Result.read(own["result"])})
            for own in stored["parts"]
        ]
        by_segment: dict[str, list[Effect]] = {}
        for own in stored["segment_waterfall"]:
            by_segment.setdefault(own["rule"], []).append(Effect(**own))
        waterfall, claims = (
            [Effect(**own) for own in stored["waterfall"]],
            [Fate(**own) for own in stored["claims"]],
        )
        return cls(
            parts, Result.read(stored["parts"][-1]["result"]), waterfall, by_segment, claims, stored["warnings"]
        )


def ends_of(steps: list[Effect]) -> tuple[float, float]:
    """The expected and the actual claims that a waterfall runs between."""
    actual = sum({step.peril: step.actual for step in steps}.values())
    return actual - sum(step.effect for step in steps), actual
