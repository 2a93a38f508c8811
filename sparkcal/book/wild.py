"""Sets aside the few rows whose prices are so extreme that they would drown the rest.

The rows are chosen by their prices alone, and never by their claims.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.book.profile import LeftOut, LeftOutAs, Profile, Totals, WildRow, price_sizes
from sparkcal.book.sample import Sample
from sparkcal.core.arrays import Flags, Floats
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import Batch
from sparkcal.spark.rows import Rows

MOST_POLICIES = 30
_FEWEST_ROWS = 50
_FEATURES_IN_A_NAME = 4
# How far beyond the book's 99th percentile a price, its inverse, and a row's expected claims must lie.
_BEYOND, _BEYOND_FOR_AMOUNTS = (20.0, 1_000.0, 50.0), (20.0, 20.0, 50.0)


@dataclass(frozen=True)
class _Wildest:
    """The wildness of the wildest policies. A sum of two keeps the `MOST_POLICIES` wildest of both."""

    by_policy: dict[int, float]

    def __add__(self, other: "_Wildest") -> "_Wildest":
        both = Counter(self.by_policy) | Counter(other.by_policy)
        ranked = sorted(both, key=lambda policy: (-both[policy], policy))
        return _Wildest({policy: both[policy] for policy in ranked[:MOST_POLICIES]})


@dataclass(frozen=True)
class _Limits:
    """The limits beyond which a price is wild, and the policies whose wild rows are set aside."""

    sizes: Floats  # for each of `price_sizes`
    models: int
    policies: tuple[int, ...] = ()

    def wildness(self, rows: Batch) -> Floats:
        """Each row's largest ratio of a size to its limit. Above 1, the row is wild."""
        return np.max(price_sizes(rows, self.models) / self.sizes[:, None], axis=0)

    def wildest(self, rows: Batch) -> _Wildest:
        wildness = self.wildness(rows)
        wild = np.flatnonzero(wildness > 1)
        wild = wild[np.argsort(wildness[wild])]  # rising, so that each policy keeps its wildest row
        by_policy = dict(zip(rows.policy[wild].tolist(), wildness[wild].tolist(), strict=True))
        return _Wildest({}) + _Wildest(by_policy)  # adding drops all but the wildest

    def _is_wild(self, rows: Batch) -> Flags:
        return np.isin(rows.policy, self.policies) & (self.wildness(rows) > 1)

    def wild(self, rows: Batch) -> Batch:
        return rows.where(self._is_wild(rows))

    def rest(self, rows: Batch) -> Batch:
        return rows.where(~self._is_wild(rows))


def _limits_from_sample(survey: Batch, settings: Settings) -> _Limits:
    """The limits: multiples of the largest usual sizes.

    The top hundredth of the sample is not usual. In a small sample, that is `MOST_POLICIES` rows, up to a tenth.
    """
    models = len(settings.predictions)
    unusual_rows = max(len(survey) // 100, min(MOST_POLICIES, len(survey) // 10))
    position = -unusual_rows - 1
    usual = np.partition(price_sizes(survey, models), position, axis=1)[:, position]
    multiples = _BEYOND_FOR_AMOUNTS if settings.response_family.is_amount else _BEYOND
    return _Limits(usual * np.tile(multiples, models), models)


def _describe(rows: Batch, settings: Settings) -> list[WildRow]:
    """The wild rows, each named by its first few features, with the highest price first."""
    names = settings.described[:_FEATURES_IN_A_NAME]
    features = [rows.feature(index).to_pylist() for index in range(len(names))]
    prices = np.transpose([rows.prediction(model) for model in range(len(settings.predictions))])
    wild_rows = []
    for row in range(len(rows)):
        words = [f"{name} {values[row]}".removesuffix(".0") for name, values in zip(names, features, strict=True)]
        wild_rows.append(
            WildRow(
                policy=int(rows.policy[row]),
                name=", ".join(words),
                set=int(rows.set[row]),
                exposure=float(rows.exposure[row]),
                response=float(rows.response[row]),
                prices=tuple(prices[row].tolist()),
            )
        )
    return sorted(wild_rows, key=lambda wild_row: (-max(wild_row.prices), wild_row.policy))


def without_wild_prices(
    rows: Rows, profile: Profile, sample: Sample, settings: Settings
) -> tuple[Rows, Profile, Sample]:
    """The rows, profile and sample without the rows that have a wild price.

    Nothing is set aside under scope `paper`, whose tests stay as published, nor for probabilities, which cannot be
    wild. Nor is it if the wild rows are many, or hold all the claims.
    """
    unchanged = rows, profile, sample
    if settings.scope == "paper" or settings.family == "bernoulli":
        return unchanged
    if len(sample.survey) < _FEWEST_ROWS or not settings.predictions:
        return unchanged
    limits = _limits_from_sample(sample.survey, settings)
    if np.all(profile.largest_sizes <= limits.sizes):
        return unchanged
    wildest = rows.sum(limits.wildest)
    if not wildest:
        return unchanged

    limits = replace(limits, policies=tuple(wildest.by_policy))
    wild = rows.gather(limits.wild)
    totals = Totals.of(wild, np.ones(len(wild), bool))
    are_many = totals.rows > len(sample.survey) // 10
    if not totals.rows or are_many or totals.claim_rows == profile.in_sets().claim_rows:
        return unchanged

    cells = {
        (row_set, latest): cell - Totals.of(wild, (wild.set == row_set) & (wild.latest == latest))
        for (row_set, latest), cell in profile.cells.items()
    }
    left_out = [
        *profile.left_out,
        LeftOut(LeftOutAs.WILD, LeftOutAs.WILD.value, totals.rows, totals.response, totals.earned),
    ]
    profile = replace(profile, cells=cells, left_out=left_out, wild=tuple(_describe(wild, settings)))
    return rows.extended(limits.rest), profile, sample.extended(limits.rest)
