"""A new figure or table needs only its topic, and its place in one template."""

import json
import re
from dataclasses import dataclass

import pandas as pd
import pytest

import sparkcal
from sparkcal.findings.fit.evidence import FitEvidence
from sparkcal.findings.measuring.measure import Measure, Row
from sparkcal.findings.topics import TOPICS
from sparkcal.result.format import TABLES
from tests.support import ROOT, TINY, review_in_memory, tiny_book


@dataclass(frozen=True)
class Band(Row):
    table = "new_bands"
    band: str
    share: float


class Bands(Measure):
    def conclude(self, state, model):
        return [Band("low", 0.25)]


def test_the_manuals_figure_and_a_new_table_are_stored_read_and_written_as_csv(monkeypatch, tmp_path):
    [example], defined = re.findall(r"```py\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL), {}
    exec(example, defined)
    fields = defined["ErrorFields"]

    @dataclass(frozen=True)
    class WiderEvidence(FitEvidence):
        measures = (*FitEvidence.measures, defined["AbsoluteError"](), Bands())
        error: fields | None = None
        bands: tuple[Band, ...] = ()

    monkeypatch.setitem(TOPICS, "fit", WiderEvidence)
    review_in_memory(tiny_book(), **TINY).save(tmp_path, csv=True)
    expected = tiny_book().query("split != 'learning'").eval("abs(claims - expo * price)").mean()
    result, bands = (
        json.loads((tmp_path / "result.json").read_text()),
        [{"model": "price", "band": "low", "share": 0.25}],
    )
    assert result["new_bands"] == pd.read_csv(tmp_path / "new_bands.csv").to_dict("records") == bands
    assert pd.read_csv(tmp_path / "models.csv")["mean_absolute_error"][0] == pytest.approx(expected)
    written = {path.stem for path in tmp_path.glob("*.csv") if not path.name.startswith("repair-")}
    assert written == {*TABLES, "new_bands"}
    assert f"{expected:.3g}" in sparkcal.Review.load(tmp_path).decide()._result.models[0].fit.error.sentence
    assert sparkcal.Review.load(ROOT / "tests/stored/result-5.json")._result.models[0].fit.error is None


def test_a_row_without_a_field_in_its_topic_is_refused():
    with pytest.raises(TypeError, match="FitEvidence needs a field for Band"):
        FitEvidence.of([Band("low", 0.25)])
