"""Impact, fairness, two-way tables, the workbook and the first page, of one simulated book."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sparkcal
from sparkcal.api.in_memory import repair_factors
from tests.findings.fairness import oracles
from tests.findings.fairness.conftest import HOSTILE, SETTINGS
from tests.support import review_in_memory


def rows_of(review, table, model, **fields):
    rows = review.table(table).query("model == @model")
    for field, value in fields.items():
        rows = rows[rows[field] == value]
    return rows


def test_impact_equals_pandas_for_each_model_and_the_recommended_repair(review, book):
    assert list(review.models["repair_recommended"]) == [True, False]
    for model in ("flat", "price"):
        table = rows_of(review, "impact", model, prices="given")
        oracles.assert_impact(table, book, book["today"], book[model], ["boosting", "test"])
    repaired = book["flat"] * repair_factors(review, book)
    oracles.assert_impact(
        rows_of(review, "impact", "flat", prices="repaired"), book, book["today"], repaired, ["test"]
    )
    assert rows_of(review, "impact", "price", prices="repaired").empty


def test_the_large_changes_are_their_bands_together(review):
    rises = rows_of(review, "large_changes", "price").iloc[0]
    bands = rows_of(review, "impact", "price")
    large = bands[bands["change_from"] >= 0.1][["exposure", "current", "proposed", "actual", "expected"]].sum()
    assert rises["exposure_share"] == pytest.approx(large["exposure"] / bands["exposure"].sum())
    assert rises["change"] == pytest.approx(large["proposed"] / large["current"] - 1)
    assert rises["actual_to_expected"] == pytest.approx(large["actual"] / large["expected"])
    assert f"{rises['exposure_share']:.0%} of the exposure pays over 10% more" in " ".join(str(review).split())


def test_the_kinds_of_policy_that_move_most_are_named_with_their_change(review, book):
    movers, weight = rows_of(review, "impact_movers", "price"), book["expo"] * book["weight"]
    scale = weight @ book["today"] / (weight @ book["price"])
    for mover in movers.itertuples():
        inside = weight * book.eval(mover.rule.replace(" = ", " == "))
        assert mover.exposure_share == pytest.approx(inside.sum() / weight.sum())
        assert mover.change == pytest.approx(scale * (inside @ book["price"]) / (inside @ book["today"]) - 1)
    assert movers["rule"].iloc[0].startswith("age <= ")
    assert movers["change"].min() < -0.1 < 0.5 < movers["change"].max()


def test_a_repair_has_an_impact_only_while_it_is_recommended(review):
    signed = review.decide(acceptable_error=50)
    assert set(signed.table("impact")["prices"]) == {"given"}
    assert signed.decide(acceptable_error=0.01).table("impact").equals(review.table("impact"))


def test_without_a_current_premium_changes_run_from_the_first_model_as_it_was_given(book):
    settings = SETTINGS | {"current_premium": None, "scope": "tests", "rebase_by": ["power"]}
    table = review_in_memory(book, **settings).table("impact")
    assert set(table["model"]) == {"price"}
    oracles.assert_impact(table, book, book["flat"], book["price"], ["boosting", "test"])


def test_fairness_equals_pandas_and_a_missing_value_is_a_group(review, judged):
    groups, repaired = judged["sex"].fillna("missing"), judged["flat"] * repair_factors(review, judged)
    oracles.assert_fairness(rows_of(review, "fairness", "flat"), judged, groups, judged["flat"], repaired)


def test_the_drivers_add_up_to_the_gap_in_log_price_and_name_its_feature(review, judged):
    drivers = rows_of(review, "fairness_drivers", "price", group="F").set_index("feature")["effect"]
    weight, is_woman = judged["expo"] * judged["weight"], judged["sex"] == "F"

    def gap(values):
        return np.average(values, weights=weight * is_woman) - np.average(values, weights=weight)

    assert drivers.sum() == pytest.approx(gap(np.log(judged["price"])))
    assert drivers["power"] == pytest.approx(gap(0.08 * judged["power"]), abs=1e-6)
    assert drivers["(remainder)"] == pytest.approx(0, abs=1e-6)


def test_young_women_are_confirmed_and_sex_enters_no_repair(review, book):
    segment = rows_of(review, "segments", "price", attribute="sex", group="F").iloc[0]
    inside = book.query(segment["rule"].replace("sex = F", "sex == 'F' and split == 'test'"))
    assert 24 < inside["age"].max() < 35
    assert segment["actual"] == inside["claims"] @ inside["weight"]
    assert segment["actual_to_expected_upper"] < 1 < segment["others_actual_to_expected"]
    assert "sex" not in review.repair().to_sql()
    assert "sex" not in json.dumps([review.result[name] for name in ("sign_off", "impact_movers")])


@pytest.mark.parametrize("pair", [("sex", "age"), ("power", "age")])
def test_by_pair_equals_pandas_also_from_a_saved_review(review, judged, tmp_path, pair):
    (tmp_path / "result.json").write_text(json.dumps(review.result))
    table = sparkcal.Review.load(tmp_path).by_pair(*pair, model="price")
    assert set(table.columns) >= {*pair, *review.table("by_feature").columns} - {"feature", "level"}
    oracles.assert_pair(table, judged, judged["price"])


def test_only_cells_beyond_chance_stand_out(review):
    cells = review.by_pair("sex", "age", model="price").query("beyond_chance")
    assert ("F", "18") in {(cell.sex, cell.age.split()[0]) for cell in cells.itertuples()}
    assert (cells["age"].str[:2].astype(int) < 31).mean() > 0.7
    figure = sparkcal.plots.by_pair(review, "sex", "age", "price")
    assert sum(text.get_weight() == "bold" for text in figure.axes[0].texts) == len(cells)
    assert HOSTILE in " ".join(figure.get_supxlabel().split())


def test_pairs_that_cannot_be_given_say_why(review):
    with pytest.raises(sparkcal.InputError, match="Did you mean 'power'"):
        review.by_pair("sex", "powder")
    with pytest.raises(sparkcal.InputError, match="two different columns"):
        review.by_pair("sex", "Sex")


def test_the_first_page_stands_alone_and_the_contents_lead_somewhere(review):
    page = review.decide(about={"Prepared by": HOSTILE}).to_html()
    first_page = page.split('class="page"')[0]
    parts = "Prepared by", "Period of the data", "The decision", "Why", "What it costs", "Doubts", "Approved by"
    assert [part for part in parts if part in first_page] == sorted(parts, key=first_page.index)
    assert "<script" not in page
    assert "&lt;/script&gt; and a label that is far too long for any axis" in first_page
    targets = [link.split('"')[0] for link in page.split('href="#')[1:]]
    assert {"impact", "fairness", "repair-1"} < set(targets)
    assert targets == sorted(targets, key=lambda target: page.index(f'id="{target}"'))


def test_a_repair_that_is_not_recommended_and_the_lookup_stand_in_the_appendix(review):
    page = review.decide(acceptable_error=50).to_html()
    appendix = page.index('id="tests"')
    assert page.index('id="evidence-1"') < appendix < page.index("This repair is not recommended")
    assert appendix < page.index("Auto-calibration lookup")


def test_the_workbook_of_a_saved_repair_can_be_filed(review, book, tmp_path):
    review.repair().save(tmp_path / "repair.json")
    sparkcal.Repair.load(tmp_path / "repair.json").to_excel(tmp_path / "repair.xlsx")
    sheets = pd.read_excel(tmp_path / "repair.xlsx", sheet_name=None)
    tables = review.repair().tables
    assert list(sheets)[: len(tables) + 1] == ["Repair", *tables]
    assert list(sheets["Repair"])[:3] == ["rule", "factor", "sheet"]
    cover = dict(sheets["Repair"].iloc[:, 4:6].dropna().to_numpy())
    assert cover["Model"] == HOSTILE
    assert "Repair the tariff" in cover["Advice"]
    assert {"Period of the data", "How to price", "Doubts"} < set(cover)

    ages, test = sheets["age"].dropna(subset="age below"), oracles.weighted(book.query("split == 'test'"))
    assert list(ages)[:4] == list(tables["age"])
    young = test[test["age"] < ages["age below"].iloc[0]]
    repaired = young["expo"] @ (young["flat"] * repair_factors(review, young))
    wanted = young["expo"].sum(), young["claims"].sum(), young["claims"].sum() / repaired
    found = ages.iloc[0][["exposure (test rows)", "claims (test rows)", "actual/expected after"]]
    assert list(found) == pytest.approx(wanted)

    assert sheets["Impact"]["rows"].sum() == 2 * len(book)
    assert list(sheets["Fairness"]["group"].dropna()) == list(rows_of(review, "fairness", "flat")["group"])
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "repair.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == HOSTILE} == {"s"}


def test_the_dots_of_a_rating_table_have_intervals(review):
    before, after = sparkcal.plots.rating_table(review, table="age").axes[0].containers
    assert before.has_yerr
    assert after.has_yerr
