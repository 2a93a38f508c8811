"""A row's stored form is flat: a field that is itself a row, or that has a prefix, is spread over columns."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, TypeVar, get_type_hints

import msgspec
import numpy as np

from sparkcal.findings.measuring.measure import Row

Record = dict[str, Any]  # a stored result, or a row of one of its tables
AnyRow = TypeVar("AnyRow", bound=Row)


@cache
def _layout(kind: type) -> list[tuple[str, Any, str | None]]:
    """The name, the type and any prefix of each field."""
    hints = get_type_hints(kind)
    return [(field.name, hints[field.name], field.metadata.get("prefix")) for field in fields(kind)]


def _is_row(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, Row)


def column_types(kind: type) -> dict[str, Any]:
    """The type of each column that all rows of this kind have."""
    types: dict[str, Any] = {}
    for name, hint, prefix in _layout(kind):
        if prefix is None:
            types |= column_types(hint) if _is_row(hint) else {name: hint}
    return types


def columns_of(row: Row) -> Record:
    columns: Record = {}
    kind: type = type(row)
    for name, _, prefix in _layout(kind):
        value = getattr(row, name)
        if isinstance(value, Row):
            columns |= columns_of(value)
        elif prefix:
            columns |= {prefix + key: item for key, item in value.items()}
        else:
            columns[name] = value
    return columns


def _nested(kind: type, columns: Record) -> Record:
    values: Record = {}
    for name, hint, prefix in _layout(kind):
        if _is_row(hint):
            values[name] = _nested(hint, columns)
        elif prefix:
            values[name] = {
                key.removeprefix(prefix): item for key, item in columns.items() if key.startswith(prefix)
            }
        elif hint is float and columns[name] is None:  # JSON has no other way to hold one that is not finite
            values[name] = math.nan
        else:
            values[name] = columns[name]
    return values


def read_row(kind: type[AnyRow], columns: Record) -> AnyRow:
    """Builds a row from its columns. One that is missing, or of another type, is an error."""
    return msgspec.convert(_nested(kind, columns), kind, strict=False)


def plain(value: Any) -> Any:
    """The value as it reads back once stored: with tuples, Python's numbers, and None for a non-finite one."""
    if isinstance(value, float):  # by far the commonest
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{field.name: plain(getattr(value, field.name)) for field in fields(value)})
    return value
