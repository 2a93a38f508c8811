"""The rows that were set aside for a wild price, and the level with them."""

from dataclasses import dataclass
from typing import NamedTuple

from sparkcal.findings.calibration.level import Level
from sparkcal.findings.measuring.measure import Findings, Measure, Row


@dataclass(frozen=True)
class WildPrice(Row):
    """One row that was set aside."""

    table = "wild_prices"
    policy: str
    prediction: float
    exposure: float
    actual: float


@dataclass(frozen=True)
class WildFields(Row):
    """Actual/expected of the judged rows together with those that were set aside."""

    actual_to_expected_with_wild: float


class WildFigures(NamedTuple):
    """What the result holds on the rows that were set aside."""

    fields: WildFields
    rows: list[WildPrice]


class WildPrices(Measure[None, WildFigures | None]):
    """Lists the rows with a wild price. Gives None if there are none, and for a recalibrated twin."""

    def conclude(self, state: None, model: Findings) -> WildFigures | None:
        wild, level, index = model.profile.wild, model.of(Level), model.plan.index
        if not wild or index >= len(model.settings.predictions):
            return None
        judged = [row for row in wild if row.set >= model.first_set]
        actual = level.actual + sum(row.response for row in judged)
        expected = level.expected + sum(row.exposure * row.prices[index] for row in judged)
        rows = [WildPrice(row.name, row.prices[index], row.exposure, row.response) for row in wild]
        return WildFigures(WildFields(actual / expected), rows)

    def rows(self, figures: WildFigures | None) -> list[Row]:
        return [figures.fields, *figures.rows] if figures else []
