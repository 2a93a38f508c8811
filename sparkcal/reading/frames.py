"""Turns a pandas, polars or Arrow table into a Spark DataFrame."""

from collections.abc import Collection
from contextlib import ExitStack, suppress
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

from sparkcal.core.errors import InputError, join_words
from sparkcal.core.names import columns_holding, match_column, matching_columns
from sparkcal.launch.session import shared_session
from sparkcal.reading.columns import ORDER_KEY, ZONE_KEY, quoted
from sparkcal.spark.caching import cached
from sparkcal.spark.transport import MAX_DRIVER_ROWS, distribute_table

# A Spark, pandas, polars or Arrow table. The public functions also take a path or a table's name.
Table: TypeAlias = Any
Metadata = dict[str, dict[str, Any]]  # by column


def check_size(rows: int, what: str) -> None:
    """Refuses more rows than the driver may hold. `what` names the input in the message."""
    if rows > MAX_DRIVER_ROWS:
        raise InputError(
            f"{what} is read on the driver and may have {MAX_DRIVER_ROWS:,} rows, not {rows:,}. "
            "Save it as Parquet for Spark, with times in microseconds and no index."
        )


def _level_labels(levels: Collection[Any]) -> list[str]:
    """A category's levels as text. If all of its floats are whole, they are written without ".0"."""
    are_whole = all(not isinstance(level, float) or level.is_integer() for level in levels)

    def label(level: Any) -> str:
        if isinstance(level, bytes):
            return level.decode(errors="backslashreplace")
        return str(int(level) if are_whole and isinstance(level, float) else level)

    return [label(level) for level in levels]


def _simplify_objects(values: pd.Series) -> pd.Series:
    """Turns Spark ML's vectors into arrays, and times of several zones into the times on their own clocks."""
    first = next(iter(values.dropna()), None)
    if hasattr(first, "toArray"):
        return values.map(lambda vector: vector.toArray(), na_action="ignore")
    if getattr(first, "tzinfo", None):
        zones = {str(getattr(time, "tzinfo", "")) for time in values.dropna()}
        if len(zones) > 1:
            return values.map(lambda time: pd.Timestamp(time).tz_localize(None), na_action="ignore")
    return values


def _from_pandas(name: str, values: pd.Series) -> pa.Array:
    """Converts a pandas column to Arrow. Days become dates, and other periods and intervals ordered categories."""
    if isinstance(values.dtype, pd.PeriodDtype) and values.dtype.name == "period[D]":
        return pa.array(values.dt.to_timestamp(), from_pandas=True).cast(pa.date32())
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        values = values.astype("category").cat.as_ordered()
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.cat.codes.to_numpy()
        labels = pa.array(_level_labels(values.cat.categories), pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), labels, ordered=values.cat.ordered)
    if values.dtype == object:
        values = _simplify_objects(values)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Arrow's own message would show a cell, which may be protected.
        types = join_words(sorted({type(value).__name__ for value in values.dropna()}))
        raise InputError(f"The column {name!r} mixes types or cannot be converted: it holds {types}.") from None


def _level_order(column: pa.ChunkedArray) -> list[str]:
    """The levels of an ordered category, in their order. Empty for any other column."""
    if not (pa.types.is_dictionary(column.type) and column.type.ordered):
        return []
    dictionaries = sorted((chunk.dictionary for chunk in column.chunks), key=len, reverse=True)
    labels = []
    for levels in dictionaries:
        labels += _level_labels(levels.to_pylist())
    return list(dict.fromkeys(labels))


def _cast_for_spark(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Casts a column of a type that Spark lacks to the nearest that it has."""
    kind = column.type
    if pa.types.is_dictionary(kind):  # a categorical stays one, even with numbers as levels
        chunks = []
        for chunk in column.chunks:
            labels = pa.array(_level_labels(chunk.dictionary.to_pylist()), pa.string())
            chunks.append(labels.take(chunk.indices))
        return pa.chunked_array(chunks, pa.string())
    if pa.types.is_timestamp(kind):
        return column.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_duration(kind):  # as days
        return pc.divide(column.cast(pa.duration("s"), safe=False).cast(pa.int64()), 86_400.0)
    if pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return column.cast(pa.list_(kind.value_type))
    if str(kind) in ("large_string", "string_view") or pa.types.is_time(kind):
        return column.cast(pa.string())
    if str(kind) in ("large_binary", "binary_view") or pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.binary())
    if pa.types.is_unsigned_integer(kind):
        return column.cast(pa.decimal128(20))
    if pa.types.is_date64(kind):
        return column.cast(pa.date32())
    if pa.types.is_null(kind):
        return column.cast(pa.float64())
    if pa.types.is_float16(kind):
        return column.cast(pa.float32())
    return column


def _column_holding(name: str, names: list[str]) -> str:
    """The one column that a name means, or is a field of."""
    structs = columns_holding(name, names)
    return structs[0] if structs and not matching_columns(name, names) else match_column(name, names)


def _choose_columns(names: list[str], wanted: set[str] | None) -> list[str]:
    """The table's names for the `wanted` columns, or all names if that is None. A struct stands for its fields."""
    chosen = names
    if wanted is not None:
        chosen = list(dict.fromkeys(_column_holding(name, names) for name in sorted(wanted)))
    if repeated := [name for name in chosen if names.count(name) > 1]:
        raise InputError(f"More than one column is named {repeated[0]!r}.")
    return chosen


def with_index_as_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """Turns the named levels of the index into columns, and every column's name into text."""
    named = [name for name in rows.index.names if name is not None and name not in rows.columns]
    return (rows.reset_index(named) if named else rows).rename(columns=str)


def column_names(rows: Table) -> list[str]:
    """The names of a table's columns, without reading its rows."""
    if isinstance(rows, pd.DataFrame):
        return list(with_index_as_columns(rows.head(0)))
    if isinstance(rows, pa.RecordBatch | pa.Table):
        return column_names(rows.slice(0, 0).to_pandas())
    schema = rows.collect_schema() if hasattr(type(rows), "collect_schema") else getattr(rows, "columns", ())
    return list(map(str, schema))


def _as_arrow(rows: Table, wanted: set[str] | None, also: Collection[str]) -> pa.Table:
    """Converts the `wanted` columns of a table in memory to Arrow, and `also` those that Spark can take."""
    if type(rows).__module__.startswith("polars"):
        rows = (rows.collect() if hasattr(rows, "collect") else rows).to_arrow()
    if isinstance(rows, pa.RecordBatch | pa.Table) and rows.schema.pandas_metadata:
        rows = rows.to_pandas()  # restores its index and its periods
    if isinstance(rows, pd.DataFrame):
        rows = with_index_as_columns(rows)
    elif not isinstance(rows, pa.RecordBatch | pa.Table):
        raise InputError(
            f"A table must be a path, a name, or a Spark, pandas, polars or Arrow one, not {type(rows).__name__}."
        )
    check_size(len(rows), "A table in memory")
    names = list(rows) if isinstance(rows, pd.DataFrame) else rows.schema.names

    def column(name: str) -> pa.Array:
        return _from_pandas(name, rows[name]) if isinstance(rows, pd.DataFrame) else rows[name]

    arrays = {name: column(name) for name in _choose_columns(names, wanted)}
    further = [name for name in names if matching_columns(name, also) and not matching_columns(name, arrays)]
    for name in further:
        if names.count(name) == 1:
            with suppress(InputError, pa.ArrowException, TypeError):
                values = column(name)
                chunked = pa.table({name: values})[name]
                from_arrow_type(_cast_for_spark(chunked).type)  # raises if Spark has no such type
                arrays[name] = values
    return pa.table(arrays)


def metadata_of(table: pa.Table) -> Metadata:
    """The order of each ordered category, and the zone of each column of times.

    Spark has no ordered category and forgets a time's zone, so both travel as the column's metadata.
    """
    metadata: Metadata = {}
    for field in table.schema:
        if order := _level_order(table[field.name]):
            metadata[field.name] = {ORDER_KEY: order}
        elif pa.types.is_timestamp(field.type) and field.type.tz:
            metadata[field.name] = {ZONE_KEY: field.type.tz}
    return metadata


def with_metadata(frame: DataFrame, metadata: Metadata) -> DataFrame:
    """Adds the `metadata` to those of its columns that the frame has."""
    marked = {
        field.name: F.col(quoted(field.name)).alias(field.name, metadata=field.metadata | metadata[field.name])
        for field in frame.schema
        if field.name in metadata
    }
    if not marked:
        return frame
    return frame.select(*(marked.get(name, F.col(quoted(name))) for name in frame.columns))


def as_spark(
    rows: Table, wanted: set[str] | None = None, cleanup: ExitStack | None = None, *, also: Collection[str] = ()
) -> DataFrame:
    """Gives any table as a Spark DataFrame.

    Of a table in memory, only the `wanted` columns are sent, and `also` those that it has and Spark can take.
    They are cached until `cleanup` closes.
    """
    if type(rows).__module__.startswith("pyspark.pandas"):
        rows = rows.to_spark()
    if hasattr(type(rows), "mapInArrow"):  # a Spark DataFrame, classic or of Spark Connect
        if rows.isStreaming:
            raise InputError("A review needs a DataFrame that ends, not a stream.")
        return rows
    table = _as_arrow(rows, wanted, also)
    spark = shared_session()
    for_spark = pa.table({name: _cast_for_spark(table[name]) for name in table.column_names})
    frame = with_metadata(distribute_table(spark, for_spark, cleanup), metadata_of(table))
    return cached(frame, cleanup) if cleanup else frame
