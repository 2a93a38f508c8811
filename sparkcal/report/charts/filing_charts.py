"""The charts for a rate filing: who pays more, and the two-way tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sparkcal.core.arrays import Flags, Floats
from sparkcal.findings.segments.by_pair import PairTable
from sparkcal.report.charts import axes as drawing
from sparkcal.report.charts.axes import DOTS, GREY, LINE, REFERENCE, floats, new_axes, wrap_text
from sparkcal.report.sentences.impact import PriceMove
from sparkcal.report.sentences.wording import change_band

_COLOUR_OF_CHANCE = "#EEEEEE"
_DEEPEST_RATIO = 2.0  # the actual/expected, or its inverse, that takes the deepest colour
_CELL_WIDTH, _CELL_HEIGHT = 0.5, 0.24  # in inches


def impact(move: PriceMove) -> Figure:
    """Draws the share of exposure in each band of price change, and the change that its claims call for."""
    with_rows = np.flatnonzero([band.rows for band in move.bands])
    bands = move.bands[with_rows.min() : with_rows.max() + 1]
    figure, axes = new_axes("Change in price, at the same total premium", "Change against the current price", 4.2)
    change = floats(band.proposed / band.current if band.rows else None for band in bands) - 1
    called_for = floats(band.actual_to_expected for band in bands) - 1
    lower = floats(band.actual_to_expected_lower for band in bands) - 1
    upper = floats(band.actual_to_expected_upper for band in bands) - 1
    axes.axhline(0, **REFERENCE)
    axes.plot(change, "s-", label="Proposed", **LINE)
    errors = np.maximum([called_for - lower, upper - called_for], 0)
    axes.errorbar(np.arange(len(bands)), called_for, errors, label="What the claims call for", **DOTS)
    reach = 0.15 + 1.1 * np.nanmax(np.abs(change))  # a thin band's interval runs off
    axes.set_ylim(max(-reach, -1), reach)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    shares = floats(band.exposure for band in bands) / move.exposure
    bars = drawing.add_exposure_bars(axes, shares, "Share of exposure")
    bars.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    drawing.set_group_ticks(axes, [change_band(band) for band in bands])
    return drawing.add_legend(figure)


class _Side(NamedTuple):
    """The column along one side of a grid, and the labels of its groups."""

    name: str
    labels: Sequence[str]

    def where(self, is_kept: Flags) -> "_Side":
        return _Side(self.name, [label for label, keep in zip(self.labels, is_kept, strict=True) if keep])


class _Grid(NamedTuple):
    """A two-way table as it is drawn."""

    down: _Side
    across: _Side
    ratios: Floats  # actual/expected with the level set right, and NaN in an empty cell
    is_off: Flags  # beyond chance


def _grid_of(table: PairTable, down: str | None) -> _Grid:
    """Lays a table out with the column `down` at the side, and leaves out the groups that have no rows."""
    first, second = _Side(table.first, table.first_levels), _Side(table.second, table.second_levels)
    ratios = np.full((len(first.labels), len(second.labels)), np.nan)
    ratios.flat[list(table.cells)] = np.divide(table.actual, table.expected) / (table.level or 1)
    is_off = np.isin(np.arange(ratios.size), table.beyond_chance).reshape(ratios.shape)
    if down == second.name or (down is None and len(second.labels) > len(first.labels)):
        first, second, ratios, is_off = second, first, ratios.T, is_off.T
    is_filled = np.isfinite(ratios)
    kept_down, kept_across = np.asarray(is_filled.any(axis=1)), np.asarray(is_filled.any(axis=0))
    kept = np.ix_(kept_down, kept_across)
    return _Grid(first.where(kept_down), second.where(kept_across), ratios[kept], is_off[kept])


def by_pair(table: PairTable, down: str | None = None) -> Figure:
    """Draws a grid of actual/expected, with colour in the cells that are off by more than chance explains.

    The column `down` runs down the side. By default that is the one with more groups.
    """
    side, bottom, ratios, is_off = _grid_of(table, down)
    rows, columns = side.labels, bottom.labels
    width, height = max(2.2 + _CELL_WIDTH * len(columns), 4.9), 1.6 + _CELL_HEIGHT * len(rows)
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    x, y = np.arange(len(columns)), np.arange(len(rows))

    borders: dict[str, Any] = {"edgecolors": "white", "linewidth": 1}
    grey_cells = np.where(np.isfinite(ratios), 0, np.nan)
    axes.pcolormesh(x, y, grey_cells, cmap=ListedColormap([_COLOUR_OF_CHANCE]), **borders)
    light_colours = ListedColormap(colormaps["PuOr_r"](np.linspace(0.2, 0.8, 64)))
    coloured_cells = np.where(is_off, np.maximum(ratios, 1e-9), np.nan)
    norm = LogNorm(1 / _DEEPEST_RATIO, _DEEPEST_RATIO, clip=True)
    axes.pcolormesh(x, y, coloured_cells, cmap=light_colours, norm=norm, **borders)
    for row, column in np.argwhere(np.isfinite(ratios)):
        ratio, stands_out = ratios[row, column], is_off[row, column]
        number = f"{ratio:.2f}" if abs(ratio) < 10 else f"{ratio:.0f}"
        colour, weight = ("black", "bold") if stands_out else (GREY, "normal")
        axes.text(
            column, row, number, ha="center", va="center", fontsize=9, in_layout=False, color=colour, weight=weight
        )

    labels = drawing.shorten_labels(figure, [*rows, *columns])
    axes.set_yticks(y, labels[: len(rows)], fontsize=8, parse_math=False)
    is_crowded = max(map(len, columns)) * len(columns) > 11 * (width - 1.5)
    drawing.set_group_ticks(axes, labels[len(rows) :], is_crowded=is_crowded)
    axes.set_ylabel(wrap_text(side.name, 30), parse_math=False)
    axes.set_xlabel(wrap_text(bottom.name, 45), parse_math=False)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    return figure
