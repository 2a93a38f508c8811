"""The base classes of a measure and of its rows, and what a measure can read when it concludes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, TypeVar, cast

from sparkcal.book.profile import Profile, Totals
from sparkcal.book.sample import Sample
from sparkcal.core.settings import Settings
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.plan import ModelPlan, Plan
from sparkcal.findings.measuring.prices import LearningFit, PriceSums

State = TypeVar("State")
Figures = TypeVar("Figures")


@dataclass(frozen=True)
class Row:
    """A row of one of the result's tables. Its fields are stored as the table's columns.

    By default the fields are figures of the model, and join its row in the table `models`. A subclass that sets
    `table` adds its rows to the table of that name instead, which is stored in result.json and written as CSV.
    """

    table: ClassVar[str] = "models"


class Measure(Generic[State, Figures]):
    """One statistic or table of a review.

    `summarise` reduces each batch of rows to a state. `arrays.merge_states` merges them, in any order.
    `conclude` then computes the figures from the merged state, on the driver.
    """

    scopes: ClassVar[tuple[str, ...]] = ("full", "tests")  # the values of `scope` under which it runs
    takes_seen_rows: ClassVar[bool] = False  # whether it also gets the rows that the model was fitted on

    def summarise(self, rows: JudgedRows) -> State:
        """Reduces a batch of rows to a state, on an executor.

        A measure that needs only the sums by price has no state.
        """
        return cast(State, None)

    def conclude(self, state: State, model: "Findings") -> Figures:
        """Computes the figures from the merged state, on the driver."""
        raise NotImplementedError

    def rows(self, figures: Figures) -> Iterable[Row]:
        """Returns the rows to store. Figures that are neither a `Row` nor a list are not stored by default."""
        if isinstance(figures, Row):
            return [figures]
        if isinstance(figures, list):
            return figures
        return []


EVERY_SCOPE: tuple[str, ...] = ("full", "tests", "paper")


@dataclass(frozen=True)
class Findings:
    """All that the driver knows about one model after the scans.

    A measure gets another measure's state or figures from here.
    """

    review_plan: Plan
    plan: ModelPlan
    profile: Profile
    sample: Sample
    prices: PriceSums
    learning_fit: LearningFit
    states: Mapping[str, object]  # merged, by the name of the measure's class
    states_of_first: Mapping[str, object] = field(default_factory=dict)  # of the review's first model
    _figures: dict[str, object] = field(default_factory=dict)  # the cache of `of`

    @property
    def settings(self) -> Settings:
        return self.review_plan.settings

    @property
    def name(self) -> str:
        return self.settings.models[self.plan.index]

    @property
    def first_set(self) -> int:
        """The first set of the split that this model is judged on. It is judged on the later sets too."""
        return self.settings.first_judged_set(self.plan.index)

    @property
    def judged(self) -> Totals:
        """The totals of the rows that this model is judged on."""
        return self.profile.in_sets(self.first_set)

    @cached_property
    def cohorts(self) -> PriceSums:
        """The sums of the judged rows, for each prediction that has any."""
        return self.prices.where_positive(self.prices.rows)

    def state(self, measure: type[Measure[State, Figures]]) -> State:
        """Returns a measure's merged state for this model."""
        return cast(State, self.states[measure.__name__])

    def state_of_first(self, measure: type[Measure[State, Figures]]) -> State:
        """Returns a measure's merged state for the review's first model."""
        return cast(State, self.states_of_first[measure.__name__])

    def of(self, measure: type[Measure[State, Figures]]) -> Figures:
        """Returns a measure's figures for this model. They are computed on first use."""
        if measure.__name__ not in self._figures:
            self._figures[measure.__name__] = measure().conclude(self.state(measure), self)
        return cast(Figures, self._figures[measure.__name__])
