"""Holds whole reviews to what they gave before. `scripts/rewrite-golden` records them anew."""

import json
import math
from pathlib import Path

import openpyxl
import pytest

import sparkcal
from sparkcal.result.reading import read_any
from tests.golden.reviews import IN_MEMORY, ON_SPARK

RECORDED = Path(__file__).with_name("recorded")
# Numbers in a workbook may differ only in their last bits, as sums do from one processor to another.
TOLERANCES = {"result": 1e-9, "verdict": 0, "sql": 0, "workbooks": 1e-12}
# These depend on the day or the machine, and the last only counts the others.
PASSING = ("created", "versions", "engine_reason", "sizes")


def without_passing(value):
    if isinstance(value, dict):
        return {name: without_passing(item) for name, item in value.items() if name not in PASSING}
    return list(map(without_passing, value)) if isinstance(value, list) else value


def cells_of(repair, path, day):
    repair.to_excel(path)
    return {
        f"{sheet.title}!{row[0].row}": [
            ["(the day)" if cell.value == day else cell.value, cell.number_format] for cell in row
        ]
        for sheet in openpyxl.load_workbook(path)
        for row in sheet.rows
    }


def record_of(review, folder):
    reviews = [review]
    if isinstance(review, sparkcal.TariffReview):
        reviews = [review.review("theft", "frequency"), review.review("theft", "severity"), review.total]
    repairs = [
        (part.repair(model), part.result["created"][:10])
        for part in reviews
        for model in part.table("repairs")["model"].unique()
    ]
    record = {
        "verdict": str(review).splitlines(),
        "sql": [repair.to_sql(dialect) for repair, _ in repairs for dialect in ("spark", "ansi")],
        "workbooks": [cells_of(repair, folder / "repair.xlsx", day) for repair, day in repairs],
        "result": without_passing(review.result),
    }
    return json.loads(json.dumps(record))


def differences(found, recorded, tolerance, place):
    if isinstance(found, dict) and isinstance(recorded, dict):
        for name in found | recorded:
            pair = found.get(name, "(absent)"), recorded.get(name, "(absent)")
            yield from differences(*pair, tolerance, f"{place}.{name}")
    elif isinstance(found, list) and isinstance(recorded, list) and len(found) == len(recorded):
        for number, pair in enumerate(zip(found, recorded, strict=True)):
            yield from differences(*pair, tolerance, f"{place}[{number}]")
    elif {type(found), type(recorded)} <= {int, float}:
        if not math.isclose(found, recorded, rel_tol=tolerance, abs_tol=tolerance):
            yield f"{place}: {found}, was {recorded}"
    elif found != recorded or type(found) is not type(recorded):
        yield f"{place}: {found!r:.300}, was {recorded!r:.300}"


def as_lines(value):
    """JSON with a line for each row of a table, so that a change reads well as a diff."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if len(text := json.dumps(value)) < 1_000 or all(isinstance(item, int | float) for item in items):
        return text
    if isinstance(value, dict):
        return "{\n" + ",\n".join(f"{json.dumps(name)}: {as_lines(item)}" for name, item in value.items()) + "\n}"
    return "[\n" + ",\n".join(map(as_lines, value)) + "\n]"


@pytest.mark.parametrize("name", [*IN_MEMORY, *(pytest.param(name, marks=pytest.mark.slow) for name in ON_SPARK)])
def test_a_review_is_as_recorded(name, request, tmp_path):
    if name in ON_SPARK:
        request.getfixturevalue("spark")
    review, path = (IN_MEMORY | ON_SPARK)[name](), RECORDED / f"{name}.json"
    found = record_of(review, tmp_path)
    if request.config.getoption("rewrite_golden"):
        path.write_text(as_lines(found) + "\n")
    recorded = json.loads(path.read_text())
    changes = [
        change
        for part in TOLERANCES
        for change in differences(found[part], recorded[part], TOLERANCES[part], part)
    ]
    assert not changes, "\n".join(changes[:20])
    assert read_any(review.result) == review._result
