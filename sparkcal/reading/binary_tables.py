"""Reads Feather, SAS and Stata files on the driver."""

import struct
import warnings
from io import BytesIO
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather

from sparkcal.core.errors import InputError
from sparkcal.reading.csv_layout import decode, note_encoding
from sparkcal.reading.request import Request

_ARROW_STREAM_START = b"\xff\xff\xff\xff"
_SAS_DATE_FORMATS = ("DATE", "DDMMYY", "MMDDYY", "YYMMDD", "E8601DA", "IS8601DA")
_SAS_SEPARATOR_LETTERS = "BCDNPS"  # a format's last letter may name its separator, as in DDMMYYS
_SAS_EPOCH = pd.Timestamp("1960-01-01")
_MAX_SAS_DAYS = 100_000  # later days would overflow a pandas timestamp


def _read_feather(content: bytes, _: Request) -> pa.Table:
    if content.startswith(_ARROW_STREAM_START):
        return pa.ipc.open_stream(content).read_all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # no other function reads both versions of the format
        return pyarrow.feather.read_table(pa.BufferReader(content))


def _decode_sas_text(cells: pd.Series, request: Request) -> pd.Series:
    """Decodes a column of bytes. An empty text becomes missing, since that is how SAS writes a missing one."""
    cells = cells.where(cells.map(bool))
    _, encoding = decode(b"\n".join(cells.dropna().unique()), request.settings.encoding)
    note_encoding(encoding, request)
    return cells.str.decode(encoding)


def _is_sas_date_format(name: str) -> bool:
    date_formats = {known.rstrip(_SAS_SEPARATOR_LETTERS) for known in _SAS_DATE_FORMATS}
    return name.upper().rstrip(_SAS_SEPARATOR_LETTERS) in date_formats


def _mend_transport_columns(rows: pd.DataFrame, fields: list[dict[str, Any]]) -> None:
    """Corrects, in place, the zeros and the dates that pandas misreads in a SAS transport file."""
    for field in fields:
        name = field["name"].decode()
        if field["ntype"] == "numeric":
            rows[name] = rows[name].mask(rows[name].abs() < 1e-70, 0.0)  # pandas reads a zero as 5e-79
        if _is_sas_date_format(field["nform"].decode()):
            rows[name] = _SAS_EPOCH + pd.to_timedelta(rows[name].clip(upper=_MAX_SAS_DAYS), "D")


def _read_sas(content: bytes, request: Request) -> pd.DataFrame:
    """Reads a sas7bdat file, or a transport file of version 5."""
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        raise InputError("A SAS transport file must be of version 5. Save it so, or as sas7bdat.")
    is_transport = content.startswith(b"HEADER RECORD")
    with pd.read_sas(BytesIO(content), format="xport" if is_transport else "sas7bdat", iterator=True) as reader:
        rows = reader.read()
        if is_transport:
            _mend_transport_columns(rows, reader.fields)
    text_columns = [name for name in rows if pd.api.types.infer_dtype(rows[name]) == "bytes"]
    return rows.assign(**{name: _decode_sas_text(rows[name], request) for name in text_columns})


def _read_stata(content: bytes, request: Request) -> pd.DataFrame:
    """Reads a Stata file. Value labels become ordered categories, except in a column that must hold numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = pd.read_stata(BytesIO(content), convert_categoricals=False)
        try:
            labelled = pd.read_stata(BytesIO(content))
        except ValueError as error:
            request.notes.append(f"The value labels were not used: {' '.join(str(error).split())[:120]}")
            labelled = rows
    for name in rows:
        if pd.api.types.is_string_dtype(rows[name]):
            rows[name] = rows[name].where(rows[name] != "")
        elif request.may_be_category(name):
            rows[name] = labelled[name]
    return rows


def read_binary_table(kind: str, content: bytes, request: Request) -> Any:
    """Reads a file of the `kind` "feather", "sas" or "stata" into an Arrow or a pandas table."""
    readers = {"feather": _read_feather, "sas": _read_sas, "stata": _read_stata}
    try:
        return readers[kind](content, request)
    except InputError:
        raise
    except (ValueError, OSError, LookupError, TypeError, StopIteration, struct.error, pa.ArrowException) as error:
        name = "SAS" if kind == "sas" else kind.title()
        raise InputError(f"{request.settings.input} is not a {name} file, or is damaged: {error}") from error
