"""The report's plots, each as a matplotlib figure. Without `model`, they show the review's first."""

from matplotlib.figure import Figure

from sparkcal.finished_review import Review
from sparkcal.report import charts, table_charts, time_charts
from sparkcal.result.typed import Model, Result

__all__ = [
    "actual_vs_predicted",
    "alarm_segment",
    "business_mix",
    "by_feature",
    "comparison",
    "cumulative_residuals",
    "development",
    "double_lift",
    "evidence",
    "lookup",
    "lorenz",
    "period_levels",
    "price_changes",
    "rating_table",
    "ratio_history",
    "segments",
    "share_history",
    "sign_off",
]


def _of(review: Review, model: str | None) -> Model:
    return Result.read(review.result).model(model)


def actual_vs_predicted(review: Review, model: str | None = None) -> Figure:
    """Actual against predicted rate by price bin, with intervals and the calibration band."""
    return charts.actual_vs_predicted(_of(review, model))


def double_lift(review: Review, model: str | None = None) -> Figure:
    """Actual claims where the benchmark and the model disagree."""
    return charts.double_lift(_of(review, model))


def lookup(review: Review, model: str | None = None) -> Figure:
    """The benchmark averaged by prediction, which the auto-calibration test uses."""
    return charts.lookup(_of(review, model))


def cumulative_residuals(review: Review, model: str | None = None) -> Figure:
    """Actual less expected claims, added up from the cheapest policy on."""
    return charts.cumulative_residuals(_of(review, model))


def lorenz(review: Review, model: str | None = None) -> Figure:
    """The Lorenz curve of the prices and the concentration curve of the claims."""
    return charts.lorenz(_of(review, model))


def segments(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each confirmed segment."""
    return charts.segments(_of(review, model))


def by_feature(review: Review, model: str | None = None, *, feature: str) -> Figure:
    """Exposure, and the actual, predicted and repaired rates, by the bands or levels of one feature."""
    return charts.by_feature(_of(review, model), feature)


def comparison(review: Review, model: str | None = None) -> Figure:
    """The double lift of a model against the first. Without `model`, of the second."""
    return charts.comparison(_of(review, model or review.result["models"][:2][-1]["model"]))


def price_changes(review: Review, model: str | None = None) -> Figure:
    """Exposure by the size of the change in price that the repair makes."""
    return charts.price_changes(_of(review, model))


def rating_table(review: Review, model: str | None = None, *, table: str) -> Figure:
    """One table of the repair, beside actual/expected before and after it, and the exposure."""
    return table_charts.rating_table(_of(review, model), table)


def sign_off(review: Review, model: str | None = None) -> Figure:
    """The limits on the worst group's error, by size of group."""
    return charts.sign_off(_of(review, model))


def ratio_history(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each review of the history."""
    return time_charts.ratio_history(_of(review, model))


def share_history(review: Review, model: str | None = None) -> Figure:
    """The mispriced share in each review of the history."""
    return time_charts.share_history(_of(review, model))


def evidence(review: Review, model: str | None = None) -> Figure:
    """The evidence of a fault, period by period, against the level of the alarm."""
    return time_charts.evidence(_of(review, model))


def alarm_segment(review: Review, model: str | None = None) -> Figure:
    """Actual/expected by period in the segment that an alarm names."""
    return time_charts.alarm_segment(_of(review, model))


def period_levels(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each monitored period."""
    return time_charts.period_levels(_of(review, model))


def business_mix(review: Review, model: str | None = None) -> Figure:
    """The population stability index of the columns that moved most."""
    return time_charts.business_mix(_of(review, model))


def development(review: Review, model: str | None = None) -> Figure:
    """The share of each period's claims that has been reported, with the immature periods shaded."""
    return time_charts.development(_of(review, model))
