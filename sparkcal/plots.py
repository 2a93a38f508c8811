"""The report's plots, each as a matplotlib figure."""

from matplotlib.figure import Figure

from sparkcal.api.finished_review import Review
from sparkcal.core.errors import InputError
from sparkcal.report.charts import filing_charts, model_charts, table_charts, time_charts
from sparkcal.report.sentences.impact import price_moves
from sparkcal.result.model import Model
from sparkcal.result.pairs import pair_table

__all__ = [
    "actual_vs_predicted",
    "alarm_segment",
    "business_mix",
    "by_feature",
    "by_pair",
    "comparison",
    "cumulative_residuals",
    "development",
    "double_lift",
    "evidence",
    "impact",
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


def _typed_model(review: Review, model: str | None) -> Model:
    return review._result.model(model)


def actual_vs_predicted(review: Review, model: str | None = None) -> Figure:
    """Actual against predicted rate by price bin, with intervals and the calibration band.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.actual_vs_predicted(review).savefig("actual_vs_predicted.png")
    """
    return model_charts.actual_vs_predicted(_typed_model(review, model))


def double_lift(review: Review, model: str | None = None) -> Figure:
    """Actual claims where the benchmark and the model disagree.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.double_lift(review).savefig("double_lift.png")
    """
    return model_charts.double_lift(_typed_model(review, model))


def lookup(review: Review, model: str | None = None) -> Figure:
    """The benchmark averaged by prediction, which the auto-calibration test uses.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.lookup(review).savefig("lookup.png")
    """
    return model_charts.lookup(_typed_model(review, model))


def cumulative_residuals(review: Review, model: str | None = None) -> Figure:
    """Actual less expected claims, added up from the cheapest policy on.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.cumulative_residuals(review).savefig("cumulative_residuals.png")
    """
    return model_charts.cumulative_residuals(_typed_model(review, model))


def lorenz(review: Review, model: str | None = None) -> Figure:
    """The Lorenz curve of the prices and the concentration curve of the claims.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.lorenz(review).savefig("lorenz.png")
    """
    return model_charts.lorenz(_typed_model(review, model))


def segments(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each confirmed segment.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.segments(review).savefig("segments.png")
    """
    return model_charts.segments(_typed_model(review, model))


def by_feature(review: Review, model: str | None = None, *, feature: str) -> Figure:
    """Exposure, and the actual, predicted and repaired rates, by the bands or levels of one feature.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.
    feature : str
        One of the features, or a column in `by`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.by_feature(review, feature="age").savefig("by_feature.png")
    """
    return model_charts.by_feature(review._result, _typed_model(review, model), feature)


def by_pair(review: Review, first: str, second: str, model: str | None = None) -> Figure:
    """Actual/expected by two columns at once, with the level set right. Chance explains the grey cells.

    Parameters
    ----------
    review : Review
        A finished review.
    first, second : str
        Features, columns in `by`, or protected attributes. The first runs down the side.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.by_pair(review, "age", "gas").savefig("by_pair.png")
    """
    table, first, _ = pair_table(_typed_model(review, model), first, second)
    return filing_charts.by_pair(table, down=first)


def impact(review: Review, model: str | None = None, *, prices: str | None = None) -> Figure:
    """Exposure by the size of the change from the current prices, beside what the claims call for.

    Parameters
    ----------
    review : Review
        A review with `current_premium`, with two models or more, or with a repair that is recommended.
    model : str, optional
        By default the first that changes a price.
    prices : {'given', 'repaired'}, optional
        By default the repaired ones, if the repair is recommended.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.impact(review).savefig("impact.png")
    """
    result = review._result
    candidates = (result.model(model),) if model else result.models
    for candidate in candidates:
        if moves := [move for move in price_moves(result, candidate) if prices in (None, move.prices)]:
            return filing_charts.impact(moves[-1])  # the repaired prices come after the given ones
    raise InputError(
        "The table 'impact' has no such rows, so there is nothing to plot. It needs current_premium, a model "
        "after the first, or a repair that is recommended."
    )


def comparison(review: Review, model: str | None = None) -> Figure:
    """The double lift of a model against the first.

    Parameters
    ----------
    review : Review
        A review of two models or more.
    model : str, optional
        By default the second.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.comparison(review).savefig("comparison.png")
    """
    names = list(review._result.labelled_models)
    if not model and len(names) > 1:
        model = names[1]
    return model_charts.comparison(_typed_model(review, model or None))


def price_changes(review: Review, model: str | None = None) -> Figure:
    """Exposure by the size of the change in price that the repair makes.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.price_changes(review).savefig("price_changes.png")
    """
    return model_charts.price_changes(_typed_model(review, model))


def rating_table(review: Review, model: str | None = None, *, table: str) -> Figure:
    """One table of the repair, beside actual/expected before and after it, and the exposure.

    Parameters
    ----------
    review : Review
        A review with `repair_form` "tables" or "auto".
    model : str, optional
        By default the first.
    table : str
        A name from `Repair.tables`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.rating_table(review, table=next(iter(repair.tables))).savefig("rating_table.png")
    """
    return table_charts.rating_table(_typed_model(review, model), table)


def sign_off(review: Review, model: str | None = None) -> Figure:
    """The limits on the worst group's error, by size of group.

    Parameters
    ----------
    review : Review
        A finished review.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.sign_off(review).savefig("sign_off.png")
    """
    return model_charts.sign_off(_typed_model(review, model))


def ratio_history(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each review of the history.

    Parameters
    ----------
    review : Review
        A review after `add_to_history`.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.ratio_history(review).savefig("ratio_history.png")
    """
    return time_charts.ratio_history(_typed_model(review, model))


def share_history(review: Review, model: str | None = None) -> Figure:
    """The mispriced share in each review of the history.

    Parameters
    ----------
    review : Review
        A review after `add_to_history`.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.share_history(review).savefig("share_history.png")
    """
    return time_charts.share_history(_typed_model(review, model))


def evidence(review: Review, model: str | None = None) -> Figure:
    """The evidence of a fault, period by period, against the level of the alarm.

    Parameters
    ----------
    review : Review
        A review with `time`.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.evidence(review).savefig("evidence.png")
    """
    return time_charts.evidence(_typed_model(review, model))


def alarm_segment(review: Review, model: str | None = None) -> Figure:
    """Actual/expected by period in the segment that an alarm names.

    Parameters
    ----------
    review : Review
        A review with `time` that raised an alarm.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.alarm_segment(review).savefig("alarm_segment.png")
    """
    return time_charts.alarm_segment(_typed_model(review, model))


def period_levels(review: Review, model: str | None = None) -> Figure:
    """Actual/expected in each monitored period.

    Parameters
    ----------
    review : Review
        A review with `time`.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.period_levels(review).savefig("period_levels.png")
    """
    return time_charts.period_levels(_typed_model(review, model))


def business_mix(review: Review, model: str | None = None) -> Figure:
    """The population stability index of the columns that moved most.

    Parameters
    ----------
    review : Review
        A review with `time`.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.business_mix(review).savefig("business_mix.png")
    """
    return time_charts.business_mix(_typed_model(review, model))


def development(review: Review, model: str | None = None) -> Figure:
    """The share of each period's claims that has been reported, with the immature periods shaded.

    Parameters
    ----------
    review : Review
        A review with `report_date` or `development`.
    model : str, optional
        By default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> sparkcal.plots.development(review).savefig("development.png")
    """
    return time_charts.development(_typed_model(review, model))
