"""Fits a repair on the learning and boosting rows, with what its constraints cost and how stable it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sparkcal.arrays import Flags, uniform
from sparkcal.benchmark.residuals import Residuals, levelled
from sparkcal.conditions.bands import Axis
from sparkcal.conditions.clauses import Clause, Rule
from sparkcal.conditions.coded import accepted_codes
from sparkcal.engine.background import started
from sparkcal.engine.keyed import Keyed
from sparkcal.errors import listed
from sparkcal.repair.axes import axis_of
from sparkcal.repair.boosted import Boosted, fit_boosted
from sparkcal.repair.choice import JointFit, RuleChooser
from sparkcal.repair.correction import Correction, RatingTable
from sparkcal.repair.credible import ExactSums, level_table, shock_table
from sparkcal.repair.ground import Ground
from sparkcal.repair.table_choice import TableChooser
from sparkcal.repair.tidying import rounded, tidied
from sparkcal.search.shocks import Cells

_COSTED_ORDERS = 3  # of more, only the cost of all is given
STEADY = 0.1


@dataclass(frozen=True)
class Stability:
    """Of refits to two halves of the rows."""

    steady_share: float  # of the exposure: both give a price within STEADY of the repair's
    tables_in_both: int


@dataclass(frozen=True)
class FittedRepair:
    level: float  # the factor that would do alone
    correction: Correction
    boosted: Boosted | None = None
    unconstrained: Mapping[str, Correction] = field(default_factory=dict)  # by the constraint that is lifted
    stability: Stability | None = None


def _rules(ground: Ground) -> Correction:
    rows, stored_as = ground.rows, [ground.profile.stored_as[index] for index in ground.indices]

    def clause(feature: int, accepts: Flags) -> Clause:
        return Clause.of(ground.features[feature], stored_as[feature], ground.binnings[feature], accepts)

    chooser = RuleChooser(ground.residuals, ground.binnings, rows, ground.profile.holds_amounts(ground.settings))
    if not chooser.grow():
        return Correction()
    rules = [Rule(tuple(clause(*own) for own in accepted_codes(conditions))) for conditions in chooser.rules()]
    membership = Correction(rules=tuple(rules)).membership(rows, ground.settings.described)
    members = [membership >> position & 1 == 1 for position in range(len(rules))]
    factors = (
        float(f"{own:.3g}") for own in np.exp(JointFit(members, ground.residuals, rows.level_group).effects)
    )
    return Correction(rules=tuple(Rule(rule.clauses, f) for rule, f in zip(rules, factors, strict=True) if f != 1))


class _Tables:
    def __init__(self, ground: Ground) -> None:
        self._ground, settings, whole = ground, ground.settings, ground.sample.training
        axes = [axis_of(name, whole, ground.expected, ground.profile, settings) for name in ground.features]
        axes = [
            axis
            for axis in axes
            if axis.feature not in (settings.shocks_by or ()) or len(axis.levels) <= settings.max_levels
        ]
        self.many_levelled = [axis for axis in axes if len(axis.levels) > settings.max_levels]
        self._axes = [axis for axis in axes if axis not in self.many_levelled]
        codes = [ground.rows.per_value(settings.described.index(own.feature), own.codes) for own in self._axes]
        self._residuals = replace(ground.residuals.by_policy(ground.rows), codes=codes)
        self.signs = dict.fromkeys(settings.rising, 1) | dict.fromkeys(settings.falling, -1)

    def fit(self, signs: Mapping[str, int], keep: Flags | None = None) -> tuple[Correction, Correction]:
        """Without and within the limit on price changes."""
        settings, found, group = self._ground.settings, self._residuals, self._ground.rows.level_group
        if keep is not None and found.actual[keep].any():
            actual, group = found.actual[keep], group[keep]
            expected = levelled(found.expected[keep], actual, group)
            found = Residuals(found.prediction[keep], actual, expected, [own[keep] for own in found.codes])
        chooser = TableChooser(found, self._axes, signs, group, settings.bands or ()).choose(
            self._ground.profile.holds_amounts(settings)
        )
        free = Correction(tables=tidied(chooser.tables, chooser.expected, settings.bands or ()))
        limited = replace(free, most_change=settings.max_price_change)
        if limited.most_change and free.tables:
            level = self._ground.target / self._ground.expected.sum()
            tables = chooser.within((limited.limits[0] / level, limited.limits[1] / level))
            limited = replace(limited, tables=tidied(tables, found.expected, settings.bands or ()))
        return free, limited

    def stability(self, whole: Correction) -> Stability:
        ground, in_first = self._ground, uniform(self._ground.rows.policy, 9) < 0.5
        halves = [self.fit(self.signs, keep)[1] for keep in (in_first, ~in_first)]
        own, *others = (
            ground.balanced(one).factors(ground.rows, ground.settings.described) for one in (whole, *halves)
        )
        is_steady = np.all(np.abs(others / own - 1) <= STEADY, axis=0)
        names = ({table.name for table in one.tables} for one in (whole, *halves))
        exposure = ground.thinning.weight(ground.rows) * ground.rows.exposure
        return Stability(float(np.average(is_steady, weights=exposure)), len(set.intersection(*names)))


def _completed(
    correction: Correction,
    ground: Ground,
    axes: Sequence[Axis],
    exact: ExactSums,
    shocks: tuple[Cells, Keyed] | None,
) -> Correction:
    """With the tables that go by credibility, and its base."""
    for axis in axes:
        correction = _with_table(correction, level_table(axis, correction, ground, exact))
    return ground.balanced(_with_table(correction, shock_table(*shocks, correction, ground) if shocks else None))


def _with_table(correction: Correction, new: RatingTable | None) -> Correction:
    if new is None:
        return correction
    for old in (own for own in correction.tables if own.name == new.name):  # a margin of a two-way table
        codes = np.ix_(*(was.codes(axis.values()) for was, axis in zip(old.axes, new.axes, strict=True)))
        new = replace(new, factors=rounded(np.reshape(old.factors, old.shape)[codes].ravel() * new.factors))
    return replace(correction, tables=(*(own for own in correction.tables if own.name != new.name), new))


def fit_repair(ground: Ground, exact: ExactSums, shocks: tuple[Cells, Keyed] | None) -> FittedRepair | None:
    settings, lifted, stability = ground.settings, {}, None
    if ground.actual <= 0:
        return None
    flat = ground.balanced(Correction(most_change=settings.max_price_change))
    level = ground.balanced(Correction()).base
    if not (ground.features and (ground.rows.response > 0).any() and ground.residuals.actual.any()):
        return FittedRepair(level, flat)
    tables = _Tables(ground) if settings.repair_form == "tables" else None
    free, correction = (
        tables.fit(tables.signs)
        if tables
        else (rules := _rules(ground), replace(rules, most_change=flat.most_change))
    )
    complete = partial(
        _completed, ground=ground, axes=tables.many_levelled if tables else (), exact=exact, shocks=shocks
    )
    if (finished := complete(correction)).is_flat and not (tables and tables.signs):
        return FittedRepair(level, flat)
    boosted = started(lambda: fit_boosted(ground))
    if correction.most_change:
        lifted["max_price_change"] = free
    if tables:
        each = [[name] for name in tables.signs] if len(tables.signs) <= _COSTED_ORDERS else [list(tables.signs)]
        for names in each:
            words = listed(f"{'rising' if tables.signs[name] > 0 else 'falling'} in {name}" for name in names)
            lifted[words] = tables.fit({name: own for name, own in tables.signs.items() if name not in names})[1]
        stability = tables.stability(correction) if correction.tables else None
    return FittedRepair(
        level, finished, boosted.result(), {name: complete(own) for name, own in lifted.items()}, stability
    )
