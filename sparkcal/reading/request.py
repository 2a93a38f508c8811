"""What to read, and the settings that settle an ambiguous file."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparkcal.core.errors import InputError
from sparkcal.core.names import columns_holding, matching_columns, mentions
from sparkcal.core.options import Options, option


@dataclass(frozen=True)
class FileSettings(Options):
    """The settings that say how an input is read."""

    format: str = option(
        str,
        "auto",
        "the kind of input, if its name does not say",
        choices=("auto", "parquet", "delta", "csv", "xlsx", "feather", "sas", "stata", "table"),
    )
    filter: str | None = option(str, None, "Spark SQL condition that a row must meet, such as 'Year = 2026'")
    delimiter: str | None = option(str, None, "CSV: the character between fields, or tab")
    decimal: str | None = option(str, None, "CSV: the decimal mark", choices=("point", "comma"))
    encoding: str | None = option(
        str,
        None,
        "CSV: the encoding, such as cp1250; UTF-8, Windows-1252 and UTF-16 with a byte-order mark are recognised",
    )
    header_line: int | None = option(int, None, "CSV, xlsx: the line with the column names", within=(1, 200))
    date_order: str | None = option(str, None, "how to read 01/02/2026", choices=("dmy", "mdy"))
    missing: tuple[str, ...] = option(list, (), "CSV, xlsx: further spellings of a missing value")
    multiline: bool = option(bool, False, "CSV: cells hold line breaks, so a large file is read on the driver")
    sheet: str | None = option(str, None, "the sheet of an xlsx file")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"The delimiter must be one character or tab, not {self.delimiter!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.") from None


def split_file_settings(arguments: Mapping[str, Any]) -> tuple[FileSettings, dict[str, Any]]:
    """Splits a function's arguments into the settings for reading files and the others.

    `date_order` is in both.
    """
    for_files = set(FileSettings.names()) - {"date_order"}
    others = {name: value for name, value in arguments.items() if name not in for_files}
    return FileSettings.pick(arguments), others


@dataclass(frozen=True)
class ReadSettings(FileSettings):
    """The input's name, with the settings that say how it is read."""

    input: str = option(str, "", "Parquet, CSV, xlsx, Feather, SAS or Stata file, a folder, or a table")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.input:
            raise InputError("Name the input: a file, a folder or a table.")


@dataclass(frozen=True)
class Request:
    """An input to read, with the roles of its columns. The roles decide how strictly text cells are typed."""

    settings: ReadSettings
    columns: frozenset[str] = frozenset()  # the columns that will be used
    keep_all: bool = False  # read and type every column
    optional: frozenset[str] = frozenset()  # read too, if the table has them
    typed: frozenset[str] = frozenset()  # an odd cell among their numbers or dates is refused
    droppable: frozenset[str] = frozenset()  # an odd cell among their numbers becomes missing
    numbers: frozenset[str] = frozenset()  # must hold numbers
    codes: frozenset[str] = frozenset()  # stay text, whatever they look like
    labels: frozenset[str] = frozenset()  # stay text where a fraction would merge 2023.1 and 2023.10
    keys_and_dates: frozenset[str] = frozenset()  # a word such as NA is missing in them, even if they are text
    protected: frozenset[str] = frozenset()  # no message shows their cells
    with_rest: bool = False  # the other columns come too, as text, unless they are hard to read
    notes: list[str] = field(default_factory=list)  # what the reader decided, for the user to see

    def may_be_category(self, column: str) -> bool:
        return not is_among(column, self.numbers)

    def wants(self, column: str) -> bool:
        """Whether a column must be read, because a role or the filter names it, or because all are kept."""
        named = any(columns_holding(name, [column]) for name in self.columns | self.optional)
        return self.keep_all or named or mentions(self.settings.filter or "", column)


def is_among(column: str, names: frozenset[str]) -> bool:
    """Whether the column is one of the `names`, whatever the letter case and the spaces."""
    return bool(matching_columns(column, names))
