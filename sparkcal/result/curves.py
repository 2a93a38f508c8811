"""Curves along the prediction, cut down to the points that a plot needs."""

import numpy as np

from sparkcal.basics.arrays import sum_by
from sparkcal.benchmark.binning import weighted_cuts
from sparkcal.result.format import Record
from sparkcal.result.model_sums import ModelSums
from sparkcal.statistics.comparisons import denuit_curve
from sparkcal.statistics.ranking import cumulative_share

_POINTS = 100


def curves_table(model: ModelSums) -> list[Record]:
    cohorts = model.cohorts
    ends = np.searchsorted(cohorts.keys, weighted_cuts(cohorts.keys, cohorts["exposure"], _POINTS))
    excess = cohorts["response"] - cohorts["expected"]
    curves = {
        "prediction": cohorts.keys,
        "exposure_share": cumulative_share(cohorts["exposure"])[1:],
        "expected_share": cumulative_share(cohorts["expected"])[1:],
        "actual_share": cumulative_share(cohorts["response"])[1:],
        "cumulative_excess": np.cumsum(excess),
        "denuit_curve": denuit_curve(cohorts["rows"], excess),
    }
    return [{name: values[end] for name, values in curves.items()} for end in (*ends, -1)]


def lookup_table(model: ModelSums) -> list[Record]:
    """The auto-calibration lookup, with neighbouring knots averaged."""
    knots = model.analysis.by_prediction[model.index].where_positive("prior_exposure")
    weight = knots["prior_exposure"]
    group = np.searchsorted(weighted_cuts(knots.keys, weight, _POINTS), knots.keys)
    sums = (sum_by(group, values) for values in (weight, weight * knots.keys, knots["prior_benchmark"]))
    return [
        {"prediction": predicted / exposure, "benchmark": benchmark / exposure, "exposure": exposure}
        for exposure, predicted, benchmark in zip(*sums, strict=True)
    ]
