"""Fits rating tables by credibility: for a feature of very many levels, and for the groups that share shocks."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from sparkcal.benchmark.credibility import credible_factors
from sparkcal.benchmark.residuals import Residuals, scale_to_actual
from sparkcal.core.arrays import Floats, divide, sum_by
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.families import variance_per_claim
from sparkcal.findings.causes.shocks import Cells, Shocks
from sparkcal.findings.repair.correction import Correction, RatingTable
from sparkcal.findings.repair.tidying import round_factors
from sparkcal.findings.repair.training_rows import TrainingRows
from sparkcal.spark.keyed import KeyedSums

# By feature: its levels, and the expected claims of each code (missing, the levels, other) in all the rows.
ExactSums = Mapping[str, tuple[Sequence[str], Floats]]
_LOG_P_OF_A_LASTING_EFFECT = np.log(0.05)
_MOST_CELLS = 50_000


def _text_column(values: Sequence[str | None]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(values, pa.string())])


def fit_level_table(
    axis: Axis, correction: Correction, training: TrainingRows, exact_sums: ExactSums
) -> RatingTable | None:
    """The table of a feature of very many levels, fitted to what the `correction` so far leaves.

    A thinned sample holds too few claim-free rows of any one level, so the expected claims then come from
    `exact_sums`. None if the levels differ by no more than chance.
    """
    rows, settings, thinning = training.whole_sample, training.settings, training.sample.thinning
    names = settings.described
    residuals = Residuals.of(
        rows, thinning.weight(rows), [], rows.prediction(training.model), settings.response_family, level_free=True
    ).by_policy(rows)
    codes = rows.per_value(names.index(axis.feature), axis.codes)
    actual = sum_by(codes, residuals.actual, axis.size)
    expected = sum_by(codes, residuals.expected, axis.size)
    corrected = sum_by(codes, residuals.expected * correction.unlimited_factors(rows, names), axis.size)
    is_thinned = thinning.rows < training.profile.training.rows
    if is_thinned and axis.feature in exact_sums:
        levels, exact_expected = exact_sums[axis.feature]
        code_of_other_levels = axis.size - 1
        axis_codes = np.array([*axis.codes(_text_column([None, *levels])), code_of_other_levels])
        corrected = sum_by(axis_codes, exact_expected, axis.size) * divide(corrected, expected, 1.0)
        actual *= residuals.actual.sum() / (residuals.actual @ residuals.actual)  # only the claims are now noisy
    factors = credible_factors(actual, corrected * actual.sum() / corrected.sum())
    if factors is None:
        return None
    relativities = np.where(corrected > 0, factors / np.average(factors, weights=corrected), 1)
    return RatingTable((axis,), round_factors(relativities))


def _remaining_shocks(cells: Cells, sums: KeyedSums, correction: Correction, training: TrainingRows) -> Shocks:
    """The shocks in what the `correction` so far leaves of each group's training claims."""
    rows, groups = training.whole_sample, len(sums.keys)
    factors = correction.unlimited_factors(rows, training.settings.described)
    corrected_by_group = sum_by(rows.level_group, training.expected * factors, groups)
    expected_by_group = sum_by(rows.level_group, training.expected, groups)
    corrected = sums["training_expected"] * divide(corrected_by_group, expected_by_group, 1.0)

    weight = training.sample.thinning.weight(rows)
    expected_by_row = scale_to_actual(training.expected, weight * rows.response, rows.level_group) / weight
    dispersion = variance_per_claim(
        float(weight @ (rows.response - expected_by_row) ** 2), training.actual, if_zero=1
    )
    return Shocks.of(cells, sums["training_actual"], corrected, dispersion)


def fit_shock_table(
    cells: Cells, sums: KeyedSums, correction: Correction, training: TrainingRows
) -> RatingTable | None:
    """The table of the groups of `shocks_by`, fitted to what the `correction` so far leaves.

    None unless the groups' differences last, and the groups consist of categoricals that the repair may use.
    """
    settings, profile = training.settings, training.profile
    names = settings.shocks_by or ()
    indices = list(map(settings.described.index, names))
    if any(profile.kinds[index] != "category" for index in indices) or set(names) - set(training.features):
        return None
    shocks = _remaining_shocks(cells, sums, correction, training)
    if shocks.log_p is None or shocks.log_p > _LOG_P_OF_A_LASTING_EFFECT:
        return None
    columns = [_text_column(labels) for labels in zip(*cells.labels, strict=True)]
    axes = []
    for name, index, column in zip(names, indices, columns, strict=True):
        levels = sorted({level.rstrip(" ") for level in column.drop_null().to_pylist()})
        axes.append(Axis(name, "category", profile.stored_as[index], levels=tuple(levels)))
    factors = np.ones([axis.size for axis in axes])
    if factors.size > _MOST_CELLS:
        return None
    codes = tuple(axis.codes(column) for axis, column in zip(axes, columns, strict=True))
    factors[codes] = shocks.factors
    return RatingTable(tuple(axes), round_factors(factors.ravel()))
