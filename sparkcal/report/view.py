"""One model's part of a result, and the words for its units."""

from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Floats
from sparkcal.errors import InputError, unknown_name
from sparkcal.reading.periods import in_likely_order
from sparkcal.result.format import Record


def column(records: list[Record], name: str) -> Floats:
    return np.array([record[name] for record in records], float)


@dataclass(frozen=True)
class ModelView:
    result: Record
    model: Record

    @classmethod
    def of(cls, result: Record, name: str | None) -> "ModelView":
        """Without a name, the first model."""
        models = {model["model"]: model for model in result["models"]}
        if name is not None and name not in models:
            raise unknown_name("model", name, models)
        return cls(result, models[name] if name is not None else result["models"][0])

    @property
    def name(self) -> str:
        return self.model["model"]

    def rows(self, table: str) -> list[Record]:
        return [record for record in self.result.get(table, []) if record["model"] == self.name]

    def required(self, table: str) -> list[Record]:
        if not (records := self.rows(table)):
            raise InputError(f"This review has no table {table!r} for {self.name!r}, so there is nothing to plot.")
        return records

    @property
    def amount(self) -> str:
        return {"poisson": "claims", "bernoulli": "events"}.get(self.result["settings"]["family"], "claim amount")

    @property
    def rate_unit(self) -> str:
        settings = self.result["settings"]
        per = "claim" if settings["family"] == "gamma" else "unit of exposure" if settings["exposure"] else "row"
        return f"{'amount' if self.amount == 'claim amount' else self.amount} per {per}"

    @property
    def predicted(self) -> str:
        return "Rebased" if self.result["settings"].get("rebase") else "Predicted"

    @property
    def segment_ratio(self) -> str:
        return "Actual/expected" + ", rebased" * (self.result["format_version"] > 1)

    def features(self) -> dict[str, list[Record]]:
        """Each feature's groups. The feature whose intervals miss 1 by the most claims comes first."""
        found: dict[str, list[Record]] = {}
        for record in self.rows("by_feature"):
            found.setdefault(record["feature"], []).append(record)

        def shortfall(groups: list[Record]) -> float:
            beyond = np.maximum(
                column(groups, "actual_to_expected_lower") - 1, 1 - column(groups, "actual_to_expected_upper")
            )
            return float(np.maximum(beyond, 0) @ column(groups, "expected"))

        return dict(sorted(found.items(), key=lambda item: -shortfall(item[1])))

    def previous_period(self) -> Record | None:
        now, records = (
            self.result["settings"]["period"] or "",
            {row["period"]: row for row in self.rows("history")},
        )
        order = in_likely_order({now, *records})
        return records[order[order.index(now) - 1]] if order.index(now) else None
