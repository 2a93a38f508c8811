"""Renders a result as one HTML page that needs no network and runs no script."""

import base64
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from io import StringIO
from typing import TYPE_CHECKING, NamedTuple

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template

from sparkcal.findings.doubts import wording as doubt_words
from sparkcal.findings.segments.by_feature import FeatureGroup
from sparkcal.report.sentences import (
    advice,
    alarms,
    choice,
    cover,
    fairness,
    impact,
    repairs,
    sign_off,
    text,
    wording,
)
from sparkcal.result.model import Model, Result
from sparkcal.result.pairs import pairs_most_off

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Together these keep the page under 3 MB. The result and its CSV files hold everything.
_MODELS_WITH_PLOTS = 10
_MODELS_WITH_PAIRS = 3
_FEATURE_PLOTS = 24
_FEATURE_PLOTS_PER_MODEL = 6
_FEATURE_TABLE_BYTES = 700_000
_BYTES_PER_TABLE = 400
_BYTES_PER_TABLE_ROW = 130
_DRAWING_LOCK = threading.Lock()  # matplotlib's settings are global


@dataclass(frozen=True)
class Plot:
    """A chart as the page shows it."""

    title: str
    caption: str  # how to read it
    source: str  # the image, as a data URL


class TextHeading(str):
    """The heading of a column that holds text, and not figures."""


class ModelDetails(NamedTuple):
    """What the page shows of one model beyond its verdict."""

    model: Model
    plots: dict[str, list[Plot]]  # by section
    feature_tables: dict[str, list[FeatureGroup]]


def svg_data_url(figure: "Figure") -> str:
    """Returns a figure as the source of an <img>. There an SVG can run no script, and its ids cannot clash."""
    from matplotlib import rc_context

    drawn = StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparkcal"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # the browser draws text
        if layout := figure.get_layout_engine():  # saving would draw the figure twice for it
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    document = drawn.getvalue()
    svg = re.sub(r"\s*\n\s*", " ", document[document.index("<svg") :])
    svg = re.sub(r"font-family: [^;\"]*", "font-family: 'DejaVu Sans', Arial, sans-serif", svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


@contextmanager
def drawing_context() -> Iterator[None]:
    """Lets one thread draw at a time, in matplotlib's default style, whatever style the user's notebook has."""
    from matplotlib import style

    with _DRAWING_LOCK, style.context("default"):
        yield


def _draw_filing_plots(result: Result, model: Model) -> dict[str, list[Plot]]:
    from sparkcal.report.charts import filing_charts

    plots: dict[str, list[Plot]] = {"impact": [], "pairs": []}
    for move in impact.price_moves(result, model):
        source = svg_data_url(filing_charts.impact(move))
        plots["impact"].append(Plot("Is the change earned?", wording.IMPACT, source))
    if model in _models_with_pairs(result):
        for table in pairs_most_off(model):
            source = svg_data_url(filing_charts.by_pair(table))
            plots["pairs"].append(Plot(f"{table.first} and {table.second}", "", source))
    return plots


def _models_with_pairs(result: Result) -> list[Model]:
    return [cover.leading_model(result), *result.models][:_MODELS_WITH_PAIRS]


def _draw_plots(result: Result, model: Model, most_features: int, *, is_brief: bool) -> dict[str, list[Plot]]:
    """Draws all charts of one model, and returns them by the section of the page that shows them."""
    from sparkcal.report.charts import catalogue, model_charts, table_charts

    plots: dict[str, list[Plot]] = {"tables": [], "features": []}
    with drawing_context():
        for chart in catalogue.CHARTS:
            section = plots.setdefault(chart.section, [])
            if chart.is_shown(model) and not (is_brief and chart.for_statisticians):
                title = f"{chart.title}, {model.name}" if chart.names_model else chart.title
                section.append(Plot(title, chart.reading, svg_data_url(chart.draw(model))))
        most_tables = max(3 * most_features, 6)
        for rating_table in model.repair.tables[:most_tables]:
            source = svg_data_url(table_charts.rating_table(model, rating_table.name))
            plots["tables"].append(Plot(rating_table.name, "", source))
        for feature in list(model.segments.features)[:most_features]:
            plots["features"].append(
                Plot(feature, "", svg_data_url(model_charts.by_feature(result, model, feature)))
            )
        return plots | _draw_filing_plots(result, model)


def _feature_tables(model: Model, budget: int) -> dict[str, list[FeatureGroup]]:
    """Returns the tables by feature, the most mispriced first, for as long as they fit in `budget` bytes."""
    tables = {}
    for name, groups in model.segments.features.items():
        budget -= sum(_BYTES_PER_TABLE_ROW + len(group.level) for group in groups) + _BYTES_PER_TABLE
        if budget < 0:
            break
        tables[name] = groups
    return tables


def load_template(name: str) -> Template:
    """Loads a template, and gives it the filters and the modules of sentences that the templates use."""
    templates = files("sparkcal.report") / "templates"
    environment = Environment(
        loader=FunctionLoader(lambda file_name: (templates / file_name).read_text("utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        at_least=text.at_least,
        at_most=text.at_most,
        number=text.number_text,
        p=text.p_text,
        ratio=text.ratio_text,
        amount=text.amount,
    )
    environment.globals.update(
        words=wording, text=text, alarms=alarms, advice=advice, choice=choice, repairs=repairs, sign_off=sign_off
    )
    environment.globals.update(doubt_words=doubt_words, cover=cover, fairness=fairness, impact=impact)
    environment.globals["over_text"] = TextHeading
    environment.tests["over_text"] = lambda heading: isinstance(heading, TextHeading)
    return environment.get_template(name)


def details_of(result: Result, parts: int = 1) -> list[ModelDetails]:
    """Returns the plots and tables of each model that gets them. A tariff's `parts` share the room on the page."""
    if not result.models[0].calibration.bins:
        return []
    models = result.models[:_MODELS_WITH_PLOTS]
    models_on_page = len(models) * parts
    most_features = min(_FEATURE_PLOTS // models_on_page, _FEATURE_PLOTS_PER_MODEL)
    details = []
    for model in models:
        plots = _draw_plots(result, model, most_features, is_brief=parts > 1)
        details.append(ModelDetails(model, plots, _feature_tables(model, _FEATURE_TABLE_BYTES // models_on_page)))
    return details


def filing_contents(models: Sequence[Model]) -> list[tuple[str, str]]:
    """Returns the anchor and the title of the sections on impact and fairness, where there are any."""
    contents = []
    if any(model.impact.bands for model in models):
        contents.append(("impact", "Who pays more"))
    if any(model.fairness.groups for model in models):
        contents.append(("fairness", "Fairness"))
    return contents


def _contents(result: Result, detailed: list[Model]) -> list[tuple[str, str]]:
    """Returns the anchor and the title of each section after the first page."""
    contents = [("verdicts", "The verdict on each model" if len(result.models) > 1 else "Further answers")]
    if result.models[-1].comparison.head_to_head:
        contents.append(("comparison", "Head to head"))
    appendix = [("tests", "Appendix: all tests")]
    for number, model in enumerate(detailed, 1):
        contents.append((f"evidence-{number}", f"The evidence on {model.name}"))
        if model.monitoring.periods:
            contents.append((f"time-{number}", f"{model.name} over time"))
        if model.repair.goes_beyond_the_level:
            place = contents if model.decision.repair_recommended else appendix
            place.append((f"repair-{number}", wording.repair_title(model)))
    return [*contents, *filing_contents(detailed), *appendix, ("audit", "Appendix: for the auditor")]


def render(result: Result) -> str:
    """Returns the report of a review as HTML."""
    details = details_of(result)
    contents = _contents(result, [detail.model for detail in details])
    return load_template("report.html").render(result=result, details=details, contents=contents)
