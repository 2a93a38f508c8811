"""How well prices rank risks: the deviance split and the Gini index, from the sums by price."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats
from sparkcal.core.families import Family
from sparkcal.findings.measuring.isotonic import Steps
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row


@dataclass(frozen=True)
class RankingFields(Row):
    """The deviance per row, as miscalibration - discrimination + uncertainty, and two Gini indices.

    `gini` is that of the actual claims, and `gini_predicted` that of the expected claims.
    """

    deviance: float
    miscalibration: float
    discrimination: float
    uncertainty: float
    gini: float | None
    gini_predicted: float | None


def deviance_split(
    prediction: Floats, response: Floats, exposure: Floats, rows: float, family: Family
) -> tuple[float, float]:
    """Returns the miscalibration and the discrimination per row, from groups sorted by prediction.

    The deviance within a group cancels in both.
    """
    observed = response / exposure

    def deviance(rates: Floats) -> float:
        return float(np.sum(exposure * family.deviance(observed, rates))) / rows

    ranks = np.arange(len(response), dtype=float)
    isotonic_rates = Steps.fit(ranks, response, exposure, family)(ranks)
    flat_rates = np.full(len(observed), response.sum() / exposure.sum())
    isotonic = deviance(isotonic_rates)
    return deviance(prediction) - isotonic, deviance(flat_rates) - isotonic


def cumulative_share(values: Floats) -> Floats:
    """Returns the running share of the total, after a leading zero. It is all zeros if the values are."""
    return np.concatenate([[0.0], np.cumsum(values) / (values.sum() or 1)])


def gini(exposure: Floats, amounts: Floats) -> float | None:
    """Returns twice the area between the diagonal and the curve of cumulative amounts against exposure."""
    if not amounts.any():
        return None
    exposure_share, amount_share = cumulative_share(exposure), cumulative_share(amounts)
    return float(1 - np.sum(np.diff(exposure_share) * (amount_share[1:] + amount_share[:-1])))


class Ranking(Measure[float, RankingFields]):
    """Measures how well the prices rank the risks. Its state is the total deviance."""

    def summarise(self, rows: JudgedRows) -> float:
        return rows.deviance(rows.prediction)

    def conclude(self, state: float, model: Findings) -> RankingFields:
        cohorts, rows = model.cohorts, model.judged.weighted_rows
        prediction, family = cohorts.expected / cohorts.exposure, model.settings.response_family
        miscalibration, discrimination = deviance_split(prediction, cohorts.gross, cohorts.exposure, rows, family)
        deviance = state / rows
        return RankingFields(
            deviance=deviance,
            miscalibration=miscalibration,
            discrimination=discrimination,
            uncertainty=deviance - miscalibration + discrimination,
            gini=gini(cohorts.exposure, cohorts.response),
            gini_predicted=gini(cohorts.exposure, cohorts.expected),
        )
