"""Accepts a Spark or a pandas DataFrame."""

from contextlib import ExitStack
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparkcal.basics.names import match_column
from sparkcal.errors import InputError
from sparkcal.spark.transport import cached, distribute_table

MAX_PANDAS_ROWS = 20_000_000


def _arrow_column(name: str, values: pd.Series) -> pa.Array:
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"The column {name!r} mixes types or cannot be converted: {error}.") from error
    if pa.types.is_dictionary(column.type):  # a pandas categorical stays one, even with numbers as levels
        levels = values.cat.categories
        whole = pd.api.types.is_float_dtype(levels) and (levels == levels.to_numpy().round()).all()
        labels = pa.array([str(int(level) if whole else level) for level in levels], pa.string())
        return labels.take(column.indices)
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.timestamp("us", column.type.tz), safe=False)
    for is_kind, target in (
        (pa.types.is_large_string, pa.string()),
        (pa.types.is_unsigned_integer, pa.decimal128(20)),
        (pa.types.is_null, pa.float64()),
        (pa.types.is_float16, pa.float32()),
    ):
        if is_kind(column.type):
            return column.cast(target)
    return column


def as_spark(policies: Any, wanted: set[str] | None = None, cleanup: ExitStack | None = None) -> DataFrame:
    """Of a pandas frame only the `wanted` columns are sent, and they are cached until `cleanup` closes."""
    if hasattr(type(policies), "mapInArrow"):
        if policies.isStreaming:
            raise InputError("A review needs a DataFrame that ends, not a stream.")
        return policies
    if not isinstance(policies, pd.DataFrame):
        raise InputError(f"The policies must be a Spark or pandas DataFrame, not {type(policies).__name__}.")
    spark = SparkSession.getActiveSession()
    if spark is None:
        raise InputError("A pandas DataFrame is reviewed in your Spark session, and none is active. Start one.")
    if len(policies) > MAX_PANDAS_ROWS:
        raise InputError(f"A pandas DataFrame may have {MAX_PANDAS_ROWS:,} rows. Save it as Parquet for Spark.")
    policies = policies.rename(columns=str)
    if wanted is not None:
        policies = policies[list(dict.fromkeys(match_column(n, list(policies)) for n in sorted(wanted)))]
    if policies.columns.has_duplicates:
        raise InputError(f"More than one column is named {policies.columns[policies.columns.duplicated()][0]!r}.")
    frame = distribute_table(spark, pa.table({name: _arrow_column(name, policies[name]) for name in policies}))
    return cached(frame, cleanup) if cleanup else frame
