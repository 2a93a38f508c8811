"""What pandas and polars put in a Parquet file that Spark would refuse, lose or misread."""

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from sparkcal.reading.frames import Metadata, metadata_of
from sparkcal.reading.request import Request

_FEW_ROWS = 2_000_000


def _is_foreign_to_spark(field: pa.Field) -> bool:
    kind = field.type
    is_extension = isinstance(kind, pa.BaseExtensionType) or b"ARROW:extension:name" in (field.metadata or {})
    is_nanoseconds = pa.types.is_timestamp(kind) and kind.unit == "ns"
    return (
        is_extension
        or is_nanoseconds
        or pa.types.is_duration(kind)
        or pa.types.is_time(kind)
        or kind in (pa.null(), pa.float16())
    )


class Footer:
    """Of the first of so many `files`."""

    def __init__(self, content: pa.NativeFile, files: int, request: Request) -> None:
        self._file, self._request = pq.ParquetFile(content), request
        self._schema, self._is_small = (
            self._file.schema_arrow,
            files == 1 and self._file.metadata.num_rows <= _FEW_ROWS,
        )
        is_int96 = {column.path for column in self._file.schema if column.physical_type == "INT96"}  # Spark's own
        self._foreign = [f.name for f in self._schema if _is_foreign_to_spark(f) and f.name not in is_int96]

    @property
    def needs_the_driver(self) -> bool:
        """An index that counts up is stored as its first and last number, and no column holds it."""
        indexes = (self._schema.pandas_metadata or {}).get("index_columns", [])
        counted = [
            str(index["name"]) for index in indexes if isinstance(index, dict) and index["name"] is not None
        ]
        is_cheap = self._request.with_rest and self._is_small
        unreadable = self._foreign + [name for name in counted if name not in self._schema.names]
        return any(is_cheap or self._request.wants(name) for name in unreadable)

    def readable_schema(self) -> T.StructType | None:
        """Without the columns that Spark would refuse. None if it can read them all."""
        if not self._foreign:
            return None
        wider = {
            pa.uint8(): pa.int16(),
            pa.uint16(): pa.int32(),
            pa.uint32(): pa.int64(),
            pa.uint64(): pa.decimal128(20),
        }
        wider |= {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
        kinds = {f.name: f.type.value_type if pa.types.is_dictionary(f.type) else f.type for f in self._schema}
        return T.StructType(
            [
                T.StructField(name, from_arrow_type(wider.get(kind, kind), prefer_timestamp_ntz=True))
                for name, kind in kinds.items()
                if name not in self._foreign and not pa.types.is_nested(kind)
            ]
        )

    def metadata(self) -> Metadata:
        """Spark writes every time as UTC, so that zone tells nothing here."""
        ordered = [f.name for f in self._schema if pa.types.is_dictionary(f.type) and f.type.ordered]
        zoned = [f.name for f in self._schema if pa.types.is_timestamp(f.type) and f.type.tz not in (None, "UTC")]
        has_any = ordered + zoned and self._file.num_row_groups
        return metadata_of(self._file.read_row_group(0, ordered + zoned)) if has_any else {}
