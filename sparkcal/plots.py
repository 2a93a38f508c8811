"""The report's plots, each as a matplotlib figure. Without `model`, they show the review's first."""

from matplotlib.figure import Figure

from sparkcal.finished_review import Review
from sparkcal.report import charts, time_charts
from sparkcal.report.view import ModelView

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
    "ratio_history",
    "segments",
    "share_history",
]


def actual_vs_predicted(review: Review, model: str | None = None) -> Figure:
    """Actual against predicted rate by price bin, with intervals and the calibration band."""
    return charts.actual_vs_predicted(ModelView.of(review.result, model))


def double_lift(review: Review, model: str | None = None) -> Figure:
    """Actual claims where the benchmark and the model disagree."""
    return charts.double_lift(ModelView.of(review.result, model))


def lookup(review: Review, model: str | None = None) -> Figure:
    """The benchmark averaged by prediction, which the auto-calibration test uses."""
    return charts.lookup(ModelView.of(review.result, model))


def cumulative_residuals(review: Review, model: str | None = None) -> Figure:
    """Actual less expected claims, added up from the cheapest policy on."""
    return charts.cumulative_residuals(ModelView.of(review.result, model))


def lorenz(review: Review, model: str | None = None) -> Figure:
    """The Lorenz curve of the prices and the concentration curve of the claims."""
    return charts.lorenz(ModelView.of(review.result, model))


def segments(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each confirmed segment."""
    return charts.segments(ModelView.of(review.result, model))


def by_feature(review: Review, model: str | None = None, *, feature: str) -> Figure:
    """Exposure, and the actual, predicted and repaired rates, by the bands or levels of one feature."""
    return charts.by_feature(ModelView.of(review.result, model), feature)


def comparison(review: Review, model: str | None = None) -> Figure:
    """The double lift of a model against the first. Without `model`, of the second."""
    return charts.comparison(ModelView.of(review.result, model or review.result["models"][:2][-1]["model"]))


def price_changes(review: Review, model: str | None = None) -> Figure:
    """Exposure by the size of the change in price that the repair makes."""
    return charts.price_changes(ModelView.of(review.result, model))


def ratio_history(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each review of the history."""
    return time_charts.ratio_history(ModelView.of(review.result, model))


def share_history(review: Review, model: str | None = None) -> Figure:
    """The mispriced share in each review of the history."""
    return time_charts.share_history(ModelView.of(review.result, model))


def evidence(review: Review, model: str | None = None) -> Figure:
    """The evidence of a fault, period by period, against the level of the alarm."""
    return time_charts.evidence(ModelView.of(review.result, model))


def alarm_segment(review: Review, model: str | None = None) -> Figure:
    """Actual/expected by period in the segment that an alarm names."""
    return time_charts.alarm_segment(ModelView.of(review.result, model))


def period_levels(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each monitored period."""
    return time_charts.period_levels(ModelView.of(review.result, model))


def business_mix(review: Review, model: str | None = None) -> Figure:
    """The population stability index of the columns that moved most."""
    return time_charts.business_mix(ModelView.of(review.result, model))


def development(review: Review, model: str | None = None) -> Figure:
    """The share of each period's claims that has been reported, with the immature periods shaded."""
    return time_charts.development(ModelView.of(review.result, model))
