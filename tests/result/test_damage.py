"""A stored file that has lost a part is refused clearly, or else gives what it gave before."""

import json

import pytest

import sparkcal
from tests.support import ROOT

STORED = ROOT / "tests/stored"


def places_in(value, depth):
    """The path of each key and of each list's first item, down to a depth."""
    steps = list(value) if isinstance(value, dict) else [0] if isinstance(value, list) and value else []
    for step in steps if depth else ():
        yield (step,)
        yield from ((step, *rest) for rest in places_in(value[step], depth - 1))


def opened_without(name, place, kind, folder):
    stored = holder = json.loads((STORED / name).read_text())
    for step in place[:-1]:
        holder = holder[step]
    del holder[place[-1]]
    (folder / name).write_text(json.dumps(stored))
    return kind.load(folder / name)


@pytest.mark.parametrize(
    ("name", "kind", "depth"), [("result-5.json", sparkcal.Review, 3), ("tariff-3.json", sparkcal.TariffReview, 4)]
)
def test_any_lost_entry_row_or_field_is_found(name, kind, depth, tmp_path):
    places = [place for place in places_in(json.loads((STORED / name).read_text()), depth) if place[0] != "sizes"]
    assert len(places) > 80
    for place in places:
        with pytest.raises(sparkcal.InputError, match="damaged"):
            opened_without(name, place, kind, tmp_path)


@pytest.mark.parametrize("name", [f"result-{version}.json" for version in (2, 3, 4, "4-power", "4-filing")])
def test_an_older_result_never_gives_other_sql_or_a_bare_error(name, tmp_path):
    stored = json.loads((STORED / name).read_text())
    sql, refused = sparkcal.Review.load(STORED / name).repair().to_sql(), []
    for place in [*places_in(stored, 1), *(("settings", setting) for setting in stored["settings"])]:
        try:
            review = opened_without(name, place, sparkcal.Review, tmp_path)
        except sparkcal.InputError:
            refused.append(place[0])
            continue
        assert review.repair().to_sql() == sql, place
        assert str(review if name < "result-4" else review.decide())
    assert {table for table in ("repairs", "rating_tables", "repair_powers") if stored.get(table)} < set(refused)


@pytest.mark.parametrize("entry", ["rules", "tables", "most_change", "power"])
def test_a_saved_repair_that_has_lost_an_entry(entry, tmp_path):
    sparkcal.Repair.load(STORED / "repair-3-power.json").save(tmp_path / "repair.json")
    stored = json.loads((tmp_path / "repair.json").read_text())
    del stored[entry]
    (tmp_path / "repair.json").write_text(json.dumps(stored))
    with pytest.raises(sparkcal.InputError, match=f"is damaged: it has lost '{entry}'"):
        sparkcal.Repair.load(tmp_path / "repair.json")
