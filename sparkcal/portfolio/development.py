"""The share of each period's claims that has been reported, by the chain ladder on counts."""

import numpy as np

from sparkcal.arrays import Floats, divide


def chain_ladder(triangle: Floats) -> tuple[Floats, Floats]:
    """The share reported by each age, and its relative standard error.

    `triangle[age, delay]` counts the claims of the period that is `age` periods old. Of those reported within
    a delay, the part reported sooner is binomial, whatever the period's size. A share is a product of such parts.
    """
    ages, delays = np.indices(triangle.shape)
    so_far, is_seen = np.cumsum(triangle, axis=1), delays <= ages
    within, sooner = (np.sum(counts * is_seen, axis=0) for counts in (so_far, so_far - triangle))
    sooner = np.maximum(sooner, np.minimum(within, 0.5))  # no share may be zero
    steps, variances = divide(sooner, within, 1.0), divide(within - sooner, within * sooner)
    shares = np.cumprod(np.append(steps[1:], 1.0)[::-1])[::-1]
    return shares, np.sqrt(np.cumsum(np.append(variances[1:], 0.0)[::-1])[::-1])
