"""Finds a column whatever the letter case and the spaces in its header."""

import re
from collections.abc import Collection, Iterable

from sparkcal.core.errors import InputError, unknown_name


def normalise_name(name: str) -> str:
    """A name without its spaces and its letter case, for comparing names."""
    return "".join(name.split()).casefold()


def matching_columns(name: str, columns: Collection[str]) -> list[str]:
    """The columns that `name` could mean: one spelt exactly so, or else all that match loosely."""
    if name in columns:
        return [name]
    return [column for column in columns if normalise_name(column) == normalise_name(name)]


def match_column(name: str, columns: Collection[str], kind: str = "column") -> str:
    """The one column that `name` means. `kind` is what a refusal calls the columns."""
    matches = matching_columns(name, columns)
    if len(matches) > 1:
        raise InputError(f"{name!r} could mean any of the columns {matches}. Spell it exactly.")
    if not matches:
        raise unknown_name(kind, name, columns)
    return matches[0]


class Spelling:
    """Gives all the names that lead to one column the same spelling: the first that it meets.

    A name is looked for in each of the `headers` in turn. The `preferred` names are met first.
    """

    def __init__(self, *headers: Collection[str], preferred: Iterable[str] = ()) -> None:
        self._headers = headers
        self._name_by_column: dict[str, str] = {}
        for name in preferred:
            self(name)

    def _column(self, name: str) -> str:
        """The name's column. An added column or a struct's field is in no header, and goes by its plain form."""
        for header in self._headers:
            if matching_columns(name, header):
                return match_column(name, header)
        return normalise_name(name)

    def __call__(self, name: str) -> str:
        return self._name_by_column.setdefault(self._column(name), name)


def mentions(expression: str, name: str) -> bool:
    """Whether a SQL expression holds the name as a whole word, in any letter case."""
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression, re.IGNORECASE) is not None


def columns_holding(name: str, columns: Collection[str]) -> list[str]:
    """The columns that `name` could mean or, failing that, be a field of, as m.value is of m."""
    return matching_columns(name, columns) or [
        column for column in columns if normalise_name(name).startswith(f"{normalise_name(column)}.")
    ]


def in_spark_sql(name: str) -> str:
    """A column's name, quoted for SQL text.

    Spark substitutes a variable such as ${k} even inside quotes. To prevent that, an empty variable is put
    between the $ and the brace.
    """
    return "`" + name.replace("`", "``").replace("${", "$${sparkcal.nothing}{") + "`"
