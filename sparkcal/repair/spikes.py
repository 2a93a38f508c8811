"""Flattens a band that stands out from both of its neighbours, unless the claims leave no doubt of it."""

import numpy as np

from sparkcal.arrays import Floats

_LEAST_HEIGHT = 0.02  # of a spike, in log factors
_STRONG_EVIDENCE = 3.5  # in standard errors: such a spike stays


def _weakest_spike(log_factors: list[float], weights: list[float]) -> int | None:
    """Finds the spike with the least evidence, which is to be pooled with the neighbour of the nearer factor.

    Returns the position of the first of those two bands, or None if no spike is weak.
    """
    evidence = {}
    for band in range(1, len(log_factors) - 1):
        over_previous = log_factors[band] - log_factors[band - 1]
        over_next = log_factors[band] - log_factors[band + 1]
        height = min(abs(over_previous), abs(over_next))
        if over_previous * over_next > 0 and height > _LEAST_HEIGHT:
            nearer = band - 1 if abs(over_previous) == height else band + 1
            statistic = height / (1 / weights[band] + 1 / weights[nearer]) ** 0.5
            if statistic < _STRONG_EVIDENCE:
                evidence[min(band, nearer)] = statistic
    return min(evidence, key=lambda band: evidence[band], default=None)


def without_spikes(log_factors: Floats, weight: Floats) -> Floats:
    """One line of a table, with its weak spikes flattened. The `weight` is each band's expected claims.

    A run of bands with equal factors counts as one band.
    """
    run_starts = np.flatnonzero(np.diff(log_factors, prepend=np.inf))
    values = log_factors[run_starts].tolist()
    weights = np.add.reduceat(weight + 1e-9, run_starts).tolist()
    lengths = np.diff(run_starts, append=len(log_factors)).tolist()
    while (first := _weakest_spike(values, weights)) is not None:
        both = slice(first, first + 2)
        values[both] = [float(np.average(values[both], weights=weights[both]))]
        weights[both] = [sum(weights[both])]
        lengths[both] = [sum(lengths[both])]
    return np.repeat(values, lengths)
