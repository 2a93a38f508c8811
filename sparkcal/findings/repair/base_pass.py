"""Sets the base factor of each repair on the judged rows, and finds its largest and least factor in the book.

The judged rows may be of a later year than the repair was fitted on.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.core.arrays import Floats, Summed, sum_by
from sparkcal.core.settings import TEST, Settings
from sparkcal.findings.measuring.plan import ModelPlan, Plan
from sparkcal.findings.measuring.states import Span
from sparkcal.findings.repair.correction import balancing_base, rounded_base
from sparkcal.findings.repair.fitting import FactorRange
from sparkcal.spark.batch import Batch
from sparkcal.spark.rows import EVERY_SET, Rows

# Factors are summed in narrow bands of their logarithm.
_BANDS_PER_LOG = 200
_LARGEST_LOG = 8


@dataclass(frozen=True)
class _ByFactor(Summed):
    """Sums in narrow bands of a repair's factor, taken without its base."""

    expected: Floats  # of the judged rows, at the given prices
    repaired: Floats
    premium: Floats  # of all rows, at the given prices
    repaired_premium: Floats
    factors: Span  # of all rows
    prices: Span | None  # of probabilities, which cannot rise past 1


def _by_factor(model: ModelPlan, rows: Batch, settings: Settings) -> _ByFactor:
    assert model.repair
    price = model.as_given(rows)
    factors = model.repair.correction.relativities(rows, settings.described, price)
    expected = rows.exposure * price * (rows.set >= settings.first_judged_set())
    band = (_BANDS_PER_LOG * (np.log(factors).clip(-_LARGEST_LOG, _LARGEST_LOG) + _LARGEST_LOG)).astype(np.intp)
    size = 2 * _BANDS_PER_LOG * _LARGEST_LOG + 1
    return _ByFactor(
        sum_by(band, expected, size),
        sum_by(band, expected * factors, size),
        sum_by(band, rows.earned * price, size),
        sum_by(band, rows.earned * price * factors, size),
        Span.of(band, factors, size),
        Span.of(band, price, size) if settings.response_family.is_probability else None,
    )


def _with_base(model: ModelPlan, sums: _ByFactor, actual: float | None) -> ModelPlan:
    """The model's plan, with its repair's base, range of factors and premiums.

    The base makes the judged rows expect `actual`. Without that, it stays as it was.
    """
    assert model.repair
    filled = np.isfinite(sums.factors.lowest)
    room = 1 / sums.prices.lowest[filled] if sums.prices else np.full(filled.sum(), np.inf)
    factor_range = FactorRange(float(sums.factors.lowest.min()), sums.factors.highest[filled], room)
    repair = replace(model.repair, factor_range=factor_range)
    if actual and sums.expected.any():
        expected, repaired = sums.expected[sums.expected > 0], sums.repaired[sums.expected > 0]
        base = balancing_base(repaired / expected, expected, actual, repair.correction.limits)
        repair = repair.with_level_and_base(actual / float(expected.sum()), rounded_base(base))
    if not repair.correction.is_flat:
        premium, factors = sums.premium[filled], sums.repaired_premium[filled] / sums.premium[filled]
        bases, limits = (repair.correction.base, repair.base_keeping_total), repair.correction.limits
        premiums = {base: float(premium @ np.clip(base * factors, *limits)) for base in bases}
        repair = replace(repair, premiums=premiums)
    return replace(model, repair=repair)


def with_repair_bases(plan: Plan, rows: Rows, actual: float) -> Plan:
    """The plan, with each repair's base set in one pass over the rows.

    `actual` is the response of the judged rows. Under `rebase`, a repair keeps the model's total instead.
    """
    settings = plan.settings
    repaired = [model.for_repair_scan() for model in plan.models if model.repair]
    meets_claims = actual > 0 and not settings.rebase
    moves_prices = any(model.repair and not model.repair.correction.is_flat for model in repaired)
    if not (moves_prices or (repaired and meets_claims)):
        return plan
    sets = EVERY_SET if moves_prices else range(settings.first_judged_set(), TEST + 1)
    sums = rows.sum(lambda batch: {model.index: _by_factor(model, batch, settings) for model in repaired}, sets)
    if not sums:
        return plan
    target = actual if meets_claims else None
    models = (_with_base(model, sums[model.index], target) if model.repair else model for model in plan.models)
    return replace(plan, models=tuple(models))
