"""Writes a review's folder, and clears it of the files that an earlier review left there."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from sparkcal.core import storage
from sparkcal.core.errors import SparkcalError
from sparkcal.core.stored import DAMAGE, kind_of
from sparkcal.core.upgrade import upgrade
from sparkcal.report.exports import csv_file, repair_file_names, repair_files
from sparkcal.result.columns import Record
from sparkcal.result.format import TABLES_WITHOUT_CSV, table_names, table_of, tariff_tables
from sparkcal.result.model import Result
from sparkcal.result.reading import read_any
from sparkcal.result.tariff import TariffResult, part_label
from sparkcal.result.writing import stored

RESULT_FILE = "result.json"
REPORT_FILE = "report.html"
_LONGEST_LABEL = 60  # of a tariff's part, in a file's name


def _entry_text(entry: object) -> str:
    """Returns one top-level entry of a result as JSON."""
    if isinstance(entry, list) and entry:
        return "[\n" + ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in entry) + "\n ]"
    return json.dumps(entry, allow_nan=False, indent=1).replace("\n", "\n ")


def result_text(content: Record) -> str:
    """Returns a result as JSON with a line for each row of a table. A line per number would double its size."""
    entries = [f" {json.dumps(name)}: {_entry_text(entry)}" for name, entry in content.items()]
    return "{\n" + ",\n".join(entries) + "\n}"


def _prefixes(labels: Iterable[str]) -> list[str]:
    """Returns the prefix of the files of each reviewed part of a tariff, such as "1-theft-frequency."."""
    names = (re.sub(r"[^\w-]+", "-", label)[:_LONGEST_LABEL] for label in labels)
    return [f"{number}-{name}." for number, name in enumerate(names, 1)]


def _results_by_prefix(result: Result | TariffResult) -> dict[str, Result]:
    if isinstance(result, Result):
        return {"": result}
    results = (part.result for part in result.parts if part.result)
    return dict(zip(_prefixes(result.labelled_models), results, strict=True))


def _tables(content: Record) -> dict[str, pd.DataFrame]:
    """Returns the tables of a result.json that can be written as CSV, by their file's name."""
    tables, results = {}, {"": content}
    if "parts" in content:
        parts = [part for part in content["parts"] if part["result"]]
        prefixes = _prefixes(part_label(part["peril"], part["part"]) for part in parts)
        tables = tariff_tables(content)
        results = {prefix: part["result"] for prefix, part in zip(prefixes, parts, strict=True)}
    for prefix, result in results.items():
        names = (name for name in table_names(result) if name not in TABLES_WITHOUT_CSV)
        tables |= {prefix + name: table_of(result, name) for name in names}
    return {f"{name}.csv": table for name, table in tables.items()}


def _identity(result: Result | TariffResult) -> list[object]:
    """What tells one review and decision from another. Its history and warnings may grow between two saves."""
    parts = (
        replace(part.with_history(()), evidence=replace(part.evidence, warnings=()))
        for part in _results_by_prefix(result).values()
    )
    return [stored(part) for part in parts]


def _files_of(result: Result | TariffResult, content: Record, folder: storage.Location) -> Iterator[str]:
    """Yields the names of the folder's files that were written from a result, and from that `content` of it.

    A table is known by its header too, since a user's own file may well be called claims.csv or segments.csv.
    """
    present = set(storage.list_names(folder))
    for prefix, part in _results_by_prefix(result).items():
        yield from present & {prefix + name for name in repair_file_names(part)}
    for name, table in _tables(content).items():
        if name in present and storage.starts_with(storage.join(folder, name), csv_file(table.head(0))):
            yield name


def _outdated_files(folder: storage.Location, result: Result | TariffResult, content: Record) -> list[str]:
    """Returns the names of the files of an earlier review in the folder that do not hold for the new result.

    The folder's result.json tells which they are. If that is damaged, they are taken to be like the new one's.
    """
    if RESULT_FILE not in storage.list_names(folder):
        return []
    with suppress(SparkcalError, *DAMAGE):
        as_written = json.loads(storage.read_bytes(storage.join(folder, RESULT_FILE)))
        earlier = read_any(upgrade(kind_of(as_written), as_written))
        names = list(_files_of(earlier, as_written, folder))
        if _identity(earlier) != _identity(result):
            return names
        old, new = _tables(as_written), _tables(content)
        return [name for name in names if name in old and not old[name].equals(new.get(name))]
    return list(_files_of(result, content, folder))


def write_folder(
    folder: storage.Location, result: Result | TariffResult, report: str, *, tables: bool, repairs: bool
) -> None:
    """Writes the result of a review or a tariff with its report, and its `tables` and `repairs` if asked to."""
    content = stored(result)
    files = {name: csv_file(table) for name, table in _tables(content).items()} if tables else {}
    if repairs:
        for prefix, part in _results_by_prefix(result).items():
            files |= {prefix + name: file for name, file in repair_files(part).items()}
    files[REPORT_FILE] = report.encode()
    files[RESULT_FILE] = result_text(content).encode()
    outdated = [name for name in _outdated_files(folder, result, content) if name not in files]
    storage.write_files(
        {storage.join(folder, name): file for name, file in files.items()},
        remove=[storage.join(folder, name) for name in outdated],
    )
