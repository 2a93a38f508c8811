"""With `shocks_by`: whether a group stays off from period to period, and how far shocks move the level."""

import math
from dataclasses import dataclass, replace

from scipy.special import ndtri, stdtrit

from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.measures.parts.outcome import log_tail
from sparkcal.search.shocks import Shocks


@dataclass(frozen=True)
class ShockFields(Row):
    shock_deviation: float
    lasting_log10_p: float | None
    lasting_groups: str | None


@dataclass(frozen=True)
class ShockGroup(Row):
    table = "shock_groups"
    group: str
    actual_to_expected: float
    credible_ratio: float


@dataclass(frozen=True)
class Weather:
    variance: float  # of a shock, widened for the error of its estimate
    level_error: float  # of the rebased total
    log_ps: dict[str, float]  # of `lasting` and `level`, where they can be judged
    groups: str | None  # that are lastingly off
    rows: list[Row]


class Lasting(Measure[float | None, Weather | None]):
    scopes = EVERY_SCOPE

    def summarise(self, rows: JudgedRows) -> float | None:
        return float(rows.squared_residual.sum()) if rows.plan.settings.shocks_by else None

    def conclude(self, state: float | None, model: Findings) -> Weather | None:
        rebasing, settings = model.plan.rebasing, model.settings
        if state is None or not (rebasing and (cells := rebasing.cells)):
            return None
        spread, total = model.of(Noise), model.state(Noise).total
        actual, expected = rebasing.sums["judged_actual"], rebasing.sums["judged_expected"]
        unit = (
            max(state, spread.dispersion * total.model_variance - max(total.squares - state, 0)) / spread.expected
        )
        found = Shocks.of(cells, actual, expected, unit, max(total.squares - state, 0) / spread.expected)
        variance = found.variance * (stdtrit(max(found.freedom, 1), 0.005) / ndtri(0.005)) ** 2
        error = rebasing.overall * math.sqrt(variance * expected @ expected)
        log_ps = {} if found.log_p is None else {"lasting": found.log_p}
        if not settings.rebase:
            excess = float(actual.sum() - expected.sum())
            level = replace(total, total=excess, pattern_error=math.hypot(error, total.pattern_error))
            excess, whole_error = spread.excess_and_error(level)
            log_ps["level"] = log_tail(excess / whole_error, two_sided=True)
        lasts = found.log_p is not None and found.log_p <= math.log(settings.alpha)
        fields = ShockFields(
            math.sqrt(found.variance),
            found.log_p and found.log_p / math.log(10),
            found.worst(cells, settings) if lasts else None,
        )
        labels = (" / ".join(part or "(missing)" for part in label) for label in cells.labels)
        return Weather(
            variance,
            error,
            log_ps,
            fields.lasting_groups,
            [fields, *map(ShockGroup, labels, found.ratios, found.factors)],
        )

    def rows(self, figures: Weather | None) -> list[Row]:
        return figures.rows if figures else []
