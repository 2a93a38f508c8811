"""The study's tables, with the paper's figure in brackets."""

from typing import Any

import pandas as pd

from jobs.paper_study.histories import BLENDS
from jobs.paper_study.published import MODELS, published
from sparkcal.result.text import p_text
from sparkcal.studies.tables import markdown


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


def rejections(histories: pd.DataFrame) -> pd.Series:
    """In per cent, by hypothesis, method and model."""
    return (100 * histories.groupby(["hypothesis", "method", "model"])["rejected"].mean()).round().astype(int)


def _power(case: str, histories: pd.DataFrame) -> pd.DataFrame:
    rejected = rejections(histories)
    means = (
        histories.query("method == 'sign'")
        .groupby(["hypothesis", "model"])["statistic"]
        .mean()
        .map("{:.1f}".format)
    )
    columns: dict[str, Any] = {}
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


def _sensitivity(histories: pd.DataFrame) -> pd.DataFrame:
    rejected = rejections(histories)
    columns = {
        f"{hypothesis.removesuffix('_calibration')}: {method}": rejected[hypothesis, method][list(BLENDS)]
        for hypothesis in ("calibration", "auto_calibration")
        for method in ("sign", "adaptive")
    }
    return pd.DataFrame(columns).rename(index=BLENDS)


def case_tables(case: str, result: dict[str, Any], histories: pd.DataFrame) -> str:
    benchmark = result["benchmark"]
    return "\n".join(
        [
            f"### {case}: one history\n",
            f"The benchmark has {benchmark['rounds']} rounds, a test deviance of "
            f"{100 * benchmark['deviance_test']:.3f} and a KL distance of {100 * benchmark['kl_distance']:.3f}.\n",
            markdown(_single_history(case, result), "model"),
            f"### {case}: per cent rejected in resimulated histories\n",
            markdown(_power(case, histories), "model"),
            markdown(_sensitivity(histories), "delta"),
        ]
    )
