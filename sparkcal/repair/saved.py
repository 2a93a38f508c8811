"""A correction to a tariff, to read, to keep and to apply."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkcal import storage
from sparkcal.arrays import Floats
from sparkcal.conditions.bands import Axis
from sparkcal.conditions.clauses import Clause, Rule
from sparkcal.conditions.sql import DIALECTS
from sparkcal.engine.batch import Batch, feature_column
from sparkcal.errors import unknown_name
from sparkcal.repair import sheets
from sparkcal.repair.correction import Correction, RatingTable

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkcal.reading.frames import Table

FORMAT_VERSION = 2  # version 1 has neither tables nor a limit


@dataclass(frozen=True, repr=False)
class Repair:
    """A base factor, and rules or tables whose factors multiply. Made by `Review.repair`, or by `load`."""

    prediction: str  # the column that it corrects
    _correction: Correction
    _is_probability: bool

    @property
    def rules(self) -> pd.DataFrame:
        """The base factor, then one row a rule or a table's cell, and last any limits on their product."""
        return sheets.as_rules(self._correction)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By name: one row a cell, with its band or level of each feature, and its `factor`."""
        return {table.name: sheets.as_frame(table) for table in self._correction.tables}

    def transform(
        self, policies: "Table", *, prediction: str | None = None, column: str = "repaired"
    ) -> "DataFrame":
        """Adds the prediction times its factor as a column. A probability stops at 1."""
        from sparkcal.reading import columns  # a repair also loads without Spark
        from sparkcal.reading.frames import as_spark
        from sparkcal.reading.money_columns import with_numbers
        from sparkcal.reading.predictions import unpacked

        kinds = self._correction.kinds
        prediction, names = prediction or self.prediction, list(kinds)
        given = as_spark(policies)
        frame = unpacked(given, [prediction])
        frame = with_numbers(frame, [prediction, *(n for n in names if kinds[n] == "number")], [])

        def repaired(inputs: list[pa.ChunkedArray]) -> Floats:
            rows = Batch(pa.table({feature_column(index): own for index, own in enumerate(inputs)}))
            rates = inputs[-1].to_numpy() * self._correction.factors(rows, names)
            return np.minimum(rates, 1) if self._is_probability else rates

        rate = (columns.probability if self._is_probability else columns.number)(frame, prediction)
        inputs = [*(columns.feature(frame, *pair) for pair in kinds.items()), rate]
        return columns.with_computed(frame, column, repaired, inputs).select(
            *map(columns.quoted, (*given.columns, column))
        )

    def to_sql(self, dialect: str = "spark") -> str:
        """One expression, the factor to multiply the prediction by. The dialect is "spark" or "ansi"."""
        if dialect not in DIALECTS:
            raise unknown_name("dialect", dialect, DIALECTS)
        return self._correction.to_sql(dialect)

    def to_excel(self, path: storage.Location) -> None:
        """Writes a workbook: a first sheet with the base factor, limits and rules, and one sheet a table."""
        storage.write_bytes(path, sheets.workbook(self.prediction, self._correction))

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all."""
        parts = asdict(self._correction)
        rules = [{"clauses": [], "factor": parts.pop("base")}, *parts.pop("rules")]
        content = {"prediction": self.prediction, "is_probability": self._is_probability, "rules": rules}
        storage.store_json(path, "repair", FORMAT_VERSION, content | parts)

    @classmethod
    def load(cls, path: storage.Location) -> "Repair":
        with storage.stored_json(path, "repair", FORMAT_VERSION) as stored:
            correction = stored_correction(stored["rules"], stored.get("tables", ()), stored.get("most_change"))
            return cls(stored["prediction"], correction, stored["is_probability"])

    def __repr__(self) -> str:
        rules = sheets.as_rules(replace(self._correction, tables=())).itertuples(index=False)
        tables = (
            f"  table {own.name}: {min(own.factors):g} to {max(own.factors):g}" for own in self._correction.tables
        )
        return "\n".join(
            [f"Repair of {self.prediction}:", *(f"  x {factor:<8g} {rule}" for rule, factor in rules), *tables]
        )


def _with_tuples(stored: storage.Json) -> storage.Json:
    return {name: tuple(own) if isinstance(own, list) else own for name, own in stored.items()}


def stored_table(stored: storage.Json) -> RatingTable:
    return RatingTable(tuple(Axis(**_with_tuples(own)) for own in stored["axes"]), tuple(stored["factors"]))


def stored_correction(
    rules: Sequence[storage.Json], tables: Sequence[storage.Json], most_change: float | None
) -> Correction:
    """From the JSON of a result or of a saved repair. The first rule is the base."""
    base, *rest = (
        Rule(tuple(Clause(**_with_tuples(own)) for own in rule["clauses"]), rule["factor"]) for rule in rules
    )
    return Correction(base.factor, tuple(rest), tuple(map(stored_table, tables)), most_change)
