"""A decided review of a tariff: the result of each part, and what joins them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sparkcal.core.options import Names
from sparkcal.core.settings import Settings
from sparkcal.findings.doubts.accepting import notes_on_unraised_doubts, reasons_by_doubt
from sparkcal.result.model import Model, PastReview, Result

TOO_FEW = "Not tested: it has too few claims."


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


@dataclass(frozen=True)
class SegmentEffect(Effect):
    """One step of the waterfall of a segment."""

    rule: str


@dataclass(frozen=True)
class Fate:
    """The number and amount of a peril's claims that met one fate, such as being matched to a policy."""

    peril: str | None  # None for the perils that the tariff does not name
    fate: str
    claims: int
    amount: float


@dataclass(frozen=True)
class TariffResult:
    """The decided review of a tariff."""

    claim_peril: str
    perils: Mapping[str, Mapping[str, Names | float]]  # the settings of each
    parts: tuple[ReviewedPart, ...]  # the total comes last
    waterfall: tuple[Effect, ...]
    segment_waterfall: tuple[SegmentEffect, ...]
    claims: tuple[Fate, ...]
    other_warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()  # the warnings that follow from the decision

    @property
    def total(self) -> Result:
        total = self.parts[-1].result
        assert total
        return total

    @property
    def settings(self) -> Settings:
        return self.total.settings

    @property
    def created(self) -> str:
        return self.total.created

    @property
    def warnings(self) -> list[str]:
        return [*self.other_warnings, *self.notes]

    @property
    def labelled_models(self) -> Mapping[str, Model]:
        """The model of each part that could be reviewed, by a label such as "theft frequency"."""
        return {part.label: part.model for part in self.parts if part.model}

    @property
    def by_segment(self) -> dict[str, list[SegmentEffect]]:
        """The waterfall of each segment, by its rule."""
        steps: dict[str, list[SegmentEffect]] = {}
        for step in self.segment_waterfall:
            steps.setdefault(step.rule, []).append(step)
        return steps

    def with_each_part(self, change: Callable[[str, Result], Result]) -> "TariffResult":
        """Applies a function of a label and a result to each part that could be reviewed."""
        parts = (replace(part, result=part.result and change(part.label, part.result)) for part in self.parts)
        return replace(self, parts=tuple(parts))

    def with_notes(self) -> "TariffResult":
        """Warns of each accepted doubt that no part raised."""
        raised = {doubt.doubt for model in self.labelled_models.values() for doubt in model.doubts.shown}
        reasons = reasons_by_doubt(self.settings.accept, self.settings.described)
        return replace(self, notes=tuple(notes_on_unraised_doubts(reasons, raised)))

    def with_history(self, history: tuple[PastReview, ...]) -> "TariffResult":
        def with_own_rows(label: str, result: Result) -> Result:
            name = result.models[0].name
            return result.with_history(tuple(replace(past, model=name) for past in history if past.model == label))

        return self.with_each_part(with_own_rows)

    def with_warning(self, warning: str) -> "TariffResult":
        return replace(self, other_warnings=(*self.other_warnings, warning))

    def without_ids(self) -> "TariffResult":
        return self.with_each_part(lambda _, result: result.without_ids())


class WaterfallEnds(NamedTuple):
    expected: float
    actual: float


def waterfall_ends(steps: Sequence[Effect]) -> WaterfallEnds:
    """Returns the expected and the actual claims that a waterfall runs between."""
    actual_by_peril = {step.peril: step.actual for step in steps}  # a peril may have several steps
    actual = sum(actual_by_peril.values())
    return WaterfallEnds(expected=actual - sum(step.effect for step in steps), actual=actual)
