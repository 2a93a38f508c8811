"""A new measure reaches the result, the CSV files and the history from its `Row` classes alone."""

import json
from dataclasses import dataclass

import pandas as pd
import pytest

import sparkcal
from sparkcal.findings import catalogue
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Measure, Row
from sparkcal.result.format import TABLES
from tests.support import TINY, review_in_memory, tiny_book


@dataclass(frozen=True)
class NewFigures(Row):
    in_history = ("tracked_figure",)
    tracked_figure: float
    other_figure: float


@dataclass(frozen=True)
class MisspeltFigures(Row):
    in_history = ("figrue",)
    figure: float


@dataclass(frozen=True)
class Band(Row):
    table = "new_bands"
    band: str
    share: float


def review_with(rows, period="2027"):
    """Reviews the tiny book with one more measure in the catalogue, which concludes with these rows."""

    class NewMeasure(Measure):
        scopes = EVERY_SCOPE

        def conclude(self, state, model):
            return rows

    catalogue.MEASURES.append(NewMeasure())
    try:
        return review_in_memory(tiny_book(), **TINY, period=period)
    finally:
        catalogue.MEASURES.pop()


def assert_history_takes_the_new_figure(**place):
    """The figure is first reported in the second period, and is left out again in the third."""
    review_with([], "2026").add_to_history(**place)
    review = review_with([NewFigures(1.5, 2.5)], "2027")
    review.add_to_history(**place)
    review_with([], "2028").add_to_history(**place)
    review.add_to_history(**place)
    assert [row["tracked_figure"] for row in review.result["history"]] == [None, 1.5, None]
    assert list(review.table("history")) == [*TABLES["history"], "tracked_figure"]


def test_a_new_table_and_new_figures_are_stored_and_written_as_csv(tmp_path):
    review_with([NewFigures(1.5, 2.5), Band("low", 0.25)]).save(tmp_path, csv=True)
    result = json.loads((tmp_path / "result.json").read_text())
    bands = [{"model": "price", "band": "low", "share": 0.25}]
    assert result["new_bands"] == pd.read_csv(tmp_path / "new_bands.csv").to_dict("records") == bands
    for models in (pd.DataFrame(result["models"]), pd.read_csv(tmp_path / "models.csv")):
        assert (models["tracked_figure"][0], models["other_figure"][0]) == (1.5, 2.5)
    written = {path.stem for path in tmp_path.glob("*.csv") if not path.name.startswith("repair-")}
    assert written == {*TABLES, "new_bands"}


def test_a_marked_figure_reaches_a_history_folder(tmp_path):
    assert_history_takes_the_new_figure(folder=tmp_path)


@pytest.mark.slow
def test_a_marked_figure_reaches_a_history_table(spark, delta):
    assert_history_takes_the_new_figure(table="reviews_with_a_new_figure")


def test_a_saved_review_remembers_its_marked_figures(tmp_path):
    review_with([NewFigures(1.5, 2.5)]).save(tmp_path)
    sparkcal.Review.load(tmp_path).decide().add_to_history(tmp_path / "history")
    assert list(pd.read_parquet(tmp_path / "history")["tracked_figure"]) == [1.5]


def test_a_misspelt_mark_is_refused():
    with pytest.raises(TypeError, match="names 'figrue'"):
        review_with([MisspeltFigures(1.5)])
