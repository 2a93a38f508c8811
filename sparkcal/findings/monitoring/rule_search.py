"""The rule search of monitoring: finds, in a stretch of periods of the sample, the segment that is most off."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import xlogy

from sparkcal.benchmark.residuals import Residuals
from sparkcal.book.profile import Totals
from sparkcal.book.sample import THINNING_STEPS, Thinning
from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.conditions.coded import meets_conditions
from sparkcal.findings.monitoring.period_sample import Coding, PeriodSample, period_draws
from sparkcal.findings.monitoring.timeline import Timeline
from sparkcal.findings.segments.search import RuleSearch, ScoredRule, pair_seeds
from sparkcal.findings.segments.tallies import CodedRows
from sparkcal.spark.batch import EXPOSURE, LEVEL_GROUP, RESPONSE, WEIGHT, Batch

FOLDS = 4  # a power of two
_FOLD_SHIFT = 40  # to bits of the policy's hash that neither the split nor a sample reads
_WINDOW_ROWS = 320_000
_WINDOW_STREAM = 4  # of random numbers
_FEWEST_CLAIMS = 30
_BEAM_WIDTHS = (3, 8, 1)  # two of a small niche's three conditions score little more than chance pairs do
_SHRINKAGE = 10.0  # claims that count as priced right, added inside and outside a segment to estimate its effect
_LEAST_EXPECTED = 1e-12


class Window(NamedTuple):
    """The sampled rows of a stretch of periods."""

    residuals: Residuals
    period: Integers  # of each row

    def claims_by_period(self) -> Floats:
        """The actual claims of each period, from the book's first period to the window's last."""
        return sum_by(self.period, self.residuals.actual)

    def rule_sums(self, rule: ScoredRule, period_count: int) -> tuple[Floats, Floats]:
        """The actual and the expected claims, by period, of the rows that meet the rule."""
        inside = np.flatnonzero(meets_conditions(rule.conditions, self.residuals.codes))
        actual = sum_by(self.period[inside], self.residuals.actual[inside], period_count)
        expected = sum_by(self.period[inside], self.residuals.expected[inside], period_count)
        return actual, expected


def fold_of(rows: Batch) -> Integers:
    """The fold of each row's policy."""
    return (rows.policy >> _FOLD_SHIFT) & (FOLDS - 1)


def _sum_from_each_period(by_period: Floats) -> Floats:
    return np.cumsum(by_period[::-1])[::-1]


def scores_by_start(actual: Floats, expected: Floats, book_claims: Floats) -> Floats:
    """For each period, twice the log likelihood ratio of a segment being off from then on.

    The arguments are by period: the segment's claims, and the whole book's. A late start pays a penalty.
    """
    actual_inside, expected_inside = _sum_from_each_period(actual), _sum_from_each_period(expected)
    total = _sum_from_each_period(book_claims)
    actual_outside = np.maximum(total - actual_inside, 0)
    expected_outside = np.maximum(total - expected_inside, _LEAST_EXPECTED)
    actual_inside = np.maximum(actual_inside, 0)
    of_inside = xlogy(actual_inside, actual_inside / np.maximum(expected_inside, _LEAST_EXPECTED))
    of_outside = xlogy(actual_outside, actual_outside / expected_outside)
    is_late = np.arange(len(actual)) > 0
    return 2 * (of_inside + of_outside) - 2 * math.log(len(actual)) * is_late


@dataclass(frozen=True)
class Candidate:
    """A rule, scored from the period in which its fault most likely started."""

    rule: ScoredRule
    score: float  # on the chi-square scale, after the rule's penalty
    start: int
    effect: float  # the log of its actual/expected against the other rows', between -1 and 1


def _log_effect(actual: float, expected: float, book_claims: float) -> float:
    """The log of a segment's actual/expected over that of the other rows, shrunk and kept between -1 and 1."""
    actual_outside = book_claims - actual + _SHRINKAGE
    expected_outside = book_claims - expected + _SHRINKAGE
    effect = math.log((actual + _SHRINKAGE) / (expected + _SHRINKAGE) * expected_outside / actual_outside)
    return min(max(effect, -1), 1)


def rank_rules(
    rules: Sequence[ScoredRule], window: Window, penalty: Callable[[ScoredRule], float], step: int = 1
) -> list[Candidate]:
    """Scores the rules on the window, the best first. A fault may start any multiple of `step` before the end."""
    book_claims = window.claims_by_period()
    may_start = np.arange(-len(book_claims), 0) % step == 0
    candidates = []
    for rule in rules:
        actual, expected = window.rule_sums(rule, len(book_claims))
        scores = np.where(may_start, scores_by_start(actual, expected, book_claims), -np.inf)
        start = int(np.argmax(scores))
        effect = _log_effect(actual[start:].sum(), expected[start:].sum(), book_claims[start:].sum())
        candidates.append(Candidate(rule, scores[start] - penalty(rule), start, effect))
    return sorted(candidates, key=lambda candidate: -candidate.score)


def best_candidate(rules: Sequence[ScoredRule], window: Window) -> Candidate | None:
    """The rule that scores best after the penalties of its conditions. None if there are no rules."""
    ranked = rank_rules(rules, window, lambda rule: sum(rule.penalties))
    return ranked[0] if ranked else None


class PeriodRuleSearch:
    """Searches the sample for one model's mispriced segments, in any stretch of periods."""

    def __init__(self, sample: PeriodSample, timeline: Timeline, coding: Coding, model: int) -> None:
        rows = sample.rows
        self.opening_periods = sample.opening_periods
        self.period_count = len(timeline.labels)
        self.binnings = coding.of_model(model)
        self._sample = sample
        self._family = timeline.settings.response_family
        self._prediction, self._has_level = timeline.set_level(rows, model, timeline.cell(rows))
        self._codes = [
            *coding.codes_at_the_time(coding.codes(rows), sample.period),
            coding.price_codes(rows, model),
        ]
        self._fold = fold_of(rows)
        self._draws = period_draws(rows, sample.period, _WINDOW_STREAM)

    @property
    def opening_codes(self) -> list[Integers]:
        """Each column's codes, for the rows of the opening periods."""
        opening_rows = np.searchsorted(self._sample.period, self.opening_periods)
        return [codes[:opening_rows] for codes in self._codes]

    def window(self, start: int, stop: int, without_fold: int | None = None) -> Window | None:
        """The rows from period `start` to before `stop`, thinned to a cap. None if they hold too few claims."""
        sample = self._sample
        first, last = np.searchsorted(sample.period, [start, stop])
        is_usable = self._has_level[first:last] & (self._fold[first:last] != without_fold)
        has_claim = sample.rows.response[first:last] > 0
        claim_rows = int(np.sum(is_usable & has_claim))
        if claim_rows < _FEWEST_CLAIMS:
            return None

        thinning = Thinning.to_cap(Totals(int(is_usable.sum()), claim_rows), _WINDOW_ROWS)
        share = np.where(has_claim, thinning.claim_steps, thinning.free_steps) / THINNING_STEPS
        kept = np.flatnonzero(is_usable & (self._draws[first:last] < share))
        positions = first + kept  # in the sample

        period = sample.period[positions]
        columns = {
            RESPONSE: sample.rows.response[positions],
            EXPOSURE: sample.rows.exposure[positions],
            WEIGHT: sample.rows.weight[positions],
            LEVEL_GROUP: period,
        }
        weight = sample.weight[positions] / share[kept]
        codes = [column.take(positions) for column in self._codes]
        residuals = Residuals.of(
            Batch(pa.table(columns)), weight, codes, self._prediction[positions], self._family, level_free=True
        )
        return Window(residuals, period) if residuals.actual.any() else None

    def find_rules(self, window: Window | None) -> list[ScoredRule]:
        """The best rule in the window, as a list of one. The list is empty without a window or a rule."""
        if window is None:
            return []
        residuals = window.residuals
        rows = CodedRows(self.binnings, residuals.codes, residuals.actual)
        seeds = pair_seeds(residuals, rows, range(len(self._codes)))
        rule = RuleSearch(rows, residuals.expected, _BEAM_WIDTHS).best_rule(seeds)
        return [rule] if rule.conditions else []
