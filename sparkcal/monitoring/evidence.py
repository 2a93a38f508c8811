"""The evidence so far. For a right model, it ever reaches 1 / alpha with a chance of alpha at most (Ville)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_softmax, logsumexp

from sparkcal.arrays import Floats, divide
from sparkcal.measures.noise import LargestClaims, Spread
from sparkcal.monitoring.period_sums import Record, Scales, Winnings
from sparkcal.monitoring.watch_list import Listed

_STAKES = np.array([[0.25], [0.5], [1.0]])
# Logs of a segment's actual/expected, from 1% to sixfold, weighted as a Laplace distribution with a scale of 0.4.
_EFFECTS = np.outer([-1, 1], 0.01 * np.sqrt(2) ** np.arange(16)).reshape(-1, 1)
_LOG_EFFECT_WEIGHTS = log_softmax(np.log(abs(_EFFECTS)) - abs(_EFFECTS) / 0.4)


def spreads_so_far(
    won: Winnings, scale: Scales, claim_rows: Sequence[int], alpha: float, cap: float | None
) -> list[Spread]:
    spreads = []
    largest: LargestClaims | None = None
    for period, dispersion in enumerate(scale.dispersions):
        if new := won.largest.get(period):
            largest = largest + new if largest else new
        spread = Spread(dispersion, alpha, won.whole.expected[: period + 1].sum() or 1.0, None)
        spreads.append(spread.with_tail(largest, sum(claim_rows[: period + 1]), cap) if largest else spread)
    return spreads


def _since_each_start(period: int, *sums: Floats) -> Floats:
    return np.cumsum(np.stack(sums)[:, period::-1], axis=1)[:, ::-1]


def _over_starts(logs: Floats) -> float:
    """The start k has the weight 1 / (k (k + 1))."""
    start = np.arange(1, logs.shape[1] + 1)
    return float(logsumexp(logs - np.log(start * (start + 1))))


def _of_bets(won: Winnings, dispersions: Floats, spread: Spread, period: int) -> float:
    """The mean of exp(s S - s^2 Q / 2) over the stakes s."""
    sums = won.bets.total, won.bets.squares, won.bets.model_variance * dispersions
    total, squares, floor, downside, expected = _since_each_start(period, *sums, won.downside, won.whole.expected)
    pull = spread.further_weighted_claim * divide(downside, expected) ** (1 / 8)
    logs = _STAKES * (total - pull) - _STAKES**2 * (np.maximum(squares, floor) + pull**2) / 2
    return _over_starts(logs - np.log(len(_STAKES)))


def _of_listed(record: Record, expected: Floats, whole: Floats, spread: Spread, period: int) -> float:
    """The likelihood ratio of the segment's share of claims, as binomial in units of its own variance."""
    sums = record.total, record.squares, record.model_variance
    total, squares, model_variance, expected, whole = _since_each_start(period, *sums, expected, whole)
    share, pull = divide(expected, whole), spread.further_weighted_claim
    binomial = np.maximum(expected * (1 - share), 0)
    # The squares grow with the claims that were seen, so they are set against those.
    as_seen = np.maximum(binomial + total * (1 - 2 * share), binomial / 4)
    unit = np.maximum(divide(squares + pull**2, as_seen), divide(spread.dispersion * model_variance, binomial))
    logs = _EFFECTS * (expected + total) - abs(_EFFECTS) * pull - whole * np.log1p(share * np.expm1(_EFFECTS))
    return _over_starts(divide(logs, unit) + _LOG_EFFECT_WEIGHTS)


def log_evidence(won: Winnings, listed: Sequence[Listed], spreads: Sequence[Spread]) -> Floats:
    """Half rests on the bets and half on the watch list. Below 1 it says nothing, and is given as 1."""
    dispersions, found = np.array([spread.dispersion for spread in spreads]), []
    for period, spread in enumerate(spreads):
        logs = [_of_bets(won, dispersions, spread, period)] + [
            rule.log_weight + _of_listed(*sums, won.weighted_expected, spread, period)
            for rule, sums in zip(listed, won.listed, strict=True)
            if rule.first_period <= period
        ]
        found.append(logsumexp(logs) - np.log(2))
    return np.maximum(found, 0)
