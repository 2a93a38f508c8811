"""Finds mispriced segments by beam search, on the learning and boosting rows only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from sparkcal.benchmark.residuals import Residuals
from sparkcal.core.arrays import Floats, Integers
from sparkcal.core.conditions.binning import MISSING, Binning
from sparkcal.core.conditions.coded import Condition, Segment
from sparkcal.findings.segments.mispriced_levels import MAX_NAMED_LEVELS
from sparkcal.findings.segments.starting_points import MAX_FEATURES, best_pairs
from sparkcal.findings.segments.tallies import CodedRows

MAX_SEGMENTS = 10
_MAX_SEARCHES = MAX_SEGMENTS + 4  # some find a rule that is then left out
_BEAM_WIDTHS = (3, 2, 1)  # rules kept after one, two and three conditions
MAX_CONDITIONS = len(_BEAM_WIDTHS)
_MAX_LEVELS = 5  # in one condition
_FEWEST_EXPECTED_CLAIMS = 10
_LARGEST_SHARE = 0.6  # of all expected claims, in one segment
_NEAR_COPY = 0.5  # intersection over union
_SHRINKAGE = 10  # claims that count as priced right, added to each level before the levels are ranked
_LEAST_CORRECTION = 1e-3  # so that a segment without claims still expects some
# On the chi-square scale: what a condition must add, and what a rule must keep after its conditions' penalties.
_CONDITION_PENALTY = 7.0
_LEVELS_PENALTY = _CONDITION_PENALTY - 2  # for a list of levels, which also pays for each level
_LEAST_SCORE = 4.0
_MOST_SEEDS = 15


class Seed(NamedTuple):
    """A starting point for the search: two conditions, and the positions of the rows that meet them."""

    conditions: tuple[Condition, ...]
    rows: Integers


@dataclass(frozen=True)
class ScoredRule:
    """Conditions that must all hold, each with the penalty for having been searched for."""

    conditions: tuple[Condition, ...] = ()
    penalties: tuple[float, ...] = ()
    score: float = 0.0  # on the chi-square scale, after the penalties

    def without(self, position: int) -> "ScoredRule":
        """The rule less one condition. It has not been scored."""
        kept = [index for index in range(len(self.penalties)) if index != position]
        return ScoredRule(
            tuple(self.conditions[index] for index in kept), tuple(self.penalties[index] for index in kept)
        )


class _Chain(NamedTuple):
    """An order of a feature's codes whose every prefix is a condition, with each prefix's penalty."""

    codes: Integers
    penalties: Floats


def _level_chains(binning: Binning, actual: Floats, expected: Floats, most_levels: int) -> list[_Chain]:
    """A categorical's levels from the lowest actual/expected up, and from the highest down."""
    order = np.argsort((actual + _SHRINKAGE) / (expected + _SHRINKAGE), kind="stable")
    order = order[expected[order] > 0]
    longest = min(MAX_NAMED_LEVELS if binning.by_credibility else most_levels, len(order) - 1)
    if longest <= 0:
        return []
    # Among very many levels, chance alone gives one a score of twice the log of their number.
    penalty_per_level = math.log(len(order)) * (2 if binning.by_credibility else 1)
    penalties = _LEVELS_PENALTY + penalty_per_level * np.arange(1, longest + 1)
    return [_Chain(order[:longest], penalties), _Chain(order[::-1][:longest], penalties)]


def _band_chains(binning: Binning) -> list[_Chain]:
    """A number's bands from the lowest up and from the highest down, each but the last, and its missing values."""
    bands = np.arange(1, binning.size)
    orders = bands[:-1], bands[:0:-1], np.array([MISSING])
    return [_Chain(codes, np.full(len(codes), _CONDITION_PENALTY)) for codes in orders if len(codes)]


def _likelihood_ratio(total: float, actual: Floats, expected: Floats) -> Floats:
    """Twice the log likelihood ratio of a separate rate for a segment, against one rate for all `total` claims.

    It is minus infinity for a segment that is too small or too large.
    """
    allowed = (expected >= _FEWEST_EXPECTED_CLAIMS) & (expected <= _LARGEST_SHARE * total)
    expected = np.where(allowed, expected, total / 2)
    outside = np.maximum(total - actual, 0)
    ratio = xlogy(actual, actual / expected) + xlogy(outside, outside / (total - expected))
    return np.where(allowed, 2 * ratio, -np.inf)


class RuleSearch:
    """A beam search for the one rule whose rows are most mispriced.

    The `expected` claims must have the same total as the rows' actual claims. The `widths` say how many rules are
    kept after each further condition.
    """

    def __init__(
        self,
        rows: CodedRows,
        expected: Floats,
        widths: Sequence[int] = _BEAM_WIDTHS,
        most_levels: int = _MAX_LEVELS,
    ) -> None:
        self._rows, self._expected = rows, expected
        self._widths, self._most_levels = widths, most_levels
        self._total = float(rows.actual.sum())

    def _score_rows(self, conditions: tuple[Condition, ...], rows: Integers) -> ScoredRule:
        """Scores conditions whose `rows` are known, with the standard penalty for each."""
        ratio = _likelihood_ratio(self._total, self._rows.actual[rows].sum(), self._expected[rows].sum())
        penalties = (_CONDITION_PENALTY,) * len(conditions)
        return ScoredRule(conditions, penalties, float(ratio) - len(conditions) * _CONDITION_PENALTY)

    def _score(self, conditions: tuple[Condition, ...]) -> ScoredRule:
        return self._score_rows(conditions, np.flatnonzero(self._rows.covered(conditions)))

    def _extensions(self, rule: ScoredRule) -> list[ScoredRule]:
        """The rule with one more condition: one candidate for each chain of each feature, the best first."""
        candidates = []
        for feature, actual, expected in self._rows.tallies(rule.conditions, self._expected):
            binning = self._rows.binnings[feature]
            if binning.is_categorical:
                chains = _level_chains(binning, actual, expected, self._most_levels)
            else:
                chains = _band_chains(binning)
            for codes, penalties in chains:
                scores = (
                    _likelihood_ratio(self._total, actual[codes].cumsum(), expected[codes].cumsum()) - penalties
                )
                best = int(np.argmax(scores))
                if not np.isfinite(scores[best]):
                    continue
                accepts = np.zeros(binning.size, bool)
                accepts[codes[: best + 1]] = True
                candidates.append(
                    ScoredRule(
                        conditions=(*rule.conditions, Condition(feature, accepts)),
                        penalties=(*rule.penalties, penalties[best]),
                        score=scores[best] - sum(rule.penalties),
                    )
                )
        return sorted(candidates, key=lambda candidate: -candidate.score)

    def _polish(self, rule: ScoredRule) -> ScoredRule:
        """Chooses each condition again, given the others. An early one was chosen without the later ones."""
        if len(rule.conditions) <= 1:
            return rule
        for _ in range(len(rule.conditions)):
            replacements = self._extensions(rule.without(0))
            if replacements:
                rule = replacements[0]
        return rule

    def better_rule(self, conditions: tuple[Condition, ...]) -> tuple[Condition, ...]:
        """Improves a rule: chooses each condition again, and tries one fewer and one more. It may not change."""
        original = self._score(conditions)
        polished = self._polish(original)
        candidates = [original, polished]
        if len(conditions) > 1:
            candidates += [
                self._score(polished.without(position).conditions) for position in range(len(conditions))
            ]
        if len(conditions) < len(self._widths):
            candidates += self._extensions(polished)[:1]
        return max(candidates, key=lambda candidate: candidate.score).conditions

    def best_rule(self, seeds: Sequence[Seed]) -> ScoredRule:
        """Runs the search. The seeds join the rules of two conditions. Empty if no rule beats its penalty."""
        best, beam = ScoredRule(), [ScoredRule()]
        for length, width in enumerate(self._widths, 1):
            candidates = []
            for rule in beam:
                candidates += self._extensions(rule)[:width]
            if length == 2:
                candidates += [self._score_rows(conditions, rows) for conditions, rows in seeds]
            beam = sorted(candidates, key=lambda rule: -rule.score)[:width]
            best = max([best, *beam], key=lambda rule: rule.score)
        return self._polish(best)


def pair_seeds(residuals: Residuals, rows: CodedRows, ranked: Sequence[int]) -> list[Seed]:
    """The best pairs of conditions that beat their penalty, among the first of the `ranked` features."""
    score = partial(_likelihood_ratio, float(residuals.actual.sum()))
    pairs = sorted(
        best_pairs(residuals, rows.binnings, ranked[:MAX_FEATURES], score), key=lambda pair: -pair.score
    )
    strong = [pair.conditions for pair in pairs[:_MOST_SEEDS] if pair.score > 2 * _CONDITION_PENALTY]
    return [Seed(conditions, np.flatnonzero(rows.covered(conditions))) for conditions in strong]


def find_segments(
    residuals: Residuals, binnings: Sequence[Binning], ranked: Sequence[int], known: Sequence[Segment]
) -> list[Segment]:
    """The `known` segments, followed by those that repeated searches find.

    Each segment's expected claims are corrected before the next search, so that later ones show something new.
    `ranked` lists the features from most to least important.
    """
    if not binnings or not residuals.actual.any():
        return []
    rows = CodedRows(binnings, residuals.codes, residuals.actual)
    seeds = pair_seeds(residuals, rows, ranked)
    segments, members = list(known), [rows.covered(segment.conditions) for segment in known]
    actual, expected = residuals.actual, residuals.expected.copy()
    for inside in members:
        if inside.any():
            expected[inside] *= max(actual[inside].sum() / expected[inside].sum(), _LEAST_CORRECTION)

    for _ in range(_MAX_SEARCHES):
        if len(segments) == MAX_SEGMENTS:
            break
        expected *= actual.sum() / expected.sum()
        rule = RuleSearch(rows, expected).best_rule(seeds)
        if rule.score < _LEAST_SCORE:
            break
        inside = rows.covered(rule.conditions)
        claims = actual[inside].sum()
        correction = claims / expected[inside].sum()
        expected[inside] *= max(correction, _LEAST_CORRECTION)
        too_cheap = bool(claims > residuals.expected[inside].sum())
        # A rule that points the other way for the uncorrected model only undoes an earlier correction.
        is_off_in_the_model = too_cheap == (correction > 1)
        is_copy = any(np.sum(inside & other) > _NEAR_COPY * np.sum(inside | other) for other in members)
        if is_off_in_the_model and not is_copy:
            segments.append(Segment(rule.conditions, too_cheap))
            members.append(inside)
    return segments
