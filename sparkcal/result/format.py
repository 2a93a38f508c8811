"""The layout of result.json. Fields may be added; none may change its meaning within a version."""

from typing import Any

FORMAT_VERSION = 3  # version 2 has no doubts and never advises a check; the segments of version 1 are not rebased
Record = dict[str, Any]  # a result, or a row of one of its tables
_RATIO = "rows exposure actual expected actual_to_expected actual_to_expected_lower actual_to_expected_upper"
_LIMITS = "model share error_lower error_upper rule rule_lower groups"
HISTORY_COLUMNS = (
    f"period created model rejected log10_p {_RATIO} mispriced_share mispriced_share_lower "
    "cross_subsidy_lower deviance_test gini alarm_period signed_off worst_error_upper"
)
# The leading columns of each table, so that an empty one has them too.
TABLES = {
    name: columns.split()
    for name, columns in {
        "models": "model verdict rejected",
        "tests": "model hypothesis method statistic p_value log10_p rejected n direction note",
        "directions": "model hypothesis direction statistic",
        "segments": f"model rule {_RATIO} exposure_share excess p_adjusted",
        "by_feature": f"model feature level {_RATIO}",
        "bins": f"model bin predicted_rate actual_rate {_RATIO} band_lower band_upper",
        "lift": f"model ratio_from ratio_to benchmark_expected {_RATIO}",
        "lookup": "model prediction benchmark exposure",
        "curves": "model prediction exposure_share expected_share actual_share cumulative_excess denuit_curve",
        "history": HISTORY_COLUMNS,
        "comparisons": "model against deviance_gain deviance_gain_lower deviance_gain_upper better",
        "comparison_lift": f"model against against_expected {_RATIO}",
        "repairs": "model rule factor exposure_share clauses",
        "price_changes": "model change_from change_to exposure exposure_share",
        "largest_rises": "model rules change exposure exposure_share",
        "periods": f"model period {_RATIO} gini psi evidence alarm mix_changed reported_share provisional",
        "development": "model period reported_share reported_share_lower reported_share_upper provisional",
        "explanations": "model column statistic log10_p rejected explains",
        "sign_off": _LIMITS,
        "repaired_sign_off": _LIMITS,
        "wild_prices": "model policy prediction exposure actual",
        "constraint_costs": "model constraint cost cost_lower cost_upper",
        "shock_groups": "model group actual_to_expected credible_ratio",
        "alarm_segments": f"model rule period {_RATIO}",
    }.items()
}
TABLES_OF_EVERY_VERSION = tuple(TABLES)[: list(TABLES).index("history") + 1]
