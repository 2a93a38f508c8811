"""The paper's figures, redrawn."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from benchmarks.paper_study.histories import BLENDS, Histories
from benchmarks.paper_study.published import BASE_MODELS
from sparkcal.benchmark.model import feature_codes
from sparkcal.core.arrays import Floats
from sparkcal.core.settings import TEST
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.measuring.lookup import sign_function
from sparkcal.findings.measuring.outcome import HYPOTHESES
from sparkcal.report.charts.axes import BLUE, GREY, ORANGE, PALE
from sparkcal.spark.batch import TRUE_RATE


def _panels(titles: Sequence[str], columns: int, x_label: str, y_label: str) -> tuple[Figure, list[Axes]]:
    rows = len(titles) // columns
    figure = Figure(figsize=(2.7 * max(columns, 3), 2.6 * rows + 0.8), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title.replace("_", "-"), fontsize=10)
    figure.supxlabel(x_label, fontsize=11)
    figure.supylabel(y_label, fontsize=11)
    return figure, panels


def _log_axes(axes: Axes, rates: Floats) -> None:
    """Both axes cover the rates, with a margin."""
    lowest, highest = rates.min() / 1.4, rates.max() * 1.4
    axes.set(xscale="log", yscale="log", xlim=(lowest, highest), ylim=(lowest, highest))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks([tick for tick in (0.003, 0.01, 0.03, 0.1, 0.3, 1) if lowest < tick < highest])
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _diagonal(axes: Axes) -> None:
    axes.plot(axes.get_xlim(), axes.get_xlim(), "--", color=GREY, linewidth=0.7, label="Right price")


def _finished(figure: Figure, labelled: Axes) -> Figure:
    figure.legend(*labelled.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def estimates_against_truth(analysis: Analysis, hypothesis: str) -> Figure:
    """The test rows among the survey sample, coloured by the sign test's function."""
    rows, rater = analysis.sample.survey.where(analysis.sample.survey.set == TEST), analysis.scan.plan.benchmark
    assert rater
    benchmark, truth = rater(feature_codes(rater.binnings, rows)), rows.table[TRUE_RATE].to_numpy()
    figure, panels = _panels(BASE_MODELS, 4, "True claims per year", "Estimated claims per year")
    for model, axes in enumerate(panels):
        prediction, lookup = rows.prediction(model), analysis.models[model].plan.lookup
        assert lookup
        above = sign_function(benchmark if hypothesis == "calibration" else lookup(prediction), prediction) > 0
        axes.scatter(truth, prediction, 1, np.where(above, BLUE, ORANGE), linewidths=0)
        _log_axes(axes, np.concatenate([rows.prediction(other) for other in range(len(panels))]))
        _diagonal(axes)
    for colour, label in ((BLUE, "g = 1: the benchmark is higher"), (ORANGE, "g = -1: it is lower")):
        panels[0].plot([], [], "o", color=colour, label=label)
    return _finished(figure, panels[0])


def _with_bins(
    result: dict[str, Any], names: Sequence[str], panels: list[Axes]
) -> Iterator[tuple[Axes, pd.DataFrame]]:
    table = pd.DataFrame(result["bins"])
    for name, axes in zip(names, panels, strict=True):
        _log_axes(axes, table.loc[table["model"].isin(names), "predicted_rate"].to_numpy())
        yield axes, table[table["model"] == name]


def actual_against_predicted(result: dict[str, Any]) -> Figure:
    """For the eight models and two twins."""
    names = (*BASE_MODELS, "iso GLM", "iso GBM2")
    figure, panels = _panels(names, 5, "Predicted claims per year", "Actual claims per year")
    for axes, bins in _with_bins(result, names, panels):
        x = bins["predicted_rate"]
        _diagonal(axes)
        lower, upper = (x * bins[f"actual_to_expected_{end}"] for end in ("lower", "upper"))
        axes.vlines(x, lower, upper, color=BLUE, linewidth=0.7)
        axes.plot(x, bins["actual_rate"], "o", color=BLUE, markersize=3, label="Price bins, with 95% intervals")
    return _finished(figure, panels[0])


def bands(result: dict[str, Any]) -> Figure:
    """The band's test rejects when a bin's mean prediction, drawn on the diagonal, lies outside it."""
    figure, panels = _panels(BASE_MODELS, 4, "Predicted claims per year", "Claims per year")
    for axes, bins in _with_bins(result, BASE_MODELS, panels):
        x, lower, upper = (bins[name].to_numpy() for name in ("predicted_rate", "band_lower", "band_upper"))
        edges = x if len(x) > 1 else x[0] * np.array([0.9, 1.1])
        axes.fill_between(edges, lower, upper, color=PALE, label="Calibration band")
        outside = (x < lower) | (x > upper)
        axes.plot(x[~outside], x[~outside], "o", color=BLUE, markersize=3, label="Prediction inside")
        axes.plot(x[outside], x[outside], "X", color=ORANGE, markersize=5, label="Prediction outside")
    return _finished(figure, panels[0])


def _by_case(histories: dict[str, Histories], panels: list[Axes]) -> Iterator[tuple[Axes, str, Histories]]:
    pairs = [(hypothesis, runs) for runs in histories.values() for hypothesis in HYPOTHESES]
    return ((axes, *pair) for axes, pair in zip(panels, pairs, strict=True))


def _titles(histories: dict[str, Histories]) -> list[str]:
    return [f"{hypothesis}, {case}" for case in histories for hypothesis in HYPOTHESES]


def null_density(histories: dict[str, Histories]) -> Figure:
    figure, panels = _panels(_titles(histories), 4, "Sign statistic of the true model", "Density")
    grid = np.linspace(-4, 4, 200)
    for axes, hypothesis, runs in _by_case(histories, panels):
        null_runs = runs.null[runs.null["hypothesis"] == hypothesis]
        axes.hist(
            null_runs["statistic"],
            np.linspace(-4, 4, 17).tolist(),
            density=True,
            color=PALE,
            edgecolor=BLUE,
            label="Histories",
        )
        axes.plot(grid, norm.pdf(grid), color=ORANGE, label="Standard normal")
    return _finished(figure, panels[0])


def sensitivity(histories: dict[str, Histories]) -> Figure:
    figure, panels = _panels(
        _titles(histories), 4, "delta: the GLM's share in a blend with the truth", "Rejected (%)"
    )
    for axes, hypothesis, runs in _by_case(histories, panels):
        for method, style, colour in (("sign", "s--", ORANGE), ("adaptive", "o-", BLUE)):
            rates = runs.rejections[hypothesis, method][list(BLENDS)]
            axes.plot(list(BLENDS.values()), rates.to_numpy(), style, color=colour, label=method)
    return _finished(figure, panels[0])
