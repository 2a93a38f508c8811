"""The rows that were set aside for a wild price, and the level with them."""

from dataclasses import dataclass

from sparkcal.measures.level import Level
from sparkcal.measures.parts.measure import Findings, Measure, Row


@dataclass(frozen=True)
class WildPrice(Row):
    table = "wild_prices"
    policy: str
    prediction: float
    exposure: float
    actual: float


@dataclass(frozen=True)
class WildFields(Row):
    actual_to_expected_with_wild: float


class WildPrices(Measure[None, tuple[WildFields, list[WildPrice]] | None]):
    def conclude(self, state: None, model: Findings) -> tuple[WildFields, list[WildPrice]] | None:
        wild, level, index = model.profile.wild, model.of(Level), model.plan.index
        if not wild or index >= len(model.settings.predictions):
            return None
        judged = [row for row in wild if row.set >= model.first_set]
        actual = level.actual + sum(row.response for row in judged)
        expected = level.expected + sum(row.exposure * row.prices[index] for row in judged)
        return WildFields(actual / expected), [
            WildPrice(row.name, row.prices[index], row.exposure, row.response) for row in wild
        ]

    def rows(self, figures: tuple[WildFields, list[WildPrice]] | None) -> list[Row]:
        return [figures[0], *figures[1]] if figures else []
