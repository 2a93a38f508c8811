"""Fits a repair on the learning and boosting rows, and measures its stability and the cost of its constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.residuals import scale_to_actual
from sparkcal.core.arrays import Flags, Floats, uniform
from sparkcal.core.background import run_in_background
from sparkcal.core.conditions.clauses import Clause, Rule
from sparkcal.core.conditions.coded import accepted_codes
from sparkcal.core.errors import join_words
from sparkcal.findings.causes.shocks import Cells
from sparkcal.findings.repair.boosted import Boosted, fit_boosted
from sparkcal.findings.repair.correction import Correction, RatingTable, meets_rule
from sparkcal.findings.repair.credibility_tables import ExactSums, fit_level_table, fit_shock_table
from sparkcal.findings.repair.rule_choice import Conditions, JointFit, RuleChooser
from sparkcal.findings.repair.smoothing import Smoother
from sparkcal.findings.repair.table_choice import TableChooser
from sparkcal.findings.repair.tidying import flatten_spikes, multiply_tables, tidy_tables
from sparkcal.findings.repair.training_rows import TrainingRows
from sparkcal.spark.keyed import KeyedSums

STEADY_TOLERANCE = 0.1  # a refit's price is steady if it is within this share of the repair's
_MOST_ORDERS_COSTED_SINGLY = 3  # with more rising and falling features, only the cost of all together is given
_STREAM_OF_HALVES = 9  # of the random numbers that divide the policies in two


@dataclass(frozen=True)
class Stability:
    """How well a repair agrees with its refits on the two halves of the rows."""

    steady_share: float  # of the exposure: both refits give a price within STEADY_TOLERANCE of the repair's
    tables_in_both: int  # how many of its tables both refits choose too


@dataclass(frozen=True)
class FactorRange:
    """The extremes of a repair's factors in the whole book, without its base."""

    least: float
    largest: Floats  # the largest factor in each narrow band of factors
    room: Floats  # the largest factor that a price in that band can take, since a probability stops at 1

    def changes(self, correction: Correction) -> tuple[float, float]:
        """The largest rise and the largest fall of any price. A fall is below zero."""
        highest = np.minimum(np.clip(correction.base * self.largest, *correction.limits), self.room)
        lowest = float(np.clip(correction.base * self.least, *correction.limits))
        return max(float(highest.max()) - 1, 0.0), min(lowest - 1, 0.0)


@dataclass(frozen=True)
class FittedRepair:
    """A fitted correction, with the alternatives that a review compares it with."""

    level: float  # the single factor that would set the overall level right
    correction: Correction
    boosted: Boosted | None = None
    unconstrained: Mapping[str, Correction] = field(default_factory=dict)  # by the constraint that is lifted
    stability: Stability | None = None
    base_keeping_total: float = 1.0  # used in place of the correction's own base where the level is in doubt
    factor_range: FactorRange | None = None
    # The book's repaired premium at each of the two bases. It is empty for a flat repair.
    premiums: Mapping[float, float] = field(default_factory=dict)

    def with_level_and_base(self, level: float, base: float) -> "FittedRepair":
        """The repair with another overall level and base. The alternatives move in proportion to the level."""
        shift = level / self.level
        return replace(
            self,
            level=level,
            correction=replace(self.correction, base=base),
            boosted=replace(self.boosted, level=self.boosted.level * shift) if self.boosted else None,
            unconstrained={
                name: replace(other, base=other.base * shift) for name, other in self.unconstrained.items()
            },
        )

    @property
    def has_fitted_parts(self) -> bool:
        """Whether it has rules or tables that were fitted to claims, so that only the test rows can judge it."""
        return self.boosted is not None


class _Corrections(NamedTuple):
    """One fit, without and with the limit on price changes. Neither has its base yet."""

    unlimited: Correction
    limited: Correction


def _clauses(conditions: Conditions, training: TrainingRows) -> tuple[Clause, ...]:
    """Turns conditions on codes into clauses on the user's own values."""
    clauses = []
    for feature, accepts in accepted_codes(conditions):
        stored_as = training.profile.stored_as[training.feature_indices[feature]]
        clauses.append(Clause.of(training.features[feature], stored_as, training.binnings[feature], accepts))
    return tuple(clauses)


def _choose_rules(training: TrainingRows) -> tuple[Rule, ...]:
    """Chooses the rules and fits their factors, to three digits. A rule whose factor rounds to 1 is dropped."""
    rows, settings = training.rows, training.settings
    chooser = RuleChooser(training.residuals, training.binnings, rows, training.profile.holds_amounts(settings))
    if not chooser.grow():
        return ()
    rules = tuple(Rule(_clauses(conditions, training)) for conditions in chooser.refine())
    membership = Correction(rules=rules).membership(rows, settings.described)
    members = [meets_rule(membership, position) for position in range(len(rules))]
    factors = np.exp(JointFit(members, training.residuals, rows.level_group).log_factors)
    fitted = [Rule(rule.clauses, float(f"{factor:.3g}")) for rule, factor in zip(rules, factors, strict=True)]
    return tuple(rule for rule in fitted if rule.factor != 1)


def _fit_rules(training: TrainingRows) -> _Corrections:
    unlimited = Correction(rules=_choose_rules(training))
    return _Corrections(unlimited, replace(unlimited, most_change=training.settings.max_price_change))


class _TableFitter:
    """Fits a repair's rating tables, and refits them on each half of the rows and without their orders.

    The form `auto` is strict: it flattens spikes, and drops the weak tables that the halves do not both choose.
    """

    def __init__(self, training: TrainingRows) -> None:
        settings = training.settings
        self._training = training
        self._is_strict = settings.repair_form == "auto"
        self.signs = dict.fromkeys(settings.rising, 1) | dict.fromkeys(settings.falling, -1)

    def _tidy(self, fitted: Sequence[Smoother], expected: Floats) -> tuple[RatingTable, ...]:
        tables = tidy_tables(fitted, expected, self._training.settings.bands or ())
        if not self._is_strict:
            return tables
        flattened = (flatten_spikes(table, self._training) for table in tables)
        return tuple(table for table in flattened if np.ptp(table.factors) != 0)

    def fit(self, signs: Mapping[str, int], half: Flags | None = None) -> _Corrections:
        """Fits tables that rise or fall by the `signs`, on all the rows or on those that `half` flags."""
        training, settings = self._training, self._training.settings
        residuals, group = training.residuals_by_axis, training.rows.level_group
        if half is not None and residuals.actual[half].any():
            residuals, group = residuals.where(half), group[half]
            residuals = replace(residuals, expected=scale_to_actual(residuals.expected, residuals.actual, group))
        chooser = TableChooser(residuals, training.table_axes, signs, group, settings.bands or ())
        chooser.choose(training.profile.holds_amounts(settings))
        if self._is_strict and half is None and chooser.tables:
            chooser.drop_weak(self._names_in_both_halves)
        unlimited = Correction(tables=self._tidy(chooser.tables, chooser.expected))
        limited = replace(unlimited, most_change=settings.max_price_change)
        if limited.most_change and unlimited.tables:
            level = training.target / training.expected.sum()
            low, high = limited.limits
            tables = chooser.refit_within((low / level, high / level))
            limited = replace(limited, tables=self._tidy(tables, residuals.expected))
        return _Corrections(unlimited, limited)

    def fit_without_orders(self) -> dict[str, Correction]:
        """Refits with each rising or falling order lifted. The keys name what was lifted, in words."""
        if len(self.signs) <= _MOST_ORDERS_COSTED_SINGLY:
            lifted_sets = [[name] for name in self.signs]
        else:
            lifted_sets = [list(self.signs)]
        refits = {}
        for lifted in lifted_sets:
            words = join_words(f"{'rising' if self.signs[name] > 0 else 'falling'} in {name}" for name in lifted)
            remaining_signs = {name: sign for name, sign in self.signs.items() if name not in lifted}
            refits[words] = self.fit(remaining_signs).limited
        return refits

    @cached_property
    def _fits_to_halves(self) -> list[Correction]:
        in_first = uniform(self._training.rows.policy, _STREAM_OF_HALVES) < 0.5
        return [self.fit(self.signs, half).limited for half in (in_first, ~in_first)]

    @property
    def _names_in_both_halves(self) -> set[str]:
        first, second = self._fits_to_halves
        return {table.name for table in first.tables} & {table.name for table in second.tables}

    def stability(self, correction: Correction) -> Stability:
        """Compares the `correction`, which was fitted to all the rows, with the fits to their halves."""
        training = self._training

        def factors(fit: Correction) -> Floats:
            return training.with_base(fit).factors(training.rows, training.settings.described)

        ratios = np.array([factors(half) for half in self._fits_to_halves]) / factors(correction)
        is_steady = np.all(np.abs(ratios - 1) <= STEADY_TOLERANCE, axis=0)
        exposure = training.thinning.weight(training.rows) * training.rows.exposure
        return Stability(
            steady_share=float(np.average(is_steady, weights=exposure)),
            tables_in_both=sum(table.name in self._names_in_both_halves for table in correction.tables),
        )


def _with_table(correction: Correction, new: RatingTable | None) -> Correction:
    """The correction with one more table. One of the same name, as a two-way table's margin, is multiplied in."""
    if new is None:
        return correction
    others = []
    for table in correction.tables:
        if table.name == new.name:
            new = multiply_tables(new, table)
        else:
            others.append(table)
    return replace(correction, tables=(*others, new))


def _complete(
    correction: Correction, training: TrainingRows, exact_sums: ExactSums, shocks: tuple[Cells, KeyedSums] | None
) -> Correction:
    """Adds the tables that are fitted by credibility, and sets the base."""
    if training.settings.fits_tables:
        for axis in training.many_levelled_axes:
            correction = _with_table(correction, fit_level_table(axis, correction, training, exact_sums))
    if shocks:
        cells, sums = shocks
        correction = _with_table(correction, fit_shock_table(cells, sums, correction, training))
    return training.with_base(correction)


def _fit(training: TrainingRows, exact_sums: ExactSums, shocks: tuple[Cells, KeyedSums] | None) -> FittedRepair:
    settings = training.settings
    flat = training.with_base(Correction(most_change=settings.max_price_change))
    level = training.with_base(Correction()).base
    if not (training.features and training.has_claims):
        return FittedRepair(level, flat)

    table_fitter = _TableFitter(training) if settings.fits_tables else None
    unlimited, limited = table_fitter.fit(table_fitter.signs) if table_fitter else _fit_rules(training)
    correction = _complete(limited, training, exact_sums, shocks)
    has_orders = bool(table_fitter and table_fitter.signs)  # their cost is given even if they leave no table
    if correction.is_flat and not has_orders:
        return FittedRepair(level, flat)

    boosted = run_in_background(lambda: fit_boosted(training))
    lifted, stability = {}, None
    if limited.most_change:
        lifted["max_price_change"] = unlimited
    if table_fitter:
        lifted |= table_fitter.fit_without_orders()
        if limited.tables:
            stability = table_fitter.stability(limited)
    return FittedRepair(
        level=level,
        correction=correction,
        boosted=boosted.result(),
        unconstrained={name: _complete(refit, training, exact_sums, shocks) for name, refit in lifted.items()},
        stability=stability,
    )


def with_base_keeping_total(repair: FittedRepair, training: TrainingRows) -> FittedRepair:
    """The repair with its second base, at which the repaired prices add up to the model's own total."""
    model_total = float(training.expected.sum())
    return replace(repair, base_keeping_total=training.with_base(repair.correction, model_total).base)


def fit_repair(
    training: TrainingRows, exact_sums: ExactSums, shocks: tuple[Cells, KeyedSums] | None
) -> FittedRepair | None:
    """Fits one model's repair, in the form that the settings ask for. None if the training rows have no claims.

    `shocks` holds the cells of `shocks_by` and their sums, if that is set.
    """
    if training.actual <= 0:
        return None
    return with_base_keeping_total(_fit(training, exact_sums, shocks), training)
