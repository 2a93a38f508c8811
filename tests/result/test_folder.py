"""Tests which files stay and which go when a second review is saved in the same folder."""

import pytest

import sparkcal
from sparkcal import storage
from tests.support import ROOT, SIMULATED, TINY, review_in_memory, simulated, tiny_book

USERS_FILES = {"notes.txt", "repair-mine.xlsx", "repair-price.table-9.csv", "repair-price.sql.bak"}


def repair_files(folder):
    return {path.name for path in folder.iterdir() if "repair-" in path.name} - USERS_FILES


@pytest.fixture(scope="module")
def with_tables():
    book = simulated(60_000).eval("price = true_rate * (1 - 0.6 * (age < 35))")
    return review_in_memory(book, **SIMULATED, predictions=["price"], benchmark="true_rate", repair_form="tables")


@pytest.fixture
def folder(tmp_path, with_tables):
    with_tables.save(tmp_path, csv=True)
    assert {"repair-price.xlsx", "repair-price.table-1.csv"} < repair_files(tmp_path)
    for name in USERS_FILES:
        (tmp_path / name).write_text("mine")
    return tmp_path


def test_a_rerun_removes_the_earlier_repair_files_and_nothing_else(folder):
    others = {path.name for path in folder.iterdir()} - repair_files(folder)
    review_in_memory(tiny_book(), **TINY).save(folder)
    assert {path.name for path in folder.iterdir()} == others


def test_the_same_review_saved_again_keeps_its_files(folder):
    before = repair_files(folder)
    sparkcal.Review.load(folder).save(folder)
    assert repair_files(folder) == before


def test_a_tariff_and_a_review_clear_each_others_repairs(folder, with_tables):
    sparkcal.TariffReview.load(ROOT / "tests/stored/tariff-1.json").save(folder, csv=True)
    assert repair_files(folder)
    assert all(name[0].isdigit() for name in repair_files(folder))
    with_tables.save(folder)
    assert repair_files(folder) == set()


def test_a_rerun_that_fails_removes_nothing(folder, monkeypatch):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    commit = storage._Local.commit

    def fail_at_the_result(file):
        if file.path.name == "result.json":
            raise OSError("the disk is full")
        commit(file)

    monkeypatch.setattr(storage._Local, "commit", fail_at_the_result)
    with pytest.raises(sparkcal.InputError, match="the disk is full"):
        review_in_memory(tiny_book(), **TINY).save(folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_damaged_result_is_replaced(folder):
    (folder / "result.json").write_text("[1, 2")
    review_in_memory(tiny_book(), **TINY).save(folder)
    assert list(sparkcal.Review.load(folder).models["model"]) == ["price"]
