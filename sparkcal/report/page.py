"""Renders a result as one HTML page that needs no network and runs no script."""

import base64
import re
import threading
import warnings
from dataclasses import dataclass
from importlib.resources import files
from io import StringIO
from typing import TYPE_CHECKING

from jinja2 import Environment, FunctionLoader, StrictUndefined

from sparkcal.report import wording
from sparkcal.report.view import ModelView
from sparkcal.result import alarms, text
from sparkcal.result.format import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Together these keep the page under 3 MB. The result and its CSV files hold everything.
_MODELS_WITH_PLOTS = 10
_FEATURE_PLOTS = 24
_FEATURE_TABLE_BYTES = 700_000
_BYTES_PER_TABLE_ROW = 130
_DRAWING = threading.Lock()  # matplotlib's settings are global


@dataclass(frozen=True)
class Plot:
    title: str
    reading: str
    source: str


def _image(figure: "Figure") -> str:
    """As an image, an SVG can neither run a script nor clash with another's ids."""
    from matplotlib import rc_context

    drawn = StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparkcal"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # the browser draws text
        figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = re.sub(r"\s*\n\s*", " ", drawn.getvalue()[drawn.getvalue().index("<svg") :])
    svg = re.sub(r"font-family: [^;\"]*", "font-family: 'DejaVu Sans', Arial, sans-serif", svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _plots(view: ModelView, features: int) -> dict[str, list[Plot]]:
    from matplotlib import style

    from sparkcal.report import charts, time_charts

    with _DRAWING, style.context("default"):  # whatever style the user's notebook has
        found: dict[str, list[Plot]] = {section: [] for section, *_ in wording.PLOTS.values()}
        for name, (section, table, title, reading) in wording.PLOTS.items():
            if len(view.rows(table)) > (table == "history"):
                draw = getattr(time_charts if section in ("history", "time", "development") else charts, name)
                found[section].append(Plot(title, reading, _image(draw(view))))
        found["features"] = [
            Plot(name, "", _image(charts.by_feature(view, name))) for name in list(view.features())[:features]
        ]
    return found


def _feature_tables(view: ModelView, budget: int) -> dict[str, list[Record]]:
    tables = {}
    for name, groups in view.features().items():
        budget -= sum(_BYTES_PER_TABLE_ROW + len(group["level"][:200]) for group in groups) + 400
        if budget < 0:
            break
        tables[name] = groups
    return tables


def render(result: Record) -> str:
    views = [ModelView(result, model) for model in result["models"]]
    detailed = views[:_MODELS_WITH_PLOTS] if result["bins"] else []
    templates = files("sparkcal.report") / "templates"
    environment = Environment(
        loader=FunctionLoader(lambda name: (templates / name).read_text("utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        at_least=text.at_least,
        number=text.number_text,
        p=text.p_text,
        ratio=text.ratio_text,
        amount=wording.amount,
    )
    details = [
        (
            view,
            _plots(view, min(_FEATURE_PLOTS // len(detailed), 6)),
            _feature_tables(view, _FEATURE_TABLE_BYTES // len(detailed)),
        )
        for view in detailed
    ]
    return environment.get_template("report.html").render(
        result=result, views=views, details=details, words=wording, text=text, alarms=alarms
    )
