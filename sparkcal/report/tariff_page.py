"""Renders a tariff as one page: the grid of perils by parts, the waterfall, and then each part's own pages."""

from typing import TYPE_CHECKING

from sparkcal.report import page
from sparkcal.result.tariff import TariffResult, ends_of
from sparkcal.verdict import tariff as sentences

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def waterfall(tariff: TariffResult) -> "Figure":
    from sparkcal.report.axes import BLUE, GREY, ORANGE, REFERENCE, floats, new_axes, short

    steps, (expected, actual) = tariff.waterfall, ends_of(tariff.waterfall)
    figure, axes = new_axes("Amount", "", 1.5 + 0.27 * len(steps))
    axes.use_sticky_edges = False
    effects, at = floats(own.effect for own in steps), range(1, len(steps) + 1)
    ends, errors = (
        expected + effects.cumsum(),
        floats(e for own in steps for e in (own.effect - own.effect_lower, own.effect_upper - own.effect)),
    )
    axes.barh(at, effects, left=ends - effects, color=[ORANGE if own > 0 else BLUE for own in effects])
    axes.errorbar(ends, at, xerr=errors.reshape(-1, 2).T, fmt="none", color="black", elinewidth=0.8, capsize=2)
    axes.plot([expected, actual], [0, len(steps) + 1], "D", color=GREY)
    axes.axvline(expected, **REFERENCE)
    labels = ["Expected", *(f"{short(own.peril, 16)} {own.part}" for own in steps), "Actual"]
    axes.set_yticks(range(len(labels)), labels, fontsize=9, parse_math=False)
    axes.invert_yaxis()
    return figure


def render_tariff(tariff: TariffResult) -> str:
    with page.drawing():
        drawn = page.Plot("From expected to actual claims", "", page.image(waterfall(tariff)))
    details = [page.details_of(own.result, len(tariff.parts)) if own.result else [] for own in tariff.parts]
    return page.template("tariff.html").render(
        tariff=tariff, all_details=details, waterfall=drawn, sentences=sentences, ends_of=ends_of
    )
