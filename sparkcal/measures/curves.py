"""Curves along the prediction, cut down to the points that a plot needs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sparkcal.arrays import Floats, sum_by
from sparkcal.benchmark.binning import weighted_cuts
from sparkcal.measures.denuit_test import denuit_curve
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.ranking import cumulative_share

_POINTS = 100


@dataclass(frozen=True)
class CurvePoint(Row):
    table = "curves"
    prediction: float
    exposure_share: float
    expected_share: float
    actual_share: float
    cumulative_excess: float
    denuit_curve: float
    band: float  # a right model's whole curve stays within this of zero, but for alpha


@dataclass(frozen=True)
class LookupPoint(Row):
    table = "lookup"
    prediction: float
    benchmark: float
    exposure: float


def _lookup(model: Findings) -> list[LookupPoint]:
    """The auto-calibration lookup, with neighbouring knots averaged."""
    knots = model.prices.where_positive(model.prices.training_exposure)
    weight = knots.training_exposure
    group = np.searchsorted(weighted_cuts(knots.prediction, weight, _POINTS), knots.prediction)
    exposure, *totals = (
        sum_by(group, values) for values in (weight, weight * knots.prediction, knots.training_benchmark)
    )
    return list(map(LookupPoint, totals[0] / exposure, totals[1] / exposure, exposure))


def _band(model: Findings) -> float:
    """From the largest excursion of a Brownian motion or, once the total is fixed by rebasing, of a bridge."""
    spread = model.of(Noise)
    reach = (
        math.sqrt(-math.log(spread.alpha / 2) / 2)
        if model.settings.frees_levels
        else float(ndtri(1 - spread.alpha / 4))
    )
    return (
        reach * math.sqrt(spread.variance(model.state(Noise).total) + spread.further_claim**2)
        + spread.further_claim
    )


class Curves(Measure[None, list[Row]]):
    def conclude(self, state: None, model: Findings) -> list[Row]:
        cohorts = model.cohorts
        ends = np.searchsorted(cohorts.prediction, weighted_cuts(cohorts.prediction, cohorts.exposure, _POINTS))
        excess = cohorts.response - cohorts.expected
        shares = (
            cumulative_share(values)[1:] for values in (cohorts.exposure, cohorts.expected, cohorts.response)
        )
        curves: tuple[Floats, ...] = (
            cohorts.prediction,
            *shares,
            np.cumsum(excess),
            denuit_curve(cohorts.rows, excess),
        )
        curves += (np.full(len(excess), _band(model)),)
        return [*(CurvePoint(*(values[end] for values in curves)) for end in (*ends, -1)), *_lookup(model)]
