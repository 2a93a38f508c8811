"""Writes a review's folder, and clears it of the repair files that an earlier review left there."""

import json
import re
from collections.abc import Iterator, Mapping

from sparkcal import storage
from sparkcal.errors import SparkcalError
from sparkcal.files.exports import repair_file_names
from sparkcal.result.format import Record
from sparkcal.result.tariff import part_label
from sparkcal.result.typed import Result

RESULT_FILE = "result.json"
REPORT_FILE = "report.html"
_LONGEST_LABEL = 60  # of a tariff's part, in a file's name
# The entries of a result that a repair's files are written from.
_REPAIR_SOURCES = ("created", "settings", "models", "doubts", "repairs", "rating_tables", "repair_powers")


def _entry_text(entry: object) -> str:
    """Returns one top-level entry of a result as JSON."""
    if isinstance(entry, list) and entry:
        return "[\n" + ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in entry) + "\n ]"
    return json.dumps(entry, allow_nan=False, indent=1).replace("\n", "\n ")


def result_text(result: Record) -> str:
    """Returns a result as JSON with a line for each row of a table. A line per number would double its size."""
    entries = [f" {json.dumps(name)}: {_entry_text(entry)}" for name, entry in result.items()]
    return "{\n" + ",\n".join(entries) + "\n}"


def parts_by_prefix(tariff: Record) -> dict[str, Record]:
    """Returns the results of a tariff's parts, by the prefix of their files, such as "1-theft-frequency."."""
    reviewed_parts = [part for part in tariff["parts"] if part["result"]]
    results = {}
    for number, part in enumerate(reviewed_parts, 1):
        label = re.sub(r"[^\w-]+", "-", part_label(part["peril"], part["part"]))[:_LONGEST_LABEL]
        results[f"{number}-{label}."] = part["result"]
    return results


def _repair_sources(stored: Record) -> dict[str, object]:
    """Returns the figures that each repair file of a review or a tariff is written from, by the file's name."""
    results = parts_by_prefix(stored) if stored["format"] == "sparkcal tariff" else {"": stored}
    sources: dict[str, object] = {}
    for prefix, result in results.items():
        for name in repair_file_names(Result.read(result)):
            sources[prefix + name] = [result.get(entry) for entry in _REPAIR_SOURCES]
    return sources


def _outdated_repairs(folder: storage.Location, new_result: bytes) -> Iterator[str]:
    """Yields the names of the folder's repair files that do not fit the new result.

    The folder's result.json tells which files are sparkcal's. If that is missing or damaged, all files stay.
    """
    try:
        earlier = _repair_sources(json.loads(storage.read_bytes(storage.join(folder, RESULT_FILE))))
    except (SparkcalError, ValueError, LookupError, TypeError, AttributeError):
        return
    current = _repair_sources(json.loads(new_result))
    yield from (name for name, figures in earlier.items() if figures != current.get(name))


def write_folder(folder: storage.Location, files: Mapping[str, bytes]) -> None:
    """Writes the `files`, which are given by name and include result.json, and removes outdated repairs."""
    outdated = [name for name in _outdated_repairs(folder, files[RESULT_FILE]) if name not in files]
    storage.write_files(
        {storage.join(folder, name): content for name, content in files.items()},
        remove=[storage.join(folder, name) for name in outdated],
    )
