"""Reviews the public CASdatasets portfolios through the command line, and times each review.

python -m benchmarks.real_portfolios DATA_FOLDER scratch/real
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import TweedieRegressor
from sklearn.preprocessing import OneHotEncoder

from benchmarks.markdown import markdown
from benchmarks.timing import timed
from jobs import french_glm
from jobs.french_glm import FEATURES
from sparkcal import Review
from sparkcal.api.in_memory import draw_sets
from sparkcal.core.settings import SETS
from sparkcal.launch.session import SessionSettings, session
from sparkcal.report.sentences.text import at_least, p_text, ratio_text
from sparkcal.result.reading import read_result

CAP = 50_000


def with_glm(book: pd.DataFrame, response: str, exposure: str, features: list[str], power: float) -> pd.DataFrame:
    """A log-link GLM on banded features, fitted on the learning rows."""
    banded = book[features].apply(
        lambda values: (
            pd.qcut(values, 8, labels=False, duplicates="drop")
            if pd.api.types.is_numeric_dtype(values) and values.nunique() > 12
            else values.astype(str)
        )
    )
    design = OneHotEncoder().fit_transform(banded)
    fit = ((book["split"] == "learning") & (book[exposure] > 0)).to_numpy()
    rate, weight = (book[response] / book[exposure])[fit], book[exposure][fit]
    mean = np.average(rate, weights=weight)
    model = TweedieRegressor(power=power, link="log", alpha=1e-4, solver="newton-cholesky")
    return book.assign(glm=mean * model.fit(design[fit], rate / mean, sample_weight=weight).predict(design))


def _split(book: pd.DataFrame) -> pd.DataFrame:
    ids = pd.factorize(book["IDpol"])[0] if "IDpol" in book else np.arange(len(book))
    return book.assign(split=np.array(SETS)[draw_sets(ids, 0)])


def _cases(data: Path, french: Path) -> dict[str, tuple[pd.DataFrame | Path, list[str]]]:
    def case(
        book: pd.DataFrame, response: str, exposure: str, features: list[str], *flags: str
    ) -> tuple[pd.DataFrame, list[str]]:
        power = 2 if "--family=gamma" in flags else 1.5 if "--family=tweedie" in flags else 1
        columns = [f"--response={response}", f"--exposure={exposure}", f"--features={','.join(features)}"]
        policy = ["--policy-id=IDpol"] if "IDpol" in book else []
        return with_glm(book, response, exposure, features, power), [*columns, *policy, *flags]

    def load(name: str) -> pd.DataFrame:
        return _split(pd.read_parquet(data / f"{name}.parquet"))

    claims = pd.read_parquet(data / "freMTPL2sev.parquet").eval(f"Capped = ClaimAmount.clip(upper={CAP})")
    totals = claims.groupby("IDpol").agg(
        Paid=("ClaimAmount", "sum"), Capped=("Capped", "sum"), Paid_nb=("Capped", "size")
    )
    amounts = load("freMTPL2freq").join(totals, on="IDpol").fillna(dict.fromkeys(totals, 0))
    severities, motorcycles = amounts[amounts["Paid_nb"] > 0], load("swmotorcycle")
    frequency = [
        "--response=ClaimNb",
        "--exposure=Exposure",
        f"--features={','.join(FEATURES)}",
        "--policy-id=IDpol",
    ]
    fleet = load("fremotor2freq9907b").assign(early=lambda rows: rows["Year"].astype(int) <= 2001)
    fleet["split"] = np.where(fleet["early"], "learning", "test")
    cycles = ["OwnerAge", "Gender", "Area", "RiskClass", "VehAge", "BonusClass"]
    return {
        "French frequency, synapseml": (french, [*frequency, "--engine=synapseml"]),
        "French frequency, lightgbm": (french, [*frequency, "--engine=lightgbm"]),
        "French severity": case(severities, "Paid", "Paid_nb", FEATURES, "--family=gamma"),
        "French severity, capped": case(severities, "Capped", "Paid_nb", FEATURES, "--family=gamma"),
        "French pure premium, capped": case(amounts, "Capped", "Exposure", FEATURES, "--family=tweedie"),
        "swmotorcycle": case(motorcycles, "ClaimNb", "Exposure", cycles),
        "swmotorcycle, --drop-invalid": case(motorcycles, "ClaimNb", "Exposure", cycles, "--drop-invalid"),
        "norauto": case(load("norauto"), "NbClaim", "Expo", ["Male", "Young", "DistLimit", "GeoRegion"]),
        "fremotor2freq9907b": case(
            fleet, "NbClaim", "Expo", ["Usage", "VehType", "VehPower"], "--seen=early", "--time=Year"
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    french, rows = options.folder / "french", {}
    if not (french / "result.json").exists():
        with session(SessionSettings()):
            french_glm.main([str(options.data / "freMTPL2freq.parquet"), str(french)])
    for name, (book, flags) in _cases(options.data, french / "policies.parquet").items():
        path = book if isinstance(book, Path) else options.folder / f"{name}.parquet"
        if isinstance(book, pd.DataFrame):
            book.to_parquet(path, index=False, row_group_size=100_000)
        flags += ["--split=split"] * ("--seen=early" not in flags)
        flags += ["--prediction=glm", f"--output={options.folder / name}"]
        run = timed([sys.executable, "-m", "sparkcal", "review", str(path), *flags])
        rows[name] = {"seconds": f"{run.seconds:.0f}", "verdict": f"exit status {run.status}"}
        if not run.status:
            result = Review.load(options.folder / name).result
            model = result["models"][0]
            rows[name] |= {
                "verdict": "rejected" if model["rejected"] else "not rejected",
                "p": p_text(result["tests"][0]["log10_p"]),
                "mispriced, at least": at_least(model["mispriced_share_lower"]),
                "actual/expected": ratio_text(read_result(result).models[0].level),
                "benchmark's test deviance": f"{result['benchmark']['deviance_test']:.5g}",
                "warnings": str(len(result["warnings"])),
            }
    print(markdown(pd.DataFrame(rows).T.fillna(""), "GLM for"))


if __name__ == "__main__":
    main()
