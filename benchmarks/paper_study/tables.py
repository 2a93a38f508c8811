"""The study's tables, with the paper's figure in brackets."""

from typing import Any

import pandas as pd

from benchmarks.markdown import markdown
from benchmarks.paper_study.histories import BLENDS, Histories
from benchmarks.paper_study.published import BENCHMARKS, MODELS, published
from sparkcal.report.sentences.text import p_text


def _beside(ours: pd.Series, case: str, figure: str) -> list[str]:
    theirs = published(case, figure)
    return [str(ours[model]) + ("" if theirs[model] == "-" else f" ({theirs[model]})") for model in MODELS]


def _single_history(case: str, result: dict[str, Any]) -> pd.DataFrame:
    tests = pd.DataFrame(result["tests"]).set_index(["hypothesis", "method", "model"]).sort_index()
    p, models = tests["log10_p"].dropna().map(p_text), pd.DataFrame(result["models"]).set_index("model")
    fit = (100 * models[["deviance_learning", "deviance_test", "kl_distance"]]).map("{:.3f}".format)
    bands = tests["rejected"]["calibration", "bands"].map({True: "yes", False: "no"})
    columns = {
        "learning deviance": _beside(fit["deviance_learning"], case, "learning deviance"),
        "test deviance": _beside(fit["deviance_test"], case, "test deviance"),
        "KL": _beside(fit["kl_distance"], case, "KL"),
        "calibration: sign": _beside(p["calibration", "sign"], case, "calibration p"),
        "calibration: adaptive": p["calibration", "adaptive"],
        "bands reject": _beside(bands, case, "bands reject"),
        "auto: sign": _beside(p["auto_calibration", "sign"], case, "auto p"),
        "auto: adaptive": p["auto_calibration", "adaptive"],
        "auto: denuit": _beside(p["auto_calibration", "denuit"], case, "denuit p"),
    }
    return pd.DataFrame(columns, index=list(MODELS))


def _power(case: str, histories: Histories) -> pd.DataFrame:
    rejected = histories.rejections
    means = (
        histories.tests.query("method == 'sign'")
        .groupby(["hypothesis", "model"])["statistic"]
        .mean()
        .map("{:.1f}".format)
    )
    distances = 100 * histories.models.groupby("model")["kl_distance"].mean()
    columns: dict[str, Any] = {"mean KL": distances.map("{:.3f}".format)}
    for hypothesis, short, other in (
        ("calibration", "calibration", "bands"),
        ("auto_calibration", "auto", "denuit"),
    ):
        columns |= {
            f"{short}: sign": _beside(rejected[hypothesis, "sign"], case, f"{short} rejections"),
            f"{short}: mean statistic": _beside(means[hypothesis], case, f"{short} statistic"),
            f"{short}: adaptive": rejected[hypothesis, "adaptive"],
            other: rejected[hypothesis, other],
        }
    return pd.DataFrame(columns, index=list(MODELS))


def _sensitivity(histories: Histories) -> pd.DataFrame:
    rejected = histories.rejections
    columns = {
        f"{hypothesis.removesuffix('_calibration')}: {method}": rejected[hypothesis, method][list(BLENDS)]
        for hypothesis in ("calibration", "auto_calibration")
        for method in ("sign", "adaptive")
    }
    return pd.DataFrame(columns).rename(index=BLENDS)


def _benchmarks(case: str, result: dict[str, Any], histories: Histories) -> pd.DataFrame:
    names = ["rounds", "deviance_learning", "deviance_test", "kl_distance"]
    rows = {}
    for label, runs in (("one history", pd.DataFrame([result["benchmark"]])), ("mean", histories.benchmarks)):
        rounds, *fit = runs[names].mean()
        ours = [f"{rounds:.0f}", *(f"{100 * value:.3f}" for value in fit)]
        rows[label] = [f"{a} ({b})" for a, b in zip(ours, BENCHMARKS[case][label].split(), strict=True)]
    return pd.DataFrame(rows, index=["rounds", "learning deviance", "test deviance", "KL"]).T


def _null(histories: Histories) -> pd.DataFrame:
    by_hypothesis = histories.null.groupby("hypothesis", sort=False)
    columns = {
        "histories": by_hypothesis.size(),
        "rejected": by_hypothesis["rejected"].mean().map("{:.1%}".format),
        "mean": by_hypothesis["statistic"].mean().map("{:.2f}".format),
        "standard deviation": by_hypothesis["statistic"].std().map("{:.2f}".format),
    }
    return pd.DataFrame(columns)


def case_tables(case: str, result: dict[str, Any], histories: Histories, faults: pd.DataFrame) -> str:
    tables = {
        "the benchmark": markdown(_benchmarks(case, result, histories), "benchmark"),
        "one history": markdown(_single_history(case, result), "model"),
        "per cent rejected in resimulated histories": markdown(_power(case, histories), "model"),
        "the truth's sign statistic": markdown(_null(histories), "hypothesis"),
        "per cent rejected, by delta": markdown(_sensitivity(histories), "delta"),
        "per cent truly mispriced": markdown(faults.map("{:.1f}".format), "model"),
    }
    return "\n".join(f"### {case}: {title}\n\n{table}" for title, table in tables.items())
