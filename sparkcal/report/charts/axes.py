"""Colours, axes and labels that all charts share.

The colours are Okabe and Ito's, and no series is told apart by its colour alone.
"""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sparkcal.core.arrays import Floats
from sparkcal.core.errors import InputError
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.report.sentences.text import printable
from sparkcal.result.model import Model

BLUE, ORANGE, GREEN, GREY, PALE = "#0072B2", "#D55E00", "#009E73", "#555555", "#DDE8F0"
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}
DOTS: dict[str, Any] = {"fmt": "o", "color": BLUE, "markersize": 4, "elinewidth": 1}
LINE: dict[str, Any] = {"color": ORANGE, "markersize": 3, "linewidth": 1}
MOST_GROUPS = 32  # in one chart
AXIS_LABEL_LINE_INCHES = 0.17
_KEY_LINE_INCHES = 0.14
_KEY_CHARACTERS_PER_INCH = 13
_TICK_CHARACTERS_PER_INCH = 8
_LONGEST_LABEL = 30  # of a tick or in a legend, in characters
_LEGEND_LINE_CHARACTERS = 46
Kind = TypeVar("Kind")


class HasRatio(Protocol):
    """A row of any table that has actual/expected with its limits."""

    @property
    def ratio(self) -> Ratio: ...


def require_rows(model: Model, rows: tuple[Kind, ...], table: str) -> tuple[Kind, ...]:
    """Returns the rows of a model's table, and refuses to plot a table that has none."""
    if not rows:
        raise InputError(f"This review has no table {table!r} for {model.name!r}, so there is nothing to plot.")
    return rows


def floats(values: Iterable[float | None]) -> Floats:
    """Returns the values as an array, with NaN for None."""
    return np.array(list(values), float)


def wrap_text(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, break_on_hyphens=False)


def add_height(figure: Figure, inches: float) -> None:
    figure.set_figheight(figure.get_figheight() + inches)


def shorten_labels(figure: Figure, labels: Sequence[str]) -> list[str]:
    """Returns the labels to show at ticks or in a legend.

    A long label is replaced by a number, and is written in full in a key below the figure.
    """
    long_labels = list(dict.fromkeys(label for label in labels if len(label) > _LONGEST_LABEL))
    if long_labels:
        width = int(_KEY_CHARACTERS_PER_INCH * figure.get_figwidth())
        key = "\n".join(wrap_text(f"[{number}] {label}", width) for number, label in enumerate(long_labels, 1))
        figure.supxlabel(key, x=0.01, ha="left", fontsize=8, parse_math=False)
        add_height(figure, _KEY_LINE_INCHES * (key.count("\n") + 1))
    return [f"[{long_labels.index(label) + 1}]" if label in long_labels else printable(label) for label in labels]


def tick_text(value: float, _position: object) -> str:
    """Formats a number on an axis, such as 0.25, 12,000 or 3.5m."""
    for size, suffix in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    if abs(value) >= 1_000:
        return f"{value:,.0f}"
    return f"{round(value, 12) + 0:.4g}"  # adding 0 turns -0.0 into 0.0


def new_axes(x_label: str, y_label: str, height: float = 3.5) -> tuple[Figure, Axes]:
    """Makes a figure with one pair of labelled axes in the report's style. The `height` is in inches."""
    figure = Figure(figsize=(4.9, height), layout="constrained")
    axes = figure.subplots()
    axes.set_xlabel(wrap_text(x_label, 50), parse_math=False)
    add_height(figure, AXIS_LABEL_LINE_INCHES * axes.get_xlabel().count("\n"))
    axes.set_ylabel(y_label.replace(" (", "\n(") if len(y_label) > 32 else y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EEEEEE")
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(tick_text))
    return figure, axes


def add_legend(figure: Figure) -> Figure:
    """Puts one legend for all of the figure's axes above them, and returns the figure."""
    labels = [label for axes in figure.axes for label in axes.get_legend_handles_labels()[1]]
    columns = 4 if sum(map(len, labels)) <= _LEGEND_LINE_CHARACTERS else 2
    legend = figure.legend(
        loc="outside upper center", ncols=columns, frameon=False, fontsize=9, columnspacing=0.8, handlelength=1.6
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def ratio_with_errors(rows: Sequence[HasRatio], scale: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Returns each row's actual/expected and the distances to its two limits, all multiplied by `scale`."""
    ratio, lower, upper = np.array([row.ratio.with_limits for row in rows], float).T
    return ratio * scale, np.maximum([ratio - lower, upper - ratio], 0) * scale


def set_group_ticks(axes: Axes, labels: list[str], *, is_crowded: bool = False) -> None:
    """Puts a tick on the x axis for each label, and slants the labels if they would touch."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    labels = shorten_labels(figure, labels)
    slant: dict[str, Any] = {}
    longest = max(map(len, labels))
    if is_crowded or len(labels) * longest > _TICK_CHARACTERS_PER_INCH * figure.get_figwidth():
        slant = {"rotation": 90, "ha": "center"} if len(labels) > 14 else {"rotation": 40, "ha": "right"}
        add_height(figure, 0.05 * max(longest - 14, 0))
    axes.set_xticks(np.arange(len(labels)), labels, fontsize=8, parse_math=False, **slant)


def add_exposure_bars(axes: Axes, exposure: Floats, label: str = "Exposure") -> Axes:
    """Draws pale bars behind the plot on an axis of their own, and returns that axis."""
    bars = axes.twinx()
    bars.bar(np.arange(len(exposure)), exposure, color=PALE, label="Exposure")
    bars.set(ylim=(0, 2.5 * exposure.max()), ylabel=label)
    bars.spines[["top", "left"]].set_visible(False)
    bars.yaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=FuncFormatter(tick_text))
    axes.set(zorder=bars.get_zorder() + 1, facecolor="none")
    axes.grid(False)
    return bars
