"""A model's isotonic recalibration, to keep and to apply."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from sparkcal import storage
from sparkcal.search.isotonic import Steps

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Recalibration:
    """Maps a prediction to `rates[k]`, where k of the `jumps` lie at or below it.

    Made by `sparkcal.fit_recalibration`, or by `load`.
    """

    jumps: tuple[float, ...]
    rates: tuple[float, ...]
    prediction: str  # the column that it was fitted to

    def transform(
        self, policies: "DataFrame", *, prediction: str | None = None, column: str = "recalibrated"
    ) -> "DataFrame":
        """Adds the recalibrated rate as a column. A missing prediction gives null."""
        from sparkcal.reading import columns  # a recalibration also loads without Spark
        from sparkcal.reading.predictions import unpacked

        steps, name = Steps(self.jumps, self.rates), prediction or self.prediction
        frame = unpacked(policies, [name])
        frame = columns.with_computed(
            frame, column, lambda rates: steps(rates[0].to_numpy()), [columns.number(frame, name)]
        )
        return frame.select(*map(columns.quoted, (*policies.columns, column)))

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all."""
        storage.store_json(path, "recalibration", FORMAT_VERSION, asdict(self))

    @classmethod
    def load(cls, path: storage.Location) -> "Recalibration":
        with storage.stored_json(path, "recalibration", FORMAT_VERSION) as stored:
            return cls(tuple(stored["jumps"]), tuple(stored["rates"]), stored["prediction"])
