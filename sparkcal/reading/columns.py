"""Finds the user's columns by name, and converts them to the types that a review works with.

No expression here raises an error under Spark's ANSI mode.
"""

from collections.abc import Callable, Collection, Sequence

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.functions import pandas_udf

from sparkcal.core.arrays import Floats
from sparkcal.core.errors import InputError
from sparkcal.core.names import in_spark_sql, match_column, matching_columns

_TEXT_TYPES = (T.StringType, T.BinaryType)
_DATE_TYPES = (T.DateType, T.TimestampType, T.TimestampNTZType)
ORDER_KEY = "sparkcal_order"  # column metadata: the levels of an ordered category
ZONE_KEY = "sparkcal_zone"  # column metadata: the zone in which times were given
_TRUE_WORDS = ("true", "t", "yes", "y", "1")
_FALSE_WORDS = ("false", "f", "no", "n", "0")


def quoted(name: str) -> str:
    """A column's name in backticks, so that `F.col` takes a dot in it literally."""
    return "`" + name.replace("`", "``") + "`"


def field(frame: DataFrame, name: str) -> T.StructField:
    """The schema's entry for a column, whatever the letter case and the spaces in its name."""
    matched = match_column(name, frame.columns)
    if sum(column.lower() == matched.lower() for column in frame.columns) > 1:
        raise InputError(f"More than one column is named {matched!r}, letter case aside. Rename one.")
    return frame.schema[matched]


def present(frame: DataFrame, names: Collection[str]) -> list[str]:
    """Those of the frame's columns that any of the `names` could mean, as the frame spells them."""
    return [column for column in frame.columns if matching_columns(column, names)]


def has(frame: DataFrame, name: str) -> bool:
    return bool(present(frame, [name]))


def _wrong_type(declared: T.StructField, needed: str) -> InputError:
    return InputError(
        f"The column {declared.name!r} holds {declared.dataType.simpleString()}; it must hold {needed}."
    )


def is_text(frame: DataFrame, name: str) -> bool:
    return isinstance(field(frame, name).dataType, _TEXT_TYPES)


def _try_cast(declared: T.StructField, target: str) -> Column:
    """Casts a column to the SQL type `target`, with null for a value that does not fit."""
    name = in_spark_sql(declared.name)
    source = f"string({name})" if isinstance(declared.dataType, T.BinaryType) else name
    return F.expr(f"try_cast({source} AS {target})")


def number(frame: DataFrame, name: str) -> Column:
    """The column as a double, also from an array of one number. Other values become null, for the checks."""
    declared = field(frame, name)
    if isinstance(declared.dataType, T.ArrayType) and isinstance(declared.dataType.elementType, T.NumericType):
        values = F.col(quoted(declared.name))
        return F.when(F.size(values) == 1, F.try_element_at(values, F.lit(1))).cast("double")
    if not isinstance(declared.dataType, (T.NumericType, T.BooleanType, T.NullType, *_TEXT_TYPES)):
        raise _wrong_type(declared, "numbers")
    return _try_cast(declared, "DOUBLE")


def probability(frame: DataFrame, name: str) -> Column:
    """The column as a probability: a number, or the second of a pair such as Spark ML's `probability`.

    A longer array or vector gives null.
    """
    declared = field(frame, name)
    column = F.col(quoted(declared.name))
    if isinstance(declared.dataType, T.ArrayType) and isinstance(declared.dataType.elementType, T.NumericType):
        return F.when(F.size(column) <= 2, F.try_element_at(column, F.lit(-1))).cast("double")
    if type(declared.dataType).__name__ != "VectorUDT":
        return number(frame, name)
    vector = F.unwrap_udt(column)
    last = F.try_element_at(vector["values"], F.lit(-1))
    sparse = F.when(F.array_contains(vector["indices"], 1), last).otherwise(0.0)
    is_sparse_pair = vector["size"] == 2  # only a sparse vector stores its size
    is_dense_pair = vector["size"].isNull() & (F.size(vector["values"]) == 2)
    return F.when(is_sparse_pair, sparse).when(is_dense_pair, last)


def is_missing(frame: DataFrame, name: str) -> Column:
    """Whether a value is null, NaN or blank. A value that is there but wrong is not missing."""
    if is_text(frame, name):
        return F.coalesce(F.lower(F.trim(text(frame, name))).isin("", "nan"), F.lit(True))
    return number(frame, name).isNull() | F.isnan(number(frame, name))


def whole_number(frame: DataFrame, name: str) -> Column | None:
    """The column cast to whole numbers, or None if it is not numeric.

    Equal values stay equal, and unequal ones may become equal.
    """
    declared = field(frame, name)
    return _try_cast(declared, "BIGINT") if isinstance(declared.dataType, T.NumericType) else None


def is_fractional(frame: DataFrame, name: str) -> bool:
    return isinstance(field(frame, name).dataType, T.FractionalType)


def _in_utc(name: str) -> Column:
    """A timestamp column as the clock time in UTC, whatever the session's zone."""
    return F.expr(f"TIMESTAMP_NTZ '1970-01-01' + INTERVAL '0.000001' SECOND * unix_micros({in_spark_sql(name)})")


def local_time(frame: DataFrame, name: str) -> Column:
    """The column's times on the clock of their own zone, if that is known, and else on the session's."""
    declared = field(frame, name)
    if isinstance(declared.dataType, T.TimestampType) and (zone := declared.metadata.get(ZONE_KEY)):
        return F.convert_timezone(F.lit("UTC"), F.lit(zone), _in_utc(declared.name))
    return F.col(quoted(declared.name))


def order(frame: DataFrame, name: str) -> tuple[str, ...]:
    """The levels of an ordered category, in their order. Empty for any other column."""
    return tuple(field(frame, name).metadata.get(ORDER_KEY, ()))


def text(frame: DataFrame, name: str) -> Column:
    """The column as a string that is the same for 7, 7L, 7.0 and 7.00, and null for NaN."""
    declared = field(frame, name)
    column = F.col(quoted(declared.name))
    if isinstance(declared.dataType, T.ArrayType | T.MapType | T.StructType):
        raise _wrong_type(declared, "text, numbers, booleans or dates")
    if isinstance(declared.dataType, T.BinaryType):  # Latin-1 where it is not UTF-8, so that no two values merge
        as_utf8 = column.cast("string")
        return F.when(as_utf8.rlike("\ufffd"), F.decode(column, "ISO-8859-1")).otherwise(as_utf8)
    if isinstance(declared.dataType, T.DecimalType):
        trailing_zeros = r"\.0*$|(\.\d*[1-9])0+$|(?<=^0)E-\d+$"
        return F.regexp_replace(column.cast("string"), trailing_zeros, "$1")
    if isinstance(declared.dataType, T.FractionalType):
        whole = _try_cast(declared, "BIGINT")
        return F.when(whole == column, whole.cast("string")).when(~F.isnan(column), column.cast("string"))
    return column.cast("string")


def stable_text(frame: DataFrame, name: str) -> Column:
    """The column as `text` gives it, except that timestamps do not depend on the session's time zone."""
    declared = field(frame, name)
    if isinstance(declared.dataType, T.TimestampType):
        return _in_utc(declared.name).cast("string")
    return text(frame, name)


def identifier(frame: DataFrame, name: str) -> Column:
    """The column as a key: like `stable_text`, but also the same for "7", " 7" and "7.0". Null if blank."""
    value = stable_text(frame, name)
    if not is_text(frame, name):
        return value
    value = F.trim(value)
    without_zeros = F.regexp_replace(value, r"^(-?\d+)\.0+$", "$1")
    return F.when(value.endswith(".0") | value.endswith(".00"), without_zeros).when(value != "", value)


def is_blank(frame: DataFrame, name: str) -> Column:
    """Whether the column's `identifier` is null."""
    declared = field(frame, name)
    if isinstance(declared.dataType, T.NumericType):  # saves turning the numbers into text
        return is_missing(frame, name)
    return identifier(frame, name).isNull()


def key_text(frame: DataFrame, names: Sequence[str]) -> Column:
    """A key of one column or several, as a message shows it."""
    return F.concat_ws(", ", *(identifier(frame, name) for name in names))


def label(frame: DataFrame, name: str) -> Column:
    """The column's `identifier` in lower case."""
    return F.lower(identifier(frame, name))


def flag(frame: DataFrame, name: str) -> Column:
    """The column as true or false, from booleans, 0/1 or yes/no. Null for anything else."""
    value = label(frame, name)
    return F.when(value.isin(*_TRUE_WORDS), True).when(value.isin(*_FALSE_WORDS), False)


def feature_kind(frame: DataFrame, name: str, categorical: bool) -> str:
    """Whether a feature is a "category", a "date" or a "number". `categorical` makes any column a category."""
    data_type = field(frame, name).dataType
    if categorical or not isinstance(data_type, (T.NumericType, T.NullType, *_DATE_TYPES)):
        return "category"
    return "date" if isinstance(data_type, _DATE_TYPES) else "number"


def stored_as(frame: DataFrame, name: str) -> str:
    """How SQL must write a value of this column: as a "boolean", "text", a "date" or a "number"."""
    if isinstance(field(frame, name).dataType, T.BooleanType):
        return "boolean"
    kind = feature_kind(frame, name, categorical=False)
    return "text" if kind == "category" else kind


def feature(frame: DataFrame, name: str, kind: str) -> Column:
    """A feature's values: text for a category, and else doubles, with dates as days since 1970."""
    if kind == "category":
        return text(frame, name)
    declared = field(frame, name)
    if not isinstance(declared.dataType, T.NullType) and feature_kind(frame, name, categorical=False) != kind:
        raise _wrong_type(declared, f"{kind}s, as it did when the benchmark was fitted")
    if kind == "date":
        return F.unix_date(F.col(quoted(declared.name)).cast("date")).cast("double")
    return number(frame, name)


def content_hash(values: Sequence[Column]) -> Column:
    """A hash of the values in a row. Spark's hash skips nulls, so the places of nulls are hashed too."""
    parts = [F.lit(0)]
    for value in values:
        parts += [value, value.isNull()]
    return F.xxhash64(*parts)


def hashable_column(frame: DataFrame, name: str) -> Column:
    """Any column in a form that can be hashed, and that does not depend on its numeric type."""
    declared = field(frame, name)
    if isinstance(declared.dataType, T.ArrayType | T.MapType | T.StructType):
        return F.to_json(F.col(quoted(declared.name)))
    if isinstance(declared.dataType, T.BinaryType):
        return F.col(quoted(declared.name))
    return stable_text(frame, name)


def require_free(frame: DataFrame, name: str) -> None:
    """Refuses a name for a new column if the frame already has it."""
    if name.lower() in (column.lower() for column in frame.columns):
        raise InputError(f"There is already a column {name!r}. Drop it, or choose another name with column.")


def with_computed(
    frame: DataFrame, name: str, compute: Callable[[list[pa.ChunkedArray]], Floats], inputs: Sequence[Column]
) -> DataFrame:
    """Adds a `computed_column` under a name that must be free."""
    require_free(frame, name)
    return frame.withColumn(name, computed_column(frame, compute, inputs))


def computed_column(
    frame: DataFrame, compute: Callable[[list[pa.ChunkedArray]], Floats], inputs: Sequence[Column]
) -> Column:
    """A column of doubles that Python computes batch by batch, from strings and doubles. NaN becomes null."""
    schema = frame.select(*inputs).schema
    types = [pa.string() if isinstance(entry.dataType, T.StringType) else pa.float64() for entry in schema]

    def apply(*series: pd.Series) -> pd.Series:
        arrays = [pa.array(values, kind, from_pandas=True) for values, kind in zip(series, types, strict=True)]
        chunked = [pa.chunked_array(array if hasattr(array, "chunks") else [array]) for array in arrays]
        return pd.Series(compute(chunked))

    return pandas_udf(apply, "double")(*inputs)  # type: ignore[call-overload]


def free_prefix(frame: DataFrame) -> str:
    """A prefix for working columns, with which none of the user's columns starts."""
    prefix = "_sparkcal_"
    while any(name.lower().startswith(prefix) for name in frame.columns):
        prefix += "_"
    return prefix
