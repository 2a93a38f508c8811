"""Tells a file's format from its first bytes and its name. One that cannot be read is named and refused."""

import re
import zlib
from contextlib import suppress

from sparkcal.core.errors import InputError

START_BYTES = 4_096  # a format is told from this many bytes
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"
_ENDINGS = {
    "csv": r"csv|tsv|txt|tab|dat",
    "xlsx": r"xls[xm]?",
    "parquet": r"parquet|parq|pq",
    "feather": r"feather|arrows?|ipc",
    "sas": r"sas7bdat|xpt",
    "stata": r"dta",
}
_FIRST_BYTES = {
    "parquet": rb"PAR1",
    "feather": rb"ARROW1|FEA1|\xff\xff\xff\xff",
    "sas": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
}
_IN_R = 'In R: arrow::write_parquet({}, "book.parquet").'
_IN_PANDAS = 'Convert it: {}.to_parquet("book.parquet").'
_IN_SPARK = 'Convert it in Spark: spark.read.format("{}").load(path).write.parquet("book.parquet").'
_EXPORT = "Export the table as CSV or Parquet."
# For each format that cannot be read: its endings, its first bytes, and how to convert it.
_UNREADABLE = {
    "an R data file (.RData)": ("rda|rdata", rb"RD[XAB][23]\n", _IN_R.format("get(load(path))")),
    "an R data file (.rds)": ("rds", rb"[XB]\n\x00\x00\x00[\x02\x03]", _IN_R.format("readRDS(path)")),
    "an R fst file": ("fst", None, _IN_R.format("fst::read_fst(path)")),
    "an SPSS file": ("sav|zsav|por", rb"\$FL[23]", _IN_PANDAS.format("pandas.read_spss(path)")),
    "a Python pickle": ("pkl|pickle", rb"\x80[\x02-\x05]", _IN_PANDAS.format("pandas.read_pickle(path)")),
    "an HDF5 file": ("h5|hdf5?", rb"\x89HDF", _IN_PANDAS.format("pandas.read_hdf(path)")),
    "a JSON file": ("json|jsonl|ndjson", rb'\s*(\[\s*)?\{\s*"', _IN_PANDAS.format("pandas.read_json(path)")),
    "an XML or HTML file": ("xml|html?", rb"\s*<(\?xml|html|!DOCTYPE|table)", _EXPORT),
    "an ORC file": ("orc", rb"ORC[^ -~]", _IN_SPARK.format("orc")),
    "an Avro file": ("avro", rb"Obj\x01", _IN_SPARK.format("avro")),
    "a database": ("sqlite3?|db|duckdb|mdb|accdb|dbf", rb"SQLite format|.{8}DUCK|.{4}Standard (Jet|ACE)", _EXPORT),
    "a PDF file": ("pdf", rb"%PDF", _EXPORT),
    "a spreadsheet that is not xlsx": ("ods|xlsb|numbers", None, "Save it as xlsx or CSV."),
    "an old or a locked Excel workbook": (None, rb"\xd0\xcf\x11\xe0", "Save it as xlsx or CSV."),
    "an archive": ("zip|7z|rar|tar|tgz|xz|zst", rb"7z\xbc\xaf|Rar!|\xfd7zXZ|\x28\xb5\x2f\xfd", "Unpack it first."),
}


def _ends_in(name: str, endings: str | None) -> bool:
    """Whether the file's name has one of the `endings`, perhaps followed by .gz or .bz2."""
    return bool(endings and re.search(rf"\.({endings})(\.gz|\.bz2)?$", name, re.IGNORECASE))


def _refuse_unreadable(name: str, start: bytes | None) -> None:
    """Refuses a file whose name or first bytes show a format that cannot be read, and says how to convert it."""
    for what, (endings, first_bytes, remedy) in _UNREADABLE.items():
        if _ends_in(name, endings) or (start and first_bytes and re.match(first_bytes, start, re.DOTALL)):
            raise InputError(f"{name} is {what}, which sparkcal cannot read. {remedy}")


def format_by_name(name: str) -> str | None:
    """The format that the ending of a file's name shows, if any."""
    _refuse_unreadable(name, None)
    for kind, endings in _ENDINGS.items():
        if _ends_in(name, endings):
            return kind
    return "csv" if name.lower().endswith(".gz") else None


def format_by_content(name: str, start: bytes) -> str:
    """The format that a file's first bytes show or, failing that, its name. Anything else is taken for CSV."""
    for kind, first_bytes in _FIRST_BYTES.items():
        if re.match(first_bytes, start):
            return kind
    if start.startswith(_GZIP_START):
        with suppress(zlib.error):  # the CSV reader reports the damage
            start = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, START_BYTES)
    _refuse_unreadable(name, start)
    if start.startswith(_ZIP_START):
        return "xlsx"
    named = format_by_name(name)
    return named if named and named != "xlsx" else "csv"
