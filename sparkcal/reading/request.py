"""What to read, and the options that settle an ambiguous file."""

import codecs
from dataclasses import dataclass, field

from sparkcal.errors import InputError
from sparkcal.names import holds, loose, mentions
from sparkcal.options import Options, option


@dataclass(frozen=True)
class ReadSettings(Options):
    input: str = option(str, "", "Parquet, CSV, xlsx, Feather, SAS or Stata file, a folder, or a table")
    format: str = option(
        str,
        "auto",
        "kind of input",
        choices=("auto", "parquet", "delta", "csv", "xlsx", "feather", "sas", "stata", "table"),
    )
    filter: str | None = option(str, None, "Spark SQL condition that a row must meet, such as 'Year = 2026'")
    delimiter: str | None = option(str, None, "CSV: the character between fields, or tab")
    decimal: str | None = option(str, None, "CSV: the decimal mark", choices=("point", "comma"))
    encoding: str | None = option(str, None, "CSV: such as cp1250; by default UTF-8, UTF-16 or Windows-1252")
    header_line: int | None = option(int, None, "CSV, xlsx: the line with the column names", within=(1, 200))
    date_order: str | None = option(str, None, "how to read 01/02/2026", choices=("dmy", "mdy"))
    missing: tuple[str, ...] = option(list, (), "CSV, xlsx: further spellings of a missing value")
    multiline: bool = option(bool, False, "CSV: cells hold line breaks, so a large file is read on the driver")
    sheet: str | None = option(str, None, "xlsx: the sheet's name")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.input:
            raise InputError("Name the input: a file, a folder or a table.")
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"The delimiter must be one character or tab, not {self.delimiter!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.") from None


@dataclass(frozen=True)
class Request:
    """The roles of columns decide how strictly a text file's cells are typed."""

    settings: ReadSettings
    columns: frozenset[str] = frozenset()  # those that will be used
    keep_all: bool = False
    optional: frozenset[str] = frozenset()  # read too, if the table has them
    typed: frozenset[str] = frozenset()  # an odd cell among their numbers or dates is refused
    droppable: frozenset[str] = frozenset()  # an odd cell among their numbers becomes missing
    numbers: frozenset[str] = frozenset()  # must hold numbers
    codes: frozenset[str] = frozenset()  # stay text
    labels: frozenset[str] = frozenset()  # stay text where a fraction would merge 2023.1 and 2023.10
    with_rest: bool = False  # the other columns come too, as text, unless they are hard to read
    notes: list[str] = field(default_factory=list)  # what the reader decided, for the user to see

    def may_be_category(self, column: str) -> bool:
        return not among(column, self.numbers)

    def wants(self, column: str) -> bool:
        named = among(column, self.columns | self.optional) or any(holds(column, n) for n in self.columns)
        return self.keep_all or named or mentions(self.settings.filter or "", column)


def among(column: str, names: frozenset[str]) -> bool:
    return loose(column) in map(loose, names)
