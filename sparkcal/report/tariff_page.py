"""Renders a tariff as one page: the grid of perils by parts, the waterfall, and then each part's own pages."""

from typing import TYPE_CHECKING

from sparkcal.report import page
from sparkcal.report.sentences import tariff as sentences
from sparkcal.result.tariff import TariffResult, waterfall_ends

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def waterfall(tariff: TariffResult) -> "Figure":
    """Draws the steps from the expected to the actual claims, each with its interval."""
    from sparkcal.report.charts.axes import BLUE, GREY, ORANGE, REFERENCE, floats, new_axes, shorten_labels

    steps = tariff.waterfall
    expected, actual = waterfall_ends(steps)
    figure, axes = new_axes("Amount", "", 1.5 + 0.27 * len(steps))
    axes.use_sticky_edges = False
    positions = range(1, len(steps) + 1)
    effects = floats(step.effect for step in steps)
    ends = expected + effects.cumsum()
    errors_below = effects - floats(step.effect_lower for step in steps)
    errors_above = floats(step.effect_upper for step in steps) - effects
    colours = [ORANGE if effect > 0 else BLUE for effect in effects]
    axes.barh(positions, effects, left=ends - effects, color=colours)
    axes.errorbar(
        ends, positions, xerr=[errors_below, errors_above], fmt="none", color="black", elinewidth=0.8, capsize=2
    )
    axes.plot([expected, actual], [0, len(steps) + 1], "D", color=GREY)
    axes.axvline(expected, **REFERENCE)
    labels = ["Expected", *shorten_labels(figure, [f"{step.peril} {step.part}" for step in steps]), "Actual"]
    axes.set_yticks(range(len(labels)), labels, fontsize=9, parse_math=False)
    axes.invert_yaxis()
    return figure


def render_tariff(tariff: TariffResult) -> str:
    """Returns the report of a tariff as HTML."""
    with page.drawing_context():
        waterfall_plot = page.Plot("From expected to actual claims", "", page.svg_data_url(waterfall(tariff)))
    details = [page.details_of(part.result, len(tariff.parts)) if part.result else [] for part in tariff.parts]
    part_contents = [
        (f"part-{number}", sentences.part_title(part)) for number, part in enumerate(tariff.parts) if part.result
    ]
    contents = [("money", "Where the money went"), *page.filing_contents(tariff.total.models)]
    contents += [("claims", "What became of the claims"), *part_contents]
    return page.load_template("tariff.html").render(
        contents=contents,
        tariff=tariff,
        all_details=details,
        waterfall=waterfall_plot,
        sentences=sentences,
        waterfall_ends=waterfall_ends,
    )
