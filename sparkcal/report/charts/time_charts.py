"""The charts over time: of a history of reviews, and of the periods that one review monitors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from sparkcal.findings.monitoring.development import ReportedShare
from sparkcal.findings.monitoring.mix import PSI_THRESHOLD
from sparkcal.findings.monitoring.outcome import Period, SegmentPeriod
from sparkcal.report.charts import axes as drawing
from sparkcal.report.charts.axes import BLUE, DOTS, GREEN, GREY, ORANGE, PALE, REFERENCE, floats, require_rows
from sparkcal.report.sentences.alarms import psi_by_column
from sparkcal.result.model import Model, PastReview

_MOST_PERIODS = 24  # the latest that are drawn of a history, or of the development
_MOST_TICKS = 9
_TOP_EVIDENCE = 1e6  # where the scale ends, unless the alarm's threshold is near it
Periods = Sequence[Period | SegmentPeriod | PastReview]


def _new_time_axes(periods: Periods | Sequence[ReportedShare], y_label: str) -> tuple[Figure, Axes]:
    """Makes a figure with the periods along its x axis."""
    figure, axes = drawing.new_axes("Period", y_label)
    step = 1 + len(periods) // _MOST_TICKS
    shown = np.sort(np.arange(len(periods) - 1, -1, -step))  # counted back, so that the latest has a tick
    labels = drawing.shorten_labels(figure, [periods[position].period for position in shown])
    axes.set_xticks(shown, labels, rotation=35, ha="right", parse_math=False)
    axes.set_xlim(-0.5, len(periods) - 0.5)
    return figure, axes


def _shade_immature(figure: Figure, axes: Axes, periods: Sequence[Period | ReportedShare]) -> Figure:
    """Shades the periods whose claims are not all reported yet, and returns the figure."""
    immature = []
    for position, period in enumerate(periods):
        is_immature = period.immature if isinstance(period, Period) else period.provisional
        if is_immature:
            immature.append(position)
    for position in immature:
        label = "Immature" if position == immature[0] else None
        axes.axvspan(position - 0.5, position + 0.5, color=PALE, linewidth=0, zorder=0, label=label)
    return drawing.add_legend(figure) if immature else figure


def _draw_ratios(periods: Periods, y_label: str = "Actual / expected (ratio)") -> tuple[Figure, Axes]:
    """Draws actual/expected with its interval in each period."""
    figure, axes = _new_time_axes(periods, y_label)
    axes.axhline(1, **REFERENCE)
    axes.errorbar(np.arange(len(periods)), *drawing.ratio_with_errors(periods), **DOTS)
    return figure, axes


def development(model: Model) -> Figure:
    """Draws the share of each period's claims that has been reported so far."""
    periods = require_rows(model, model.monitoring.development, "development")[-_MOST_PERIODS:]
    figure, axes = _new_time_axes(periods, "Share of claims reported so far")
    share, lower, upper = np.transpose(
        [(period.reported_share, period.reported_share_lower, period.reported_share_upper) for period in periods]
    )
    axes.axhline(1, **REFERENCE)
    axes.errorbar(np.arange(len(periods)), share, [share - lower, upper - share], linestyle="-", **DOTS)
    axes.set_ylim(bottom=0, top=1.05 * max(upper.max(), 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return _shade_immature(figure, axes, periods)


def ratio_history(model: Model) -> Figure:
    """Draws actual/expected in each review of the history."""
    figure, _ = _draw_ratios(require_rows(model, model.history, "history")[-_MOST_PERIODS:])
    return figure


def share_history(model: Model) -> Figure:
    """Draws the mispriced share in each review of the history."""
    periods = require_rows(model, model.history, "history")[-_MOST_PERIODS:]
    figure, axes = _new_time_axes(periods, "Mispriced share of expected claims")
    axes.plot(
        floats(period.mispriced_share for period in periods), "s:", color=ORANGE, markersize=4, label="Estimate"
    )
    axes.plot(
        floats(period.mispriced_share_lower for period in periods),
        "o-",
        color=BLUE,
        clip_on=False,
        label="At least",
    )
    if model.settings.tolerance is not None:
        axes.axhline(model.settings.tolerance, label="Tolerance", **REFERENCE)
    _, top = axes.get_ylim()
    axes.set_ylim(0, max(top, 0.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return drawing.add_legend(figure)


def evidence(model: Model) -> Figure:
    """Draws the evidence of a fault period by period, against the threshold of the alarm."""
    periods = require_rows(model, model.monitoring.periods, "periods")
    threshold = model.headline.parts / model.settings.alpha
    figure, axes = _new_time_axes(periods, "Evidence (log scale)")
    top = max(_TOP_EVIDENCE, 100 * threshold)
    values = np.minimum([period.evidence for period in periods], top)
    axes.plot(values, "o-", color=BLUE, markersize=4, label="So far", clip_on=False)
    beyond = np.flatnonzero(values == top)
    if len(beyond):
        axes.plot(beyond, values[beyond], "^", color=BLUE, markersize=9, label="Off the scale", clip_on=False)
    axes.axhline(threshold, color=ORANGE, linestyle="--", label="Alarm")
    axes.set(yscale="log", ylim=(min(values.min(), 1) / 2, min(3 * max(values.max(), threshold), top)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.minorticks_off()
    return drawing.add_legend(figure)


def alarm_segment(model: Model) -> Figure:
    """Draws actual/expected by period in the segment that an alarm names."""
    periods, alarm = require_rows(model, model.monitoring.alarm_segments, "alarm_segments"), model.monitoring.alarm
    figure, axes = _draw_ratios(periods, "Actual / expected (against the period's level)")
    period_names = [period.period for period in periods]
    for marked_period, shift, style, name in (
        (alarm.alarm_onset, -0.4, ":", "Began, about"),
        (alarm.alarm_period, 0.4, "-", "Alarm"),
        (alarm.provisional_alarm, 0.4, "--", "Provisional alarm"),
    ):
        if marked_period in period_names:
            axes.axvline(period_names.index(marked_period) + shift, color=ORANGE, linestyle=style, label=name)
    marks, _ = axes.get_legend_handles_labels()
    return drawing.add_legend(figure) if marks else figure


def period_levels(model: Model) -> Figure:
    """Draws actual/expected in each monitored period."""
    figure, axes = _draw_ratios(require_rows(model, model.monitoring.periods, "periods"))
    return _shade_immature(figure, axes, model.monitoring.periods)


def business_mix(model: Model) -> Figure:
    """Draws the population stability index of the three columns that moved most."""
    figure, axes = _new_time_axes(
        require_rows(model, model.monitoring.periods, "periods"), "Population stability index"
    )
    indexes = [psi_by_column(model, period) for period in model.monitoring.periods]
    names = list(indexes[-1])[:3]
    styles, colours = ("o-", "s--", "^:"), (BLUE, ORANGE, GREEN)
    for name, label, style, colour in zip(
        names, drawing.shorten_labels(figure, names), styles, colours, strict=False
    ):
        axes.plot([by_column[name] for by_column in indexes], style, color=colour, markersize=4, label=f" {label}")
    axes.axhline(PSI_THRESHOLD, color=GREY, linestyle="-.", linewidth=1, label="Changed")
    _, top = axes.get_ylim()
    axes.set_ylim(0, max(top, 0.12))
    return drawing.add_legend(figure)
