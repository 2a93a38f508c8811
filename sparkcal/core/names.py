"""Finds a column whatever the letter case and the spaces in its header."""

import re
from collections.abc import Sequence

from sparkcal.core.errors import InputError, unknown_name


def normalise_name(name: str) -> str:
    """A name without its spaces and its letter case, for comparing names."""
    return "".join(name.split()).casefold()


def match_column(name: str, columns: Sequence[str]) -> str:
    """The column that `name` means: one spelt exactly so, or else the only one that matches loosely."""
    if name in columns:
        return name
    matches = [column for column in columns if normalise_name(column) == normalise_name(name)]
    if len(matches) > 1:
        raise InputError(f"{name!r} could mean any of the columns {matches}. Spell it exactly.")
    if not matches:
        raise unknown_name("column", name, columns)
    return matches[0]


def mentions(expression: str, name: str) -> bool:
    """Whether a SQL expression holds the name as a whole word, in any letter case."""
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression, re.IGNORECASE) is not None


def has_field_path(column: str, name: str) -> bool:
    """Whether `name` is written like a field of the column, as m.value is of m."""
    return normalise_name(name).startswith(f"{normalise_name(column)}.")


def has_name(columns: Sequence[str], name: str) -> bool:
    """Whether `name` is one of the columns, or written like a field of one."""
    return any(
        normalise_name(column) == normalise_name(name) or has_field_path(column, name) for column in columns
    )


def in_spark_sql(name: str) -> str:
    """A column's name, quoted for SQL text.

    Spark substitutes a variable such as ${k} even inside quotes. To prevent that, an empty variable is put
    between the $ and the brace.
    """
    return "`" + name.replace("`", "``").replace("${", "$${sparkcal.nothing}{") + "`"
