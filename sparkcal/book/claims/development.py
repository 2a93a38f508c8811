"""The share of each period's claims that has been reported, by the chain ladder on counts."""

from typing import NamedTuple

import numpy as np

from sparkcal.core.arrays import Floats, divide

_WEIGHT_OF_THE_BOOK = 20.0  # in claims, at each delay of a group's pattern
_SLOWEST_DECAY = 0.75  # of the reports, from one third of the delays to the next


class ReportedShares(NamedTuple):
    """The share of a period's claims that has been reported, for each age of the period."""

    shares: Floats
    errors: Floats  # standard errors, relative to the shares


def _reported_sooner(triangle: Floats) -> tuple[Floats, Floats]:
    """For each delay, the number of claims that were reported sooner, and the number reported within it."""
    ages, delays = np.indices(triangle.shape)
    is_seen = delays <= ages
    so_far = np.cumsum(triangle, axis=1)
    within = np.sum(so_far * is_seen, axis=0)
    sooner = np.sum((so_far - triangle) * is_seen, axis=0)
    return np.maximum(sooner, np.minimum(within, 0.5)), within  # no share may be zero


def chain_ladder(triangle: Floats, book: Floats | None = None) -> ReportedShares:
    """The share reported by each age, and its relative standard error.

    `triangle[age, delay]` counts the claims of the period that is `age` periods old. Of those reported within
    a delay, the part reported sooner is binomial, whatever the period's size. A share is a product of such parts.
    For a group's triangle, each part is shrunk towards that of the whole `book`.
    """
    sooner, within = _reported_sooner(triangle)
    if book is not None:
        sooner = sooner + _WEIGHT_OF_THE_BOOK * divide(*_reported_sooner(book), 1.0)
        within = within + _WEIGHT_OF_THE_BOOK
    steps = divide(sooner, within, 1.0)
    variances = divide(within - sooner, within * sooner)
    # Each age takes the product of the steps of all longer delays, and the sum of their variances.
    shares = np.cumprod(np.append(steps[1:], 1.0)[::-1])[::-1]
    errors = np.sqrt(np.cumsum(np.append(variances[1:], 0.0)[::-1])[::-1])
    return ReportedShares(shares, errors)


def unseen_tail(triangle: Floats, shares: Floats) -> float:
    """The share that may come after the longest delay that a group can show, if reports die away as before."""
    claims_at_least_as_old = np.cumsum(triangle.sum(axis=1)[::-1])[::-1]
    oldest = np.count_nonzero(claims_at_least_as_old >= _WEIGHT_OF_THE_BOOK) - 1
    if oldest < 2:
        return 0.0
    at_thirds = np.interp(np.arange(4) * oldest / 3, np.arange(len(shares)), shares)

    def still_to_come(third: int) -> float:
        """The share that is due after this third of the delays, less what the pattern already shows.

        Reports are taken to decay at the rate from the previous third to this one.
        """
        earlier, later = np.diff(at_thirds[third - 2 : third + 1])
        decay = min(later / earlier, _SLOWEST_DECAY) if earlier else 0.0
        return float(later * decay / (1 - decay) - (1 - at_thirds[third]))

    return max(still_to_come(2), still_to_come(3), 0.0)  # the last third alone rests on few claims


def late_reports_due(shares: Floats) -> Floats:
    """The running sum of each delay's hazard, for a log-rank test of delays that runs backwards in time.

    Of the claims reported within a delay, its hazard is the part that took just that long.
    """
    return np.cumsum(np.append(0.0, 1 - shares[:-1] / shares[1:]))
