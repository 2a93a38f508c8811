"""A model's isotonic recalibration, to keep and to apply."""

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from sparkcal import storage
from sparkcal.statistics.isotonic import Steps

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Recalibration(Steps):
    """Maps a prediction to `rates[k]`, where k of the `jumps` lie at or below it.

    Made by `sparkcal.fit_recalibration`.
    """

    prediction: str

    def transform(
        self, policies: "DataFrame", *, prediction: str | None = None, column: str = "recalibrated"
    ) -> "DataFrame":
        """Adds the recalibrated rate as a column. A missing prediction gives null."""
        from sparkcal.portfolio import columns  # a recalibration also loads without Spark

        rates = columns.number(policies, prediction or self.prediction)
        return columns.with_computed(policies, column, lambda inputs: self(inputs[0].to_numpy()), [rates])

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all."""
        stored = {"format": "sparkcal recalibration", "format_version": FORMAT_VERSION, **asdict(self)}
        storage.write_bytes(path, json.dumps(stored, allow_nan=False).encode())

    @classmethod
    def load(cls, path: storage.Location) -> "Recalibration":
        with storage.stored_json(path, "recalibration", FORMAT_VERSION) as stored:
            return cls(tuple(stored["jumps"]), tuple(stored["rates"]), stored["prediction"])
