"""A correction to a tariff, to read, to keep and to apply."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkcal import storage
from sparkcal.arrays import Floats
from sparkcal.conditions.clauses import DIALECTS, Clause, Rule, sql_number
from sparkcal.errors import unknown_name

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkcal.reading.frames import Table

FORMAT_VERSION = 1
BASE_RULE = "base"


@dataclass(frozen=True, repr=False)
class Repair:
    """A base factor, and rules whose factors multiply. Made by `Review.repair`, or by `load`."""

    prediction: str  # the column that it corrects
    _base: float
    _rules: tuple[Rule, ...]
    _is_probability: bool

    @property
    def rules(self) -> pd.DataFrame:
        """The base factor, then one row a rule."""
        rows = [(BASE_RULE, self._base), *((str(rule), rule.factor) for rule in self._rules)]
        return pd.DataFrame(rows, columns=["rule", "factor"])

    def transform(
        self, policies: "Table", *, prediction: str | None = None, column: str = "repaired"
    ) -> "DataFrame":
        """Adds the prediction times its factor as a column. A probability stops at 1."""
        from sparkcal.reading import columns  # a repair also loads without Spark
        from sparkcal.reading.frames import as_spark
        from sparkcal.reading.money_columns import with_numbers
        from sparkcal.reading.predictions import unpacked

        kinds = {clause.feature: clause.kind for rule in self._rules for clause in rule.clauses}
        prediction, names = prediction or self.prediction, list(kinds)
        given = as_spark(policies)
        frame = unpacked(given, [prediction])
        frame = with_numbers(frame, [prediction, *(n for n in names if kinds[n] == "number")], [])

        def repaired(inputs: list[pa.ChunkedArray]) -> Floats:
            rates = inputs[-1].to_numpy() * self._base
            for rule in self._rules:
                rates[rule.contains(names, inputs)] *= rule.factor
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
        conditions = (" AND ".join(clause.to_sql(dialect) for clause in rule.clauses) for rule in self._rules)
        cases = (
            f"CASE WHEN {met} THEN {sql_number(rule.factor)} ELSE 1E0 END"
            for met, rule in zip(conditions, self._rules, strict=True)
        )
        return "(" + "\n * ".join([sql_number(self._base), *cases]) + ")"

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all."""
        rules = [{"clauses": [], "factor": self._base}, *map(asdict, self._rules)]
        content = {"prediction": self.prediction, "is_probability": self._is_probability, "rules": rules}
        storage.store_json(path, "repair", FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: storage.Location) -> "Repair":
        with storage.stored_json(path, "repair", FORMAT_VERSION) as stored:
            return stored_repair(stored["prediction"], stored["rules"], stored["is_probability"])

    def __repr__(self) -> str:
        lines = (f"  x {factor:<8g} {rule}" for rule, factor in self.rules.itertuples(index=False))
        return "\n".join([f"Repair of {self.prediction}:", *lines])


def stored_repair(prediction: str, stored: Sequence[storage.Json], is_probability: bool) -> Repair:
    """From the JSON of a result or of a saved repair. The first rule is the base."""
    base, *rules = (
        Rule(
            tuple(Clause(**{**clause, "levels": tuple(clause["levels"])}) for clause in rule["clauses"]),
            rule["factor"],
        )
        for rule in stored
    )
    return Repair(prediction, base.factor, tuple(rules), is_probability)
