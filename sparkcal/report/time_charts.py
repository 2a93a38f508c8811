"""The drawings over time: of a history of reviews, and of the periods that one review monitors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from sparkcal.measures.development import ReportedShare
from sparkcal.monitoring.mix import CHANGED
from sparkcal.monitoring.outcome import Period, SegmentPeriod
from sparkcal.report import axes as drawing
from sparkcal.report.axes import BLUE, DOTS, GREEN, GREY, ORANGE, PALE, REFERENCE, floats, required, short
from sparkcal.result.typed import Model, PastReview
from sparkcal.verdict.alarms import stabilities

_MOST_REVIEWS = 24
_TOP_EVIDENCE = 1e6
Periods = Sequence[Period | SegmentPeriod | PastReview]


def _over_time(periods: Periods | Sequence[ReportedShare], y_label: str) -> tuple[Figure, Axes]:
    figure, axes = drawing.new_axes("Period", y_label)
    shown = np.arange(len(periods))[::-1][:: 1 + len(periods) // 9][::-1]
    labels = [short(periods[position].period, 12) for position in shown]
    axes.set_xticks(shown, labels, rotation=35, ha="right", parse_math=False)
    axes.set_xlim(-0.5, len(periods) - 0.5)
    return figure, axes


def _with_immature_marked(figure: Figure, axes: Axes, periods: Sequence[Period | ReportedShare]) -> Figure:
    immature = [
        n for n, own in enumerate(periods) if (own.immature if isinstance(own, Period) else own.provisional)
    ]
    for position in immature:
        label = "Immature" if position == immature[0] else None
        axes.axvspan(position - 0.5, position + 0.5, color=PALE, linewidth=0, zorder=0, label=label)
    return drawing.with_legend(figure) if immature else figure


def _ratios(periods: Periods, y_label: str = "Actual / expected (ratio)") -> tuple[Figure, Axes]:
    figure, axes = _over_time(periods, y_label)
    axes.axhline(1, **REFERENCE)
    axes.errorbar(np.arange(len(periods)), *drawing.errors_of(periods), **DOTS)
    return figure, axes


def development(model: Model) -> Figure:
    periods = required(model, model.development, "development")[-_MOST_REVIEWS:]
    figure, axes = _over_time(periods, "Share of claims reported so far")
    share, lower, upper = np.transpose(
        [(p.reported_share, p.reported_share_lower, p.reported_share_upper) for p in periods]
    )
    axes.axhline(1, **REFERENCE)
    axes.errorbar(np.arange(len(periods)), share, [share - lower, upper - share], linestyle="-", **DOTS)
    axes.set_ylim(bottom=0, top=1.05 * max(upper.max(), 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return _with_immature_marked(figure, axes, periods)


def ratio_history(model: Model) -> Figure:
    return _ratios(required(model, model.history, "history")[-_MOST_REVIEWS:])[0]


def share_history(model: Model) -> Figure:
    periods = required(model, model.history, "history")[-_MOST_REVIEWS:]
    figure, axes = _over_time(periods, "Mispriced share of expected claims")
    axes.plot(floats(own.mispriced_share for own in periods), "s:", color=ORANGE, markersize=4, label="Estimate")
    axes.plot(
        floats(own.mispriced_share_lower for own in periods), "o-", color=BLUE, clip_on=False, label="At least"
    )
    if model.settings.tolerance is not None:
        axes.axhline(model.settings.tolerance, label="Tolerance", **REFERENCE)
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return drawing.with_legend(figure)


def evidence(model: Model) -> Figure:
    periods, threshold = required(model, model.periods, "periods"), model.headline.parts / model.settings.alpha
    figure, axes = _over_time(periods, "Evidence (log scale)")
    top = max(_TOP_EVIDENCE, 100 * threshold)
    values = np.minimum([own.evidence for own in periods], top)
    axes.plot(values, "o-", color=BLUE, markersize=4, label="So far", clip_on=False)
    if len(beyond := np.flatnonzero(values == top)):
        axes.plot(beyond, values[beyond], "^", color=BLUE, markersize=9, label="Off the scale", clip_on=False)
    axes.axhline(threshold, color=ORANGE, linestyle="--", label="Alarm")
    axes.set(yscale="log", ylim=(min(values.min(), 1) / 2, min(3 * max(values.max(), threshold), top)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.minorticks_off()
    return drawing.with_legend(figure)


def alarm_segment(model: Model) -> Figure:
    periods, alarm = required(model, model.alarm_segments, "alarm_segments"), model.alarm
    figure, axes = _ratios(periods, "Actual / expected (against the period's level)")
    labels = [own.period for own in periods]
    for label, shift, style, name in (
        (alarm.alarm_onset, -0.4, ":", "Began, about"),
        (alarm.alarm_period, 0.4, "-", "Alarm"),
        (alarm.provisional_alarm, 0.4, "--", "Provisional alarm"),
    ):
        if label in labels:
            axes.axvline(labels.index(label) + shift, color=ORANGE, linestyle=style, label=name)
    return drawing.with_legend(figure) if axes.get_legend_handles_labels()[0] else figure


def period_levels(model: Model) -> Figure:
    return _with_immature_marked(*_ratios(required(model, model.periods, "periods")), model.periods)


def business_mix(model: Model) -> Figure:
    figure, axes = _over_time(required(model, model.periods, "periods"), "Population stability index")
    indexes = [stabilities(model, period) for period in model.periods]
    for name, style, colour in zip(indexes[-1], ("o-", "s--", "^:"), (BLUE, ORANGE, GREEN), strict=False):
        axes.plot([own[name] for own in indexes], style, color=colour, markersize=4, label=f" {short(name, 12)}")
    axes.axhline(CHANGED, color=GREY, linestyle="-.", linewidth=1, label="Changed")
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.12))
    return drawing.with_legend(figure)
