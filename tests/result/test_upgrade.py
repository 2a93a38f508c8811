"""Every stored result opens whole, in today's format, and owes nothing to today's defaults."""

import json
import shutil

import pytest

import sparkcal
from sparkcal.core.settings import Settings
from sparkcal.core.upgrade import upgrade
from sparkcal.result.reading import read_any, read_result
from tests.support import ROOT, TINY, review_in_memory, tiny_book

STORED = ROOT / "tests/stored"
RESULTS = sorted(STORED.glob("result-*.json"))


def lost(stored, opened, place=""):
    """The places in what was stored that the opened result lacks, or has another value in."""
    if isinstance(stored, dict):
        for name in stored.keys() - {"format_version", "sizes"}:
            yield from lost(stored[name], opened.get(name, "(absent)"), f"{place}.{name}")
    elif isinstance(stored, list) and len(stored) == len(opened):
        for pair in zip(stored, opened, strict=True):
            yield from lost(*pair, place)
    elif stored != opened:
        yield place


@pytest.mark.parametrize("path", [*RESULTS, *sorted(STORED.glob("tariff-*.json"))], ids=lambda path: path.stem)
def test_nothing_is_lost_by_opening_or_by_saving_again(path):
    kind = sparkcal.Review if path in RESULTS else sparkcal.TariffReview
    review = kind.load(path)
    assert set(lost(json.loads(path.read_text()), review.result)) == set()
    again = kind(read_any(review.result))
    assert (again.result, str(again)) == (review.result, str(review))


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: path.stem)
def test_no_setting_of_an_older_result_comes_from_todays_defaults(path):
    assert set(upgrade("result", json.loads(path.read_text()))["settings"]) == set(Settings.names())


def test_a_missing_field_is_an_error():
    content = review_in_memory(tiny_book(), **TINY).result
    del content["models"][0]["repair_gain"]
    with pytest.raises(KeyError, match="repair_gain"):
        read_result(content)


def test_the_view_is_a_copy_and_a_decision_leaves_the_evidence_alone():
    review = sparkcal.Review.load(STORED / "result-5.json")
    review.result["models"][0]["rejected"] = "changed"
    assert list(review.models["rejected"]) == list(review.decide().models["rejected"]) == [True]
    assert review.decide(accept={"missing_response": "Checked."})._result.evidence is review._result.evidence


def test_saving_an_older_result_into_its_folder_keeps_its_repair(tmp_path):
    shutil.copy(STORED / "result-3.json", tmp_path / "result.json")
    (tmp_path / "repair-price.sql").write_text("1E0")
    sparkcal.Review.load(tmp_path).save(tmp_path)
    assert (tmp_path / "repair-price.sql").exists()
