"""The drawings over time: of a history of reviews, and of the periods that one review monitors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from sparkcal.report.axes import (
    BLUE,
    DOTS,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    REFERENCE,
    errors_of,
    new_axes,
    short,
    with_legend,
)
from sparkcal.report.view import ModelView, column
from sparkcal.result.alarms import stabilities
from sparkcal.result.format import Record

_MOST_REVIEWS = 24
_TOP_EVIDENCE = 1e6


def _over_time(periods: list[Record], y_label: str) -> tuple[Figure, Axes]:
    figure, axes = new_axes("Period", y_label)
    shown = np.arange(len(periods))[::-1][:: 1 + len(periods) // 9][::-1]
    labels = [short(periods[position]["period"], 12) for position in shown]
    axes.set_xticks(shown, labels, rotation=35, ha="right", parse_math=False)
    axes.set_xlim(-0.5, len(periods) - 0.5)
    return figure, axes


def _with_immature_marked(figure: Figure, axes: Axes, periods: list[Record]) -> Figure:
    immature = [position for position, period in enumerate(periods) if period.get("provisional")]
    for position in immature:
        label = "Immature" if position == immature[0] else None
        axes.axvspan(position - 0.5, position + 0.5, color=PALE, linewidth=0, zorder=0, label=label)
    return with_legend(figure) if immature else figure


def _ratios(periods: list[Record], y_label: str = "Actual / expected (ratio)") -> tuple[Figure, Axes]:
    figure, axes = _over_time(periods, y_label)
    axes.axhline(1, **REFERENCE)
    axes.errorbar(np.arange(len(periods)), *errors_of(periods), **DOTS)
    return _with_immature_marked(figure, axes, periods), axes


def development(view: ModelView) -> Figure:
    periods = view.required("development")[-_MOST_REVIEWS:]
    figure, axes = _over_time(periods, "Share of claims reported so far")
    share, lower, upper = (column(periods, f"reported_share{end}") for end in ("", "_lower", "_upper"))
    axes.axhline(1, **REFERENCE)
    axes.errorbar(np.arange(len(periods)), share, [share - lower, upper - share], linestyle="-", **DOTS)
    axes.set_ylim(bottom=0, top=1.05 * max(upper.max(), 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return _with_immature_marked(figure, axes, periods)


def ratio_history(view: ModelView) -> Figure:
    return _ratios(view.required("history")[-_MOST_REVIEWS:])[0]


def share_history(view: ModelView) -> Figure:
    periods = view.required("history")[-_MOST_REVIEWS:]
    figure, axes = _over_time(periods, "Mispriced share of expected claims")
    axes.plot(column(periods, "mispriced_share"), "s:", color=ORANGE, markersize=4, label="Estimate")
    axes.plot(column(periods, "mispriced_share_lower"), "o-", color=BLUE, clip_on=False, label="At least")
    if (tolerance := view.result["settings"]["tolerance"]) is not None:
        axes.axhline(tolerance, label="Tolerance", **REFERENCE)
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return with_legend(figure)


def evidence(view: ModelView) -> Figure:
    periods, threshold = view.required("periods"), 1 / view.result["settings"]["alpha"]
    figure, axes = _over_time(periods, "Evidence (log scale)")
    top = max(_TOP_EVIDENCE, 100 * threshold)
    values = np.minimum(column(periods, "evidence"), top)
    axes.plot(values, "o-", color=BLUE, markersize=4, label="So far", clip_on=False)
    if len(beyond := np.flatnonzero(values == top)):
        axes.plot(beyond, values[beyond], "^", color=BLUE, markersize=9, label="Off the scale", clip_on=False)
    axes.axhline(threshold, color=ORANGE, linestyle="--", label="Alarm")
    axes.set(yscale="log", ylim=(min(values.min(), 1) / 2, min(3 * max(values.max(), threshold), top)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.minorticks_off()
    return with_legend(figure)


def alarm_segment(view: ModelView) -> Figure:
    periods = view.required("alarm_segments")
    figure, axes = _ratios(periods, "Actual / expected (against the period's level)")
    labels = [period["period"] for period in periods]
    for field, shift, style, name in (
        ("alarm_onset", -0.4, ":", "Began, about"),
        ("alarm_period", 0.4, "-", "Alarm"),
    ):
        if view.model[field] in labels:
            axes.axvline(labels.index(view.model[field]) + shift, color=ORANGE, linestyle=style, label=name)
    return with_legend(figure) if axes.get_legend_handles_labels()[0] else figure


def period_levels(view: ModelView) -> Figure:
    return _ratios(view.required("periods"))[0]


def business_mix(view: ModelView) -> Figure:
    periods = view.required("periods")
    figure, axes = _over_time(periods, "Population stability index")
    indexes = [stabilities(period) for period in periods]
    for name, style, colour in zip(indexes[-1], ("o-", "s--", "^:"), (BLUE, ORANGE, GREEN), strict=False):
        axes.plot([own[name] for own in indexes], style, color=colour, markersize=4, label=f" {short(name, 12)}")
    axes.axhline(0.1, color=GREY, linestyle="-.", linewidth=1, label="Changed")
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.12))
    return with_legend(figure)
