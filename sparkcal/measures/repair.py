"""The repair: its rules, what they gain on the test rows, and whose price moves."""

from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from sparkcal.arrays import Floats, Summed, numbered, sum_by, sums_by
from sparkcal.conditions.bands import Axis
from sparkcal.conditions.clauses import Clause
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.gain import Gain
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.repair.correction import BASE_RULE, Correction
from sparkcal.settings import TEST

_CHANGES = (-0.5, -0.3, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0)
_RISES = 5
_INWARDS = 1 - 1e-9  # a price at its limit stays in the band within it


@dataclass(frozen=True)
class RepairSums(Summed):
    gain: Gain
    boosted_gain: Gain
    lifted_gains: dict[str, Gain]  # on the repair itself
    by_rules: dict[int, float]  # the exposure of the judged rows, by the rules that they meet
    by_change: Floats
    by_cell: tuple[Floats, ...]  # of the test rows, for each table: exposure, actual, expected before and after


@dataclass(frozen=True)
class RepairFields(Row):
    """The gains are beyond setting the level right."""

    repair_rules: int | None = None
    repair_gain: float | None = None
    repair_gain_lower: float | None = None
    repair_gain_upper: float | None = None
    repair_share_of_boosted: float | None = None
    repair_tables: int | None = None
    repair_steady_share: float | None = None
    repair_tables_in_both_halves: int | None = None

    @property
    def is_empty(self) -> bool:
        return self.repair_rules == 0 and not self.repair_tables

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


@dataclass(frozen=True)
class RepairTable(Row):
    """The lists run over its cells, and the last four are of the test rows."""

    table = "rating_tables"
    name: str
    axes: tuple[Axis, ...]
    factors: tuple[float, ...]
    exposure: tuple[float, ...]
    actual: tuple[float, ...]
    expected: tuple[float, ...]  # with the level set right
    repaired_expected: tuple[float, ...]


@dataclass(frozen=True)
class ConstraintCost(Row):
    table = "constraint_costs"
    constraint: str
    cost: float  # in deviance per test row
    cost_lower: float
    cost_upper: float


def _who_moves(correction: Correction, state: RepairSums) -> list[Row]:
    membership, exposure = (np.array(values) for values in zip(*sorted(state.by_rules.items()), strict=True))
    change, share = np.clip(correction.of_rules(membership), *correction.limits) - 1, exposure / exposure.sum()
    meets = [membership >> position & 1 == 1 for position in range(len(correction.rules))]
    rules = [
        RepairRule(str(rule), rule.factor, share[met].sum(), rule.clauses)
        for rule, met in zip(correction.rules, meets, strict=True)
    ]
    rises = [
        Rise(", ".join(str(n) for n, met in enumerate(meets, 1) if met[at]), change[at], exposure[at], share[at])
        for at in np.argsort(-change, kind="stable")[:_RISES]
        if change[at] > 0 and not correction.tables
    ]
    bands = state.by_change, state.by_change / exposure.sum()
    return [*rules, *map(PriceChange, (None, *_CHANGES), (*_CHANGES, None), *bands), *rises]


class RepairEffect(Measure[RepairSums | None, list[Row]]):
    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> RepairSums | None:
        repair, test, names = rows.model.repair, rows.test, rows.plan.settings.described
        if repair is None or repair.boosted is None:
            return None
        priced = partial(rows.family.scaled, test.as_priced)
        level, repaired = priced(repair.level), rows.repaired[rows.batch.set == TEST]
        lifted = {name: priced(own.factors(test.batch, names)) for name, own in repair.unconstrained.items()}
        patterns, pattern = numbered(repair.correction.membership(rows.batch, names))
        exposure = test.batch.exposure
        parts = np.column_stack([test.batch.earned, test.batch.response, exposure * level, exposure * repaired])
        return RepairSums(
            Gain.of(test, level, repaired),
            Gain.of(test, level, priced(repair.boosted.factors(test.batch))),
            {name: Gain.of(test, repaired, rates) for name, rates in lifted.items()},
            dict(zip(patterns.tolist(), sum_by(pattern, rows.batch.earned).tolist(), strict=True)),
            sum_by(
                np.searchsorted(_CHANGES, (rows.repair_factors - 1) * _INWARDS),
                rows.batch.earned,
                len(_CHANGES) + 1,
            ),
            tuple(
                sums_by(own.cells(test.batch, names), parts, len(own.factors)) for own in repair.correction.tables
            ),
        )

    def conclude(self, state: RepairSums | None, model: Findings) -> list[Row]:
        if (repair := model.plan.repair) is None:
            return [RepairFields()]
        correction = repair.correction
        base = RepairRule(BASE_RULE, correction.base, 1.0, ())
        if state is None:
            return [RepairFields(0, repair_tables=0), base]
        known = model.profile.in_sets(TEST).weighted_rows, model.settings.alpha, model.of(Noise).further_claim
        gain, (most, least, _) = state.gain.per_row(*known), state.boosted_gain.per_row(*known)
        stability = astuple(repair.stability) if repair.stability else ()
        share = gain[0] / most if least > 0 else None
        return [
            RepairFields(len(correction.rules), *gain, share, len(correction.tables), *stability),
            base,
            *_who_moves(correction, state),
            *(
                RepairTable(own.name, own.axes, own.factors, *map(tuple, sums.T))
                for own, sums in zip(correction.tables, state.by_cell, strict=True)
            ),
            *(ConstraintCost(name, *own.per_row(*known)) for name, own in state.lifted_gains.items()),
        ]
