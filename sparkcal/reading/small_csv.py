"""Reads CSV files that are small enough for the driver."""

import bz2
import gzip
import re
import zlib
from collections.abc import Sequence
from io import BytesIO

import pyarrow as pa

from sparkcal.core.errors import InputError
from sparkcal.reading.cell_forms import CellForms, clean_cells
from sparkcal.reading.column_types import convert, decide_kinds
from sparkcal.reading.csv_cells import columns_of_rows, numbered_rows
from sparkcal.reading.csv_layout import (
    Layout,
    decode,
    find_layout,
    note_encoding,
    note_layout,
    wanted_positions,
)
from sparkcal.reading.request import Request

MAX_DRIVER_BYTES = 1_000_000_000


def typed_table(parts: Sequence[tuple[Layout, list[pa.ChunkedArray]]], request: Request) -> pa.Table:
    """Joins the text columns of one file or several, each given with its layout, into one typed table."""
    tables = []
    for layout, columns in parts:
        positions = wanted_positions(layout, request)
        tables.append(pa.table({name: columns[position] for name, position in positions.items()}))
    names = [name for name in tables[0].column_names if all(name in table.column_names for table in tables)]
    for file_columns in (table.column_names for table in tables):
        if any(request.wants(name) or not request.with_rest for name in set(file_columns) - set(names)):
            raise InputError(f"The files do not have the same columns: {names} and {file_columns}.")
    joined = pa.concat_tables([table.select(names) for table in tables])
    cells = {name: clean_cells(joined[name], request.settings.missing) for name in names}
    first_layout, _ = parts[0]
    kinds = decide_kinds({name: CellForms.of(cells[name]) for name in names}, first_layout.delimiter, request)
    return pa.table({name: convert(name, cells[name], kinds[name]) for name in names})


def _decompress(content: bytes) -> bytes:
    """Unpacks gzip or bzip2. Any other content comes back as it is."""
    if not re.match(rb"\x1f\x8b|BZh\d1AY&SY", content):
        return content
    codec = bz2 if content.startswith(b"BZh") else gzip
    try:
        content = codec.open(BytesIO(content)).read(MAX_DRIVER_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The packed file is damaged or cut short: {error}.") from error
    if len(content) > MAX_DRIVER_BYTES:
        raise InputError("The packed file holds more than 1 GB. Unpack it, so that Spark reads it in parallel.")
    return content


def read_csv(contents: Sequence[bytes], request: Request) -> pa.Table:
    """Reads the contents of one CSV file or several into one typed table."""
    parts = []
    for content in contents:
        text, encoding = decode(_decompress(content), request.settings.encoding)
        layout = find_layout(text, request)
        note_encoding(encoding, request)
        note_layout(layout, request)
        parts.append((layout, columns_of_rows(numbered_rows(text, layout), layout)))
    return typed_table(parts, request)
