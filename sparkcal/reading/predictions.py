"""Finds predictions in the fields of a struct, which is how scoring jobs often return them."""

from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.core.errors import InputError
from sparkcal.core.names import columns_holding, match_column
from sparkcal.reading.columns import has, quoted


def _leaf_fields(column: Column, kind: T.DataType, path: str) -> dict[str, Column]:
    """The innermost fields of a struct, by their dotted paths. Any other column stands for itself."""
    if not isinstance(kind, T.StructType):
        return {path: column}
    leaves: dict[str, Column] = {}
    for field in kind.fields:
        leaves |= _leaf_fields(column[field.name], field.dataType, f"{path}.{field.name}")
    return leaves


def _with_field(frame: DataFrame, name: str) -> DataFrame:
    """Adds the struct's field that `name` is the path of, as a column. Does nothing if it names no struct."""
    leaves: dict[str, Column] = {}
    for column in columns_holding(name, frame.columns):
        kind = frame.schema[column].dataType
        if isinstance(kind, T.StructType):
            leaves |= _leaf_fields(F.col(quoted(column)), kind, column)
    if not leaves:
        return frame
    if has(frame, name):
        raise InputError(f"{name!r} is a struct. Name one of its fields: {', '.join(leaves)}.")
    return frame.withColumn(name, leaves[match_column(name, leaves, "field")])


def with_struct_fields(frame: DataFrame, names: Iterable[str]) -> DataFrame:
    """Adds a column for each of the `names` that is the path of a struct's field, such as m.value."""
    for name in names:
        frame = _with_field(frame, name)
    return frame
