"""The capped samples that reach the driver, drawn from bits of the policy hash."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkcal.book.profile import Profile, Totals
from sparkcal.core.arrays import Flags, Floats, Integers
from sparkcal.core.settings import TEST, Settings
from sparkcal.spark.batch import LATEST, POLICY, RESPONSE, Batch, compact, join_tables
from sparkcal.spark.rows import Rows

TRAINING_ROWS = 1_000_000
DRIVER_CELLS = 60_000_000
SURVEY_ROWS = 100_000
# The split reads the hash's high bits; thinning and validation read these low ones.
THINNING_STEPS = 2**24
_VALIDATION_STEPS = 2**16


def driver_rows(settings: Settings) -> int:
    """The most rows that the driver takes."""
    columns = len(settings.described) + len(settings.protected_columns) + len(settings.predictions) + 4
    return settings.max_sample_rows or min(TRAINING_ROWS, DRIVER_CELLS // columns)


def _draw(rows: Batch) -> Integers:
    """A whole number below `THINNING_STEPS` for each row, at random but the same for all rows of a policy."""
    return rows.policy & (THINNING_STEPS - 1)


def _steps(share: float) -> int:
    """The number of draws that make up a share of the rows."""
    return int(np.clip(np.ceil(share * THINNING_STEPS), 1, THINNING_STEPS))


@dataclass(frozen=True)
class Thinning:
    """Keeps a share of the training rows. Claims hold most of the information, so claim-free rows go first."""

    claim_steps: int  # a row with a claim is kept if its draw is below this
    free_steps: int  # the same for a claim-free row
    rows: int  # about how many are kept

    @classmethod
    def to_cap(cls, totals: Totals, cap: int) -> "Thinning":
        """The thinning that keeps at most about `cap` rows. Claims may take half of them, or more if there is
        room.
        """
        free_rows = totals.rows - totals.claim_rows
        claims_kept = min(totals.claim_rows, max(cap // 2, cap - free_rows))
        free_kept = min(free_rows, cap - claims_kept)
        return cls(
            _steps(claims_kept / totals.claim_rows if totals.claim_rows else 1),
            _steps(free_kept / free_rows if free_rows else 1),
            claims_kept + free_kept,
        )

    @classmethod
    def for_training(cls, profile: Profile, settings: Settings, cap: int = TRAINING_ROWS) -> "Thinning":
        return cls.to_cap(profile.training, settings.max_training_rows or cap)

    def _steps_of(self, rows: Batch) -> Integers:
        return np.where(rows.response > 0, self.claim_steps, self.free_steps)

    def keeps(self, rows: Batch) -> Flags:
        """Flags the learning and boosting rows that are kept."""
        return (rows.latest < TEST) & (_draw(rows) < self._steps_of(rows))

    def weight(self, rows: Batch) -> Floats:
        """How many portfolio rows each kept row stands for."""
        return THINNING_STEPS / self._steps_of(rows)

    def in_validation(self, rows: Batch, settings: Settings) -> Flags:
        """Flags the rows that are held out to choose the number of rounds."""
        share = min(settings.validation_share, settings.max_validation_rows / max(self.rows, 1))
        return ((rows.policy >> 24) & (_VALIDATION_STEPS - 1)) < share * _VALIDATION_STEPS

    def shares(self) -> dict[str, float]:
        return {
            "share_of_claim_rows": self.claim_steps / THINNING_STEPS,
            "share_of_claim_free_rows": self.free_steps / THINNING_STEPS,
        }


@dataclass(frozen=True)
class SamplePlan:
    """Says which rows the driver takes: the thinned training rows, and a survey of all rows."""

    thinning: Thinning
    survey_steps: int

    @classmethod
    def of(cls, profile: Profile, settings: Settings, *, trains_on_driver: bool) -> "SamplePlan":
        cap = driver_rows(settings)
        # A benchmark on the driver trains on this same sample.
        thinning = (
            Thinning.for_training(profile, settings, cap)
            if trains_on_driver
            else Thinning.to_cap(profile.training, cap)
        )
        return cls(thinning, _steps(SURVEY_ROWS / profile.in_sets().rows))

    def surveys(self, rows: Batch) -> Flags:
        """Flags the rows of the survey."""
        return _draw(rows) < self.survey_steps

    def _takes(self, rows: Batch) -> Batch:
        return rows.where(self.surveys(rows) | self.thinning.keeps(rows))

    def _condition(self) -> str:
        """The rows that `_takes` keeps, in SQL."""
        steps = f"IF({RESPONSE} > 0, {self.thinning.claim_steps}, {self.thinning.free_steps})"
        training_steps = f"IF({LATEST} < {TEST}, {steps}, 0)"
        return f"({POLICY} & {THINNING_STEPS - 1}) < GREATEST({self.survey_steps}, {training_steps})"

    def gather(self, rows: Rows, *, repeats_policies: bool, scans_follow: bool) -> "Sample":
        """Brings the sample to the driver, in one fixed order, so that its fits do not depend on partitioning.

        If `scans_follow`, all rows must cross to Python anyway. They do so now, which spares a read of the input.
        """
        if scans_follow and rows.is_cached:
            taken = rows.gather(self._takes)
        else:
            taken = rows.gather(condition=self._condition(), rows=self.thinning.rows + SURVEY_ROWS)
        table = taken.table.take(np.argsort(taken.policy, kind="stable"))
        if repeats_policies:
            table = compact(join_tables([table]).sort_by([(name, "ascending") for name in table.column_names]))
        return self.draw(Batch(table))

    def draw(self, rows: Batch) -> "Sample":
        """Draws the sample from rows that are on the driver."""
        survey = rows.where(self.surveys(rows))
        return Sample(rows.where(self.thinning.keeps(rows)), self.thinning, survey if len(survey) else rows)


@dataclass(frozen=True)
class Sample:
    """The rows that the driver holds."""

    training: Batch  # learning and boosting rows, thinned
    thinning: Thinning
    survey: Batch  # rows of every set, drawn blind to the response; gives bands and price ranges

    def extended(self, extend: Callable[[Batch], Batch]) -> "Sample":
        return Sample(extend(self.training), self.thinning, extend(self.survey))
