"""What a measure is, and what it may ask for when it concludes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, TypeVar, cast

from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.plan import ModelPlan, Plan
from sparkcal.portfolio.profile import Profile, Totals
from sparkcal.portfolio.sample import Sample
from sparkcal.search.prices import LearningFit, PriceSums
from sparkcal.settings import Settings

State = TypeVar("State")
Figures = TypeVar("Figures")


@dataclass(frozen=True)
class Row:
    """A row of a result's table. Those of `models` are joined into one row a model."""

    table: ClassVar[str] = "models"


class Measure(Generic[State, Figures]):
    """Its states are merged by `sparkcal.arrays.merged`, in any order."""

    scopes: ClassVar[tuple[str, ...]] = ("full", "tests")

    def summarise(self, rows: JudgedRows) -> State:
        """On an executor. A measure that needs only the sums by price has no state."""
        return cast(State, None)

    def conclude(self, state: State, model: "Findings") -> Figures:
        raise NotImplementedError

    def rows(self, figures: Figures) -> Iterable[Row]:
        return [figures] if isinstance(figures, Row) else figures if isinstance(figures, list) else []


EVERY_SCOPE: tuple[str, ...] = ("full", "tests", "paper")


@dataclass(frozen=True)
class Findings:
    """One model on the driver. A measure gets another's state or figures from here."""

    review_plan: Plan
    plan: ModelPlan
    profile: Profile
    sample: Sample
    prices: PriceSums
    learning_fit: LearningFit
    states: Mapping[str, object]
    _figures: dict[str, object] = field(default_factory=dict)

    @property
    def settings(self) -> Settings:
        return self.review_plan.settings

    @property
    def name(self) -> str:
        return self.settings.models[self.plan.index]

    @property
    def first_set(self) -> int:
        return self.settings.first_judged_set(self.plan.index)

    @property
    def judged(self) -> Totals:
        return self.profile.in_sets(self.first_set)

    @cached_property
    def cohorts(self) -> PriceSums:
        """The judged rows by prediction."""
        return self.prices.where_positive(self.prices.rows)

    def state(self, measure: type[Measure[State, Figures]]) -> State:
        return cast(State, self.states[measure.__name__])

    def of(self, measure: type[Measure[State, Figures]]) -> Figures:
        if measure.__name__ not in self._figures:
            self._figures[measure.__name__] = measure().conclude(self.state(measure), self)
        return cast(Figures, self._figures[measure.__name__])
