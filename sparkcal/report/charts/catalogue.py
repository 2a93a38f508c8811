"""The charts that the page shows of each model, with their places and their words."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from sparkcal.report.charts import model_charts, time_charts
from sparkcal.result.model import Model


class Chart(NamedTuple):
    draw: Callable[[Model], Figure]
    section: str
    is_shown: Callable[[Model], object]  # true if the model has something to draw
    title: str
    reading: str  # how to read it
    for_statisticians: bool = False  # a tariff's parts leave it out
    names_model: bool = False  # its section holds the charts of several models


def _may_show_limits(model: Model) -> bool:
    """On the first page, limits that cannot be signed on would look like a signature."""
    limits = model.sign_off.limits
    return bool(limits) and not (model.doubts.open or any(limit.barred_by for limit in limits))


def _has_a_trend(model: Model) -> bool:
    return len(model.history) > 1


CHARTS = (
    Chart(
        model_charts.sign_off,
        "limits",
        _may_show_limits,
        "The limits on its error",
        "The worst group's error lies within each bar.",
    ),
    Chart(
        model_charts.actual_vs_predicted,
        "overview",
        lambda model: model.calibration.bins,
        "Actual against predicted",
        "Policies are grouped by price: a dot whose bar lies above the dashed line marks prices that are too "
        "low, and one below it prices that are too high.",
    ),
    Chart(
        model_charts.double_lift,
        "overview",
        lambda model: model.fit.lift,
        "Benchmark against model (double lift)",
        "Test policies are grouped by how far the benchmark differs from the model: where the dots follow "
        "the benchmark and leave the dashed line, the model is the one that is wrong (a thin "
        "group's bar may run off the top).",
    ),
    Chart(
        model_charts.lookup,
        "appendix",
        lambda model: model.fit.lookup,
        "Auto-calibration lookup",
        "Where the solid line runs above the dashed one, the benchmark expects more from the policies at "
        "that price than they pay for; at the extremes the benchmark is itself too cautious.",
        for_statisticians=True,
        names_model=True,
    ),
    Chart(
        model_charts.cumulative_residuals,
        "overview",
        lambda model: model.fit.curves,
        "Cumulative residuals",
        "A long climb marks a range of prices that is too low and a long fall one that is too high; chance "
        "alone makes the line wander, but seldom out of the band.",
        for_statisticians=True,
    ),
    Chart(
        model_charts.lorenz,
        "overview",
        lambda model: model.fit.curves,
        "Lorenz and concentration curves",
        "The further the solid line sags, the better the model separates risks, and a dotted line that sags "
        "further still means that prices are spread too widely.",
        for_statisticians=True,
    ),
    Chart(
        model_charts.segments,
        "segments",
        lambda model: model.segments.confirmed,
        "Segments",
        "Right of the dashed line a segment is priced too low, and left of it too high.",
    ),
    Chart(
        model_charts.comparison,
        "comparison",
        lambda model: model.comparison.lift,
        "Double lift",
        "Policies are grouped by how far the two models differ. The better model's line is the one that the "
        "dots follow.",
        names_model=True,
    ),
    Chart(
        model_charts.price_changes,
        "repair",
        lambda model: model.repair.price_changes,
        "Who moves",
        "The base factor is included.",
    ),
    Chart(
        time_charts.evidence,
        "time",
        lambda model: model.monitoring.periods,
        "Evidence of a fault",
        "Each period adds to the evidence of the earlier ones. A right model's line stays near 1.",
    ),
    Chart(
        time_charts.alarm_segment,
        "time",
        lambda model: model.monitoring.alarm_segments,
        "The segment over time",
        "It was picked as the worst on these same claims, so its gap is somewhat overstated.",
    ),
    Chart(
        time_charts.period_levels,
        "time",
        lambda model: model.monitoring.periods,
        "Level by period",
        "The level raises no alarm. The latest periods may look low while their claims are still being reported.",
    ),
    Chart(
        time_charts.business_mix,
        "time",
        lambda model: model.monitoring.periods,
        "Mix of business",
        "How far the three columns that moved most are from the book's first period. A new mix is no fault if its "
        "prices are right.",
    ),
    Chart(
        time_charts.development,
        "development",
        lambda model: model.monitoring.development,
        "Claims reported so far",
        "By period of loss. A shaded period is immature: under 95% of its claims are known.",
    ),
    Chart(
        time_charts.ratio_history,
        "history",
        _has_a_trend,
        "Actual/expected over time",
        "A bar that lies wholly above the dashed line marks a period when prices as a whole were too low.",
    ),
    Chart(
        time_charts.share_history,
        "history",
        _has_a_trend,
        "Mispriced share over time",
        "The solid line is what each period's data could prove, so it also rises when the portfolio grows.",
    ),
)
