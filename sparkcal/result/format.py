"""The layout of result.json. Fields may be added; none may change its meaning within a version."""

from typing import Any

import pandas as pd

from sparkcal.core.storage import with_sizes

Record = dict[str, Any]  # a result, or a row of one of its tables

# Version 2 has no doubts and never advises a check. In version 1, the segments are not rebased either.
FORMAT_VERSION = 5
FIRST_VERSION_WITH_EVIDENCE = 4
FIRST_VERSION_WITH_HIDDEN_SIGNS = 5
# The tables whose rows depend on a repair's base factor, which the decision chooses.
BASE_DEPENDENT_TABLES = ("price_changes", "largest_rises")
# The tables of price changes. They have rows for a repair only if it is recommended.
IMPACT_TABLES = ("impact", "large_changes", "impact_movers")

_RATIO_COLUMNS = (
    "rows exposure actual expected actual_to_expected actual_to_expected_lower actual_to_expected_upper"
)
_SIGN_OFF_COLUMNS = "model share error_lower error_upper rule rule_lower groups"
_HISTORY_COLUMNS = (
    f"period created model rejected log10_p {_RATIO_COLUMNS} mispriced_share mispriced_share_lower "
    "cross_subsidy_lower deviance_test gini alarm_period signed_off worst_error_upper advice doubts accepted"
)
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
        "history": _HISTORY_COLUMNS,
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
# A row of one of these holds whole grids or nested records, which a CSV file cannot show.
TABLES_WITHOUT_CSV = ("evidence", "pairs", "rating_tables")


def table_names(result: Record) -> list[str]:
    """Returns the names of the promised tables, and then those of any others that the result holds."""

    def is_table(rows: object) -> bool:
        return isinstance(rows, list) and any(isinstance(row, dict) for row in rows)

    return [*TABLES, *(name for name, rows in result.items() if name not in TABLES and is_table(rows))]


def table_of(result: Record, name: str) -> pd.DataFrame:
    """Returns one of the `table_names`. An empty one has its leading columns."""
    rows = result.get(name)
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=TABLES[name])


def without_ids(result: Record) -> Record:
    """Returns the result without the one table that names single policies."""
    return with_sizes(result | {"wild_prices": []})
