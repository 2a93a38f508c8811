"""Turns whatever an earlier release stored into today's format. No other code knows of older versions.

What a version lacks is filled in as it was in its day, or with None where nobody can know.
"""

from collections.abc import Callable
from typing import Any

from sparkcal.core.errors import DamageError

Json = dict[str, Any]

VERSIONS = {
    "result": 5,
    "tariff": 3,
    "repair": 4,
    "benchmark": 2,
    "recalibration": 1,
    "attached claims": 3,
}
# For each setting that some results lack, the value that does what they did. A default may change; these stay.
_SETTINGS_OF_THEIR_DAY: Json = {
    **dict.fromkeys(("weight", "repair_features", "max_sample_rows", "time", "time_unit", "period")),
    **dict.fromkeys(("claims_on", "claim_amount", "claim_id", "claim_date", "cover_start", "cover_end")),
    **dict.fromkeys(("claim_valuation", "report_date", "date_order", "earn_from", "earn_to", "valuation_date")),
    **dict.fromkeys(("acceptable_error", "bands", "max_price_change", "shocks_by")),
    **dict.fromkeys(("about", "accept", "current_premium", "development_by", "protected", "scores_on")),
    **dict.fromkeys(("rebase_by", "development", "rising", "falling"), ()),
    "rebase": False,
    "response_unit": "total",
    "missing_response": "refuse",
    "nil_claims": "drop",
    "repair_form": "rules",
    "sign_off_share": 0.05,
    "denuit_points": 2_000,
    "max_feature_bins": 250,
    "max_segment_rows": 500_000,
    "max_validation_rows": 150_000,
}
_NUMBER_FORMATS = {  # of a workbook's columns, by how the heading began
    ("change", "share"): "0.0%",
    ("rows", "exposure", "claims (", "current", "proposed"): "#,##0",
    ("actual/", "at equal", "lower", "upper", "pays", "claims,"): "0.000",
}
_COVER_STYLES = {"Open doubt": "alert", "Advice": "bold"}
_CLEAR_LOG10_P = -2  # a fault in the structure was clear at a p-value of 1% or less


def _unknown(columns: str) -> Json:
    return dict.fromkeys(columns.split())


# Before version 5 nothing holds the sizes of a result, so it is held to the entries that each version added.
_ENTRIES_SINCE = {
    1: "created warnings assumptions data benchmark versions "
    "models tests directions segments by_feature bins lift lookup curves history",
    2: "claims comparisons comparison_lift repairs price_changes largest_rises",
    3: "periods development explanations sign_off repaired_sign_off wild_prices constraint_costs shock_groups "
    "alarm_segments",
    4: "warnings_of_decision doubts evidence",
}
_SETTINGS_SINCE = {1: "response predictions features family scope", 3: "max_price_change repair_form"}
# Version 4 grew by these, together with the setting `protected`.
_ENTRIES_OF_A_FILING = (
    "pairwise_gains development_by_group impact large_changes impact_movers fairness fairness_drivers"
)
# For each table, the columns that some results lack.
_COLUMNS_OF_THEIR_DAY = {
    "models": {"parts": 1, "segments_tried": 0}
    | _unknown(
        "doubts largest_policy_share further_claim dispersion recommended beaten_by "
        "alarm_period alarm_segment alarm_onset provisional_alarm signed_off repair_signed_off sign_off_paired "
        "price_explained protected_gap causes spread_kept spread_kept_lower spread_kept_upper "
        "detail_kept detail_kept_lower detail_kept_upper "
        "repair_rules repair_tables repair_power repair_gain repair_gain_lower repair_gain_upper "
        "repair_share_of_boosted repair_steady_share repair_tables_in_both_halves "
        "repair_largest_rise repair_largest_fall repair_moved_share repair_moved_amount repair_mended_share"
    ),
    "segments": _unknown("book_rows book_exposure book_exposure_share may_be_explained_by"),
    "by_feature": _unknown("repaired_expected"),
    "curves": _unknown("band"),
    "comparisons": _unknown("best_weight best_weight_lower best_weight_upper"),
    "repairs": _unknown("exposure actual expected repaired_expected"),
    "rating_tables": _unknown("actual_lower actual_upper"),
    "sign_off": _unknown("barred_by"),
    "repaired_sign_off": _unknown("barred_by"),
    "periods": {"reported_share": None, "provisional": False, "immature": False},
    "history": _unknown("alarm_period signed_off worst_error_upper advice doubts accepted"),
}


def _require(stored: Json, names_since: dict[int, str], version: int) -> None:
    for name in " ".join(names for first, names in names_since.items() if first <= version).split():
        if name not in stored:
            raise DamageError(f"it has lost {name!r}")


def _data(data: Json) -> Json:
    def with_totals(totals: Json) -> Json:
        return {"weighted_rows": totals["rows"], "recovery_rows": 0, "recovered": 0.0} | totals

    return {
        **_unknown("first_day last_day"),
        "netted_rows": 0,
        **with_totals(data),
        "sets": list(map(with_totals, data["sets"])),
        "left_out": [_unknown("exposure") | rows for rows in data["left_out"]],
    }


def _level_misses(model: Json) -> bool:
    return not model["actual_to_expected_lower"] <= 1 <= model["actual_to_expected_upper"]


def _implied_action(model: Json) -> str:
    """The action behind the advice, which is all that was stored."""
    advice = model.get("advice")
    if model["doubts"] or "this verdict is void" in model["verdict"]:  # version 2 says so only in words
        return "settle_doubt"
    if advice is None:
        return "await_claims" if model["rejected"] else "keep"
    if advice == "repair":
        if model["repair_proven"]:
            return "file_repair"
        if model["signed_off"] is None and (model["structure_log10_p"] or 0) > _CLEAR_LOG10_P:
            return "rebase" if _level_misses(model) else "await_claims"
        return "refit"
    if advice == "keep" and model["signed_off"]:
        return "sign"
    if advice == "keep":
        return "keep" if model["alarm_period"] is None else "look_into_alarm"
    return "rebase" if advice == "rebase" else "await_claims"


def _implied_decision(model: Json, level_is_free: bool) -> Json:
    action = _implied_action(model)
    is_a_change = action in ("file_repair", "refit", "rebase")
    return {
        "action": action,
        "level_is_off": is_a_change and _level_misses(model) and not level_is_free,
        "structure_is_off": action in ("file_repair", "refit"),
        "alarm_stands": model["alarm_period"] is not None,
        "rebase_recommended": action == "rebase",
        "repair_recommended": action == "file_repair",
        "repair_keeps_total": level_is_free,
        "exceeds_tolerance": model.get("exceeds_tolerance"),
    }


def _facts_with_shown_signs(facts: Json, result: Json) -> Json:
    """The doubts that were shown become the only signs, and the causes of a segment are those that were named."""

    def rows_of(table: str) -> list[Json]:
        return [row for row in result[table] if row["model"] == facts["model"]]

    causes = {}
    for segment in rows_of("segments"):
        names = segment["may_be_explained_by"] or []
        causes[segment["rule"]] = {"doubts": names, "length_of_cover": "exposure" in names}
    facts = facts | {"signs": [doubt | {"explains": []} for doubt in rows_of("doubts")], "segment_causes": causes}
    for base in ("repair_meeting_claims", "repair_keeping_total"):
        facts[base] = facts[base] and {"fields": _unknown("repair_largest_rise repair_largest_fall")} | facts[base]
    return facts


def _result(result: Json, version: int) -> Json:
    _require(result, _ENTRIES_SINCE, version)
    _require(result["settings"], _SETTINGS_SINCE, version)
    if "protected" in result["settings"]:
        _require(result, {4: _ENTRIES_OF_A_FILING}, version)
    settings, claims = _SETTINGS_OF_THEIR_DAY | result["settings"], result.get("claims")
    later_entries = [*_ENTRIES_SINCE.values(), _ENTRIES_OF_A_FILING, "repair_powers"]
    result = {name: [] for name in " ".join(later_entries).split()} | result
    for table, columns in _COLUMNS_OF_THEIR_DAY.items():
        result[table] = [columns | row for row in result.get(table, ())]
    for model in result["models"]:
        is_fitted = model["repair_rules"] is not None
        model.setdefault("repair_proven", (model["repair_gain_lower"] or 0) > 0 if is_fitted else None)
        if version < 4:
            model.update(_implied_decision(model, settings["rebase"]))
    if version == 4:
        result["evidence"] = [_facts_with_shown_signs(facts, result) for facts in result["evidence"]]
    upgraded = {
        "from_version": version,
        "lacks_hidden_signs": version < 5,
        "features_are_rebased": version == 3 and bool(settings["shocks_by"]),
    }
    return result | {
        "settings": settings,
        "data": _data(result["data"]),
        "claims": claims and upgrade("attached claims", claims),
        "upgraded": result.get("upgraded", upgraded),
    }


def _tariff(tariff: Json, _: int) -> Json:
    parts = [part | {"result": part["result"] and upgrade("result", part["result"])} for part in tariff["parts"]]
    return {"warnings_of_decision": []} | tariff | {"parts": parts}


def _sheet_with_formats(rows: list[list[Any]]) -> Json:
    def number_format(heading: str) -> str:
        return next((form for starts, form in _NUMBER_FORMATS.items() if heading.startswith(starts)), "General")

    headings, *body = rows
    return {"columns": [[heading, number_format(heading)] for heading in headings], "rows": body}


def _repair(repair: Json, version: int) -> Json:
    if version == 1:
        repair = repair | {"tables": [], "most_change": None}
    accepted = [["Accepted doubt", sentence] for sentence in repair.get("accepted", ())]
    filing = {"cover": accepted, "rules": [], "tables": [], "sheets": {}} | repair.get("filing", {})
    filing["cover"] = [[heading, text, _COVER_STYLES.get(heading, "plain")] for heading, text in filing["cover"]]
    filing["sheets"] = {name: _sheet_with_formats(rows) for name, rows in filing["sheets"].items()}
    return {"power": None, "warning": None} | repair | {"filing": filing}


def _benchmark(benchmark: Json, _: int) -> Json:
    return benchmark | {"level_factors": []}


def _attached_claims(claims: Json, _: int) -> Json:
    lacking = {
        **_unknown("amount_as_read superseded_amount merged_rows lasting_share"),
        **dict.fromkeys(("superseded_rows", "overlaps", "nil_on_cover"), 0),
        "outside_window": {"claims": 0, "amount": None},
        "nil_claims": "drop",
        "by_month": {},
        "signs": {},
    }
    pattern = claims.get("development")
    return lacking | claims | {"development": pattern and {"has_closings": False, "monthly_shares": {}} | pattern}


_UPGRADES: dict[str, Callable[[Json, int], Json]] = {
    "result": _result,
    "tariff": _tariff,
    "repair": _repair,
    "benchmark": _benchmark,
    "attached claims": _attached_claims,
}


def upgrade(kind: str, stored: Json) -> Json:
    """The stored thing in today's format. Its version must be one that this release can read."""
    version = stored["format_version"]
    if version == VERSIONS[kind]:
        return stored
    return _UPGRADES[kind](stored, version) | {"format_version": VERSIONS[kind]}
