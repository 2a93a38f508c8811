"""Signs, on the driver's sample, that a feature knows the claims or that rows belong together."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincc

from sparkcal.arrays import Floats, Integers, divide, numbered, sum_by, uniform
from sparkcal.benchmark.model import feature_codes
from sparkcal.measures.parts.measure import Findings

_CHANCE = 1e-3  # of a false sign, for all features together
_SHORTFALL = 0.7
_DISGUISED = 0.8  # of the exposure's variance
_FLEET_ROWS, _MOST_IN_FLEETS, _FLEET_VARIANCE = 5, 0.4, 0.15


def with_few_second_claims(model: Findings, codes: list[Integers]) -> Iterator[tuple[str, float]]:
    """Features whose groups with many claims hold too few pairs of them, and the share that they do hold.

    Given A claims, a group has A (A - 1) sum(v^2) / sum(v)^2 ordered pairs in a row, or more if risks differ.
    """
    rows, settings = model.sample.training, model.settings
    weight, counts = model.sample.thinning.weight(rows) * rows.weight, rows.response / rows.weight
    if settings.family != "poisson" or model.review_plan.holds_amounts or not counts.any():
        return
    exposure, unit = rows.exposure / rows.weight, weight[counts > 0].max()
    expected = weight * exposure * rows.prediction(model.plan.index)
    parts = [weight * own for own in (counts, counts * (counts - 1), exposure, exposure**2)]
    parts.append(expected * parts[0].sum() / expected.sum())
    for name, column in zip(settings.features, codes, strict=True):
        claims, pairs, years, squares, due = (sum_by(column, own) for own in parts)
        due_pairs = np.maximum(claims * (claims - unit), 0) * divide(squares, years**2)
        many = claims > np.maximum(1.5 * due, due + 3 * np.sqrt(unit * due))
        elsewhere = min(pairs[~many].sum() / (due_pairs[~many].sum() or 1), 1) if pairs.any() else 0
        found, fair = max(pairs[many].sum(), 0), elsewhere * due_pairs[many].sum()
        chance = gammaincc(found / (2 * unit) + 1, fair / (2 * unit))
        if found < _SHORTFALL * fair and chance < _CHANCE / len(codes):
            yield name, found / fair


def exposures_in_disguise(model: Findings) -> Iterator[str]:
    survey = model.sample.survey
    exposure = survey.size_by(False) - survey.size_by(False).mean()
    for name, column in zip(
        model.settings.features, feature_codes(model.review_plan.binnings, survey), strict=True
    ):
        rows = np.bincount(column).astype(float)
        left = exposure - divide(sum_by(column, exposure), rows)[column]
        freedom = 1 - np.count_nonzero(rows) / len(survey)
        if exposure.std() > 1e-9 and left @ left < (1 - _DISGUISED) * freedom * (exposure @ exposure):
            yield name


def _agreement(clump: Integers, values: Floats) -> Floats:
    """The products of different rows, within each clump."""
    return sum_by(clump, values) ** 2 - sum_by(clump, values**2)


def share_in_fleets(model: Findings, codes: list[Integers]) -> float:
    """Of the rows: those that equal several others and share what the benchmark leaves of their claims, or 0."""
    rows, rater = model.sample.training, model.review_plan.benchmark
    if rater is None or model.profile.repeats_policies or not len(rows):
        return 0.0
    key = rows.prediction(model.plan.index).view(np.int64)
    for column in codes:
        key = uniform(key + column, 5).view(np.int64)
    clump = numbered(key)[1]
    at = np.flatnonzero(np.bincount(clump)[clump] >= _FLEET_ROWS)
    if not 0 < len(at) < _MOST_IN_FLEETS * len(rows):
        return 0.0
    weight = model.sample.thinning.weight(rows)
    actual, priced = weight * rows.response, weight * rows.exposure * rows.prediction(model.plan.index)
    priced = priced * actual.sum() / priced.sum()

    def learned(some: Integers) -> Floats:
        return (weight * rows.exposure)[some] * rater([column[some] for column in codes])

    def shared_variance(expected: Floats) -> tuple[float, float]:
        """Of the clumps' actual/expected, with its standard error."""
        residual, scale = actual[at] - expected, _agreement(clump[at], expected).sum()
        error = math.sqrt(2 / scale) * (residual @ residual) / expected.sum()
        return _agreement(clump[at], residual).sum() / scale, error

    left, error = shared_variance(learned(at))
    if left <= 3 * error:
        return 0.0
    # Trees learn the largest fleets by heart. Then the model is far more wrong in the clumps than elsewhere.
    rest = np.delete(np.arange(len(rows)), at)
    elsewhere = divide((learned(rest) - priced[rest]) ** 2, priced[rest]).sum() / priced[rest].sum()
    is_learned = shared_variance(priced[at])[0] > _FLEET_VARIANCE + elsewhere
    return len(at) / len(rows) if is_learned or left > max(_FLEET_VARIANCE, 5 * error) else 0.0
