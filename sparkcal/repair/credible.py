"""Tables by credibility: for a feature of very many levels, and for the groups that share shocks."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Floats, divide, sum_by
from sparkcal.benchmark.credibility import credible_factors
from sparkcal.benchmark.residuals import Residuals
from sparkcal.conditions.bands import Axis
from sparkcal.engine.keyed import Keyed
from sparkcal.repair.correction import Correction, RatingTable
from sparkcal.repair.ground import Ground
from sparkcal.repair.tidying import rounded
from sparkcal.search.shocks import Cells, Shocks

ExactSums = Mapping[str, tuple[Sequence[str], Floats]]  # by feature: its levels, and what each code expects
_LASTS = np.log(0.05)
_MOST_CELLS = 50_000


def level_table(axis: Axis, others: Correction, ground: Ground, exact: ExactSums) -> RatingTable | None:
    """A thinned sample holds too few claim-free rows of one level, so what it expects comes from a scan."""
    rows, names = ground.sample.training, ground.settings.described
    known = rows.prediction(ground.model), ground.settings.response_family
    found = Residuals.of(rows, ground.sample.thinning.weight(rows), [], *known, level_free=True).by_policy(rows)
    codes = rows.per_value(names.index(axis.feature), axis.codes)
    actual, due = (sum_by(codes, own, axis.size) for own in (found.actual, found.expected))
    corrected = sum_by(codes, found.expected * others.unlimited(rows, names), axis.size)
    if axis.feature in exact and ground.sample.thinning.rows < ground.profile.training.rows:
        levels, sums = exact[axis.feature]
        places = [*axis.codes(pa.chunked_array([pa.array([None, *levels], pa.string())])), axis.size - 1]
        corrected = sum_by(np.array(places), sums, axis.size) * divide(corrected, due, 1.0)
        actual *= found.actual.sum() / (found.actual @ found.actual)  # only the claims are now noisy
    factors = credible_factors(actual, corrected * actual.sum() / corrected.sum())
    if factors is None:
        return None
    return RatingTable(
        (axis,), rounded(np.where(corrected > 0, factors / np.average(factors, weights=corrected), 1))
    )


def shock_table(cells: Cells, sums: Keyed, others: Correction, ground: Ground) -> RatingTable | None:
    """Of what the other tables or rules leave in the groups of `shocks_by`, if that lasts."""
    rows, settings, names = ground.sample.training, ground.settings, ground.settings.shocks_by or ()
    indices = list(map(settings.described.index, names))
    if any(ground.profile.kinds[index] != "category" for index in indices) or set(names) - set(ground.features):
        return None
    parts = ground.expected * others.unlimited(rows, settings.described), ground.expected
    corrected, due = (sum_by(rows.level_group, own, len(sums.keys)) for own in parts)
    residual = rows.response - rows.exposure * rows.prediction(ground.model)
    unit = float(ground.sample.thinning.weight(rows) @ residual**2) / ground.actual
    found = Shocks.of(
        cells, sums["training_actual"], sums["training_expected"] * divide(corrected, due, 1.0), unit or 1
    )
    if found.log_p is None or found.log_p > _LASTS:
        return None
    columns = [pa.chunked_array([pa.array(own, pa.string())]) for own in zip(*cells.labels, strict=True)]
    axes = tuple(
        Axis(
            name,
            "category",
            ground.profile.stored_as[index],
            levels=tuple(sorted({level.rstrip(" ") for level in own.drop_null().to_pylist()})),
        )
        for name, index, own in zip(names, indices, columns, strict=True)
    )
    if (factors := np.ones([axis.size for axis in axes])).size > _MOST_CELLS:
        return None
    factors[tuple(axis.codes(own) for axis, own in zip(axes, columns, strict=True))] = found.factors
    return RatingTable(axes, rounded(factors.ravel()))
