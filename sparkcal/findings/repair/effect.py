"""The repair: its rules, what they gain on the test rows, and whose price moves."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, Summed, numbered, sum_by, sums_by
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.clauses import Clause
from sparkcal.core.settings import TEST
from sparkcal.findings.impact.bands import BANDS, LOWER_ENDS, UPPER_ENDS, band_of
from sparkcal.findings.measuring.gain import Gain
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise, RebasedNoise
from sparkcal.findings.measuring.states import Groups
from sparkcal.findings.repair.correction import BASE_RULE, Correction
from sparkcal.findings.repair.fitting import FittedRepair
from sparkcal.findings.repair.proof import is_proven

_MOST_RISES = 5
_SMALL_STEP = 1e-4  # the power of the repair's factors in its score test
_INWARDS = 1 - 1e-6  # a price at its limit stays in the band within it


@dataclass(frozen=True)
class RepairSums(Summed):
    """The sums of one repair. The gains are on the test rows, against the model with its level set right."""

    gain: Gain
    score: Gain  # of a small step towards the repair
    boosted_gain: Gain | None
    lifted_gains: dict[str, Gain]  # against the repair itself, with each constraint lifted in turn
    # The exposure of the judged rows
    by_rules_met: dict[int, float]  # by the set of rules that they meet, as bits
    by_change: Floats  # by band of the change in price, with the repair's own base
    by_change_keeping_total: Floats  # the same with the base that keeps the model's total
    # Of the test rows. The columns are the exposure, the actual claims, and the expected claims before and after.
    test_totals: Floats
    by_rule: tuple[Floats, ...]
    by_cell: tuple[Floats, ...]  # for each table
    noise_by_cell: tuple[Groups, ...]  # for the limits of each table's actual/expected


@dataclass(frozen=True)
class RepairFields(Row):
    """The figures of a model's repair. Its gains are those beyond setting the level right."""

    repair_rules: int | None = None
    repair_gain: float | None = None
    repair_gain_lower: float | None = None
    repair_gain_upper: float | None = None
    repair_share_of_boosted: float | None = None
    repair_tables: int | None = None
    repair_steady_share: float | None = None
    repair_tables_in_both_halves: int | None = None
    repair_power: float | None = None
    repair_proven: bool | None = None

    @property
    def is_empty(self) -> bool:
        """Whether a repair was sought, and has no rule, table or power."""
        return self.repair_rules == 0 and not self.repair_tables and self.repair_power is None


@dataclass(frozen=True)
class LargestChanges(Row):
    """The largest rise and fall of any price in the book."""

    repair_largest_rise: float | None = None
    repair_largest_fall: float | None = None


@dataclass(frozen=True)
class RepairRule(Row):
    """One rule of a repair, with the factor by which it multiplies the price."""

    table = "repairs"
    rule: str
    factor: float
    exposure_share: float
    clauses: tuple[Clause, ...]
    # Of the test rows that meet it
    exposure: float | None = None
    actual: float | None = None
    expected: float | None = None  # with the level set right
    repaired_expected: float | None = None


@dataclass(frozen=True)
class RepairPower(Row):
    """The power to which a repair raises the price. The fields are those of a `PricePower`."""

    table = "repair_powers"
    exponent: float
    reference: float
    lowest: float
    highest: float
    exposure: str | None
    units_per_year: float


@dataclass(frozen=True)
class PriceChange(Row):
    """The exposure whose price the repair changes by an amount between two edges."""

    table = "price_changes"
    change_from: float | None
    change_to: float | None
    exposure: float
    exposure_share: float


@dataclass(frozen=True)
class Rise(Row):
    """One of the combinations of rules that raise the price most."""

    table = "largest_rises"
    rules: str  # their numbers
    change: float
    exposure: float
    exposure_share: float


@dataclass(frozen=True)
class RepairTable(Row):
    """One rating table of a repair. The lists run over its cells. Those after `factors` sum the test rows."""

    table = "rating_tables"
    name: str
    axes: tuple[Axis, ...]
    factors: tuple[float, ...]
    exposure: tuple[float, ...]
    actual: tuple[float, ...]
    expected: tuple[float, ...]  # with the level set right
    repaired_expected: tuple[float, ...]
    actual_lower: tuple[float | None, ...] | None = None  # limits on the claims that were due
    actual_upper: tuple[float | None, ...] | None = None


@dataclass(frozen=True)
class ConstraintCost(Row):
    """What the repair loses by keeping to one of the user's constraints."""

    table = "constraint_costs"
    constraint: str
    cost: float  # in deviance per test row
    cost_lower: float
    cost_upper: float


def _keeping_total(repair: FittedRepair) -> Correction:
    """Returns the repair's correction with the base that keeps the model's total."""
    return replace(repair.correction, base=repair.base_keeping_total)


def _exposure_by_change(rows: JudgedRows, correction: Correction) -> Floats:
    """Sums the exposure by band of the change in price."""
    factor = np.clip(correction.base * rows.repair_relativities, *correction.limits)
    return sum_by(band_of(1 + (factor - 1) * _INWARDS), rows.batch.earned, BANDS)


def _rule_combinations(state: RepairSums) -> tuple[Integers, Floats]:
    """Returns each set of rules that a row meets, as bits, and the exposure that meets just those rules."""
    membership, exposure = zip(*sorted(state.by_rules_met.items()), strict=True)
    return np.array(membership), np.array(exposure)


def _meets(membership: Integers, rule: int) -> Flags:
    """Whether each set of rules, given as bits, includes the rule of this number."""
    return (membership >> rule) & 1 == 1


def _rule_rows(correction: Correction, state: RepairSums) -> list[RepairRule]:
    membership, exposure = _rule_combinations(state)
    rows = []
    for number, rule in enumerate(correction.rules):
        share = exposure[_meets(membership, number)].sum() / exposure.sum()
        rows.append(RepairRule(str(rule), rule.factor, share, rule.clauses, *state.by_rule[number]))
    return rows


def _table_rows(correction: Correction, state: RepairSums, model: Findings) -> list[RepairTable]:
    rows = []
    for table, sums, groups in zip(correction.tables, state.by_cell, state.noise_by_cell, strict=True):
        exposure, actual, expected, repaired_expected = sums.T
        lower, upper = model.of(RebasedNoise).ratios(groups).interval(model.settings.alpha)
        rows.append(
            RepairTable(
                name=table.name,
                axes=table.axes,
                factors=table.factors,
                exposure=tuple(exposure),
                actual=tuple(actual),
                expected=tuple(expected),
                repaired_expected=tuple(repaired_expected),
                actual_lower=tuple(lower * groups.expected),
                actual_upper=tuple(upper * groups.expected),
            )
        )
    return rows


def _price_changes(correction: Correction, state: RepairSums, by_change: Floats) -> list[Row]:
    """Returns the bands of the change in price and, for a repair of rules alone, its largest rises."""
    membership, exposure = _rule_combinations(state)
    rows: list[Row] = list(map(PriceChange, LOWER_ENDS, UPPER_ENDS, by_change, by_change / exposure.sum()))
    if correction.tables or correction.power:
        return rows
    change = np.clip(correction.rule_factors(membership), *correction.limits) - 1
    share = exposure / exposure.sum()
    for combination in np.argsort(-change, kind="stable")[:_MOST_RISES]:
        if change[combination] > 0:
            numbers = [
                str(rule + 1) for rule in range(len(correction.rules)) if _meets(membership[combination], rule)
            ]
            rows.append(Rise(", ".join(numbers), change[combination], exposure[combination], share[combination]))
    return rows


def rows_at_base(model: Findings, *, keeps_total: bool) -> list[Row]:
    """Returns the rows that depend on the repair's base: the one that keeps the model's total, or its own."""
    repair, state = model.plan.repair, model.state(RepairEffect)
    if repair is None or state is None:
        return []
    correction = _keeping_total(repair) if keeps_total else repair.correction
    rows = _price_changes(correction, state, state.by_change_keeping_total if keeps_total else state.by_change)
    if repair.factor_range and not correction.is_flat:
        rows.append(LargestChanges(*repair.factor_range.changes(correction)))
    return rows


def _repair_fields(repair: FittedRepair, state: RepairSums, model: Findings) -> RepairFields:
    correction, stability = repair.correction, repair.stability
    test_rows, noise = model.profile.in_sets(TEST).weighted_rows, model.of(Noise)
    gain = state.gain.per_row(test_rows, noise)
    share_of_boosted = None
    if state.boosted_gain:
        boosted = state.boosted_gain.per_row(test_rows, noise)
        if boosted.lower > 0:
            share_of_boosted = gain.value / boosted.value
    return RepairFields(
        repair_rules=len(correction.rules),
        repair_gain=gain.value,
        repair_gain_lower=gain.lower,
        repair_gain_upper=gain.upper,
        repair_share_of_boosted=share_of_boosted,
        repair_tables=len(correction.tables),
        repair_steady_share=stability.steady_share if stability else None,
        repair_tables_in_both_halves=stability.tables_in_both if stability else None,
        repair_power=correction.power.exponent if correction.power else None,
        repair_proven=is_proven(repair, state.gain, state.score, model),
    )


class RepairEffect(Measure[RepairSums | None, list[Row]]):
    """Judges a model's repair on the test rows, and lists its parts and the changes in price."""

    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> RepairSums | None:
        repair, test, names = rows.model.repair, rows.test, rows.plan.settings.described
        if repair is None or not (repair.has_fitted_parts or repair.correction.power):
            return None
        correction, in_test = repair.correction, rows.batch.set == TEST

        def test_rates(factors: Floats | float) -> Floats:
            return rows.family.scaled(test.prediction, factors)

        rebased, repaired = test_rates(repair.level), rows.repaired[in_test]
        boosted_gain = None
        if repair.boosted:
            boosted_gain = Gain.of(test, rebased, test_rates(repair.boosted.factors(test.batch)))
        prediction = rows.model.as_given(test.batch)
        lifted_gains = {
            constraint: Gain.of(test, repaired, test_rates(unconstrained.factors(test.batch, names, prediction)))
            for constraint, unconstrained in repair.unconstrained.items()
        }

        combinations, combination = numbered(correction.membership(rows.batch, names))
        exposure_by_combination = sum_by(combination, rows.batch.earned)
        test_membership = combinations[combination[in_test]]
        rules_met = (_meets(test_membership, rule).astype(float) for rule in range(len(correction.rules)))
        exposure = test.batch.exposure
        terms = np.column_stack([test.batch.earned, test.batch.response, exposure * rebased, exposure * repaired])
        cells = [(table.cells(test.batch, names), len(table.factors)) for table in correction.tables]
        return RepairSums(
            gain=Gain.of(test, rebased, repaired),
            score=Gain.of(test, rebased, rebased * (repaired / rebased) ** _SMALL_STEP),
            boosted_gain=boosted_gain,
            lifted_gains=lifted_gains,
            by_rules_met=dict(zip(combinations.tolist(), exposure_by_combination.tolist(), strict=True)),
            by_change=_exposure_by_change(rows, correction),
            by_change_keeping_total=_exposure_by_change(rows, _keeping_total(repair)),
            test_totals=terms.sum(axis=0),
            by_rule=tuple(meets_rule @ terms for meets_rule in rules_met),
            by_cell=tuple(sums_by(cell, terms, size) for cell, size in cells),
            noise_by_cell=tuple(test.rebased.groups(cell, size) for cell, size in cells),
        )

    def conclude(self, state: RepairSums | None, model: Findings) -> list[Row]:
        repair = model.plan.repair
        if repair is None:
            return [RepairFields()]
        correction = repair.correction
        if state is None:
            base = RepairRule(BASE_RULE, correction.base, 1.0, ())
            return [RepairFields(repair_rules=0, repair_tables=0, repair_proven=False), base]
        base = RepairRule(BASE_RULE, correction.base, 1.0, (), *state.test_totals)
        rows: list[Row] = [_repair_fields(repair, state, model), base]
        if correction.power:
            rows.append(RepairPower(**asdict(correction.power)))
        rows += _rule_rows(correction, state)
        rows += _table_rows(correction, state, model)
        test_rows = model.profile.in_sets(TEST).weighted_rows
        for constraint, lifted_gain in state.lifted_gains.items():
            cost = lifted_gain.per_row(test_rows, model.of(Noise))
            rows.append(ConstraintCost(constraint, cost.value, cost.lower, cost.upper))
        return rows
