"""Chooses the rules of a repair, and fits their factors together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.residuals import Residuals, scale_to_actual
from sparkcal.core.arrays import Flags, Floats, Integers, numbered, sum_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition
from sparkcal.findings.repair.correction import membership_bits
from sparkcal.findings.segments.search import RuleSearch, pair_seeds
from sparkcal.findings.segments.tallies import CodedRows
from sparkcal.spark.batch import Batch

MAX_RULES = 20
_MOST_TRIED_RULES = 32  # before pruning; each takes one bit of a cell's key
_SWEEPS = 3
_RULES_BETWEEN_SEEDINGS = 4
_BEAM_WIDTHS, _MOST_LEVELS = (6, 5, 4, 1), 11  # of the search for each rule after the first
# On the chi-square scale, after paying for its conditions: what the first rule must gain, and each later one.
_FIRST_SCORE, _LATER_SCORE = 13.0, 4.0
_FIRST_SCORE_FOR_AMOUNTS = 22.0  # a few large claims that happen to lie together look like a niche
_LEAST_WORTH = 16.0  # on the chi-square scale: what a rule must add to all the others to be kept
_SHRINKAGE = 6.0  # as if each rule also covered this many claims that were priced right
_MOST_NEWTON_STEPS, _CONVERGED_STEP = 20, 1e-4
Conditions = tuple[Condition, ...]


class JointFit:
    """A Poisson GLM with one shrunk coefficient for each rule, and a free level for each level group.

    `members` flags the rows of each rule. `log_factors` are the coefficients, and `expected` is each row's
    expected claims under them. For speed, the rows of one group that meet the same rules are pooled into a cell.
    """

    def __init__(self, members: Sequence[Flags], residuals: Residuals, group: Integers) -> None:
        rules = len(members)
        keys = membership_bits(members, len(group)) | (group.astype(np.int64) << _MOST_TRIED_RULES)
        cell_keys, cell_of_row = numbered(keys)
        group_of_cell = cell_keys >> _MOST_TRIED_RULES
        design = ((cell_keys[:, None] >> np.arange(rules)) & 1).astype(float)
        actual, offset = sum_by(cell_of_row, residuals.actual), sum_by(cell_of_row, residuals.expected)
        self.log_factors = np.zeros(rules)
        for _ in range(_MOST_NEWTON_STEPS):
            fitted = scale_to_actual(offset * np.exp(design @ self.log_factors), actual, group_of_cell)
            centred = design - fitted @ design / fitted.sum()
            self._curvature = centred.T @ (centred * fitted[:, None]) + _SHRINKAGE * np.eye(rules)
            gradient = design.T @ (actual - fitted) - _SHRINKAGE * self.log_factors
            step = np.linalg.solve(self._curvature, gradient)
            step_size = np.abs(step).max(initial=0)
            self.log_factors += step / max(step_size, 1)
            if step_size < _CONVERGED_STEP:
                break
        self.expected = residuals.expected * (fitted / offset).take(cell_of_row)

    @property
    def worth(self) -> Floats:
        """What the fit would lose without each rule, on the chi-square scale (the Wald statistic)."""
        return self.log_factors**2 / np.diag(np.linalg.inv(self._curvature))


class _ChosenRule(NamedTuple):
    conditions: Conditions
    members: Flags  # whether each row meets them


class RuleChooser:
    """Chooses the conditions of a repair's rules. Call `grow` first, and then `refine`."""

    def __init__(
        self, residuals: Residuals, binnings: Sequence[Binning], rows: Batch, holds_amounts: bool
    ) -> None:
        self._first_score = _FIRST_SCORE_FOR_AMOUNTS if holds_amounts else _FIRST_SCORE
        self._residuals = residuals.by_policy(rows)
        self._rows = CodedRows(binnings, residuals.codes, self._residuals.actual)
        self._group = rows.level_group
        self._rules: list[_ChosenRule] = []

    def _fit(self, without: int | None = None) -> JointFit:
        """Fits the rules together, leaving out the one at the position `without`."""
        members = [rule.members for position, rule in enumerate(self._rules) if position != without]
        return JointFit(members, self._residuals, self._group)

    def _search(self, expected: Floats) -> RuleSearch:
        if not self._rules:  # a short first rule keeps chance finds rare
            return RuleSearch(self._rows, expected)
        return RuleSearch(self._rows, expected, _BEAM_WIDTHS, _MOST_LEVELS)

    def _with_members(self, conditions: Conditions) -> _ChosenRule:
        return _ChosenRule(conditions, self._rows.covered(conditions))

    def grow(self) -> bool:
        """Adds the best rule again and again, while it gains enough. Returns whether there is any rule."""
        features = range(len(self._rows.binnings))
        for added in range(_MOST_TRIED_RULES - len(self._rules)):
            expected = self._fit().expected
            if added % _RULES_BETWEEN_SEEDINGS == 0:
                seeds = pair_seeds(replace(self._residuals, expected=expected), self._rows, features)
            best = self._search(expected).best_rule(seeds)
            rule = self._with_members(best.conditions)
            is_repeat = any(np.array_equal(rule.members, other.members) for other in self._rules)
            needed_score = _LATER_SCORE if self._rules else self._first_score
            if best.score <= needed_score or is_repeat:
                break
            self._rules.append(rule)
        return bool(self._rules)

    def _choose_again(self) -> None:
        """Searches for a better version of each rule, in what all the others leave."""
        for position, rule in enumerate(self._rules):
            search = self._search(self._fit(without=position).expected)
            self._rules[position] = self._with_members(search.better_rule(rule.conditions))

    def _prune(self) -> None:
        """Drops the weakest rule while there are too many, or it is worth too little. One always stays."""
        while len(self._rules) > 1:
            worth = self._fit().worth
            if len(worth) <= MAX_RULES and worth.min() >= _LEAST_WORTH:
                return
            del self._rules[int(np.argmin(worth))]

    def refine(self) -> list[Conditions]:
        """Prunes the grown rules and chooses each again. Returns their conditions, the most valuable first."""
        for sweep in range(_SWEEPS):
            is_full = len(self._rules) == MAX_RULES
            if sweep > 0 and is_full:
                self.grow()  # adds rivals for the weakest rules
            elif sweep > 1:
                break
            self._prune()
            self._choose_again()
        self._prune()
        return [self._rules[position].conditions for position in np.argsort(-self._fit().worth)]
