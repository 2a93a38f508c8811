"""The charts of one model in one review. `sparkcal.plots` offers each of them to users."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from sparkcal.core.arrays import Floats
from sparkcal.core.errors import unknown_name
from sparkcal.report.charts import axes as drawing
from sparkcal.report.charts.axes import (
    BLUE,
    DOTS,
    GREEN,
    LINE,
    MOST_GROUPS,
    ORANGE,
    PALE,
    REFERENCE,
    floats,
    new_axes,
    require_rows,
    wrap_text,
)
from sparkcal.report.sentences.text import at_most
from sparkcal.report.sentences.wording import change_band, rate_unit, response_unit, segment_ratio
from sparkcal.result.model import Model, Result


def _draw_diagonal(axes: Axes, x: Floats) -> None:
    """Draws the line on which the y value equals the prediction `x`."""
    ends = [x.min() * 0.9, x.max() * 1.05]
    axes.plot(ends, ends, label="Right price", **REFERENCE)


def actual_vs_predicted(model: Model) -> Figure:
    """Draws the actual against the predicted rate by price bin, with the calibration band."""
    bins = require_rows(model, model.calibration.bins, "bins")
    figure, axes = new_axes(f"Predicted ({rate_unit(model)})", f"Actual ({rate_unit(model)})")
    predicted = floats(price_bin.predicted_rate for price_bin in bins)
    if bins[0].band_lower is not None:
        lower = floats(price_bin.band_lower for price_bin in bins)
        upper = floats(price_bin.band_upper for price_bin in bins)
        x = predicted if len(bins) > 1 else predicted[0] * np.array([0.97, 1.03])  # a lone bin needs a width
        axes.fill_between(x, np.minimum(lower, upper), upper, color=PALE, label="Calibration band")
    _draw_diagonal(axes, predicted)
    axes.errorbar(predicted, *drawing.ratio_with_errors(bins, predicted), label="Price bins", **DOTS)
    return drawing.add_legend(figure)


def double_lift(model: Model) -> Figure:
    """Draws actual/expected in groups of policies, ordered by the benchmark's ratio to the model."""
    groups = require_rows(model, model.fit.lift, "lift")
    figure, axes = new_axes("Benchmark / model (ratio)", "Relative to the model (ratio)")
    price_ratio = floats(group.benchmark_expected / group.ratio.expected for group in groups)
    position = np.arange(len(groups))
    axes.axhline(1, label="Model", **REFERENCE)
    axes.plot(position, price_ratio, "s-", label="Benchmark", **LINE)
    actual, errors = drawing.ratio_with_errors(groups)
    axes.errorbar(position, actual, errors, label="Actual", **DOTS)
    step = 1 + len(groups) // 8
    labels = [f"{value:.2f}" if value < 100 else f"{value:.0e}" for value in price_ratio[::step]]
    axes.set_xticks(position[::step], labels)
    _, upper_errors = errors
    highest_limit = min((actual + upper_errors).max(), 2.5)  # a thin group's interval runs off
    top = max(price_ratio.max(), actual.max(), highest_limit, 1)
    axes.set_ylim(1.1 * min(actual.min(), 0), 1.1 * top)
    return drawing.add_legend(figure)


def lookup(model: Model) -> Figure:
    """Draws the benchmark's average at each prediction."""
    knots = require_rows(model, model.fit.lookup, "lookup")
    figure, axes = new_axes(f"Predicted ({rate_unit(model)})", f"Benchmark ({rate_unit(model)})")
    predicted = floats(knot.prediction for knot in knots)
    style = "o-" if len(knots) < 30 else "-"
    _draw_diagonal(axes, predicted)
    axes.plot(
        predicted, [knot.benchmark for knot in knots], style, color=ORANGE, markersize=4, label="Average benchmark"
    )
    return drawing.add_legend(figure)


def cumulative_residuals(model: Model) -> Figure:
    """Draws actual less expected claims, added up from the cheapest policy on."""
    points = require_rows(model, model.fit.curves, "curves")
    figure, axes = new_axes("Share of exposure, cheapest first", f"Actual less expected ({response_unit(model)})")
    axes.axhline(0, **REFERENCE)
    exposure = floats([0, *(point.exposure_share for point in points)])
    excess = floats([0, *(point.cumulative_excess for point in points)])
    axes.plot(exposure, excess, color=BLUE, label="So far")
    if band := points[0].band:
        axes.axhspan(-band, band, color=PALE, zorder=0, label="Range of a right model")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.add_legend(figure)


def lorenz(model: Model) -> Figure:
    """Draws the Lorenz curve of the prices and the concentration curve of the claims."""
    points = require_rows(model, model.fit.curves, "curves")
    figure, axes = new_axes("Share of exposure, cheapest first", f"Share of {response_unit(model)}")
    shares = [(point.exposure_share, point.actual_share, point.expected_share) for point in points]
    exposure, actual, expected = np.transpose([(0, 0, 0), *shares])
    axes.plot([0, 1], [0, 1], label="One price", **REFERENCE)
    axes.plot(exposure, actual, color=BLUE, label="Actual")
    axes.plot(exposure, expected, ":", color=ORANGE, linewidth=2, label="Predicted")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.add_legend(figure)


def segments(model: Model) -> Figure:
    """Draws actual/expected in each confirmed segment."""
    confirmed = require_rows(model, model.segments.confirmed, "segments")
    labels = [wrap_text(segment.rule, 32) for segment in confirmed]
    lines_per_label = max(2, *(label.count("\n") + 1 for label in labels))
    figure, axes = new_axes(segment_ratio(model), "", max(1.0 + 0.17 * lines_per_label * len(confirmed), 2.0))
    ratio, errors = drawing.ratio_with_errors(confirmed)
    axes.axvline(1, **REFERENCE)
    axes.errorbar(ratio, np.arange(len(confirmed)), xerr=errors, **DOTS)
    axes.set_yticks(np.arange(len(confirmed)), labels, fontsize=9, parse_math=False)
    axes.set_ylim(len(confirmed) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return figure


def by_feature(result: Result, model: Model, feature: str) -> Figure:
    """Draws the exposure, and the actual, predicted and repaired rates, by the groups of one feature."""
    if feature not in (features := model.segments.features):
        raise unknown_name("feature", feature, features)
    groups, title = features[feature], feature
    if len(groups) > MOST_GROUPS:
        largest = np.argsort([-group.ratio.expected for group in groups])[:MOST_GROUPS]
        groups = [groups[index] for index in sorted(largest)]
        title = f"{title} (the {MOST_GROUPS} largest groups)"
    figure, axes = new_axes(title, rate_unit(model).capitalize(), 3.7)
    position, exposure = np.arange(len(groups)), floats(group.ratio.exposure for group in groups)
    predicted = floats(group.ratio.expected for group in groups) / exposure
    actual, errors = drawing.ratio_with_errors(groups, predicted)
    axes.errorbar(position, actual, errors, label="Actual", linestyle="-", linewidth=1, **DOTS)
    upgraded = result.evidence.upgraded
    is_rebased = model.settings.rebase or (upgraded and upgraded.features_are_rebased)
    axes.plot(position, predicted, "s--", label="Rebased" if is_rebased else "Predicted", **LINE)
    if groups[0].repaired_expected is not None:
        repaired = floats(group.repaired_expected for group in groups) / exposure
        axes.plot(position, repaired, "^:", color=GREEN, markersize=4, linewidth=1.5, label="Repaired")
    _, top = axes.get_ylim()
    top = min(top, 1.4 * max(actual.max(), predicted.max()))  # a thin group's interval runs off
    axes.set_ylim(min(1.1 * actual.min(), 0), top)
    drawing.add_exposure_bars(axes, exposure)
    drawing.set_group_ticks(axes, [group.level for group in groups])
    return drawing.add_legend(figure)


def comparison(model: Model) -> Figure:
    """Draws the double lift of a model against the review's first model."""
    groups = require_rows(model, model.comparison.lift, "comparison_lift")
    figure, axes = new_axes(f"{model.name} / {groups[0].against} (ratio)", "Relative to the first model")
    label, first_label = drawing.shorten_labels(figure, [model.name, groups[0].against])
    price_ratio = floats(group.ratio.expected / group.against_expected for group in groups)
    position = np.arange(len(groups))
    # The leading space keeps a name that starts with an underscore in the legend.
    axes.axhline(1, label=f" {first_label}", **REFERENCE)
    axes.plot(position, price_ratio, "s-", label=f" {label}", **LINE)
    axes.errorbar(position, *drawing.ratio_with_errors(groups, price_ratio), label="Actual", **DOTS)
    drawing.set_group_ticks(axes, [f"{value:.3g}" for value in price_ratio])
    return drawing.add_legend(figure)


def price_changes(model: Model) -> Figure:
    """Draws the share of exposure in each band of the price change that the repair makes."""
    bands = require_rows(model, model.repair.price_changes, "price_changes")
    shares = floats(band.exposure_share for band in bands)
    first, last = np.flatnonzero(shares)[[0, -1]]
    figure, axes = new_axes("Change in price under the repair", "Share of exposure")
    axes.bar(np.arange(last + 1 - first), shares[first : last + 1], color=BLUE)
    drawing.set_group_ticks(axes, [change_band(band) for band in bands[first : last + 1]])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def sign_off(model: Model) -> Figure:
    """Draws the limits on the worst group's error, for each size of group."""
    limits = require_rows(model, model.sign_off.limits, "sign_off")
    figure, axes = new_axes("Groups of at least this share of expected claims", "Worst error", 2.5)
    lower, upper = floats(limit.error_lower for limit in limits), floats(limit.error_upper for limit in limits)
    bars = axes.bar(np.arange(len(limits)), upper - lower, 0.4, lower, color=BLUE, label="Between the limits")
    axes.bar_label(bars, list(map(at_most, upper)), fontsize=9)
    if acceptable := model.settings.acceptable_error:
        axes.axhline(acceptable, label="Acceptable", **REFERENCE)
    axes.set_xticks(np.arange(len(limits)), [f"{100 * limit.share:g}%" for limit in limits])
    axes.set_ylim(0, 1.15 * max(*upper, acceptable or 0.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.add_legend(figure)
