"""The decision, on generated evidence and with no rows."""

import io
import json
import re
from dataclasses import replace
from graphlib import TopologicalSorter

import openpyxl
from hypothesis import given, settings
from hypothesis import strategies as st

from sparkcal.core.settings import Judgement
from sparkcal.findings.doubts.catalogue import CHECKS
from sparkcal.findings.doubts.check import ALL, LEVEL, STRUCTURE, WordedSign
from sparkcal.findings.sign_off.limits import Limit
from sparkcal.report.sentences.advice import advice_text
from sparkcal.result.decision import ADVICE, Grounds, decide
from tests.support import QUICK, ROOT, from_stored

MANY = settings(QUICK, max_examples=300)
NAMES = {ALL: "snapshots", LEVEL: "cap", STRUCTURE: "fleets"}


def sign_of(code, affects, leaves_level=False, explains=()):
    return WordedSign(
        code, code, None, affects, "A sign", "mend it", False, None, "a cause", leaves_level, None, explains
    )


@st.composite
def doubts(draw):
    def doubt(affects):
        return sign_of(NAMES[affects], affects, leaves_level=affects == STRUCTURE and draw(st.booleans()))

    return [doubt(affects) for affects in NAMES if draw(st.integers(0, 3)) == 0]


@st.composite
def signs_and_accepted(draw):
    """Signs of the real checks, which hide each other, and the names of some of them."""
    checks = draw(st.lists(st.sampled_from(CHECKS), max_size=6, unique_by=lambda check: check.code))
    signs = [
        sign_of(check.code, check.affects, check.affects == STRUCTURE and draw(st.booleans()), check.explains)
        for check in checks
    ]
    signs = [
        replace(sign, doubt=f"{sign.code}:g", column="g") if check.by_column else sign
        for sign, check in zip(signs, checks, strict=True)
    ]
    return signs, [sign.doubt for sign in signs if draw(st.booleans())]


@st.composite
def limits(draw):
    lower, width = draw(st.sampled_from([0, 0.05, 0.2])), draw(st.sampled_from([0.04, 0.3]))
    barred_by = draw(st.sampled_from([None, None, None, "pooled_levels"]))
    return draw(st.sampled_from([[], *[[Limit(0.05, lower, lower + width, "g = a", "g = a", 9, barred_by)]] * 4]))


@st.composite
def evidences(draw):
    rejected, level_misses = draw(st.booleans()), draw(st.booleans())
    flags = {name: draw(st.booleans()) for name in ("structure_is_clear", "repair_is_proven")}
    flags["level_lies_in_one_group"] = draw(st.booleans())
    rare = {name: draw(st.integers(0, 4)) == 0 for name in ("has_too_few_claims", "level_is_free", "has_alarm")}
    return Grounds(
        rejected=rejected,
        level_misses=level_misses,
        structure_rejected=rejected and (draw(st.booleans()) or not level_misses or rare["level_is_free"]),
        mispriced_share_lower=draw(st.sampled_from([0.0, 0.08])) * rejected,
        limits=draw(limits()),
        doubts=draw(doubts()),
        **flags,
        **rare,
    )


JUDGEMENTS = st.builds(
    Judgement, acceptable_error=st.sampled_from([None, 0.1, 0.1]), tolerance=st.sampled_from([None, 0.03])
)


@MANY
@given(evidences(), JUDGEMENTS)
def test_an_undoubted_error_of_level_is_corrected_unless_it_is_signed_off(evidence, judgement):
    evidence = replace(evidence, rejected=True, level_misses=True, level_is_free=False)
    evidence = replace(evidence, doubts=[doubt for doubt in evidence.doubts if doubt.leaves_level])
    decision = decide(evidence, judgement, ())
    assert decision.signed_off or (decision.level_is_off and decision.advice in ("rebase", "repair"))
    assert decision.signed_off or not decision.repair_keeps_total


@MANY
@given(evidences(), JUDGEMENTS)
def test_accepting_every_doubt_gives_the_decision_without_them(evidence, judgement):
    accepted = [doubt.doubt for doubt in evidence.doubts]
    assert decide(evidence, judgement, accepted) == decide(replace(evidence, doubts=[]), judgement, ())


@MANY
@given(evidences(), JUDGEMENTS, signs_and_accepted())
def test_accepting_any_doubts_gives_the_decision_of_a_book_without_their_causes(evidence, judgement, drawn):
    signs, accepted = drawn
    others = [sign for sign in signs if sign.doubt not in accepted]
    decision = decide(replace(evidence, doubts=signs), judgement, accepted)
    assert decision == decide(replace(evidence, doubts=others), judgement, ())
    assert not (others and (decision.signed_off is not None or decision.advice == "keep"))


@settings(QUICK, max_examples=60)
@given(evidences(), signs_and_accepted())
def test_so_does_a_stored_review_and_it_shows_the_same_open_doubts(evidence, drawn):
    signs, accepted = drawn
    others = [sign for sign in signs if sign.doubt not in accepted]
    found = (
        stored_with(replace(evidence, doubts=signs)).decide().decide(accept=dict.fromkeys(accepted, "Checked."))
    )
    expected = stored_with(replace(evidence, doubts=others)).decide()
    assert found.result["models"] == expected.result["models"]
    assert [row for row in found.result["doubts"] if not row["accepted"]] == expected.result["doubts"]


def test_no_checks_hide_each_other_in_a_ring():
    explains = {}
    for check in CHECKS:
        explains.setdefault(check.code, set()).update(check.explains)
    assert len(list(TopologicalSorter(explains).static_order())) == len(explains)


@MANY
@given(evidences(), JUDGEMENTS)
def test_an_open_doubt_voids_what_it_affects_and_no_more(evidence, judgement):
    decision, affected = decide(evidence, judgement, ()), {doubt.affects for doubt in evidence.doubts}
    undoubted = decide(replace(evidence, doubts=[]), Judgement(), ())
    assert not (affected and (decision.signed_off is not None or decision.advice == "keep"))
    if ALL in affected:
        assert decision.advice == "check"
    if affected & {ALL, STRUCTURE}:
        assert (decision.repair_recommended, decision.alarm_stands) == (False, False)
    if affected & {ALL, LEVEL}:
        assert (decision.level_is_off, decision.repair_keeps_total) == (False, True)
    if affected == {LEVEL}:
        assert (decision.repair_recommended, decision.alarm_stands) == (
            undoubted.repair_recommended,
            evidence.has_alarm,
        )


def stored_with(evidence):
    """A saved review whose evidence is replaced."""
    stored = json.loads((ROOT / "tests/stored/result-5.json").read_text())
    [model], [facts], name = stored["models"], stored["evidence"], {"model": stored["models"][0]["model"]}
    level = 1.3 if evidence.level_misses else 1.01
    model |= {
        "rejected": evidence.rejected,
        "actual_to_expected": level,
        "actual_to_expected_lower": level - 0.05,
        "actual_to_expected_upper": level + 0.05,
        "structure_rejected": evidence.structure_rejected,
        "structure_log10_p": -9 if evidence.structure_is_clear else -1.5,
        "repair_gain_lower": 0.001 if evidence.repair_is_proven else -0.001,
        "repair_proven": evidence.repair_is_proven,
        "mispriced_share_lower": evidence.mispriced_share_lower,
    }
    stored["tests"][0]["rejected"], stored["settings"]["rebase"] = evidence.rejected, evidence.level_is_free
    stored["settings"] |= {"accept": None, "acceptable_error": None}
    stored["periods"][-1]["alarm"] = evidence.has_alarm
    facts["group_behind_the_level"] = "g = a" if evidence.level_lies_in_one_group else None
    facts["has_too_few_claims"] = evidence.has_too_few_claims
    facts["alarm_period"] = model["alarm_period"] = stored["periods"][-1]["period"] if evidence.has_alarm else None
    stored["sign_off"] = [name | vars(limit) for limit in evidence.limits]
    facts["signs"] = [vars(doubt) for doubt in evidence.doubts]
    return from_stored(stored)


@settings(QUICK, max_examples=120)
@given(evidences(), JUDGEMENTS)
def test_the_field_the_sentence_the_gates_and_the_files_agree(evidence, judgement):
    review = stored_with(evidence).decide(**vars(judgement))
    [model], decision = review.result["models"], decide(evidence, judgement, ())
    sentence = advice_text(review._result.models[0])
    assert (model["advice"], model["doubts"]) == (decision.advice, [doubt.code for doubt in evidence.doubts])
    starts = {
        "keep": ("Keep", "Sign"),
        "rebase": ("Rebase",),
        "repair": ("Repair", "Refit"),
        "check": ("Settle", "Look into", "Gather", "The evidence is weak"),
    }
    assert sentence.startswith(starts[model["advice"]])
    assert sentence in " ".join(str(review).split())
    says_to_rebase = "multiply every price" in (sentence + model["verdict"]).lower()
    assert says_to_rebase == model["rebase_recommended"]
    assert ("Signed off" in model["verdict"]) == bool(model["signed_off"])
    if judgement.acceptable_error:
        assert bool(review.tripped("unsigned")) != sentence.startswith("Sign")
    assert bool(review.tripped("alarm")) == ("raised an alarm" in model["verdict"]) == decision.alarm_stands
    repair = review.repair()
    cells = [cell for row in openpyxl.load_workbook(io.BytesIO(repair._workbook())).active.values for cell in row]
    warns = ["not recommended" in text for text in (repair.to_sql(), repair.to_sql("ansi"), str(cells))]
    assert warns == [not model["repair_recommended"]] * 3
    assert model["repair_recommended"] == ("file these tables" in sentence)
    [facts] = review.result["evidence"]
    chosen = facts["repair_keeping_total" if decision.repair_keeps_total else "repair_meeting_claims"]
    assert repair.rules["factor"][0] == chosen["base"]


def test_the_manual_has_every_action_and_every_check():
    decision, checks = ((ROOT / "docs" / page).read_text() for page in ("reading-a-review.md", "doubts.md"))
    assert [action for action, advice in ADVICE.items() if f"`{advice}` | `{action}` |" not in decision] == []
    sections = checks.split("### ")
    for check in CHECKS:
        [section] = [text for text in sections if re.search(rf"^\| `{check.code}[`:]", text, re.MULTILINE)]
        introduction, _, _ = section.partition("|")
        assert f"`{check.affects}`" in introduction
    assert {code for check in CHECKS for code in check.explains} <= {check.code for check in CHECKS}
