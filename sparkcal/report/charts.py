"""The drawings of one look at a model."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from sparkcal.arrays import Floats
from sparkcal.errors import unknown_name
from sparkcal.report import axes as drawing
from sparkcal.report.axes import (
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
    required,
    short,
)
from sparkcal.result.typed import Model
from sparkcal.verdict.text import at_most
from sparkcal.verdict.wording import change_band, rate_unit, response_unit, segment_ratio


def _diagonal(axes: Axes, x: Floats) -> None:
    ends = [x.min() * 0.9, x.max() * 1.05]
    axes.plot(ends, ends, label="Right price", **REFERENCE)


def actual_vs_predicted(model: Model) -> Figure:
    bins = required(model, model.bins, "bins")
    figure, axes = new_axes(f"Predicted ({rate_unit(model)})", f"Actual ({rate_unit(model)})")
    predicted = floats(own.predicted_rate for own in bins)
    if bins[0].band_lower is not None:
        lower, upper = floats(own.band_lower for own in bins), floats(own.band_upper for own in bins)
        x = predicted if len(bins) > 1 else predicted[0] * np.array([0.97, 1.03])
        axes.fill_between(x, np.minimum(lower, upper), upper, color=PALE, label="Calibration band")
    _diagonal(axes, predicted)
    axes.errorbar(predicted, *drawing.errors_of(bins, predicted), label="Price bins", **DOTS)
    return drawing.with_legend(figure)


def double_lift(model: Model) -> Figure:
    groups = required(model, model.lift, "lift")
    figure, axes = new_axes("Benchmark / model (ratio)", "Relative to the model (ratio)")
    gap, position = floats(own.benchmark_expected / own.ratio.expected for own in groups), np.arange(len(groups))
    axes.axhline(1, label="Model", **REFERENCE)
    axes.plot(position, gap, "s-", label="Benchmark", **LINE)
    actual, errors = drawing.errors_of(groups)
    axes.errorbar(position, actual, errors, label="Actual", **DOTS)
    step, top = 1 + len(groups) // 8, max(gap.max(), actual.max(), min((actual + errors[1]).max(), 2.5), 1)
    axes.set_xticks(position[::step], [f"{value:.2f}" if value < 100 else f"{value:.0e}" for value in gap[::step]])
    axes.set_ylim(1.1 * min(actual.min(), 0), 1.1 * top)
    return drawing.with_legend(figure)


def lookup(model: Model) -> Figure:
    knots = required(model, model.lookup, "lookup")
    figure, axes = new_axes(f"Predicted ({rate_unit(model)})", f"Benchmark ({rate_unit(model)})")
    predicted, style = floats(own.prediction for own in knots), "o-" if len(knots) < 30 else "-"
    _diagonal(axes, predicted)
    axes.plot(
        predicted, [own.benchmark for own in knots], style, color=ORANGE, markersize=4, label="Average benchmark"
    )
    return drawing.with_legend(figure)


def cumulative_residuals(model: Model) -> Figure:
    points = required(model, model.curves, "curves")
    figure, axes = new_axes("Share of exposure, cheapest first", f"Actual less expected ({response_unit(model)})")
    axes.axhline(0, **REFERENCE)
    exposure, excess = np.transpose([(0, 0), *((own.exposure_share, own.cumulative_excess) for own in points)])
    axes.plot(exposure, excess, color=BLUE, label="So far")
    if band := points[0].band:
        axes.axhspan(-band, band, color=PALE, zorder=0, label="Range of a right model")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.with_legend(figure)


def lorenz(model: Model) -> Figure:
    points = [
        (p.exposure_share, p.actual_share, p.expected_share) for p in required(model, model.curves, "curves")
    ]
    figure, axes = new_axes("Share of exposure, cheapest first", f"Share of {response_unit(model)}")
    exposure, actual, expected = np.transpose([(0, 0, 0), *points])
    axes.plot([0, 1], [0, 1], label="One price", **REFERENCE)
    axes.plot(exposure, actual, color=BLUE, label="Actual")
    axes.plot(exposure, expected, ":", color=ORANGE, linewidth=2, label="Predicted")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.with_legend(figure)


def segments(model: Model) -> Figure:
    found = required(model, model.segments, "segments")
    figure, axes = new_axes(segment_ratio(model), "", max(1.0 + 0.36 * len(found), 2.0))
    ratio, errors = drawing.errors_of(found)
    labels = [
        "\n".join(textwrap.wrap(short(own.rule, 90), 30, max_lines=2, placeholder="\u2026")) for own in found
    ]
    axes.axvline(1, **REFERENCE)
    axes.errorbar(ratio, np.arange(len(found)), xerr=errors, **DOTS)
    axes.set_yticks(np.arange(len(found)), labels, fontsize=9, parse_math=False)
    axes.set_ylim(len(found) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return figure


def by_feature(model: Model, feature: str) -> Figure:
    if feature not in (features := model.features):
        raise unknown_name("feature", feature, features)
    groups, title = features[feature], short(feature, 20)
    if len(groups) > MOST_GROUPS:
        largest = np.argsort([-own.ratio.expected for own in groups])[:MOST_GROUPS]
        groups, title = [groups[at] for at in sorted(largest)], f"{title} (the {MOST_GROUPS} largest groups)"
    figure, axes = new_axes(title, rate_unit(model).capitalize(), 3.7)
    position, exposure = np.arange(len(groups)), floats(own.ratio.exposure for own in groups)
    predicted = floats(own.ratio.expected for own in groups) / exposure
    actual, errors = drawing.errors_of(groups, predicted)
    axes.errorbar(position, actual, errors, label="Actual", linestyle="-", linewidth=1, **DOTS)
    axes.plot(position, predicted, "s--", label="Rebased" if model.settings.frees_levels else "Predicted", **LINE)
    if groups[0].repaired_expected is not None:
        repaired = floats(own.repaired_expected for own in groups) / exposure
        axes.plot(position, repaired, "^:", color=GREEN, markersize=4, linewidth=1.5, label="Repaired")
    top = min(axes.get_ylim()[1], 1.4 * max(actual.max(), predicted.max()))  # a thin group's interval runs off
    axes.set_ylim(min(1.1 * actual.min(), 0), top)
    drawing.exposure_bars(axes, exposure)
    drawing.level_ticks(axes, [short(own.level, 16) for own in groups])
    return drawing.with_legend(figure)


def comparison(model: Model) -> Figure:
    groups = required(model, model.comparison_lift, "comparison_lift")
    name, first = short(model.name, 14), short(groups[0].against, 14)
    figure, axes = new_axes(f"{name} / {first} (ratio)", f"Relative to {first} (ratio)")
    gap, position = floats(own.ratio.expected / own.against_expected for own in groups), np.arange(len(groups))
    axes.axhline(1, label=f" {first}", **REFERENCE)
    axes.plot(position, gap, "s-", label=f" {name}", **LINE)
    axes.errorbar(position, *drawing.errors_of(groups, gap), label="Actual", **DOTS)
    drawing.level_ticks(axes, [f"{value:.3g}" for value in gap])
    return drawing.with_legend(figure)


def price_changes(model: Model) -> Figure:
    bands = required(model, model.price_changes, "price_changes")
    shares = floats(own.exposure_share for own in bands)
    first, last = np.flatnonzero(shares)[[0, -1]]
    figure, axes = new_axes("Change in price under the repair", "Share of exposure")
    axes.bar(np.arange(last + 1 - first), shares[first : last + 1], color=BLUE)
    drawing.level_ticks(axes, [change_band(band) for band in bands[first : last + 1]])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def sign_off(model: Model) -> Figure:
    limits = required(model, model.limits, "sign_off")
    figure, axes = new_axes("Groups of at least this share of expected claims", "Worst error", 2.5)
    lower, upper = floats(own.error_lower for own in limits), floats(own.error_upper for own in limits)
    bars = axes.bar(np.arange(len(limits)), upper - lower, 0.4, lower, color=BLUE, label="Between the limits")
    axes.bar_label(bars, list(map(at_most, upper)), fontsize=9)
    if acceptable := model.settings.acceptable_error:
        axes.axhline(acceptable, label="Acceptable", **REFERENCE)
    axes.set_xticks(np.arange(len(limits)), [f"{100 * own.share:g}%" for own in limits])
    axes.set_ylim(0, 1.15 * max(*upper, acceptable or 0.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.with_legend(figure)
