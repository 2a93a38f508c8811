"""The repair: its rules, what they gain on the test rows, and whose price moves."""

from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Summed, sum_by
from sparkcal.conditions.clauses import Clause
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.gain import Gain
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.repair.fitting import FittedRepair
from sparkcal.repair.saved import BASE_RULE
from sparkcal.settings import TEST

_CHANGES = (-0.5, -0.3, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0)
_RISES = 5


@dataclass(frozen=True)
class RepairSums(Summed):
    gain: Gain
    boosted_gain: Gain
    exposure: dict[int, float]  # of the judged rows, by the rules that they meet


@dataclass(frozen=True)
class RepairFields(Row):
    """The gains are those of the rules, beyond setting the level right."""

    repair_rules: int | None = None
    repair_gain: float | None = None
    repair_gain_lower: float | None = None
    repair_gain_upper: float | None = None
    repair_share_of_boosted: float | None = None

    @property
    def is_proven(self) -> bool:
        return (self.repair_gain_lower or 0) > 0


@dataclass(frozen=True)
class RepairRule(Row):
    table = "repairs"
    rule: str
    factor: float
    exposure_share: float
    clauses: tuple[Clause, ...]


@dataclass(frozen=True)
class PriceChange(Row):
    table = "price_changes"
    change_from: float | None
    change_to: float | None
    exposure: float
    exposure_share: float


@dataclass(frozen=True)
class Rise(Row):
    table = "largest_rises"
    rules: str  # their numbers
    change: float
    exposure: float
    exposure_share: float


def _who_moves(repair: FittedRepair, by_rules: dict[int, float]) -> list[Row]:
    membership, exposure = (np.array(values) for values in zip(*sorted(by_rules.items()), strict=True))
    change, share = repair.factors(membership) - 1, exposure / exposure.sum()
    meets = [membership >> position & 1 == 1 for position in range(len(repair.rules))]
    rules = [
        RepairRule(str(rule), rule.factor, share[met].sum(), rule.clauses)
        for rule, met in zip(repair.rules, meets, strict=True)
    ]
    bands = sum_by(np.searchsorted(_CHANGES, change), exposure, len(_CHANGES) + 1)
    rises = [
        Rise(", ".join(str(n) for n, met in enumerate(meets, 1) if met[at]), change[at], exposure[at], share[at])
        for at in np.argsort(-change, kind="stable")[:_RISES]
        if change[at] > 0
    ]
    return [*rules, *map(PriceChange, (None, *_CHANGES), (*_CHANGES, None), bands, bands / bands.sum()), *rises]


class RepairEffect(Measure[RepairSums | None, list[Row]]):
    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> RepairSums | None:
        repair, test = rows.model.repair, rows.test
        if repair is None or repair.boosted is None:
            return None
        level, boosted = (
            rows.family.scaled(test.prediction, by) for by in (repair.level, repair.boosted.factors(test.batch))
        )
        patterns, pattern = rows.repair_membership
        exposure = dict(zip(patterns.tolist(), sum_by(pattern, rows.batch.earned).tolist(), strict=True))
        repaired = rows.repaired[rows.batch.set == TEST]
        return RepairSums(Gain.of(test, level, repaired), Gain.of(test, level, boosted), exposure)

    def conclude(self, state: RepairSums | None, model: Findings) -> list[Row]:
        if (repair := model.plan.repair) is None:
            return [RepairFields()]
        base = RepairRule(BASE_RULE, repair.base, 1.0, ())
        if state is None:
            return [RepairFields(0), base]
        known = model.profile.in_sets(TEST).weighted_rows, model.settings.alpha, model.of(Noise).further_claim
        gain, (most, least, _) = state.gain.per_row(*known), state.boosted_gain.per_row(*known)
        fields = RepairFields(len(repair.rules), *gain, gain[0] / most if least > 0 else None)
        return [fields, base, *_who_moves(repair, state.exposure)]
