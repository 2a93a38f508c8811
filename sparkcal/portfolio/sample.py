"""The capped samples that reach the driver, drawn from bits of the policy hash."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Flags, Floats, Integers
from sparkcal.engine.batch import LATEST, POLICY, RESPONSE, Batch, compact, joined
from sparkcal.engine.rows import Rows
from sparkcal.portfolio.profile import Profile, Totals
from sparkcal.settings import TEST, Settings

TRAINING_ROWS = 1_000_000
DRIVER_CELLS = 60_000_000
SURVEY_ROWS = 100_000
# The split reads the hash's high bits; thinning and validation read these low ones.
THINNING_STEPS = 2**24
_VALIDATION_STEPS = 2**16


def driver_rows(settings: Settings) -> int:
    """The most rows that the driver takes."""
    columns = len(settings.described) + len(settings.predictions) + 4
    return settings.max_sample_rows or min(TRAINING_ROWS, DRIVER_CELLS // columns)


def _draw(rows: Batch) -> Integers:
    return rows.policy & (THINNING_STEPS - 1)


def _steps(share: float) -> int:
    return int(np.clip(np.ceil(share * THINNING_STEPS), 1, THINNING_STEPS))


@dataclass(frozen=True)
class Thinning:
    """Rows with a claim hold most of the information, so the claim-free ones are thinned first."""

    claim_steps: int
    free_steps: int
    rows: int

    @classmethod
    def to_cap(cls, totals: Totals, cap: int) -> "Thinning":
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

    def keeps(self, rows: Batch) -> Flags:
        return (rows.latest < TEST) & (
            _draw(rows) < np.where(rows.response > 0, self.claim_steps, self.free_steps)
        )

    def weight(self, rows: Batch) -> Floats:
        """How many portfolio rows each kept row stands for."""
        return THINNING_STEPS / np.where(rows.response > 0, self.claim_steps, self.free_steps)

    def in_validation(self, rows: Batch, settings: Settings) -> Flags:
        share = min(settings.validation_share, settings.max_validation_rows / max(self.rows, 1))
        return ((rows.policy >> 24) & (_VALIDATION_STEPS - 1)) < share * _VALIDATION_STEPS

    def shares(self) -> dict[str, float]:
        return {
            "share_of_claim_rows": self.claim_steps / THINNING_STEPS,
            "share_of_claim_free_rows": self.free_steps / THINNING_STEPS,
        }


@dataclass(frozen=True)
class SamplePlan:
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
        return _draw(rows) < self.survey_steps

    def gather(self, rows: Rows, *, repeats_policies: bool) -> "Sample":
        """In one fixed order, so that the driver's fits do not depend on partitioning."""
        steps = f"IF({RESPONSE} > 0, {self.thinning.claim_steps}, {self.thinning.free_steps})"
        condition = (
            f"({POLICY} & {THINNING_STEPS - 1}) < GREATEST({self.survey_steps}, IF({LATEST} < {TEST}, {steps}, 0))"
        )
        found = rows.gather(condition=condition, rows=self.thinning.rows + SURVEY_ROWS)
        table = found.table.take(np.argsort(found.policy, kind="stable"))
        if repeats_policies:
            table = compact(joined([table]).sort_by([(name, "ascending") for name in table.column_names]))
        return self.draw(Batch(table))

    def draw(self, rows: Batch) -> "Sample":
        survey = rows.where(self.surveys(rows))
        return Sample(rows.where(self.thinning.keeps(rows)), self.thinning, survey if len(survey) else rows)


@dataclass(frozen=True)
class Sample:
    training: Batch  # learning and boosting rows, thinned
    thinning: Thinning
    survey: Batch  # rows of every set, drawn blind to the response; gives bands and price ranges

    def extended(self, extend: Callable[[Batch], Batch]) -> "Sample":
        return Sample(extend(self.training), self.thinning, extend(self.survey))
