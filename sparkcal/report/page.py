"""Renders a result as one HTML page that needs no network and runs no script."""

import base64
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from io import StringIO
from typing import TYPE_CHECKING

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template

from sparkcal.measures.by_feature import FeatureGroup
from sparkcal.result.typed import Model, Result
from sparkcal.verdict import advice, alarms, repairs, signature, text, wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Together these keep the page under 3 MB. The result and its CSV files hold everything.
_MODELS_WITH_PLOTS = 10
_FEATURE_PLOTS = 24
_FEATURE_TABLE_BYTES = 700_000
_BYTES_PER_TABLE_ROW = 130
_FOR_STATISTICIANS = ("lookup", "cumulative_residuals", "lorenz")  # a tariff's parts do without
_DRAWING = threading.Lock()  # matplotlib's settings are global


@dataclass(frozen=True)
class Plot:
    title: str
    reading: str
    source: str


def image(figure: "Figure") -> str:
    """As an image, an SVG can neither run a script nor clash with another's ids."""
    from matplotlib import rc_context

    drawn = StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparkcal"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # the browser draws text
        if layout := figure.get_layout_engine():  # saving would draw the figure twice for it
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = re.sub(r"\s*\n\s*", " ", drawn.getvalue()[drawn.getvalue().index("<svg") :])
    svg = re.sub(r"font-family: [^;\"]*", "font-family: 'DejaVu Sans', Arial, sans-serif", svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


@contextmanager
def drawing() -> Iterator[None]:
    from matplotlib import style

    with _DRAWING, style.context("default"):  # whatever style the user's notebook has
        yield


def _plots(model: Model, features: int, *, is_brief: bool) -> dict[str, list[Plot]]:
    from sparkcal.report import charts, table_charts, time_charts

    with drawing():
        found: dict[str, list[Plot]] = {section: [] for section, *_ in wording.PLOTS.values()}
        for name, (section, table, title, reading) in wording.PLOTS.items():
            if len(getattr(model, table)) > (table == "history") and not (is_brief and name in _FOR_STATISTICIANS):
                draw = getattr(time_charts if section in ("history", "time", "development") else charts, name)
                found[section].append(Plot(title, reading, image(draw(model))))
        found["tables"] = [
            Plot(own.name, "", image(table_charts.rating_table(model, own.name)))
            for own in model.rating_tables[: max(3 * features, 6)]
        ]
        found["features"] = [
            Plot(name, "", image(charts.by_feature(model, name))) for name in list(model.features)[:features]
        ]
    return found


def _feature_tables(model: Model, budget: int) -> dict[str, list[FeatureGroup]]:
    tables = {}
    for name, groups in model.features.items():
        budget -= sum(_BYTES_PER_TABLE_ROW + len(group.level[:200]) for group in groups) + 400
        if budget < 0:
            break
        tables[name] = groups
    return tables


def template(name: str) -> Template:
    templates = files("sparkcal.report") / "templates"
    environment = Environment(
        loader=FunctionLoader(lambda own: (templates / own).read_text("utf-8")),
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
        words=wording, text=text, alarms=alarms, advice=advice, repairs=repairs, signature=signature
    )
    return environment.get_template(name)


def details_of(
    result: Result, parts: int = 1
) -> list[tuple[Model, dict[str, list[Plot]], dict[str, list[FeatureGroup]]]]:
    """The `parts` of a tariff share the page's room."""
    detailed = result.models[:_MODELS_WITH_PLOTS] if result.models[0].bins else []
    shares = len(detailed) * parts
    return [
        (
            own,
            _plots(own, min(_FEATURE_PLOTS // shares, 6), is_brief=parts > 1),
            _feature_tables(own, _FEATURE_TABLE_BYTES // shares),
        )
        for own in detailed
    ]


def render(result: Result) -> str:
    return template("report.html").render(result=result, details=details_of(result))
