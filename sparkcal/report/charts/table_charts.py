"""The charts of a repair's rating tables."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from sparkcal.core.arrays import Floats, Integers, divide
from sparkcal.core.errors import unknown_name
from sparkcal.findings.repair.effect import RepairTable
from sparkcal.report.charts import axes as drawing
from sparkcal.report.charts.axes import BLUE, GREEN, LINE, MOST_GROUPS, REFERENCE, floats, new_axes, wrap_text
from sparkcal.result.model import Model

_MOST_GROUPS_PER_SIDE = 20  # of a two-way table


def _ratios_before_and_after(table: RepairTable) -> tuple[Floats, Floats]:
    """Returns each cell's actual/expected before and after the repair."""
    before = divide(np.array(table.actual), np.array(table.expected), np.nan)
    after = divide(np.array(table.actual), np.array(table.repaired_expected), np.nan)
    return before, after


def _error_bars(table: RepairTable, expected: tuple[float, ...]) -> Floats | None:
    """Returns the distances from each cell's actual/expected to its limits, if those are known."""
    if table.actual_lower is None or table.actual_upper is None:
        return None
    actual = np.array(table.actual)
    distances = np.maximum([actual - floats(table.actual_lower), floats(table.actual_upper) - actual], 0)
    return divide(distances, np.array(expected), np.nan)


def _draw_one_way(table: RepairTable) -> Figure:
    """Draws the factors of one feature's table, with actual/expected before and after, and the exposure."""
    [axis] = table.axes
    exposure, factors = np.array(table.exposure), np.array(table.factors)
    shown, title = np.flatnonzero(exposure), axis.feature
    if len(shown) > MOST_GROUPS:
        shown = np.sort(np.argsort(-exposure * np.abs(factors - 1))[:MOST_GROUPS])
        title += f" (the {MOST_GROUPS} that move most)"
    figure, axes = new_axes(title, "Factor, and actual/expected", 3.7)
    before, after = (ratios[shown] for ratios in _ratios_before_and_after(table))
    axes.axhline(1, **REFERENCE)
    axes.plot(factors[shown], "s" if axis.is_categorical else "s-", label="Factor", **LINE)
    for label, ratios, expected, marker, colour, shift in (
        ("Before", before, table.expected, "o", BLUE, -0.15),
        ("After", after, table.repaired_expected, "^", GREEN, 0.15),
    ):
        errors = _error_bars(table, expected)
        axes.errorbar(
            np.arange(len(shown)) + shift,
            ratios,
            None if errors is None else errors[:, shown],
            fmt=marker,
            color=colour,
            label=label,
            markersize=4,
            elinewidth=0.8,
        )
    axes.set_ylim(0, 1.1 * min(np.nanmax([*factors, *before, *after, 1]), 2 * max(factors.max(), 1)))
    drawing.add_exposure_bars(axes, exposure[shown])
    drawing.set_group_ticks(axes, [axis.labels()[code] for code in shown])
    return drawing.add_legend(figure)


def _largest_groups(exposure: Floats) -> Integers:
    """Returns the codes of the groups with the most exposure, in their own order, and none that is empty."""
    count = min(np.count_nonzero(exposure), _MOST_GROUPS_PER_SIDE)
    return np.sort(np.argsort(-exposure)[:count])


def _draw_two_way(table: RepairTable) -> Figure:
    """Draws four heat maps of a table of two features: factor, actual/expected before and after, and exposure."""
    row_axis, column_axis = table.axes
    exposure = np.reshape(table.exposure, [row_axis.size, column_axis.size])
    row_codes, column_codes = _largest_groups(exposure.sum(1)), _largest_groups(exposure.sum(0))
    rows = [row_axis.labels()[code] for code in row_codes]
    columns = [column_axis.labels()[code] for code in column_codes]
    figure = Figure(figsize=(11, 2.2 + 0.16 * len(rows)), layout="constrained")
    labels = drawing.shorten_labels(figure, [*rows, *columns])
    rows, columns = labels[: len(rows)], labels[len(rows) :]
    across, down = wrap_text(column_axis.feature, 25), wrap_text(row_axis.feature, 30)
    tick_inches = 0.06 * max(max(map(len, columns)) - 14, 0)
    drawing.add_height(figure, tick_inches + drawing.AXIS_LABEL_LINE_INCHES * across.count("\n"))
    deepest_ratio = max(max(table.factors), 1 / min(table.factors), 1.5)  # takes the deepest colour
    before, after = _ratios_before_and_after(table)
    values_by_title = {
        "Factor": np.array(table.factors),
        "Actual/expected before": before,
        "Actual/expected after": after,
        "Exposure": exposure,
    }
    panels = figure.subplots(1, 4, sharey=True)
    *_, last_of_ratios, of_exposure = panels
    for axes, (title, values) in zip(panels, values_by_title.items(), strict=True):
        cells = np.reshape(values, exposure.shape)[np.ix_(row_codes, column_codes)]
        is_ratio = axes is not of_exposure
        colours = "PuOr_r" if is_ratio else "Blues"
        norm = LogNorm(1 / deepest_ratio, deepest_ratio, clip=True) if is_ratio else None
        mesh = axes.pcolormesh(
            np.arange(len(columns)), np.arange(len(rows)), np.maximum(cells, 1e-9), cmap=colours, norm=norm
        )
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(across, parse_math=False)
        axes.set_xticks(np.arange(len(columns)), columns, fontsize=7, rotation=90, parse_math=False)
        if axes in (last_of_ratios, of_exposure):  # the three panels of ratios share one colour bar
            ticks = np.round([deepest_ratio**-0.95, 1, deepest_ratio**0.95], 2) if is_ratio else None
            bar = figure.colorbar(mesh, ax=axes, ticks=ticks, format=FuncFormatter(drawing.tick_text))
            bar.ax.yaxis.set_minor_locator(NullLocator())
    panels[0].set_ylabel(down, parse_math=False)
    panels[0].set_yticks(np.arange(len(rows)), rows, fontsize=7, parse_math=False)
    return figure


def rating_table(model: Model, name: str) -> Figure:
    """Draws the table of that name from the model's repair."""
    tables = {table.name: table for table in model.repair.tables}
    if name not in tables:
        raise unknown_name("rating table", name, tables)
    table = tables[name]
    return _draw_one_way(table) if len(table.axes) == 1 else _draw_two_way(table)
