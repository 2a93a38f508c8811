"""The e-value after each period, which users see as the evidence.

For a right model, the chance that it ever reaches 1 / alpha is alpha at most (Ville's inequality).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_softmax, logsumexp

from sparkcal.core.arrays import Floats, divide
from sparkcal.findings.measuring.noise import ClaimNoise, LargestClaims
from sparkcal.findings.monitoring.period_sums import PeriodSums, RuleSums, ScalingSums
from sparkcal.findings.monitoring.watch_list import WatchListEntry

_SCALES = np.array([[0.25], [0.5], [1.0]])  # of the predictable test function; the e-value is the mean over them
# Logs of a segment's actual/expected, from 1% to sixfold, weighted as a Laplace distribution with a scale of 0.4.
_EFFECTS = np.outer([-1, 1], 0.01 * np.sqrt(2) ** np.arange(16)).reshape(-1, 1)
_LOG_EFFECT_WEIGHTS = log_softmax(np.log(abs(_EFFECTS)) - abs(_EFFECTS) / 0.4)


def spreads_so_far(
    sums: PeriodSums, scaling: ScalingSums, claim_rows: Sequence[int], alpha: float, cap: float | None
) -> list[ClaimNoise]:
    """For each period, the noise in the claims as estimated from that period and the ones before it."""
    spreads = []
    largest: LargestClaims | None = None
    for period, dispersion in enumerate(scaling.dispersions):
        if in_period := sums.largest_claims.get(period):
            largest = largest + in_period if largest else in_period
        spread = ClaimNoise(dispersion, alpha, sums.book.expected[: period + 1].sum() or 1.0, None)
        if largest:
            spread = spread.with_tail(largest, sum(claim_rows[: period + 1]), cap)
        spreads.append(spread)
    return spreads


def _sum_since_each_start(period: int, by_period: Floats) -> Floats:
    """For each starting period up to `period`, the total from that start to `period`."""
    return np.cumsum(by_period[period::-1])[::-1]


def _mix_over_starts(log_terms: Floats) -> float:
    """The log of the weighted sum of the terms. Each column is a start, and start k weighs 1 / (k (k + 1))."""
    start = np.arange(1, log_terms.shape[1] + 1)
    return float(logsumexp(log_terms - np.log(start * (start + 1))))


def _log_predictable_e_value(sums: PeriodSums, dispersions: Floats, spread: ClaimNoise, period: int) -> float:
    """The log of the mean of exp(s S - s^2 Q / 2) over the scales s, where S is the score and Q its variance.

    Both allow for one further large claim where the test function is negative.
    """
    score = sums.predictable
    total = _sum_since_each_start(period, score.total)
    squares = _sum_since_each_start(period, score.squares)
    least_variance = _sum_since_each_start(period, score.model_variance * dispersions)
    downside = _sum_since_each_start(period, sums.downside)
    expected = _sum_since_each_start(period, sums.book.expected)

    further_claim = spread.further_weighted_claim * divide(downside, expected) ** (1 / 8)
    variance = np.maximum(squares, least_variance) + further_claim**2
    log_terms = _SCALES * (total - further_claim) - _SCALES**2 * variance / 2
    return _mix_over_starts(log_terms - np.log(len(_SCALES)))


def _log_rule_e_value(rule: RuleSums, book_expected_by_period: Floats, spread: ClaimNoise, period: int) -> float:
    """The log likelihood ratio of a segment's share of the claims, as binomial in units of its own variance."""
    excess = _sum_since_each_start(period, rule.score.total)
    squares = _sum_since_each_start(period, rule.score.squares)
    model_variance = _sum_since_each_start(period, rule.score.model_variance)
    expected = _sum_since_each_start(period, rule.weighted_expected)
    book_expected = _sum_since_each_start(period, book_expected_by_period)

    share = divide(expected, book_expected)
    further_claim = spread.further_weighted_claim
    binomial_variance = np.maximum(expected * (1 - share), 0)
    # The squares grow with the claims that were seen, so they are set against those.
    variance_as_seen = np.maximum(binomial_variance + excess * (1 - 2 * share), binomial_variance / 4)
    variance_per_claim = np.maximum(
        divide(squares + further_claim**2, variance_as_seen),
        divide(spread.dispersion * model_variance, binomial_variance),
    )
    log_ratios = (
        _EFFECTS * (expected + excess)
        - abs(_EFFECTS) * further_claim
        - book_expected * np.log1p(share * np.expm1(_EFFECTS))
    )
    return _mix_over_starts(divide(log_ratios, variance_per_claim) + _LOG_EFFECT_WEIGHTS)


def log_e_values(sums: PeriodSums, watch_list: Sequence[WatchListEntry], spreads: Sequence[ClaimNoise]) -> Floats:
    """The log of the e-value after each period: the mean of the predictable e-value and the watch list's.

    An e-value below 1 says nothing, and is given as 1.
    """
    dispersions = np.array([spread.dispersion for spread in spreads])
    by_period = []
    for period, spread in enumerate(spreads):
        log_terms = [_log_predictable_e_value(sums, dispersions, spread, period)]
        for entry, rule_sums in zip(watch_list, sums.watch_list, strict=True):
            if entry.first_period <= period:
                of_rule = _log_rule_e_value(rule_sums, sums.weighted_expected, spread, period)
                log_terms.append(entry.log_weight + of_rule)
        by_period.append(logsumexp(log_terms) - np.log(2))
    return np.maximum(by_period, 0)
