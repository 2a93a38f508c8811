"""Accepts a Spark, pandas, polars or Arrow table."""

from collections.abc import Collection
from contextlib import ExitStack, suppress
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

from sparkcal.engine.caching import cached
from sparkcal.engine.transport import distribute_table
from sparkcal.errors import InputError
from sparkcal.names import holds, loose, match_column
from sparkcal.platforms import current_session
from sparkcal.reading.columns import ORDER_KEY, ZONE_KEY, quoted

MAX_DRIVER_ROWS = 20_000_000
Table: TypeAlias = Any  # of Spark, pandas, polars or Arrow
Metadata = dict[str, dict[str, Any]]  # by column


def check_size(rows: int, what: str) -> None:
    if rows > MAX_DRIVER_ROWS:
        raise InputError(
            f"{what} is read on the driver and may have {MAX_DRIVER_ROWS:,} rows, not {rows:,}. "
            "Save it as Parquet for Spark, with times in microseconds and no index."
        )


def _labels(levels: Collection[Any]) -> list[str]:
    whole = all(not isinstance(level, float) or level.is_integer() for level in levels)

    def label(level: Any) -> str:
        if isinstance(level, bytes):
            return level.decode(errors="backslashreplace")
        return str(int(level) if whole and isinstance(level, float) else level)

    return [label(level) for level in levels]


def _from_pandas(name: str, values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.PeriodDtype) and values.dtype.name == "period[D]":
        return pa.array(values.dt.to_timestamp(), from_pandas=True).cast(pa.date32())
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        values = values.astype("category").cat.as_ordered()
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, labels = values.cat.codes.to_numpy(), pa.array(_labels(values.cat.categories), pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), labels, ordered=values.cat.ordered)
    first = next(iter(values.dropna()), None) if values.dtype == object else None
    if hasattr(first, "toArray"):  # Spark ML's vectors
        values = values.map(lambda vector: vector.toArray(), na_action="ignore")
    elif getattr(first, "tzinfo", None) and len({str(getattr(v, "tzinfo", "")) for v in values.dropna()}) > 1:
        values = values.map(lambda time: pd.Timestamp(time).tz_localize(None), na_action="ignore")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"The column {name!r} mixes types or cannot be converted: {error}.") from error


def _level_order(column: pa.ChunkedArray) -> list[str]:
    """Empty unless the column is an ordered category."""
    if not (pa.types.is_dictionary(column.type) and column.type.ordered):
        return []
    dictionaries = sorted((chunk.dictionary for chunk in column.chunks), key=len, reverse=True)
    return list(dict.fromkeys(label for levels in dictionaries for label in _labels(levels.to_pylist())))


def _for_spark(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_dictionary(kind):  # a categorical stays one, even with numbers as levels
        chunks = [pa.array(_labels(c.dictionary.to_pylist()), pa.string()).take(c.indices) for c in column.chunks]
        return pa.chunked_array(chunks, pa.string())
    if pa.types.is_timestamp(kind):
        return column.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_duration(kind):  # as days
        return pc.divide(column.cast(pa.duration("s"), safe=False).cast(pa.int64()), 86_400.0)
    if pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return column.cast(pa.list_(kind.value_type))
    for is_kind, target in (
        (str(kind) in ("large_string", "string_view") or pa.types.is_time(kind), pa.string()),
        (str(kind) in ("large_binary", "binary_view") or pa.types.is_fixed_size_binary(kind), pa.binary()),
        (pa.types.is_unsigned_integer(kind), pa.decimal128(20)),
        (pa.types.is_date64(kind), pa.date32()),
        (pa.types.is_null(kind), pa.float64()),
        (pa.types.is_float16(kind), pa.float32()),
    ):
        if is_kind:
            return column.cast(target)
    return column


def _chosen(names: list[str], wanted: set[str] | None) -> list[str]:
    def holder(name: str) -> str:
        structs = [column for column in names if holds(column, name)]
        return structs[0] if structs and loose(name) not in map(loose, names) else match_column(name, names)

    chosen = names if wanted is None else list(dict.fromkeys(map(holder, sorted(wanted))))
    if repeated := [name for name in chosen if names.count(name) > 1]:
        raise InputError(f"More than one column is named {repeated[0]!r}.")
    return chosen


def with_index_as_columns(rows: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in rows.index.names if name is not None and name not in rows.columns]
    return (rows.reset_index(named) if named else rows).rename(columns=str)


def column_names(rows: Table) -> list[str]:
    if isinstance(rows, pd.DataFrame):
        return list(with_index_as_columns(rows.head(0)))
    if isinstance(rows, pa.RecordBatch | pa.Table):
        return column_names(rows.slice(0, 0).to_pandas())
    schema = rows.collect_schema() if hasattr(type(rows), "collect_schema") else getattr(rows, "columns", ())
    return list(map(str, schema))


def _as_arrow(rows: Table, wanted: set[str] | None, also: Collection[str]) -> pa.Table:
    if type(rows).__module__.startswith("polars"):
        rows = (rows.collect() if hasattr(rows, "collect") else rows).to_arrow()
    if isinstance(rows, pa.RecordBatch | pa.Table) and rows.schema.pandas_metadata:
        rows = rows.to_pandas()  # restores its index and its periods
    if isinstance(rows, pd.DataFrame):
        rows = with_index_as_columns(rows)
    elif not isinstance(rows, pa.RecordBatch | pa.Table):
        raise InputError(f"A table must be a Spark, pandas, polars or Arrow one, not {type(rows).__name__}.")
    check_size(len(rows), "A table in memory")
    names = list(rows) if isinstance(rows, pd.DataFrame) else rows.schema.names

    def column(name: str) -> pa.Array:
        return _from_pandas(name, rows[name]) if isinstance(rows, pd.DataFrame) else rows[name]

    found = {name: column(name) for name in _chosen(names, wanted)}
    further = set(map(loose, also)) - set(map(loose, found))
    for name in (name for name in names if loose(name) in further and names.count(name) == 1):
        with suppress(InputError, pa.ArrowException, TypeError):
            from_arrow_type(_for_spark(pa.table({name: (values := column(name))})[name]).type)
            found[name] = values
    return pa.table(found)


def metadata_of(table: pa.Table) -> Metadata:
    """Spark has no ordered category and forgets a time's zone, so both travel as the column's metadata."""
    orders = {name: {ORDER_KEY: order} for name in table.column_names if (order := _level_order(table[name]))}
    zoned = (field for field in table.schema if pa.types.is_timestamp(field.type) and field.type.tz)
    return {**orders, **{field.name: {ZONE_KEY: field.type.tz} for field in zoned}}


def with_metadata(frame: DataFrame, metadata: Metadata) -> DataFrame:
    marked = {
        field.name: F.col(quoted(field.name)).alias(field.name, metadata=field.metadata | metadata[field.name])
        for field in frame.schema
        if field.name in metadata
    }
    return frame.select(*(marked.get(name, F.col(quoted(name))) for name in frame.columns)) if marked else frame


def as_spark(
    rows: Table, wanted: set[str] | None = None, cleanup: ExitStack | None = None, *, also: Collection[str] = ()
) -> DataFrame:
    """Of a table in memory only the `wanted` columns are sent, and `also` those that it has and Spark can take.

    They are cached until `cleanup` closes.
    """
    if type(rows).__module__.startswith("pyspark.pandas"):
        rows = rows.to_spark()
    if hasattr(type(rows), "mapInArrow"):
        if rows.isStreaming:
            raise InputError("A review needs a DataFrame that ends, not a stream.")
        return rows
    table = _as_arrow(rows, wanted, also)
    spark = current_session()
    if spark is None:
        raise InputError("A table in memory is reviewed in your Spark session, and none is active. Start one.")
    frame = distribute_table(spark, pa.table({name: _for_spark(table[name]) for name in table.column_names}))
    frame = with_metadata(frame, metadata_of(table))
    return cached(frame, cleanup) if cleanup else frame
