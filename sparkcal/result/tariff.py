"""A tariff's stored result, read back into types."""

from dataclasses import dataclass
from typing import NamedTuple

from sparkcal.result.format import Record
from sparkcal.result.typed import Model, Result

FORMAT_VERSION = 2  # the parts of version 1 are results of version 3


def part_label(peril: str | None, part: str) -> str:
    """Returns a part's name, such as "theft frequency" or "total"."""
    return "total" if peril is None else f"{peril} {part}"


@dataclass(frozen=True)
class ReviewedPart:
    """The review of one part of a tariff: a peril's frequency, severity or premium, or the total."""

    peril: str | None  # None for the total
    part: str
    p_adjusted: float  # by Holm's method, over all parts
    result: Result | None  # None if it has too few claims

    @property
    def label(self) -> str:
        return part_label(self.peril, self.part)

    @property
    def model(self) -> Model | None:
        return self.result.models[0] if self.result else None


@dataclass(frozen=True)
class Effect:
    """One step of a waterfall: how much of the gap between expected and actual claims a part accounts for."""

    peril: str
    part: str
    effect: float
    effect_lower: float
    effect_upper: float
    expected: float
    actual: float
    rule: str | None = None  # the segment, if the step is not of the whole book


@dataclass(frozen=True)
class Fate:
    """The number and amount of a peril's claims that met one fate, such as being matched to a policy."""

    peril: str | None  # None for the perils that the tariff does not name
    fate: str
    claims: int
    amount: float


@dataclass(frozen=True)
class TariffResult:
    """The content of a tariff's result.json."""

    parts: list[ReviewedPart]  # the total comes last
    total: Result
    waterfall: list[Effect]
    by_segment: dict[str, list[Effect]]  # a waterfall for each segment's rule
    claims: list[Fate]
    warnings: list[str]

    @classmethod
    def read(cls, stored: Record) -> "TariffResult":
        parts = []
        for part in stored["parts"]:
            result = Result.read(part["result"]) if part["result"] else None
            parts.append(ReviewedPart(**part | {"result": result}))
        by_segment: dict[str, list[Effect]] = {}
        for step in stored["segment_waterfall"]:
            by_segment.setdefault(step["rule"], []).append(Effect(**step))
        return cls(
            parts=parts,
            total=Result.read(stored["parts"][-1]["result"]),  # the total is stored last
            waterfall=[Effect(**step) for step in stored["waterfall"]],
            by_segment=by_segment,
            claims=[Fate(**fate) for fate in stored["claims"]],
            warnings=stored["warnings"],
        )


class WaterfallEnds(NamedTuple):
    expected: float
    actual: float


def waterfall_ends(steps: list[Effect]) -> WaterfallEnds:
    """Returns the expected and the actual claims that a waterfall runs between."""
    actual_by_peril = {step.peril: step.actual for step in steps}  # a peril may have several steps
    actual = sum(actual_by_peril.values())
    return WaterfallEnds(expected=actual - sum(step.effect for step in steps), actual=actual)
