"""Fits a GLM and boosted trees on each public book of counts, and gives the cause and the remedy of each.

python -m benchmarks.real_causes DATA_FOLDER scratch/real-causes

A fifth of the policies is kept from the models and from the review. It judges the recommended repairs.
"""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import pandas as pd

from benchmarks.markdown import markdown
from benchmarks.real_portfolios import with_glm
from benchmarks.resumable import run_histories
from jobs import french_glm
from sparkcal.api.in_memory import draw_sets, repair_factors, review_in_memory
from sparkcal.core.arrays import Floats, uniform
from sparkcal.core.families import Family
from sparkcal.core.settings import SETS
from sparkcal.report.sentences.text import p_text, with_limits

MODELS = ["glm", "trees"]


@dataclass(frozen=True)
class RealBook:
    claims: str
    exposure: str
    features: str


BOOKS = {
    "freMTPL2freq": RealBook("ClaimNb", "Exposure", " ".join(french_glm.FEATURES)),
    "fremotor2freq9907b": RealBook("NbClaim", "Expo", "Usage VehType VehPower"),
    "norauto": RealBook("NbClaim", "Expo", "Male Young DistLimit GeoRegion"),
    "ausprivauto0405": RealBook("ClaimNb", "Exposure", "VehValue VehAge VehBody Gender DrivAge"),
    "swmotorcycle": RealBook("ClaimNb", "Exposure", "OwnerAge Gender Area RiskClass VehAge BonusClass"),
    "freMPL2": RealBook(
        "ClaimInd",
        "Exposure",
        "LicAge VehAge Gender MariStat SocioCateg VehUsage DrivAge HasKmLimit BonusMalus VehBody VehPrice "
        "VehEngine VehEnergy VehMaxSpeed VehClass RiskVar Garage",
    ),
    "fremotor1prem0304b": RealBook(
        "claims",
        "years",
        "DrivAge DrivGender MaritalStatus BonusMalus LicenceNb PayFreq JobCode VehAge VehClass VehPower VehGas "
        "VehUsage Garage Area Region Channel Marketing",
    ),
}


def _policies(name: str, data: Path) -> pd.DataFrame:
    """With exposure, and each policy's rows together."""
    rows, book = pd.read_parquet(data / f"{name}.parquet"), BOOKS[name]
    if name == "fremotor1prem0304b":
        claims = pd.read_parquet(data / "fremotor1sev0304b.parquet")
        counts = claims.groupby(["IDpol", pd.to_datetime(claims["OccurDate"]).dt.year.astype(float)]).size()
        rows = rows.drop_duplicates(["IDpol", "Year"]).join(counts.rename("claims"), on=["IDpol", "Year"])
        rows = rows.assign(claims=rows["claims"].fillna(0), years=1.0)
    rows["id"] = pd.factorize(rows["IDpol"])[0] if "IDpol" in rows else np.arange(len(rows))
    rows = rows[rows[book.exposure] > 0].sort_values("id", kind="stable", ignore_index=True)
    rows = rows[["id", book.claims, book.exposure, *book.features.split()]]
    return rows.astype(dict.fromkeys(rows.select_dtypes(exclude="number"), object))


def _trees(rows: pd.DataFrame, book: RealBook) -> Floats:
    """Of 16 leaves, stopped early on a fifth of the learning rows."""
    design = rows[book.features.split()]
    design = design.astype(dict.fromkeys(design.select_dtypes(exclude="number"), "category"))
    rate, validates = rows[book.claims] / rows[book.exposure], uniform(rows["id"].to_numpy(), 5) < 0.2
    fitting, validation = (
        lightgbm.Dataset(design[chosen], rate[chosen], weight=rows[book.exposure][chosen])
        for chosen in ((rows["split"] == "learning") & part for part in (~validates, validates))
    )
    parameters = {"objective": "poisson", "num_leaves": 16, "verbosity": -1, "deterministic": True}
    stop = lightgbm.early_stopping(30, verbose=False)
    model = lightgbm.train(parameters | {"force_col_wise": True}, fitting, 500, [validation], callbacks=[stop])
    return np.asarray(model.predict(design))


def scored(name: str, data: Path, seed: int) -> pd.DataFrame:
    rows, book = _policies(name, data), BOOKS[name]
    rows["split"] = np.array(SETS)[draw_sets(rows["id"].to_numpy(), seed)]
    rows.loc[uniform(rows["id"].to_numpy(), 700 + seed) < 0.2, "split"] = "kept back"
    rows = with_glm(rows, book.claims, book.exposure, book.features.split(), power=1)
    return rows.assign(trees=_trees(rows, book))


def _deviance(rows: pd.DataFrame, book: RealBook, price: Floats) -> float:
    """With the level set right."""
    claims, exposure = rows[book.claims].to_numpy(), rows[book.exposure].to_numpy()
    price = price * claims.sum() / (exposure @ price)
    return float(exposure @ Family.named("poisson").deviance(claims / exposure, price))


def outcomes(case: int, data: Path) -> list[dict[str, Any]]:
    """The cases run through the books, and then again with another split."""
    seed, name = case // len(BOOKS), list(BOOKS)[case % len(BOOKS)]
    rows, book = scored(name, data, seed), BOOKS[name]
    kept_back = rows[rows["split"] == "kept back"]
    review = review_in_memory(
        rows.drop(kept_back.index),
        response=book.claims,
        exposure=book.exposure,
        features=book.features.split(),
        predictions=MODELS,
        policy_id="id",
        split="split",
        repair_form="auto",
    )
    log10_ps = review.tests.query("method == 'adaptive' and hypothesis == 'calibration'")["log10_p"]
    found = []
    for model, log10_p in zip(review.result["models"], log10_ps, strict=True):
        price = kept_back[model["model"]].to_numpy()
        repaired = price * repair_factors(review, kept_back, model["model"])
        gain = _deviance(kept_back, book, price) - _deviance(kept_back, book, repaired)
        found.append(model | {"book": name, "seed": seed, "log10_p": log10_p, "gain_kept_back": gain})
    return found


def _line(model: dict[str, Any]) -> dict[str, str]:
    repair = [f"power {model['repair_power']:g}"] if model["repair_power"] is not None else []
    repair += [f"tables: {model['repair_tables']}"] if model["repair_tables"] else []
    return {
        "p": p_text(model["log10_p"]),
        "causes": ", ".join(model["causes"]),
        "detail kept": with_limits(model["detail_kept"], model["detail_kept_lower"], model["detail_kept_upper"]),
        "doubts": ", ".join(model["doubts"]),
        "action": model["action"] + (", and use it" if model["recommended"] else ""),
        "repair": ", ".join(repair),
        "deviance gained": f"{model['gain_kept_back']:.0f}" if repair else "",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    cases = range(options.splits * len(BOOKS))
    found = run_histories(partial(outcomes, data=options.data), cases, options.folder, options.workers)
    models = [model for case in found for model in case]
    lines = {f"{model['book']}, {model['model']}, split {model['seed']}": _line(model) for model in models}
    print(markdown(pd.DataFrame(lines).T, "model"))
    clear = [model for model in models if model["log10_p"] < -3]
    undoubted = [model for model in clear if not model["doubts"]]
    print(
        f"Of {len(clear)} rejections with p under 0.001, {sum(bool(model['causes']) for model in clear)} name a "
        f"cause. Of the {len(undoubted)} undoubted ones, {sum(model['repair_recommended'] for model in undoubted)}"
        " have a recommended repair."
    )


if __name__ == "__main__":
    main()
