"""Finds predictions in the fields of a struct, which is how scoring jobs often return them."""

from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.names import has_field_path, normalise_name
from sparkcal.reading.columns import quoted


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
    structs = (field for field in frame.schema if isinstance(field.dataType, T.StructType))
    for struct in structs:
        names_a_field = has_field_path(struct.name, name)
        if not (names_a_field or normalise_name(struct.name) == normalise_name(name)):
            continue
        leaves = _leaf_fields(F.col(quoted(struct.name)), struct.dataType, struct.name)
        for path, value in leaves.items():
            if normalise_name(path) == normalise_name(name):
                return frame.withColumn(name, value)
        if names_a_field:
            raise unknown_name("field", name, leaves)
        raise InputError(f"{name!r} is a struct. Name one of its fields: {', '.join(leaves)}.")
    return frame


def with_struct_fields(frame: DataFrame, names: Iterable[str]) -> DataFrame:
    """Adds a column for each of the `names` that is the path of a struct's field, such as m.value."""
    for name in names:
        is_column = any(
            normalise_name(field.name) == normalise_name(name) and field.dataType.typeName() != "struct"
            for field in frame.schema
        )
        if not is_column:
            frame = _with_field(frame, name)
    return frame
