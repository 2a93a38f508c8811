"""Tests which files stay and which go when a second review is saved in the same folder."""

import shutil

import pytest

import sparkcal
from sparkcal.core import storage
from tests.support import ROOT, SIMULATED, TINY, review_in_memory, simulated, tiny_book

USERS_FILES = {"notes.txt", "repair-mine.xlsx", "repair-price.table-9.csv", "repair-price.sql.bak", "claims.csv"}
ALWAYS_WRITTEN = {"result.json", "report.html"}


def repair_files(folder):
    return {path.name for path in folder.iterdir() if "repair-" in path.name} - USERS_FILES


@pytest.fixture(scope="module")
def with_tables():
    book = simulated(60_000).eval("price = true_rate * (1 - 0.6 * (age < 35))")
    return review_in_memory(
        book, **SIMULATED, predictions=["price"], benchmark="true_rate", repair_form="tables", period="2026"
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory, with_tables):
    folder = tmp_path_factory.mktemp("saved")
    with_tables.save(folder, csv=True)
    assert {"repair-price.xlsx", "repair-price.table-1.csv"} < repair_files(folder)
    return folder


@pytest.fixture
def folder(tmp_path, saved):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    for name in USERS_FILES:
        (tmp_path / name).write_text("mine")
    return tmp_path


@pytest.fixture(scope="module")
def tiny():
    return review_in_memory(tiny_book(), **TINY)


@pytest.fixture(autouse=True)
def without_drawing(monkeypatch):
    for kind in (sparkcal.Review, sparkcal.TariffReview):
        monkeypatch.setattr(kind, "to_html", lambda review: f"The report of {review}")


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def test_a_rerun_removes_the_earlier_files_and_nothing_else(folder, tiny):
    (folder / "segments.csv").write_text("the user's own, by the name of a table")
    tiny.save(folder)
    assert names_in(folder) == ALWAYS_WRITTEN | USERS_FILES | {"segments.csv"}


def test_so_does_a_new_decision(folder, with_tables):
    with_tables.decide(acceptable_error=0.1).save(folder)
    assert names_in(folder) == ALWAYS_WRITTEN | USERS_FILES


def test_a_longer_history_outdates_only_its_own_table(folder, tmp_path_factory):
    before, review = names_in(folder), sparkcal.Review.load(folder)
    review.add_to_history(tmp_path_factory.mktemp("history"))
    review.save(folder)
    assert names_in(folder) == before - {"history.csv"}


def test_the_same_review_saved_again_keeps_its_files(folder):
    before = names_in(folder)
    sparkcal.Review.load(folder).save(folder)
    assert names_in(folder) == before


def test_a_tariff_and_a_review_clear_each_others_repairs(folder, with_tables):
    sparkcal.TariffReview.load(ROOT / "tests/stored/tariff-1.json").save(folder, csv=True)
    assert repair_files(folder)
    assert all(name[0].isdigit() for name in repair_files(folder))
    with_tables.save(folder)
    assert names_in(folder) == ALWAYS_WRITTEN | USERS_FILES - {"claims.csv"}


def test_a_rerun_that_fails_removes_nothing(folder, tiny, monkeypatch):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    commit = storage._Local.commit

    def fail_at_the_result(file):
        if file.path.name == "result.json":
            raise OSError("the disk is full")
        commit(file)

    monkeypatch.setattr(storage._Local, "commit", fail_at_the_result)
    with pytest.raises(sparkcal.InputError, match="the disk is full"):
        tiny.save(folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("name", ["models.csv", "report.html", "result.json"])
def test_an_interrupt_just_after_a_rename_is_rolled_back(folder, tiny, monkeypatch, name):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    commit, interrupts = storage._Local.commit, [KeyboardInterrupt]

    def interrupt_after(file):
        commit(file)
        if file.path.name == name and interrupts:
            raise interrupts.pop()

    monkeypatch.setattr(storage._Local, "commit", interrupt_after)
    with pytest.raises(KeyboardInterrupt):
        tiny.save(folder, csv=True)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_damaged_result_is_replaced(folder, tiny):
    (folder / "result.json").write_text("[1, 2")
    tiny.save(folder)
    assert list(sparkcal.Review.load(folder).models["model"]) == ["price"]
    assert "tests.csv" not in names_in(folder)
