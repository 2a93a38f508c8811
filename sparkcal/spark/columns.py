"""The user's columns, found by name and converted to working types. Nothing here raises under ANSI mode."""

from collections.abc import Callable, Sequence

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.functions import pandas_udf

from sparkcal.basics.arrays import Floats
from sparkcal.basics.names import match_column
from sparkcal.errors import InputError

_DATES = (T.DateType, T.TimestampType, T.TimestampNTZType)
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


def number(frame: DataFrame, name: str) -> Column:
    """A double. Text that is no number becomes null, for the checks to report."""
    found = field(frame, name)
    if not isinstance(found.dataType, T.NumericType | T.BooleanType | T.StringType | T.NullType):
        raise _wrong_type(found, "numbers")
    return F.expr(f"try_cast({quoted(found.name)} AS DOUBLE)")


def text(frame: DataFrame, name: str) -> Column:
    """A string that is the same for 7, 7L, 7.0 and 7.00, and null for NaN."""
    found = field(frame, name)
    column = F.col(quoted(found.name))
    if isinstance(found.dataType, T.ArrayType | T.MapType | T.StructType | T.BinaryType):
        raise _wrong_type(found, "text, numbers, booleans or dates")
    if isinstance(found.dataType, T.DecimalType):
        return F.regexp_replace(column.cast("string"), r"\.0*$|(\.\d*[1-9])0+$|(?<=^0)E-\d+$", "$1")
    if isinstance(found.dataType, T.FractionalType):
        whole = F.expr(f"try_cast({quoted(found.name)} AS BIGINT)")
        return F.when(whole == column, whole.cast("string")).when(~F.isnan(column), column.cast("string"))
    return column.cast("string")


def identifier(frame: DataFrame, name: str) -> Column:
    """Like `text`, and also the same for "7", " 7" and "7.0". Null if blank."""
    value = text(frame, name)
    if not isinstance(field(frame, name).dataType, T.StringType):
        return value
    value = F.trim(value)
    without_zeros = F.regexp_replace(value, r"^(-?\d+)\.0+$", "$1")
    return F.when(value.endswith(".0") | value.endswith(".00"), without_zeros).when(value != "", value)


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
    return F.col(quoted(found.name)) if isinstance(found.dataType, T.BinaryType) else text(frame, name)


def require_free(frame: DataFrame, name: str) -> None:
    if name.lower() in (column.lower() for column in frame.columns):
        raise InputError(f"There is already a column {name!r}. Drop it, or choose another name with column.")


def with_computed(
    frame: DataFrame, name: str, compute: Callable[[list[pa.ChunkedArray]], Floats], inputs: Sequence[Column]
) -> DataFrame:
    """Adds a column of doubles, computed batch by batch from strings and doubles. NaN becomes null."""
    require_free(frame, name)
    is_text = [isinstance(found.dataType, T.StringType) for found in frame.select(*inputs).schema]
    types = [pa.string() if text_column else pa.float64() for text_column in is_text]

    def apply(*series: pd.Series) -> pd.Series:
        arrays = [pa.array(values, kind, from_pandas=True) for values, kind in zip(series, types, strict=True)]
        return pd.Series(
            compute([pa.chunked_array(array if hasattr(array, "chunks") else [array]) for array in arrays])
        )

    return frame.withColumn(name, pandas_udf(apply, "double")(*inputs))  # type: ignore[call-overload]
