"""The layout of result.json. Fields may be added; none may change its meaning within a version."""

import pandas as pd

from sparkcal.result.columns import Record, column_types
from sparkcal.result.model import PastReview
from sparkcal.result.tariff import TOO_FEW

_RATIO_COLUMNS = (
    "rows exposure actual expected actual_to_expected actual_to_expected_lower actual_to_expected_upper"
)
_SIGN_OFF_COLUMNS = "model share error_lower error_upper rule rule_lower groups"
# The promised tables, each with its leading columns, so that an empty one has them too. Any other table that a
# `Row` names is stored and written as CSV as well, whenever it has rows.
TABLES = {
    name: columns.split()
    for name, columns in {
        "models": "model verdict rejected",
        "tests": "model hypothesis method statistic p_value log10_p rejected n direction note",
        "directions": "model hypothesis direction statistic",
        "segments": f"model rule {_RATIO_COLUMNS} exposure_share excess p_adjusted",
        "by_feature": f"model feature level {_RATIO_COLUMNS}",
        "bins": f"model bin predicted_rate actual_rate {_RATIO_COLUMNS} band_lower band_upper",
        "lift": f"model ratio_from ratio_to benchmark_expected {_RATIO_COLUMNS}",
        "lookup": "model prediction benchmark exposure",
        "curves": "model prediction exposure_share expected_share actual_share cumulative_excess denuit_curve",
        "history": " ".join(column_types(PastReview)),
        "comparisons": "model against deviance_gain deviance_gain_lower deviance_gain_upper better "
        "best_weight best_weight_lower best_weight_upper",
        "comparison_lift": f"model against against_expected {_RATIO_COLUMNS}",
        "pairwise_gains": "model repaired against against_repaired deviance_gain is_lost",
        "repairs": "model rule factor exposure_share clauses",
        "repair_powers": "model exponent reference lowest highest exposure units_per_year",
        "price_changes": "model change_from change_to exposure exposure_share",
        "largest_rises": "model rules change exposure exposure_share",
        "periods": f"model period {_RATIO_COLUMNS} gini psi evidence alarm mix_changed reported_share provisional",
        "development": "model period reported_share reported_share_lower reported_share_upper provisional",
        "development_by_group": "model group period reported_share reported_share_lower reported_share_upper",
        "explanations": "model column statistic log10_p rejected explains",
        "sign_off": _SIGN_OFF_COLUMNS,
        "repaired_sign_off": _SIGN_OFF_COLUMNS,
        "wild_prices": "model policy prediction exposure actual",
        "constraint_costs": "model constraint cost cost_lower cost_upper",
        "shock_groups": "model group actual_to_expected credible_ratio",
        "doubts": "model doubt code column affects evidence remedy accepted reason",
        "impact": "model prices change_from change_to rows exposure current proposed actual expected "
        "actual_to_expected actual_to_expected_lower actual_to_expected_upper scale",
        "large_changes": "model prices exposure_share change actual_to_expected actual_to_expected_lower "
        "actual_to_expected_upper",
        "impact_movers": "model prices rule exposure_share change",
        "fairness": "model attribute group exposure_share price_ratio claims_ratio actual_to_expected "
        "actual_to_expected_lower actual_to_expected_upper at_equal_price at_equal_price_lower "
        "at_equal_price_upper gap_is_real actual_to_expected_linear at_equal_price_linear repaired_price_ratio "
        "repaired_actual_to_expected",
        "fairness_drivers": "model attribute group feature effect",
        "alarm_segments": f"model rule period {_RATIO_COLUMNS}",
    }.items()
}
# The columns of the table `models` that a model without a test of its structure lacks.
ADVICE_COLUMNS = ("advice", "signed_off", "repair_signed_off")
# A row of one of these holds whole grids or nested records, which a CSV file cannot show.
TABLES_WITHOUT_CSV = ("evidence", "pairs", "rating_tables")
_EFFECT_COLUMNS = ["peril", "part", "effect", "effect_lower", "effect_upper", "expected", "actual"]
_TARIFF_TABLES = {
    "waterfall": _EFFECT_COLUMNS,
    "segment_waterfall": ["rule", *_EFFECT_COLUMNS],
    "claims": ["peril", "fate", "claims", "amount"],
}
_PART_COLUMNS = (
    "rejected",
    "advice",
    "doubts",
    "actual_to_expected",
    "signed_off",
    "alarm_period",
    "model",
    "verdict",
)
_UNTESTED_PART = {"rejected": False, "advice": "check", "doubts": [], "verdict": TOO_FEW}


def table_names(result: Record) -> list[str]:
    """Returns the names of the promised tables, and then those of any others that the result holds."""

    def is_table(rows: object) -> bool:
        return isinstance(rows, list) and any(isinstance(row, dict) for row in rows)

    return [*TABLES, *(name for name, rows in result.items() if name not in TABLES and is_table(rows))]


def table_of(result: Record, name: str) -> pd.DataFrame:
    """Returns one of the `table_names`. An empty one has its leading columns."""
    rows = result.get(name)
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=TABLES[name])


def tariff_tables(tariff: Record) -> dict[str, pd.DataFrame]:
    """Returns the tables that a tariff has beside those of its parts, by name."""
    rows = []
    *parts, _total = tariff["parts"]
    for part in parts:
        model = part["result"]["models"][0] if part["result"] else _UNTESTED_PART
        rows.append([part["peril"], part["part"], part["p_adjusted"], *map(model.get, _PART_COLUMNS)])
    stored = {name: pd.DataFrame(tariff[name], columns=columns) for name, columns in _TARIFF_TABLES.items()}
    return {"parts": pd.DataFrame(rows, columns=["peril", "part", "p_adjusted", *_PART_COLUMNS]), **stored}
