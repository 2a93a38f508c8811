"""Curves along the prediction, cut down to the points that a plot needs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sparkcal.core.arrays import sum_by
from sparkcal.core.conditions.binning import weighted_cuts
from sparkcal.findings.calibration.reference_tests import denuit_curve
from sparkcal.findings.fit.ranking import cumulative_share
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise

_POINTS = 100


@dataclass(frozen=True)
class CurvePoint(Row):
    """The cumulative figures of the rows whose prediction is at most `prediction`."""

    table = "curves"
    prediction: float
    exposure_share: float
    expected_share: float
    actual_share: float
    cumulative_excess: float
    denuit_curve: float
    band: (
        float | None
    )  # a right model's cumulative excess stays within this throughout, with a chance of 1 - alpha


@dataclass(frozen=True)
class LookupPoint(Row):
    """The benchmark's mean rate among the training rows with a similar prediction."""

    table = "lookup"
    prediction: float
    benchmark: float
    exposure: float


def _lookup_points(model: Findings) -> list[LookupPoint]:
    """Returns the auto-calibration lookup, with neighbouring knots averaged."""
    knots = model.prices.where_positive(model.prices.training_exposure)
    weight = knots.training_exposure
    group = np.searchsorted(weighted_cuts(knots.prediction, weight, _POINTS), knots.prediction)
    exposure = sum_by(group, weight)
    prediction = sum_by(group, weight * knots.prediction) / exposure
    benchmark = sum_by(group, knots.training_benchmark) / exposure
    return list(map(LookupPoint, prediction, benchmark, exposure))


def _band(model: Findings) -> float:
    """Returns the half-width of the band around the cumulative excess.

    It follows from the largest excursion of a Brownian motion or, where rebasing fixes the total, of a bridge.
    """
    noise = model.of(Noise)
    if model.settings.rebase:
        excursion = math.sqrt(-math.log(noise.alpha / 2) / 2)
    else:
        excursion = float(ndtri(1 - noise.alpha / 4))
    error = math.sqrt(noise.variance(model.state(Noise).total) + noise.further_claim**2)
    return excursion * error + noise.further_claim


class Curves(Measure[None, list[Row]]):
    """Builds the points of the cumulative curves and of the lookup."""

    def conclude(self, state: None, model: Findings) -> list[Row]:
        cohorts = model.cohorts
        exposure_share, expected_share, actual_share = (
            cumulative_share(values)[1:] for values in (cohorts.exposure, cohorts.expected, cohorts.response)
        )
        excess = cohorts.response - cohorts.expected
        cumulative_excess = np.cumsum(excess)
        denuit = denuit_curve(cohorts.rows, excess)
        band = _band(model)
        ends = np.searchsorted(cohorts.prediction, weighted_cuts(cohorts.prediction, cohorts.exposure, _POINTS))
        points = [
            CurvePoint(
                prediction=cohorts.prediction[end],
                exposure_share=exposure_share[end],
                expected_share=expected_share[end],
                actual_share=actual_share[end],
                cumulative_excess=cumulative_excess[end],
                denuit_curve=denuit[end],
                band=band,
            )
            for end in (*ends, len(excess) - 1)
        ]
        return [*points, *_lookup_points(model)]
