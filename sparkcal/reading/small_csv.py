"""CSV files that are small enough to be read on the driver."""

import bz2
import gzip
import re
import zlib
from collections.abc import Sequence
from io import BytesIO

import pyarrow as pa

from sparkcal.errors import InputError
from sparkcal.reading.column_types import convert, decide_kinds
from sparkcal.reading.csv_cells import cells_of, numbered_rows
from sparkcal.reading.csv_layout import (
    Layout,
    decode,
    find_layout,
    note_layout,
    wanted_positions,
)
from sparkcal.reading.evidence import Evidence, cleaned
from sparkcal.reading.request import Request

MAX_DRIVER_BYTES = 1_000_000_000


def typed_table(parts: Sequence[tuple[Layout, list[pa.ChunkedArray]]], request: Request) -> pa.Table:
    tables = [
        pa.table({name: cells[at] for name, at in wanted_positions(layout, request).items()})
        for layout, cells in parts
    ]
    names = [name for name in tables[0].column_names if all(name in table.column_names for table in tables)]
    for own in (table.column_names for table in tables):
        if any(request.wants(name) or not request.with_rest for name in set(own) - set(names)):
            raise InputError(f"The files do not have the same columns: {names} and {own}.")
    joined = pa.concat_tables([table.select(names) for table in tables])
    cells = {name: cleaned(joined[name], request.settings.missing) for name in names}
    kinds = decide_kinds({name: Evidence.of(cells[name]) for name in names}, parts[0][0].delimiter, request)
    return pa.table({name: convert(name, cells[name], kinds[name]) for name in names})


def _unzipped(content: bytes) -> bytes:
    if not re.match(rb"\x1f\x8b|BZh\d1AY&SY", content):
        return content
    try:
        content = (bz2 if content.startswith(b"BZh") else gzip).open(BytesIO(content)).read(MAX_DRIVER_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The packed file is damaged or cut short: {error}.") from error
    if len(content) > MAX_DRIVER_BYTES:
        raise InputError("The packed file holds more than 1 GB. Unpack it, so that Spark reads it in parallel.")
    return content


def read_csv(contents: Sequence[bytes], request: Request) -> pa.Table:
    parts = []
    for content in contents:
        text, encoding = decode(_unzipped(content), request.settings.encoding)
        layout = find_layout(text, request)
        note_layout(layout, encoding, request)
        parts.append((layout, cells_of(numbered_rows(text, layout), layout)))
    return typed_table(parts, request)
