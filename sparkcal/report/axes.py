"""What the drawings share. Colours are Okabe and Ito's, and no series is told apart by colour alone."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sparkcal.arrays import Floats
from sparkcal.errors import InputError
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.result.typed import Model
from sparkcal.verdict.text import printable

BLUE, ORANGE, GREEN, GREY, PALE = "#0072B2", "#D55E00", "#009E73", "#555555", "#DDE8F0"
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}
DOTS: dict[str, Any] = {"fmt": "o", "color": BLUE, "markersize": 4, "elinewidth": 1}
LINE: dict[str, Any] = {"color": ORANGE, "markersize": 3, "linewidth": 1}
MOST_GROUPS = 32
Kind = TypeVar("Kind")


class HasRatio(Protocol):
    @property
    def ratio(self) -> Ratio: ...


def required(model: Model, rows: list[Kind], table: str) -> list[Kind]:
    if not rows:
        raise InputError(f"This review has no table {table!r} for {model.name!r}, so there is nothing to plot.")
    return rows


def floats(values: Iterable[float | None]) -> Floats:
    return np.array(list(values), float)


def short(text: str, width: int) -> str:
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "\u2026"


def tick_text(value: float, _position: object) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{round(value, 12) + 0:.4g}"


def new_axes(x_label: str, y_label: str, height: float = 3.5) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.9, height), layout="constrained")
    axes = figure.subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label.replace(" (", "\n(") if len(y_label) > 32 else y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EEEEEE")
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(tick_text))
    return figure, axes


def with_legend(figure: Figure) -> Figure:
    legend = figure.legend(
        loc="outside upper center", ncols=4, frameon=False, fontsize=9, columnspacing=0.8, handlelength=1.6
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def errors_of(rows: Sequence[HasRatio], scale: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Actual/expected, and the distances to the ends of its interval."""
    ratio, lower, upper = np.array([row.ratio.with_limits for row in rows], float).T
    return ratio * scale, np.maximum([ratio - lower, upper - ratio], 0) * scale


def level_ticks(axes: Axes, labels: list[str]) -> None:
    slant: dict[str, Any] = (
        {"rotation": 90, "ha": "center"} if len(labels) > 14 else {"rotation": 40, "ha": "right"}
    )
    is_crowded = len(labels) * max(map(len, labels)) > 40
    axes.set_xticks(np.arange(len(labels)), labels, fontsize=8, parse_math=False, **(slant if is_crowded else {}))


def exposure_bars(axes: Axes, exposure: Floats) -> None:
    bars = axes.twinx()
    bars.bar(np.arange(len(exposure)), exposure, color=PALE, label="Exposure")
    bars.set(ylim=(0, 2.5 * exposure.max()), ylabel="Exposure")
    bars.spines[["top", "left"]].set_visible(False)
    bars.yaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=FuncFormatter(tick_text))
    axes.set(zorder=bars.get_zorder() + 1, facecolor="none")
    axes.grid(False)
