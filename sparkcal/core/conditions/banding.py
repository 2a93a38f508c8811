"""Puts numbers and dates into bands, for the benchmark's bins and for the axes of rating tables."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Literal

import numpy as np

from sparkcal.core.arrays import Floats, Integers

MISSING = 0  # the code of a missing value
EPOCH = date(1970, 1, 1)  # a date is held as the number of days since this one
_FIRST_DAY, _LAST_DAY = (date.min - EPOCH).days, (date.max - EPOCH).days
_LARGEST_LOOKUP_EDGE = 100_000


@dataclass(frozen=True)
class Bands:
    """The bands between rising `edges`, with the codes 1, 2, ... from the lowest. NaN has the code `MISSING`.

    `closed` says where a value on an edge belongs. With "right", a band is (low, high], as in the benchmark's
    bins. With "left", it is [low, high), as in a rating table. Stored benchmarks and repairs rely on their side.
    """

    edges: tuple[float, ...]
    closed: Literal["left", "right"]
    whole_edges: bool = False  # the edges are known to be whole numbers, which allows a quicker way

    def codes(self, values: Floats) -> Integers:
        """The code of each value's band."""
        if self._lookup is None:
            codes = self._search(values)
        else:
            first, last = self.edges[0], self.edges[-1]
            whole_values = np.fmin(np.fmax(np.ceil(values), first), last + 1)
            codes = self._lookup[(whole_values - first).astype(np.intp)]
        codes[np.isnan(values)] = MISSING
        return codes

    def _search(self, values: Floats) -> Integers:
        # NumPy's `side` is the side of the edge on which an equal value lands, so it is the opposite of `closed`.
        side: Literal["left", "right"] = "left" if self.closed == "right" else "right"
        return np.searchsorted(np.asarray(self.edges), values, side) + 1

    @cached_property
    def _lookup(self) -> Integers | None:
        """The codes of the whole numbers from the first edge on, since a table is quicker than a search.

        Values are rounded up to look them up. That keeps each in its band only if bands are closed on the right.
        """
        if not (self.whole_edges and self.closed == "right" and self.edges):
            return None
        if max(map(abs, self.edges)) >= _LARGEST_LOOKUP_EDGE:
            return None
        return self._search(np.arange(self.edges[0], self.edges[-1] + 2))


def format_edge(value: float, kind: str) -> str:
    """An edge as people write it: a date in ISO form, or a number of up to 12 digits."""
    if kind == "date" and _FIRST_DAY <= value < _LAST_DAY:
        return (EPOCH + timedelta(days=value)).isoformat()
    return f"{value:.12g}"
