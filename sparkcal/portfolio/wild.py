"""Sets aside the few rows whose prices are so wild that they would drown the rest. No claim has a say in it."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Flags, Floats
from sparkcal.engine.batch import Batch
from sparkcal.engine.rows import Rows
from sparkcal.portfolio.profile import WILD_ROWS, LeftOut, Profile, Totals, WildRow, price_sizes
from sparkcal.portfolio.sample import Sample
from sparkcal.settings import Settings

MOST_POLICIES = 30
_FEWEST_ROWS = 50
# How far beyond the book's 99th percentile a price, its inverse, and a row's expected claims must lie.
_BEYOND, _BEYOND_FOR_AMOUNTS = (20.0, 1_000.0, 50.0), (20.0, 20.0, 50.0)


@dataclass(frozen=True)
class _Wildest:
    by_policy: dict[int, float]

    def __add__(self, other: "_Wildest") -> "_Wildest":
        both = Counter(self.by_policy) | Counter(other.by_policy)
        return _Wildest(dict(sorted(both.items(), key=lambda own: (-own[1], own[0]))[:MOST_POLICIES]))


@dataclass(frozen=True)
class _Limits:
    sizes: Floats  # for each of `price_sizes`
    models: int
    policies: tuple[int, ...] = ()

    def wildness(self, rows: Batch) -> Floats:
        return np.max(price_sizes(rows, self.models) / self.sizes[:, None], axis=0)

    def wildest(self, rows: Batch) -> _Wildest:
        wildness = self.wildness(rows)
        at = np.flatnonzero(wildness > 1)
        at = at[np.argsort(wildness[at])]
        return _Wildest({}) + _Wildest(dict(zip(rows.policy[at].tolist(), wildness[at].tolist(), strict=True)))

    def _is_wild(self, rows: Batch) -> Flags:
        return np.isin(rows.policy, self.policies) & (self.wildness(rows) > 1)

    def wild(self, rows: Batch) -> Batch:
        return rows.where(self._is_wild(rows))

    def rest(self, rows: Batch) -> Batch:
        return rows.where(~self._is_wild(rows))


def _limits(survey: Batch, settings: Settings) -> _Limits:
    models, rank = len(settings.predictions), max(len(survey) // 100, min(MOST_POLICIES, len(survey) // 10))
    usual = np.partition(price_sizes(survey, models), -rank - 1, axis=1)[:, -rank - 1]
    return _Limits(
        usual * np.tile(_BEYOND_FOR_AMOUNTS if settings.response_family.is_amount else _BEYOND, models), models
    )


def _described(rows: Batch, settings: Settings) -> list[WildRow]:
    features = [rows.feature(index).to_pylist() for index in range(min(len(settings.described), 4))]
    prices = np.transpose([rows.prediction(model) for model in range(len(settings.predictions))])
    found = [
        WildRow(
            int(rows.policy[at]),
            ", ".join(
                f"{name} {own[at]}".removesuffix(".0")
                for name, own in zip(settings.described, features, strict=False)
            ),
            int(rows.set[at]),
            float(rows.exposure[at]),
            float(rows.response[at]),
            tuple(prices[at].tolist()),
        )
        for at in range(len(rows))
    ]
    return sorted(found, key=lambda row: (-max(row.prices), row.policy))


def without_wild_prices(
    rows: Rows, profile: Profile, sample: Sample, settings: Settings
) -> tuple[Rows, Profile, Sample]:
    """The paper's tests stay as published, and a probability cannot be wild."""
    if settings.scope == "paper" or settings.family == "bernoulli" or len(sample.survey) < _FEWEST_ROWS:
        return rows, profile, sample
    limits = _limits(sample.survey, settings) if settings.predictions else None
    if (
        limits is None
        or np.all(profile.largest_sizes <= limits.sizes)
        or not (wildest := rows.sum(limits.wildest))
    ):
        return rows, profile, sample
    limits = replace(limits, policies=tuple(wildest.by_policy))
    wild = rows.gather(limits.wild)
    whole = Totals.of(wild, np.ones(len(wild), bool))
    if not whole.rows or whole.rows > len(sample.survey) // 10 or whole.claim_rows == profile.in_sets().claim_rows:
        return rows, profile, sample
    cells = {
        (own, latest): cell - Totals.of(wild, (wild.set == own) & (wild.latest == latest))
        for (own, latest), cell in profile.cells.items()
    }
    left_out = [*profile.left_out, LeftOut(WILD_ROWS, whole.rows, whole.response, whole.earned)]
    profile = replace(profile, cells=cells, left_out=left_out, wild=tuple(_described(wild, settings)))
    return rows.extended(limits.rest), profile, sample.extended(limits.rest)
