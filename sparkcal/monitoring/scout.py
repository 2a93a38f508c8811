"""Searches a stretch of periods, on the sample, for the segment that is most off."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import xlogy

from sparkcal.arrays import Floats, Integers, sum_by
from sparkcal.benchmark.residuals import Residuals
from sparkcal.conditions.coded import covered
from sparkcal.engine.batch import EXPOSURE, LEVEL_GROUP, RESPONSE, WEIGHT, Batch
from sparkcal.monitoring.period_sample import Coding, PeriodSample, draws
from sparkcal.monitoring.timeline import Timeline
from sparkcal.portfolio.profile import Totals
from sparkcal.portfolio.sample import THINNING_STEPS, Thinning
from sparkcal.search.segments import RuleSearch, ScoredRule, pair_seeds
from sparkcal.search.tallies import CodedRows

FOLDS = 4
_WINDOW_ROWS = 320_000
_FEWEST_CLAIMS = 30
_BEAM_WIDTHS = (3, 8, 1)  # two of a small niche's three conditions score little more than chance pairs do
_SHRINKAGE = 10.0  # claims that were priced right
Window = tuple[Residuals, Integers]  # with each row's period


def fold_of(rows: Batch) -> Integers:
    """From bits of the hash that neither the split nor a sample reads."""
    return rows.policy >> 40 & FOLDS - 1


def evidence_by_start(actual: Floats, expected: Floats, totals: Floats) -> Floats:
    """For each period, the likelihood ratio of a segment being off from then on. A late start pays a toll."""
    inside, due, whole = (np.cumsum(values[::-1])[::-1] for values in (actual, expected, totals))
    outside, rest = np.maximum(whole - inside, 0), np.maximum(whole - due, 1e-12)
    inside = np.maximum(inside, 0)
    ratio = xlogy(inside, inside / np.maximum(due, 1e-12)) + xlogy(outside, outside / rest)
    return 2 * ratio - 2 * math.log(len(actual)) * (np.arange(len(actual)) > 0)


@dataclass(frozen=True)
class Lead:
    rule: ScoredRule
    score: float
    start: int
    effect: float  # the log of its actual/expected, against the other rows


def sums_by_period(rule: ScoredRule, window: Window, periods: int) -> tuple[Floats, Floats]:
    """The rule's actual and expected claims."""
    residuals, period = window
    at = np.flatnonzero(covered(rule.conditions, residuals.codes))
    return sum_by(period[at], residuals.actual[at], periods), sum_by(period[at], residuals.expected[at], periods)


def leads_of(
    rules: Sequence[ScoredRule], window: Window, cost: Callable[[ScoredRule], float], step: int = 1
) -> list[Lead]:
    """The best first. A fault may start any multiple of `step` periods before the end."""
    (residuals, period), leads = window, []
    totals = sum_by(period, residuals.actual)
    for rule in rules:
        actual, due = sums_by_period(rule, window, len(totals))
        scores = evidence_by_start(actual, due, totals)
        start = int(np.argmax(scores := np.where(np.arange(-len(scores), 0) % step, -np.inf, scores)))
        sums = np.array([actual[start:].sum(), due[start:].sum()])
        inside, outside = sums + _SHRINKAGE, totals[start:].sum() - sums + _SHRINKAGE
        effect = math.log(inside[0] / inside[1] * outside[1] / outside[0])
        leads.append(Lead(rule, scores[start] - cost(rule), start, min(max(effect, -1), 1)))
    return sorted(leads, key=lambda lead: -lead.score)


def best_lead(rules: Sequence[ScoredRule], window: Window) -> Lead | None:
    return next(iter(leads_of(rules, window, lambda rule: sum(rule.costs))), None)


class Scout:
    """For one model."""

    def __init__(self, sample: PeriodSample, timeline: Timeline, coding: Coding, model: int) -> None:
        rows = sample.rows
        self._prediction, self._has_level = timeline.levelled(rows, model, timeline.cell(rows))
        self._sample, self._family = sample, timeline.settings.response_family
        self._codes = [*coding.as_known(coding.codes(rows), sample.period), coding.price_codes(rows, model)]
        self._fold, self._draws = fold_of(rows), draws(rows, sample.period, 4)
        self.opening, self.periods, self.binnings = sample.opening, len(timeline.labels), coding.of_model(model)

    @property
    def opening_codes(self) -> list[Integers]:
        return [codes[: np.searchsorted(self._sample.period, self.opening)] for codes in self._codes]

    def window(self, start: int, stop: int, without_fold: int | None = None) -> Window | None:
        first, last = np.searchsorted(self._sample.period, [start, stop])
        keep = self._has_level[first:last] & (self._fold[first:last] != without_fold)
        whole = self._sample.rows
        has_claim = whole.response[first:last] > 0
        if (claims := int(np.sum(keep & has_claim))) < _FEWEST_CLAIMS:
            return None
        thinning = Thinning.to_cap(Totals(int(keep.sum()), claims), _WINDOW_ROWS)
        share = np.where(has_claim, thinning.claim_steps, thinning.free_steps) / THINNING_STEPS
        kept = np.flatnonzero(keep & (self._draws[first:last] < share))
        at = first + kept
        period, weight = self._sample.period[at], self._sample.weight[at] / share[kept]
        columns = {RESPONSE: whole.response[at], EXPOSURE: whole.exposure[at], WEIGHT: whole.weight[at]}
        rows, codes = Batch(pa.table(columns | {LEVEL_GROUP: period})), [own.take(at) for own in self._codes]
        found = Residuals.of(rows, weight, codes, self._prediction[at], self._family, level_free=True)
        return (found, period) if found.actual.any() else None

    def search(self, window: Window | None) -> list[ScoredRule]:
        if window is None:
            return []
        residuals = window[0]
        rows = CodedRows(self.binnings, residuals.codes, residuals.actual)
        seeds = pair_seeds(residuals, rows, range(len(self._codes)))
        rule = RuleSearch(rows, residuals.expected, _BEAM_WIDTHS).best_rule(seeds)
        return [rule] if rule.conditions else []
