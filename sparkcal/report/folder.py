"""Writes a review's folder, and clears it of the files that an earlier review left there."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from sparkcal.core import storage
from sparkcal.core.errors import SparkcalError
from sparkcal.report.exports import csv_file, repair_file_names, repair_files
from sparkcal.result.format import TABLES_WITHOUT_CSV, Record, table_names, table_of
from sparkcal.result.tariff import own_tables, part_label
from sparkcal.result.typed import Result

RESULT_FILE = "result.json"
REPORT_FILE = "report.html"
_LONGEST_LABEL = 60  # of a tariff's part, in a file's name
# What tells one review and decision from another. Other entries, such as the history, may grow between two saves.
_IDENTITY = ("created", "settings", "models", "doubts", "repairs", "rating_tables", "repair_powers")


def _entry_text(entry: object) -> str:
    """Returns one top-level entry of a result as JSON."""
    if isinstance(entry, list) and entry:
        return "[\n" + ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in entry) + "\n ]"
    return json.dumps(entry, allow_nan=False, indent=1).replace("\n", "\n ")


def result_text(result: Record) -> str:
    """Returns a result as JSON with a line for each row of a table. A line per number would double its size."""
    entries = [f" {json.dumps(name)}: {_entry_text(entry)}" for name, entry in result.items()]
    return "{\n" + ",\n".join(entries) + "\n}"


def _is_tariff(stored: Record) -> bool:
    return bool(stored["format"] == "sparkcal tariff")


def _results_by_prefix(stored: Record) -> dict[str, Record]:
    """Returns a review's result, or those of a tariff's parts, by the prefix of their files.

    A part's is like "1-theft-frequency.".
    """
    if not _is_tariff(stored):
        return {"": stored}
    reviewed_parts = [part for part in stored["parts"] if part["result"]]
    results = {}
    for number, part in enumerate(reviewed_parts, 1):
        label = re.sub(r"[^\w-]+", "-", part_label(part["peril"], part["part"]))[:_LONGEST_LABEL]
        results[f"{number}-{label}."] = part["result"]
    return results


def _tables(stored: Record) -> dict[str, pd.DataFrame]:
    """Returns the tables that can be written as CSV, by their file's name."""
    tables = own_tables(stored) if _is_tariff(stored) else {}
    for prefix, result in _results_by_prefix(stored).items():
        names = (name for name in table_names(result) if name not in TABLES_WITHOUT_CSV)
        tables |= {prefix + name: table_of(result, name) for name in names}
    return {f"{name}.csv": table for name, table in tables.items()}


def _identity(stored: Record) -> str:
    return json.dumps([[result.get(name) for name in _IDENTITY] for result in _results_by_prefix(stored).values()])


def _files_of(stored: Record, folder: storage.Location) -> Iterator[str]:
    """Yields the names of the folder's files that were written from a result like this one.

    A table is known by its header too, since a user's own file may well be called claims.csv or segments.csv.
    """
    present = set(storage.list_names(folder))
    for prefix, result in _results_by_prefix(stored).items():
        yield from present & {prefix + name for name in repair_file_names(Result.read(result))}
    for name, table in _tables(stored).items():
        if name in present and storage.starts_with(storage.join(folder, name), csv_file(table.head(0))):
            yield name


def _outdated_files(folder: storage.Location, stored: Record) -> list[str]:
    """Returns the names of the files of an earlier review in the folder that do not hold for the new result.

    The folder's result.json tells which they are. If that is damaged, they are taken to be like the new one's.
    """
    if RESULT_FILE not in storage.list_names(folder):
        return []
    with suppress(SparkcalError, ValueError, LookupError, TypeError, AttributeError):
        earlier = json.loads(storage.read_bytes(storage.join(folder, RESULT_FILE)))
        names = list(_files_of(earlier, folder))
        if _identity(earlier) != _identity(stored):
            return names
        old, new = _tables(earlier), _tables(stored)
        return [name for name in names if name in old and not old[name].equals(new.get(name))]
    return list(_files_of(stored, folder))


def write_folder(folder: storage.Location, stored: Record, report: str, *, tables: bool, repairs: bool) -> None:
    """Writes the result of a review or a tariff with its report, and its `tables` and `repairs` if asked to."""
    files = {name: csv_file(table) for name, table in _tables(stored).items()} if tables else {}
    if repairs:
        for prefix, result in _results_by_prefix(stored).items():
            files |= {prefix + name: content for name, content in repair_files(Result.read(result)).items()}
    files[REPORT_FILE] = report.encode()
    files[RESULT_FILE] = result_text(stored).encode()
    storage.write_files(
        {storage.join(folder, name): content for name, content in files.items()},
        remove=[storage.join(folder, name) for name in _outdated_files(folder, stored) if name not in files],
    )
