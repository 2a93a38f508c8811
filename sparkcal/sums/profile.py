"""What the checks learn about a portfolio before anything is trained."""

from dataclasses import dataclass, field

from sparkcal.basics.settings import LEARNING, TEST


@dataclass(frozen=True)
class Totals:
    rows: int = 0
    claim_rows: int = 0
    exposure: float = 0.0
    response: float = 0.0

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.rows + other.rows,
            self.claim_rows + other.claim_rows,
            self.exposure + other.exposure,
            self.response + other.response,
        )


@dataclass(frozen=True)
class LeftOut:
    reason: str
    rows: int
    response: float


@dataclass(frozen=True)
class Profile:
    cells: dict[tuple[int, int], Totals]  # by a row's set and its policy's latest set
    kinds: tuple[str, ...]  # number, date or category, for each described column
    grid_bits: tuple[int | None, ...]  # for each prediction; None keeps it exact
    policies: int | None = None
    repeats_policies: bool = False
    left_out: list[LeftOut] = field(default_factory=list)
    stratified_on_response: bool = False
    capped_rows: int = 0
    capped_amount: float = 0.0

    def in_sets(self, first: int = LEARNING, last: int = TEST) -> Totals:
        return sum((cell for (own, _), cell in self.cells.items() if first <= own <= last), Totals())

    @property
    def training(self) -> Totals:
        """The rows of policies that have no test row."""
        return sum((cell for (_, latest), cell in self.cells.items() if latest < TEST), Totals())

    @property
    def kept_out_of_training(self) -> int:
        return self.in_sets(last=TEST - 1).rows - self.training.rows
