"""A feature in SQL that Spark, DuckDB, SQLite and PostgreSQL all read as `transform` does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.benchmark.binning import Binning

DIALECTS = ("spark", "ansi")


def sql_number(value: float) -> str:
    """With an exponent, a literal is a double and not a decimal."""
    return repr(value).upper() + "E0" * ("e" not in repr(value))


def in_single_precision(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


@dataclass(frozen=True)
class SqlColumn:
    feature: str
    stored_as: str  # text, number, date or boolean
    dialect: str

    def __str__(self) -> str:
        quote = "`" if self.dialect == "spark" else '"'
        return quote + self.feature.replace(quote, 2 * quote) + quote

    def _text(self, text: str) -> str:
        if self.dialect == "ansi":
            return "'" + text.replace("'", "''") + "'"
        return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{") + "'"

    def _is_special(self, word: str) -> str:
        """NaN or an infinity. SQLite casts either word to zero, and the others sort NaN above every number."""
        return f"({self} {'<' if word[0] == '-' else '>'} 0 AND {self} = CAST('{word}' AS FLOAT))"

    def is_missing(self) -> str:
        return (
            f"({self} IS NULL OR {self._is_special('NaN')})" if self.stored_as == "number" else f"{self} IS NULL"
        )

    def is_known(self) -> str:
        return f"NOT {self._is_special('NaN')}"

    def compared(self, sign: str, value: float) -> str:
        """A date is a number of days, and a time counts as its day."""
        if self.stored_as == "date":
            day = math.floor(value) + 1 if sign in (">", "<=") else math.ceil(value)
            return f"{self} {'>=' if sign[0] == '>' else '<'} '{Binning('date').show(day)}'"
        return f"{self} {sign} {int(value) if value.is_integer() and abs(value) < 1e7 else sql_number(value)}"

    def is_in(self, levels: Sequence[str]) -> str:
        """Text is compared without the spaces that pad it, and a fraction in both precisions."""
        if self.stored_as == "boolean":
            return f"{self} IN ({', '.join(levels).upper()})"
        if self.stored_as != "number":
            name = f"RTRIM({self})" if self.stored_as == "text" else self
            return f"{name} IN ({', '.join(self._text(level.rstrip(' ')) for level in levels)})"
        literals, parts = list[str](), [self._is_special(level) for level in levels if "Inf" in level]
        for level in (level for level in levels if "Inf" not in level):
            fractions = filter(math.isfinite, (float(level), in_single_precision(float(level))))
            literals += [level] if level.lstrip("-").isdigit() else map(sql_number, dict.fromkeys(fractions))
        parts += [f"{self} IN ({', '.join(literals)})"] if literals else []
        return parts[0] if len(parts) == 1 else f"({' OR '.join(parts)})"
