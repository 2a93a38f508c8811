"""Finds mispriced segments by beam search, on the learning and boosting rows only."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.special import xlogy

from sparkcal.arrays import Floats, Integers
from sparkcal.benchmark.binning import MISSING, Binning
from sparkcal.benchmark.residuals import Residuals
from sparkcal.conditions.coded import Condition, Segment
from sparkcal.search.off_levels import MAX_NAMED_LEVELS
from sparkcal.search.pairs import MAX_FEATURES, best_pairs
from sparkcal.search.tallies import CodedRows

MAX_SEGMENTS = 10
_BEAM_WIDTHS = (3, 2, 1)  # rules kept after one, two and three conditions
MAX_CONDITIONS = len(_BEAM_WIDTHS)
_MAX_LEVELS = 5
_FEWEST_EXPECTED_CLAIMS = 10
_LARGEST_SHARE = 0.6
_NEAR_COPY = 0.5  # intersection over union
# On the chi-square scale: what a condition must add, and what a rule must keep after paying for its own.
_CONDITION_COST = 7.0
_LEAST_SCORE = 4.0
_SEEDS = 15
_Seed = tuple[tuple[Condition, ...], Integers]  # two conditions, and the rows that meet them


@dataclass(frozen=True)
class ScoredRule:
    conditions: tuple[Condition, ...] = ()
    costs: tuple[float, ...] = ()
    score: float = 0.0

    def without(self, position: int) -> "ScoredRule":
        kept = [index for index in range(len(self.costs)) if index != position]
        return ScoredRule(tuple(self.conditions[i] for i in kept), tuple(self.costs[i] for i in kept))


def _chains(
    binning: Binning, actual: Floats, expected: Floats, most_levels: int
) -> Iterator[tuple[Integers, Floats]]:
    """Orders of codes whose every prefix is a condition, with each prefix's cost."""
    if binning.is_categorical:
        order = np.argsort((actual + 10) / (expected + 10), kind="stable")
        order = order[expected[order] > 0]
        longest = min(MAX_NAMED_LEVELS if binning.by_credibility else most_levels, len(order) - 1)
        if longest > 0:
            # Among very many levels, chance alone gives one a score of twice the log of their number.
            each = math.log(len(order)) * (2 if binning.by_credibility else 1)
            costs = _CONDITION_COST - 2 + each * np.arange(1, longest + 1)
            yield from ((order[:longest], costs), (order[::-1][:longest], costs))
        return
    known = np.arange(1, binning.size)
    for chain in (known[:-1], known[:0:-1], np.array([MISSING])):
        if len(chain):
            yield chain, np.full(len(chain), _CONDITION_COST)


def _likelihood_ratio(total: float, actual: Floats, expected: Floats) -> Floats:
    """Of a rate of its own for some rows, against one rate for all."""
    allowed = (expected >= _FEWEST_EXPECTED_CLAIMS) & (expected <= _LARGEST_SHARE * total)
    expected = np.where(allowed, expected, total / 2)
    outside = np.maximum(total - actual, 0)
    ratio = xlogy(actual, actual / expected) + xlogy(outside, outside / (total - expected))
    return np.where(allowed, 2 * ratio, -np.inf)


class RuleSearch:
    """One search, with `expected` levelled to the total of `actual`."""

    def __init__(
        self,
        rows: CodedRows,
        expected: Floats,
        widths: Sequence[int] = _BEAM_WIDTHS,
        most_levels: int = _MAX_LEVELS,
    ) -> None:
        self._rows, self._actual, self._expected, self._widths = rows, rows.actual, expected, widths
        self._total, self._most_levels = float(rows.actual.sum()), most_levels

    def _rescored(self, seed: _Seed) -> ScoredRule:
        conditions, rows = seed
        ratio = _likelihood_ratio(self._total, self._actual[rows].sum(), self._expected[rows].sum())
        return ScoredRule(
            conditions, (_CONDITION_COST,) * len(conditions), float(ratio) - len(conditions) * _CONDITION_COST
        )

    def _extensions(self, rule: ScoredRule) -> list[ScoredRule]:
        """The rule with one more condition: the best of each chain, best first."""
        found = []
        for feature, actual, expected in sorted(
            self._rows.tallies(rule.conditions, self._expected), key=itemgetter(0)
        ):
            binning = self._rows.binnings[feature]
            for chain, costs in _chains(binning, actual, expected, self._most_levels):
                scores = _likelihood_ratio(self._total, actual[chain].cumsum(), expected[chain].cumsum()) - costs
                if np.isfinite(scores[best := int(np.argmax(scores))]):
                    accepts = np.zeros(binning.size, bool)
                    accepts[chain[: best + 1]] = True
                    conditions = (*rule.conditions, Condition(feature, accepts))
                    found.append(
                        ScoredRule(conditions, (*rule.costs, costs[best]), scores[best] - sum(rule.costs))
                    )
        return sorted(found, key=lambda candidate: -candidate.score)

    def better_rule(self, conditions: tuple[Condition, ...]) -> tuple[Condition, ...]:
        """These conditions with each chosen again, and perhaps one fewer or one more."""
        rule = self._polished(self._scored(conditions))
        shorter = [
            self._scored(rule.without(at).conditions) for at in range(len(conditions)) if len(conditions) > 1
        ]
        longer = self._extensions(rule)[: len(conditions) < len(self._widths)]
        return max([self._scored(conditions), rule, *shorter, *longer], key=lambda found: found.score).conditions

    def _scored(self, conditions: tuple[Condition, ...]) -> ScoredRule:
        return self._rescored((conditions, np.flatnonzero(self._rows.covered(conditions))))

    def _polished(self, rule: ScoredRule) -> ScoredRule:
        """An early condition was chosen without the later ones: choose each again, given the others."""
        for _ in range(len(rule.conditions) if len(rule.conditions) > 1 else 0):
            rule = next(iter(self._extensions(rule.without(0))), rule)
        return rule

    def best_rule(self, seeds: Sequence[_Seed]) -> ScoredRule:
        best, beam = ScoredRule(), [ScoredRule()]
        for length, width in enumerate(self._widths, 1):
            extended = [longer for rule in beam for longer in self._extensions(rule)[:width]]
            extended += map(self._rescored, seeds if length == 2 else ())
            beam = sorted(extended, key=lambda rule: -rule.score)[:width]
            best = max([best, *beam], key=lambda rule: rule.score)
        return self._polished(best)


def pair_seeds(residuals: Residuals, rows: CodedRows, ranked: Sequence[int]) -> list[_Seed]:
    score = partial(_likelihood_ratio, float(residuals.actual.sum()))
    found = sorted(best_pairs(residuals, rows.binnings, ranked[:MAX_FEATURES], score), key=lambda pair: -pair[0])
    strong = [conditions for ratio, conditions in found[:_SEEDS] if ratio > 2 * _CONDITION_COST]
    return [(conditions, np.flatnonzero(rows.covered(conditions))) for conditions in strong]


def find_segments(
    residuals: Residuals, binnings: Sequence[Binning], ranked: Sequence[int], known: Sequence[Segment]
) -> list[Segment]:
    """Each find is corrected before the next search, so that later ones show something new.

    `ranked` lists the features from most to least important, and the `known` segments stand first.
    """
    if not binnings or not residuals.actual.any():
        return []
    rows = CodedRows(binnings, residuals.codes, residuals.actual)
    seeds = pair_seeds(residuals, rows, ranked)
    segments, members = list(known), [rows.covered(segment.conditions) for segment in known]
    actual, expected = residuals.actual, residuals.expected.copy()
    for inside in filter(np.any, members):
        expected[inside] *= max(actual[inside].sum() / expected[inside].sum(), 1e-3)
    for _ in range(MAX_SEGMENTS + 4):
        if len(segments) == MAX_SEGMENTS:
            break
        expected *= actual.sum() / expected.sum()
        rule = RuleSearch(rows, expected).best_rule(seeds)
        if rule.score < _LEAST_SCORE:
            break
        inside = rows.covered(rule.conditions)
        claims = actual[inside].sum()
        relative, too_cheap = claims / expected[inside].sum(), bool(claims > residuals.expected[inside].sum())
        expected[inside] *= max(relative, 1e-3)
        is_copy = any(np.sum(inside & other) > _NEAR_COPY * np.sum(inside | other) for other in members)
        if too_cheap == (relative > 1) and not is_copy:
            segments.append(Segment(rule.conditions, too_cheap))
            members.append(inside)
    return segments
