"""Chooses the rules of a repair, and fits their factors together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkcal.arrays import Flags, Floats, Integers, numbered, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.residuals import Residuals, levelled
from sparkcal.conditions.coded import Condition
from sparkcal.engine.batch import Batch
from sparkcal.repair.correction import patterns
from sparkcal.search.segments import RuleSearch, pair_seeds
from sparkcal.search.tallies import CodedRows

MAX_RULES = 20
_TRIED_RULES, _SWEEPS = 32, 3
_BEAM_WIDTHS, _MOST_LEVELS = (6, 5, 4, 1), 11
# On the chi-square scale, after paying for its conditions: what the first rule must gain, and each later one.
_FIRST_SCORE, _LATER_SCORE = 13.0, 4.0
_FIRST_SCORE_FOR_AMOUNTS = 22.0  # a few large claims that happen to lie together look like a niche
_LEAST_WORTH = 16.0
_SHRINKAGE = 6.0  # as if each rule also covered this many claims that were priced right
Conditions = tuple[Condition, ...]


class JointFit:
    """A shrunk Poisson GLM on the rules, with each group's level free. Rows that meet the same are pooled."""

    def __init__(self, members: Sequence[Flags], residuals: Residuals, group: Integers) -> None:
        keys = patterns(members, len(group)) | group.astype(np.int64) << _TRIED_RULES
        cells, cell = numbered(keys)
        actual, offset = sum_by(cell, residuals.actual), sum_by(cell, residuals.expected)
        design, self.effects = 1.0 * (cells[:, None] >> np.arange(len(members)) & 1), np.zeros(len(members))
        for _ in range(20):
            fitted = levelled(offset * np.exp(design @ self.effects), actual, cells >> _TRIED_RULES)
            centred = design - fitted @ design / fitted.sum()
            self._curvature = centred.T @ (centred * fitted[:, None]) + _SHRINKAGE * np.eye(len(members))
            step = np.linalg.solve(self._curvature, design.T @ (actual - fitted) - _SHRINKAGE * self.effects)
            self.effects += step / max(np.abs(step).max(initial=0), 1)
            if np.abs(step).max(initial=0) < 1e-4:
                break
        self.expected = residuals.expected * (fitted / offset).take(cell)

    @property
    def worth(self) -> Floats:
        """What the fit would lose without each rule, on the chi-square scale."""
        return self.effects**2 / np.diag(np.linalg.inv(self._curvature))


class RuleChooser:
    """Adds the best rule while one is worth it, drops the weakest down to the limit, and chooses each again."""

    def __init__(
        self, residuals: Residuals, binnings: Sequence[Binning], rows: Batch, holds_amounts: bool
    ) -> None:
        self._first_score = _FIRST_SCORE_FOR_AMOUNTS if holds_amounts else _FIRST_SCORE
        self._residuals = residuals.by_policy(rows)
        self._rows, self._group = CodedRows(binnings, residuals.codes, self._residuals.actual), rows.level_group
        self._rules: list[tuple[Conditions, Flags]] = []

    def _fit(self, without: int | None = None) -> JointFit:
        members = [inside for position, (_, inside) in enumerate(self._rules) if position != without]
        return JointFit(members, self._residuals, self._group)

    def _search(self, expected: Floats) -> RuleSearch:
        if not self._rules:  # a short first rule keeps chance finds rare
            return RuleSearch(self._rows, expected)
        return RuleSearch(self._rows, expected, _BEAM_WIDTHS, _MOST_LEVELS)

    def _with_rows(self, conditions: Conditions) -> tuple[Conditions, Flags]:
        return conditions, self._rows.covered(conditions)

    def grow(self) -> bool:
        """Whether there is any rule."""
        for added in range(_TRIED_RULES - len(self._rules)):
            expected = self._fit().expected
            if added % 4 == 0:
                seeds = pair_seeds(
                    replace(self._residuals, expected=expected), self._rows, range(len(self._rows.binnings))
                )
            found = self._search(expected).best_rule(seeds)
            conditions, inside = self._with_rows(found.conditions)
            is_known = any(np.array_equal(inside, other) for _, other in self._rules)
            if found.score <= (_LATER_SCORE if self._rules else self._first_score) or is_known:
                break
            self._rules.append((conditions, inside))
        return bool(self._rules)

    def _choose_again(self) -> None:
        for position, (conditions, _) in enumerate(self._rules):
            self._rules[position] = self._with_rows(
                self._search(self._fit(position).expected).better_rule(conditions)
            )

    def _prune(self) -> None:
        while len(self._rules) > 1:
            worth = self._fit().worth
            if len(worth) <= MAX_RULES and worth.min() >= _LEAST_WORTH:
                return
            del self._rules[int(np.argmin(worth))]

    def rules(self) -> list[Conditions]:
        """Once they are grown. The most telling first."""
        for sweep in range(_SWEEPS):
            is_full = len(self._rules) == MAX_RULES
            if sweep and is_full:  # rivals for the weakest
                self.grow()
            elif sweep > 1:
                break
            self._prune()
            self._choose_again()
        self._prune()
        return [self._rules[position][0] for position in np.argsort(-self._fit().worth)]
