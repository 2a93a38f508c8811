"""The drawings of a repair's rating tables."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from sparkcal.arrays import Floats, divide
from sparkcal.errors import unknown_name
from sparkcal.measures.repair import RepairTable
from sparkcal.report import axes as drawing
from sparkcal.report.axes import BLUE, GREEN, LINE, MOST_GROUPS, REFERENCE, new_axes, short
from sparkcal.result.typed import Model


def _ratios(table: RepairTable) -> tuple[Floats, Floats]:
    before, after = (
        divide(np.array(table.actual), np.array(own), np.nan) for own in (table.expected, table.repaired_expected)
    )
    return before, after


def _one_way(table: RepairTable) -> Figure:
    [axis], exposure, factors = table.axes, np.array(table.exposure), np.array(table.factors)
    shown, title = np.flatnonzero(exposure), short(axis.feature, 20)
    if len(shown) > MOST_GROUPS:
        shown = np.sort(np.argsort(-exposure * np.abs(factors - 1))[:MOST_GROUPS])
        title += f" (the {MOST_GROUPS} that move most)"
    figure, axes = new_axes(title, "Factor, and actual/expected", 3.7)
    before, after = (own[shown] for own in _ratios(table))
    axes.axhline(1, **REFERENCE)
    axes.plot(factors[shown], "s" if axis.is_categorical else "s-", label="Factor", **LINE)
    axes.plot(before, "o", color=BLUE, markersize=4, label="Before")
    axes.plot(after, "^", color=GREEN, markersize=4, label="After")
    axes.set_ylim(0, 1.1 * min(np.nanmax([*factors, *before, *after, 1]), 2 * max(factors.max(), 1)))
    drawing.exposure_bars(axes, exposure[shown])
    drawing.level_ticks(axes, [short(label, 18) for label in np.array(axis.labels())[shown]])
    return drawing.with_legend(figure)


def _two_way(table: RepairTable) -> Figure:
    exposure = np.reshape(table.exposure, [axis.size for axis in table.axes])
    shown = [
        np.sort(np.argsort(-own)[: min(np.count_nonzero(own), 20)]) for own in (exposure.sum(1), exposure.sum(0))
    ]
    rows, columns = (
        [short(axis.labels()[at], 18) for at in own] for axis, own in zip(table.axes, shown, strict=True)
    )
    figure = Figure(figsize=(11, 2.2 + 0.16 * len(rows)), layout="constrained")
    reach = max(max(table.factors), 1 / min(table.factors), 1.5)
    titles = "Factor", "Actual/expected before", "Actual/expected after", "Exposure"
    panels = figure.subplots(1, 4, sharey=True)
    for axes, title, values in zip(
        panels, titles, (np.array(table.factors), *_ratios(table), exposure), strict=True
    ):
        cells, is_ratio = np.reshape(values, exposure.shape)[np.ix_(*shown)], title != "Exposure"
        colours, norm = ("PuOr_r", LogNorm(1 / reach, reach, clip=True)) if is_ratio else ("Blues", None)
        mesh = axes.pcolormesh(
            np.arange(len(columns)), np.arange(len(rows)), np.maximum(cells, 1e-9), cmap=colours, norm=norm
        )
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(short(table.axes[1].feature, 20), parse_math=False)
        axes.set_xticks(np.arange(len(columns)), columns, fontsize=7, rotation=90, parse_math=False)
        if title in titles[2:]:
            ticks = np.round([reach**-0.95, 1, reach**0.95], 2) if is_ratio else None
            bar = figure.colorbar(mesh, ax=axes, ticks=ticks, format=FuncFormatter(drawing.tick_text))
            bar.ax.yaxis.set_minor_locator(NullLocator())
    panels[0].set_ylabel(short(table.axes[0].feature, 20), parse_math=False)
    panels[0].set_yticks(np.arange(len(rows)), rows, fontsize=7, parse_math=False)
    return figure


def rating_table(model: Model, name: str) -> Figure:
    if name not in (tables := {own.name: own for own in model.rating_tables}):
        raise unknown_name("rating table", name, tables)
    return (_one_way if len(tables[name].axes) == 1 else _two_way)(tables[name])
