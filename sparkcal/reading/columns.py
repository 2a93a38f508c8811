"""The user's columns, found by name and converted to working types. Nothing here raises under ANSI mode."""

from collections.abc import Callable, Sequence

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.functions import pandas_udf

from sparkcal.arrays import Floats
from sparkcal.errors import InputError
from sparkcal.names import match_column

_TEXTS = (T.StringType, T.BinaryType)
_DATES = (T.DateType, T.TimestampType, T.TimestampNTZType)
ORDER_KEY = "sparkcal_order"  # column metadata: the levels of an ordered category
ZONE_KEY = "sparkcal_zone"  # and the zone in which times were given
_FLAGS = {True: ("true", "t", "yes", "y", "1"), False: ("false", "f", "no", "n", "0")}


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def field(frame: DataFrame, name: str) -> T.StructField:
    found = match_column(name, frame.columns)
    if sum(column.lower() == found.lower() for column in frame.columns) > 1:
        raise InputError(f"More than one column is named {found!r}, letter case aside. Rename one.")
    return frame.schema[found]


def _wrong_type(found: T.StructField, needed: str) -> InputError:
    return InputError(f"The column {found.name!r} holds {found.dataType.simpleString()}; it must hold {needed}.")


def is_text(frame: DataFrame, name: str) -> bool:
    return isinstance(field(frame, name).dataType, _TEXTS)


def _try_cast(found: T.StructField, target: str) -> Column:
    source = f"string({quoted(found.name)})" if isinstance(found.dataType, T.BinaryType) else quoted(found.name)
    return F.expr(f"try_cast({source} AS {target})")


def number(frame: DataFrame, name: str) -> Column:
    """A double, also from an array of one. Anything else becomes null, for the checks to report."""
    found = field(frame, name)
    if isinstance(found.dataType, T.ArrayType) and isinstance(found.dataType.elementType, T.NumericType):
        values = F.col(quoted(found.name))
        return F.when(F.size(values) == 1, F.try_element_at(values, F.lit(1))).cast("double")
    if not isinstance(found.dataType, (T.NumericType, T.BooleanType, T.NullType, *_TEXTS)):
        raise _wrong_type(found, "numbers")
    return _try_cast(found, "DOUBLE")


def probability(frame: DataFrame, name: str) -> Column:
    """A number, or the second of a pair such as Spark ML's `probability`. Null for a longer one."""
    found = field(frame, name)
    column = F.col(quoted(found.name))
    if isinstance(found.dataType, T.ArrayType) and isinstance(found.dataType.elementType, T.NumericType):
        return F.when(F.size(column) <= 2, F.try_element_at(column, F.lit(-1))).cast("double")
    if type(found.dataType).__name__ != "VectorUDT":
        return number(frame, name)
    vector = F.unwrap_udt(column)
    last = F.try_element_at(vector["values"], F.lit(-1))
    sparse = F.when(F.array_contains(vector["indices"], 1), last).otherwise(0.0)
    return F.when(vector["size"] == 2, sparse).when(
        vector["size"].isNull() & (F.size(vector["values"]) == 2), last
    )


def is_missing(frame: DataFrame, name: str) -> Column:
    """Null, NaN or blank, as against a value that is there but wrong."""
    if is_text(frame, name):
        return F.coalesce(F.lower(F.trim(text(frame, name))).isin("", "nan"), F.lit(True))
    return number(frame, name).isNull() | F.isnan(number(frame, name))


def whole_number(frame: DataFrame, name: str) -> Column | None:
    """None unless the column holds numbers. Equal values stay equal, and unequal ones may become so."""
    found = field(frame, name)
    return _try_cast(found, "BIGINT") if isinstance(found.dataType, T.NumericType) else None


def is_fractional(frame: DataFrame, name: str) -> bool:
    return isinstance(field(frame, name).dataType, T.FractionalType)


def _in_utc(name: str) -> Column:
    return F.expr(f"TIMESTAMP_NTZ '1970-01-01' + INTERVAL '0.000001' SECOND * unix_micros({quoted(name)})")


def local_time(frame: DataFrame, name: str) -> Column:
    """A time on the clock of its own zone, if that is known, and else on the session's."""
    found = field(frame, name)
    if isinstance(found.dataType, T.TimestampType) and (zone := found.metadata.get(ZONE_KEY)):
        return F.convert_timezone(F.lit("UTC"), F.lit(zone), _in_utc(found.name))
    return F.col(quoted(found.name))


def order(frame: DataFrame, name: str) -> tuple[str, ...]:
    return tuple(field(frame, name).metadata.get(ORDER_KEY, ()))


def text(frame: DataFrame, name: str) -> Column:
    """A string that is the same for 7, 7L, 7.0 and 7.00, and null for NaN."""
    found = field(frame, name)
    column = F.col(quoted(found.name))
    if isinstance(found.dataType, T.ArrayType | T.MapType | T.StructType):
        raise _wrong_type(found, "text, numbers, booleans or dates")
    if isinstance(found.dataType, T.BinaryType):  # Latin-1 where it is not UTF-8, so that no two values merge
        as_utf8 = column.cast("string")
        return F.when(as_utf8.rlike("\ufffd"), F.decode(column, "ISO-8859-1")).otherwise(as_utf8)
    if isinstance(found.dataType, T.DecimalType):
        return F.regexp_replace(column.cast("string"), r"\.0*$|(\.\d*[1-9])0+$|(?<=^0)E-\d+$", "$1")
    if isinstance(found.dataType, T.FractionalType):
        whole = F.expr(f"try_cast({quoted(found.name)} AS BIGINT)")
        return F.when(whole == column, whole.cast("string")).when(~F.isnan(column), column.cast("string"))
    return column.cast("string")


def stable_text(frame: DataFrame, name: str) -> Column:
    """Like `text`, and the same in a session of any time zone."""
    found = field(frame, name)
    return _in_utc(found.name).cast("string") if isinstance(found.dataType, T.TimestampType) else text(frame, name)


def identifier(frame: DataFrame, name: str) -> Column:
    """Like `stable_text`, and also the same for "7", " 7" and "7.0". Null if blank."""
    value = stable_text(frame, name)
    if not is_text(frame, name):
        return value
    value = F.trim(value)
    without_zeros = F.regexp_replace(value, r"^(-?\d+)\.0+$", "$1")
    return F.when(value.endswith(".0") | value.endswith(".00"), without_zeros).when(value != "", value)


def is_blank(frame: DataFrame, name: str) -> Column:
    """Where `identifier` is null. A whole number need not be written out to tell."""
    found = field(frame, name)
    is_whole = isinstance(found.dataType, T.IntegralType)
    return (F.col(quoted(found.name)) if is_whole else identifier(frame, name)).isNull()


def key_text(frame: DataFrame, names: Sequence[str]) -> Column:
    """A key of one column or several, as a message shows it."""
    return F.concat_ws(", ", *(identifier(frame, name) for name in names))


def label(frame: DataFrame, name: str) -> Column:
    return F.lower(identifier(frame, name))


def flag(frame: DataFrame, name: str) -> Column:
    """True or false, from booleans, 0/1 or yes/no. Null for anything else."""
    value = label(frame, name)
    return F.when(value.isin(*_FLAGS[True]), True).when(value.isin(*_FLAGS[False]), False)


def feature_kind(frame: DataFrame, name: str, categorical: bool) -> str:
    data_type = field(frame, name).dataType
    if categorical or not isinstance(data_type, (T.NumericType, T.NullType, *_DATES)):
        return "category"
    return "date" if isinstance(data_type, _DATES) else "number"


def stored_as(frame: DataFrame, name: str) -> str:
    """How SQL must write a value of this column."""
    if isinstance(field(frame, name).dataType, T.BooleanType):
        return "boolean"
    return feature_kind(frame, name, categorical=False).replace("category", "text")


def feature(frame: DataFrame, name: str, kind: str) -> Column:
    if kind == "category":
        return text(frame, name)
    found = field(frame, name)
    if not isinstance(found.dataType, T.NullType) and feature_kind(frame, name, False) != kind:
        raise _wrong_type(found, f"{kind}s, as it did when the benchmark was fitted")
    if kind == "date":
        return F.unix_date(F.col(quoted(found.name)).cast("date")).cast("double")
    return number(frame, name)


def content_hash(values: Sequence[Column]) -> Column:
    """Spark's hash skips nulls, so their places are hashed too."""
    return F.xxhash64(F.lit(0), *(part for value in values for part in (value, value.isNull())))


def comparable(frame: DataFrame, name: str) -> Column:
    """Any column in a form that can be hashed, and that does not depend on its numeric type."""
    found = field(frame, name)
    if isinstance(found.dataType, T.ArrayType | T.MapType | T.StructType):
        return F.to_json(F.col(quoted(found.name)))
    return F.col(quoted(found.name)) if isinstance(found.dataType, T.BinaryType) else stable_text(frame, name)


def require_free(frame: DataFrame, name: str) -> None:
    if name.lower() in (column.lower() for column in frame.columns):
        raise InputError(f"There is already a column {name!r}. Drop it, or choose another name with column.")


def with_computed(
    frame: DataFrame, name: str, compute: Callable[[list[pa.ChunkedArray]], Floats], inputs: Sequence[Column]
) -> DataFrame:
    require_free(frame, name)
    return frame.withColumn(name, computed(frame, compute, inputs))


def computed(
    frame: DataFrame, compute: Callable[[list[pa.ChunkedArray]], Floats], inputs: Sequence[Column]
) -> Column:
    """Doubles, computed batch by batch from strings and doubles. NaN becomes null."""
    schema = frame.select(*inputs).schema
    types = [pa.string() if isinstance(found.dataType, T.StringType) else pa.float64() for found in schema]

    def apply(*series: pd.Series) -> pd.Series:
        arrays = [pa.array(values, kind, from_pandas=True) for values, kind in zip(series, types, strict=True)]
        return pd.Series(
            compute([pa.chunked_array(array if hasattr(array, "chunks") else [array]) for array in arrays])
        )

    return pandas_udf(apply, "double")(*inputs)  # type: ignore[call-overload]


def free_prefix(frame: DataFrame) -> str:
    """For working columns beside the user's own."""
    prefix = "_sparkcal_"
    while any(name.lower().startswith(prefix) for name in frame.columns):
        prefix += "_"
    return prefix
