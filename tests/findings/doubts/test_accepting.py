"""Tests of accepting a doubt, and of deciding a saved review again."""

import json
import sys

import numpy as np
import openpyxl
import pytest

import sparkcal
from benchmarks import lookalikes
from sparkcal.cli.main import main
from sparkcal.core.upgrade import upgrade
from tests.support import ROOT, SIMULATED, from_stored, review_in_memory, run

# It looks like a formula, and holds HTML and the end of an SQL comment, so every export must escape it.
REASON = "=Checked, in the <b>policy system</b>: it is the value at inception */"
ACCEPT = {"leak:bonus": REASON}
SETTINGS = SIMULATED | {"features": ["age", "power", "bonus"], "predictions": ["price"], "benchmark": "price"}
SETTINGS |= {"split": None, "repair_form": "tables", "period": "2026"}


@pytest.fixture(scope="module")
def book():
    """A right model's book, in which the feature `bonus` was updated after the claims."""
    return lookalikes.bonus_malus(np.random.default_rng(1), 60_000)[0]


@pytest.fixture(scope="module")
def doubted(book):
    """Its review, with the doubt leak:bonus still open."""
    return review_in_memory(book, **SETTINGS)


def text_cells_of_first_sheet(repair, path):
    """Saves a repair as a workbook, and reads back the cells of its first sheet that hold text."""
    repair.to_excel(path)
    return [cell for row in openpyxl.load_workbook(path).active for cell in row if isinstance(cell.value, str)]


def test_a_doubted_repair_says_so_wherever_it_goes(doubted, tmp_path):
    [doubt] = doubted.doubts.to_dict("records")
    assert (doubt["doubt"], doubt["column"]) == ("leak:bonus", "bonus")
    assert (doubt["affects"], doubt["accepted"]) == ("structure", False)
    assert (doubted.models["advice"][0], doubted.models["repair_recommended"][0]) == ("check", False)
    assert "Apart from 'bonus', no other feature shows a fault" in doubted.models["verdict"][0]
    assert all("leak:bonus" in names for names in doubted.segments["may_be_explained_by"])
    assert "may be explained by the doubt leak:bonus" in doubted.to_html()
    doubted.repair().save(tmp_path / "repair.json")
    repair = sparkcal.Repair.load(tmp_path / "repair.json")
    warning = "This repair is not recommended: the review has an open doubt (leak:bonus)."
    assert warning in [cell.value for cell in text_cells_of_first_sheet(repair, tmp_path / "repair.xlsx")]
    assert "not recommended" in repair.to_sql("ansi")


def test_deciding_again_gives_what_a_rerun_would(book, doubted, tmp_path):
    judgement = {"accept": ACCEPT, "acceptable_error": 0.5, "sign_off_share": 0.2, "tolerance": 0.01}
    doubted.save(tmp_path)
    decided = sparkcal.Review.load(tmp_path).decide(**judgement)
    rerun = review_in_memory(book, **SETTINGS, **judgement)
    assert decided.result | {"created": None} == rerun.result | {"created": None}
    assert (decided.models["doubts"][0], decided.models["exceeds_tolerance"][0]) == ([], True)
    assert doubted.decide(accept=ACCEPT).decide(accept={}).models.equals(doubted.models)
    assert doubted.models["doubts"][0] == ["leak"]


def test_a_leak_is_open_once_the_doubt_that_hid_it_is_accepted(spark, book):
    book = book.assign(claims=book["claims"].mask(book.index == 0))
    review = sparkcal.review(book, **SETTINGS, drop_invalid=True)
    assert list(review.doubts["doubt"]) == ["missing_response"]
    assert all("leak:bonus" not in names for names in review.segments["may_be_explained_by"])
    accepted = review.decide(accept={"missing_response": "That row is a typing error."})
    assert (accepted.models["doubts"][0], accepted.models["advice"][0]) == (["leak"], "check")
    assert all("leak:bonus" in names for names in accepted.segments["may_be_explained_by"])
    assert accepted.decide(accept={}).result == review.decide(accept={}).result


def test_version_4_lacks_the_hidden_signs_and_says_so():
    review = sparkcal.Review.load(ROOT / "tests/stored/result-4.json")
    assert (
        "does not hold the signs that the doubt 'immature' hid (period and season)" in review.decide().warnings[0]
    )
    stored = json.loads((ROOT / "tests/stored/result-4.json").read_text())
    stored["doubts"][0] |= {"doubt": "missing_response", "code": "missing_response", "accepted": False}
    review = from_stored(upgrade("result", stored))
    with pytest.raises(sparkcal.InputError, match=r"leak.*Run the review again with accept"):
        review.decide(accept={"missing_response": "Checked."})


def test_the_reason_is_on_the_first_page_in_the_workbook_and_in_the_history(doubted, tmp_path):
    accepted = doubted.decide(accept={"LEAK: Bonus": REASON})
    assert (accepted.models["advice"][0], list(accepted.doubts["reason"])) == ("repair", [REASON])
    first_page = accepted.to_html().split('class="page"')[0]
    assert "in the &lt;b&gt;policy system&lt;/b&gt;" in first_page
    [cell] = [
        cell
        for cell in text_cells_of_first_sheet(accepted.repair(), tmp_path / "repair.xlsx")
        if REASON in cell.value
    ]
    assert cell.data_type == "s"
    assert "not recommended" not in accepted.repair().to_sql()
    accepted.add_to_history(tmp_path / "history")
    assert accepted.table("history")[["advice", "accepted"]].to_numpy().tolist() == [
        ["repair", f"leak:bonus: {REASON}"]
    ]


@pytest.mark.parametrize(
    ("judgement", "message"),
    [
        ({"accept": {"leak:bonsu": "Checked"}}, "Did you mean 'leak:bonus'"),
        ({"accept": {"leak": "Checked"}}, "Did you mean 'leak:"),
        ({"accept": {"leak:bonus": " "}}, "with some words for each"),
        ({"accept": {"leak:bonus": None}}, "with some words for each"),
        ({"accept": ["leak:bonus"]}, "a mapping of names to their reasons"),
        ({"sign_off_share": 0.1}, "0.01, 0.05, 0.2 and 1"),
    ],
)
def test_a_bad_judgement_is_refused(doubted, judgement, message):
    with pytest.raises(sparkcal.InputError, match=message):
        doubted.decide(**judgement)


def test_an_unknown_name_is_refused_before_the_rows_are_read():
    with pytest.raises(sparkcal.InputError, match="Did you mean 'fleets'"):
        sparkcal.review("no such file", **SETTINGS, accept={"fleet": "We have none"})


def test_a_doubt_that_was_not_raised_earns_a_note(doubted):
    noted = doubted.decide(accept={"fleets": "We have none"})
    assert noted.models.equals(doubted.models)
    assert "The doubt 'fleets' was accepted, but this review did not raise it." in noted.warnings
    assert noted.decide(accept={}).warnings == doubted.warnings


@pytest.mark.parametrize("name", ["result-3.json", "tariff-1.json"])
def test_an_older_result_says_that_it_lacks_the_evidence(name, tmp_path, capsys):
    assert main(["decide", str(ROOT / "tests/stored" / name), f"--output={tmp_path}"]) == 2
    assert "does not hold the evidence" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_decides_without_spark_and_trips_its_gate(doubted, tmp_path):
    doubted.save(tmp_path / "first")
    code = "import sys; sys.modules['pyspark'] = None; from sparkcal.cli.main import run; run()"
    flags = ["--accept", f"leak:bonus={REASON}", "--acceptable-error=0.05", "--fail-on=unsigned"]
    run(sys.executable, "-c", code, "decide", tmp_path / "first", *flags, f"--output={tmp_path}/second", status=3)
    assert list(sparkcal.Review.load(tmp_path / "second").doubts["reason"]) == [REASON]
    assert (tmp_path / "second/repair-price.xlsx").exists()
