"""Makes up for what older results lack.

Versions 1 to 3 store the advice, but not the decision that it came from. Version 4 lacks the signs that another
doubt hid.
"""

from collections.abc import Collection

from sparkcal.core.errors import InputError, join_words
from sparkcal.findings.doubts.catalogue import CHECKS
from sparkcal.findings.doubts.check import ALL
from sparkcal.result.decision import Decision
from sparkcal.result.format import Record

_CLEAR_LOG10_P = -2  # a fault in the structure is clear at a p-value of 1% or less
_ACTION_BY_ADVICE = {"repair": "refit", "rebase": "rebase", "check": "await_claims"}


def _implied_action(model: Record) -> str:
    advice, level_is_off = model.get("advice"), _level_misses(model)
    if model.get("doubts") or "this verdict is void" in model["verdict"]:  # version 2 says so only in words
        return "settle_doubt"
    if advice == "repair" and (model.get("repair_gain_lower") or 0) > 0:
        return "file_repair"
    if (
        advice == "repair"
        and model.get("signed_off") is None
        and (model["structure_log10_p"] or 0) > _CLEAR_LOG10_P
    ):
        return "rebase" if level_is_off else "await_claims"
    if advice == "keep" and model.get("signed_off"):
        return "sign"
    if advice == "keep" and model.get("alarm_period") is not None:
        return "look_into_alarm"
    return _ACTION_BY_ADVICE.get(advice or "", "keep")


def _level_misses(model: Record) -> bool:
    """Whether the interval of the overall actual/expected excludes 1."""
    return not model["actual_to_expected_lower"] <= 1 <= model["actual_to_expected_upper"]


def implied_decision(model: Record, level_is_free: bool) -> Decision:
    """Returns the decision that a row of the table `models` implies."""
    action = _implied_action(model)
    is_a_change = action in ("file_repair", "refit", "rebase")
    return Decision(
        action=action,
        advice=model.get("advice") or "keep",
        level_is_off=is_a_change and _level_misses(model) and not level_is_free,
        structure_is_off=action in ("file_repair", "refit"),
        alarm_stands=model.get("alarm_period") is not None,
        rebase_recommended=action == "rebase",
        repair_recommended=action == "file_repair",
        repair_keeps_total=level_is_free,
        signed_off=model.get("signed_off"),
        repair_signed_off=model.get("repair_signed_off"),
        exceeds_tolerance=model.get("exceeds_tolerance"),
    )


def evidence_with_shown_signs(stored: Record) -> list[Record]:
    """Returns the table `evidence` of version 4, with the doubts that it shows as its only signs."""

    def rows_of(table: str, model: str) -> list[Record]:
        return [row for row in stored[table] if row["model"] == model]

    completed = []
    for facts in stored["evidence"]:
        doubts = rows_of("doubts", facts["model"])
        signs = [{name: value for name, value in row.items() if name != "model"} for row in doubts]
        completed.append(facts | {"signs": signs, "segment_causes": {}})
    return completed


def notes_on_lost_signs(stored: Record, accepted: Collection[str]) -> list[str]:
    """Says of each accepted doubt of version 4 which others it may have hidden.

    A doubt about all findings may have hidden a leak or a wrong unit, so it is refused to accept one anew.
    """
    notes = []
    for row in stored["doubts"]:
        checks = [check for check in CHECKS if check.code == row["code"]]
        hidden = dict.fromkeys(code for check in checks for code in check.explains)
        if not (hidden and row["doubt"] in accepted):
            continue
        note = (
            f"This result has format version 4, which does not hold the signs that the doubt {row['doubt']!r} "
            f"hid ({join_words(hidden)}). Run the review again with accept, to see them."
        )
        if checks[0].affects == ALL and not row["accepted"]:
            raise InputError(note)
        notes.append(note)
    return list(dict.fromkeys(notes))
