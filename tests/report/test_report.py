import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import sparkcal
from tests.support import (
    SIMULATED,
    TIME_PLOTS,
    TINY,
    labelled,
    read_back,
    review_in_memory,
    run,
    simulated,
    tiny_book,
    unavailable,
)

HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)> $\\frac$ 保险 " + "W" * 90


def crowded_review():
    """Eight models, one of them constant, 50 features, and hostile names."""
    book, random = simulated(20_000), np.random.default_rng(0)
    extra = {f"{HOSTILE} {n}": random.choice([f"level {k}" for k in range(25)], len(book)) for n in range(41)}
    extra["name"] = np.where(book["true_rate"] > 0.15, HOSTILE, "=1+1")
    models = {"flat": 0.1, HOSTILE: book["glm"]} | {f"model {n}": book["glm"] ** (1 + n / 20) for n in range(6)}
    book = pd.concat([book, pd.DataFrame(extra | models)], axis=1)
    settings = SIMULATED | {"features": [*SIMULATED["features"], *extra]}
    return review_in_memory(book, **settings, predictions=list(models))


@pytest.fixture(scope="module")
def crowded():
    return crowded_review()


OVERFLOWING = """[...document.querySelectorAll('body *')]
    .filter(e => e.getBoundingClientRect().right > innerWidth + 1
    || (e.className === 'scroll' && e.scrollWidth > e.clientWidth + 1)).map(e => e.outerHTML.slice(0, 80))"""


@pytest.mark.slow
def test_a_crowded_report_is_small_whole_and_inert_in_a_browser(crowded, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        unavailable("Chromium is not installed")
    crowded.save(tmp_path)
    report = tmp_path / "report.html"
    assert report.stat().st_size < 3_000_000
    trouble, requests = [], []
    with sync_playwright() as playwright:
        quiet = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-quic",
        ]
        page = playwright.chromium.launch(executable_path=chromium, args=quiet).new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: trouble.append(str(happened)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(OVERFLOWING) == []
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)").count(True) == (
            page.locator("figure").count()
        )
        assert page.locator(".card h2").all_text_contents()[1] == HOSTILE
        assert page.locator("script").count() == 0
    assert trouble == []
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]


def test_text_stays_text_in_csv(crowded):
    table = read_back(crowded.to_csv("by_feature"))
    assert set(table.query("feature == 'name'")["level"]) == {HOSTILE, "'=1+1"}


def test_every_plot_is_a_figure_with_units(crowded, tmp_path):
    review = labelled(crowded, "2026")
    review.add_to_history(tmp_path)
    for name in sorted(set(sparkcal.plots.__all__) - {*TIME_PLOTS, "development", "rating_table", "by_pair"}):
        figure = getattr(sparkcal.plots, name)(
            review,
            "model 1" if name in ("comparison", "impact") else "flat",
            **({"feature": "age"} if name == "by_feature" else {}),
        )
        assert isinstance(figure, Figure)
        assert figure.axes[0].get_xlabel()
        assert figure.axes[0].has_data()
    dots = sparkcal.plots.actual_vs_predicted(review, "model 1").axes[0].containers[0][0].get_ydata()
    assert list(dots) == pytest.approx(list(review.table("bins").query("model == 'model 1'")["actual_rate"]))
    with pytest.raises(sparkcal.InputError, match="Did you mean 'flat'"):
        sparkcal.plots.lorenz(review, "flot")


@pytest.mark.slow
def test_the_report_is_drawn_again_without_spark(tmp_path):
    review = review_in_memory(tiny_book(), **TINY)
    review.save(tmp_path)
    first = (tmp_path / "report.html").read_text()
    (tmp_path / "report.html").unlink()
    without_spark = "import sys; sys.modules['pyspark'] = None; from sparkcal.cli.main import run; run()"
    run(sys.executable, "-c", without_spark, "report", tmp_path / "result.json")
    assert (tmp_path / "report.html").read_text() == first
    assert "&lt;h1&gt;Pricing model review" in review._repr_html_()
