"""A tariff's stored result, read back into types."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from sparkcal.result.format import Record
from sparkcal.result.typed import Model, Result

FORMAT_VERSION = 3  # the parts of versions 1, 2 and 3 are results of versions 3, 4 and 5
_EFFECT_COLUMNS = ["peril", "part", "effect", "effect_lower", "effect_upper", "expected", "actual"]
_STORED_TABLES = {
    "waterfall": _EFFECT_COLUMNS,
    "segment_waterfall": ["rule", *_EFFECT_COLUMNS],
    "claims": ["peril", "fate", "claims", "amount"],
}
_PART_COLUMNS = (
    "rejected",
    "advice",
    "doubts",
    "actual_to_expected",
    "signed_off",
    "alarm_period",
    "model",
    "verdict",
)
TOO_FEW = "Not tested: it has too few claims."
_UNTESTED_PART = {"rejected": False, "advice": "check", "doubts": [], "verdict": TOO_FEW}


def own_tables(tariff: Record) -> dict[str, pd.DataFrame]:
    """Returns the tables that a tariff has beside those of its parts, by name."""
    rows = []
    *parts, _total = tariff["parts"]
    for part in parts:
        model = part["result"]["models"][0] if part["result"] else _UNTESTED_PART
        rows.append([part["peril"], part["part"], part["p_adjusted"], *map(model.get, _PART_COLUMNS)])
    stored = {name: pd.DataFrame(tariff[name], columns=columns) for name, columns in _STORED_TABLES.items()}
    return {"parts": pd.DataFrame(rows, columns=["peril", "part", "p_adjusted", *_PART_COLUMNS]), **stored}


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
