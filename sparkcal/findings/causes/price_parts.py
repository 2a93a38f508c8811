"""A log price as the sum of two parts: its main effects, which one-way tables can hold, and its detail."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Integers, divide, sum_by
from sparkcal.spark.batch import Batch

_LEAST_DETAIL = 0.05  # of the variance of the log price


def main_effects(
    values: Floats,
    weight: Floats,
    codes: Sequence[Integers],
    sizes: Sequence[int],
    sweeps: int,
    prior: float = 0.0,
) -> tuple[list[Floats], Floats]:
    """Fits an effect to each code of each column, by backfitting. Also returns what they leave of the values.

    The `values` must be centred. The `prior` is added to each code's weight, to hold a rare code's effect back.
    """
    rest, effects = values.copy(), [np.zeros(size) for size in sizes]
    totals = [sum_by(column, weight, size) + prior for column, size in zip(codes, sizes, strict=True)]
    for _ in range(sweeps):
        for effect, column, total in zip(effects, codes, totals, strict=True):
            step = divide(sum_by(column, weight * rest, len(total)), total)
            effect += step
            rest -= step[column]
    return effects, rest


def _variance(values: Floats, weight: Floats) -> float:
    return float(np.average((values - np.average(values, weights=weight)) ** 2, weights=weight))


def has_detail(main: Floats, detail: Floats, expected: Floats) -> bool:
    """Whether a price has more detail than the gap between a GLM's bands and ours would give it."""
    main_variance, detail_variance = _variance(main, expected), _variance(detail, expected)
    return bool(detail_variance > _LEAST_DETAIL * (main_variance + detail_variance))


@dataclass(frozen=True)
class PartMeans:
    """The mean of each part in each level group, so that a regression on the parts is blind to the level."""

    main: Floats
    detail: Floats

    @classmethod
    def of(cls, rows: Batch, weight: Floats, main: Floats, detail: Floats) -> "PartMeans":
        groups = int(rows.level_group.max()) + 2  # the last stands for the groups that these rows lack
        totals = sum_by(rows.level_group, weight, groups)

        def means(part: Floats) -> Floats:
            overall = float(np.average(part, weights=weight))
            return divide(sum_by(rows.level_group, weight * part, groups), totals, overall)

        return cls(means(main), means(detail))

    def centred(self, rows: Batch, main: Floats, detail: Floats) -> tuple[Floats, Floats]:
        """Both parts, each less its mean in the row's level group."""
        group = np.minimum(rows.level_group, len(self.main) - 1)
        return main - self.main[group], detail - self.detail[group]
