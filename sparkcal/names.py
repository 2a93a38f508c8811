"""Finds a column whatever the letter case and the spaces in its header."""

import re
from collections.abc import Sequence

from sparkcal.errors import InputError, unknown_name


def loose(name: str) -> str:
    return "".join(name.split()).casefold()


def match_column(name: str, columns: Sequence[str]) -> str:
    if name in columns:
        return name
    matches = [column for column in columns if loose(column) == loose(name)]
    if len(matches) > 1:
        raise InputError(f"{name!r} could mean any of the columns {matches}. Spell it exactly.")
    if not matches:
        raise unknown_name("column", name, columns)
    return matches[0]


def mentions(expression: str, name: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression, re.IGNORECASE) is not None


def holds(column: str, name: str) -> bool:
    """Whether `name` is written like a field of the column, as m.value is of m."""
    return loose(name).startswith(f"{loose(column)}.")
