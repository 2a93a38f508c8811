"""Pieces of SQL that select the same rows as `Repair.transform` on Spark, DuckDB, SQLite and PostgreSQL."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.core.conditions.banding import format_edge
from sparkcal.core.names import in_spark_sql

DIALECTS = ("spark", "ansi")
_INTEGER_LITERALS_BELOW = 1e7  # a larger whole number is written as a double


def sql_number(value: float) -> str:
    """A SQL literal for a double. It always has an exponent, since without one it would be a decimal."""
    text = repr(value)
    return text.upper() if "e" in text else f"{text.upper()}E0"


def sql_comment(text: str) -> str:
    """The text as a SQL comment. Only harmless characters are kept, since it may hold a column's name."""
    return "/* " + re.sub(r"[^\w .,()-]", " ", text.replace(": ", " - ")) + " */"


def in_single_precision(value: float) -> float:
    """The value as a column of 32-bit floats would hold it."""
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _number_literals(level: str) -> list[str]:
    """The SQL literals that match a numeric level: a whole number as it is, and any other in both precisions."""
    if level.lstrip("-").isdigit():
        return [level]
    both_precisions = dict.fromkeys([float(level), in_single_precision(float(level))])
    return [sql_number(value) for value in both_precisions if math.isfinite(value)]


@dataclass(frozen=True)
class SqlColumn:
    """Writes SQL conditions on one column. As a string, it is the column's quoted name."""

    feature: str
    stored_as: str  # text, number, date or boolean
    dialect: str

    def __str__(self) -> str:
        if self.dialect == "spark":
            return in_spark_sql(self.feature)
        return '"' + self.feature.replace('"', '""') + '"'

    def _text_literal(self, text: str) -> str:
        if self.dialect == "ansi":
            return "'" + text.replace("'", "''") + "'"
        return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{") + "'"

    def _equals_special(self, word: str) -> str:
        """The condition that the column is NaN or an infinity, whichever `word` names.

        It also tests the sign, because SQLite casts either word to zero. The others sort NaN above every number.
        """
        operator = "<" if word.startswith("-") else ">"
        return f"({self} {operator} 0 AND {self} = CAST('{word}' AS FLOAT))"

    def is_missing(self) -> str:
        """The condition that the column is null or, if it holds numbers, NaN."""
        if self.stored_as == "number":
            return f"({self} IS NULL OR {self._equals_special('NaN')})"
        return f"{self} IS NULL"

    def is_not_nan(self) -> str:
        return f"NOT {self._equals_special('NaN')}"

    def compare(self, operator: str, value: float) -> str:
        """The condition `column operator value`. A date is given in days since 1970; a time counts as its day."""
        if self.stored_as == "date":
            day = math.floor(value) + 1 if operator in (">", "<=") else math.ceil(value)
            day_operator = ">=" if operator.startswith(">") else "<"
            return f"{self} {day_operator} '{format_edge(day, 'date')}'"
        if value.is_integer() and abs(value) < _INTEGER_LITERALS_BELOW:
            return f"{self} {operator} {int(value)}"
        return f"{self} {operator} {sql_number(value)}"

    def is_in(self, levels: Sequence[str]) -> str:
        """The condition that the column holds one of the `levels`.

        Text is compared without trailing spaces, and a fraction in both single and double precision.
        """
        if self.stored_as == "boolean":
            return f"{self} IN ({', '.join(levels).upper()})"
        if self.stored_as == "number":
            return self._is_in_numbers(levels)
        column = f"RTRIM({self})" if self.stored_as == "text" else str(self)
        literals = [self._text_literal(level.rstrip(" ")) for level in levels]
        return f"{column} IN ({', '.join(literals)})"

    def _is_in_numbers(self, levels: Sequence[str]) -> str:
        alternatives, literals = [], []
        for level in levels:
            if "Inf" in level:
                alternatives.append(self._equals_special(level))
            else:
                literals += _number_literals(level)
        if literals:
            alternatives.append(f"{self} IN ({', '.join(literals)})")
        return alternatives[0] if len(alternatives) == 1 else f"({' OR '.join(alternatives)})"
