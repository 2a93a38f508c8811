"""Predictions in a struct's field, as scoring jobs return them."""

from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.errors import InputError, unknown_name
from sparkcal.names import holds, loose
from sparkcal.reading.columns import quoted


def _fields(column: Column, kind: T.DataType, path: str) -> dict[str, Column]:
    if not isinstance(kind, T.StructType):
        return {path: column}
    inner = (_fields(column[own.name], own.dataType, f"{path}.{own.name}") for own in kind.fields)
    return {name: value for found in inner for name, value in found.items()}


def _with_field(frame: DataFrame, name: str) -> DataFrame:
    structs = (own for own in frame.schema if isinstance(own.dataType, T.StructType))
    for struct in (own for own in structs if holds(own.name, name) or loose(own.name) == loose(name)):
        known = _fields(F.col(quoted(struct.name)), struct.dataType, struct.name)
        if found := [value for path, value in known.items() if loose(path) == loose(name)]:
            return frame.withColumn(name, found[0])
        if holds(struct.name, name):
            raise unknown_name("field", name, known)
        raise InputError(f"{name!r} is a struct. Name one of its fields: {', '.join(known)}.")
    return frame


def unpacked(frame: DataFrame, names: Iterable[str]) -> DataFrame:
    """Each name becomes a column of its own."""
    for name in names:
        is_own = any(
            loose(own.name) == loose(name) and own.dataType.typeName() != "struct" for own in frame.schema
        )
        frame = frame if is_own else _with_field(frame, name)
    return frame
