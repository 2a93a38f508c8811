"""The table of models: the verdict, how much is mispriced, and the fit."""

import math

from scipy.special import ndtri

from sparkcal.basics.arrays import Floats
from sparkcal.basics.settings import SETS, TEST, TWIN_SUFFIX
from sparkcal.passes.analysis import Analysis
from sparkcal.passes.by_prediction import LEARNING_TOTALS
from sparkcal.result.format import Record
from sparkcal.result.model_sums import EXPECTED, ROWS, ModelSums
from sparkcal.result.text import at_least
from sparkcal.statistics.adaptive import DIRECTIONS, detectable_level_error, share_bounds
from sparkcal.statistics.normal import standard_error
from sparkcal.statistics.ranking import deviance_split, gini


def fit_fields(analysis: Analysis, key: int, test_fit: Floats) -> Record:
    """Deviances and the Kullback-Leibler distance, as means per row."""
    totals = analysis.by_prediction[LEARNING_TOTALS].where_positive("rows")
    learning = (totals["deviance"] / totals["rows"])[totals.keys == key]
    deviance, distance = test_fit / analysis.profile.in_sets(TEST).rows
    return {
        "deviance_learning": learning[0] if len(learning) else None,
        "deviance_test": deviance,
        "kl_distance": distance if analysis.settings.true_rate else None,
    }


def _share_fields(model: ModelSums, rejected: dict[str, bool]) -> Record:
    """A limit is given only where the adaptive test rejects, so that the two never disagree."""
    sums, alpha = model.sums, model.settings.alpha
    candidates = {name: (score, sums["tried_on"][name]) for name, score in sums["shares"].items()}
    bounds = share_bounds(candidates, model.dispersion, alpha)
    fields: Record = {}
    for field, names, shown in (
        ("mispriced_share", bounds, rejected["calibration"]),
        ("cross_subsidy", DIRECTIONS["auto_calibration"], all(rejected.values())),
    ):
        estimate, lower = max((bounds[name] for name in names if name in bounds), key=lambda b: b[::-1])
        fields |= {field: estimate, f"{field}_lower": lower if shown else 0.0}
    expected = sums["overall"][EXPECTED, 0]
    fields["detectable_level_error"] = detectable_level_error(sums["total"], expected, model.dispersion, alpha)
    return fields


def _ranking_fields(model: ModelSums) -> Record:
    cohorts, rows = model.cohorts, model.sums["overall"][ROWS, 0]
    exposure, response = cohorts["exposure"], cohorts["response"]
    miscalibration, discrimination = deviance_split(
        cohorts["expected"] / exposure, response, exposure, rows, model.settings.response_family
    )
    deviance = model.sums["fit"][0] / rows
    return {
        "deviance": deviance,
        "miscalibration": miscalibration,
        "discrimination": discrimination,
        "uncertainty": deviance - miscalibration + discrimination,
        "gini": gini(exposure, response),
        "gini_predicted": gini(exposure, cohorts["expected"]),
    }


def _recalibration_fields(model: ModelSums) -> Record:
    gain = model.sums.get("recalibration_gain")
    if gain is None:
        return {"recalibration_gain": None, "recalibration": None}
    error = standard_error(gain)
    margin = math.inf if error is None else ndtri(1 - model.settings.alpha / 2) * error
    effect = "helps" if gain.mean[0] > margin else "hurts" if gain.mean[0] < -margin else "no clear effect"
    fresh_rows = model.analysis.profile.in_sets(TEST - 1).rows
    return {"recalibration_gain": gain.mean[0] * gain.count / fresh_rows, "recalibration": effect}


def _verdict(record: Record, tests: list[Record], tolerance: float | None) -> str:
    if tests[0]["statistic"] is None:
        return f"Not tested. {tests[0]['note']}"
    if "mispriced_share_lower" not in record:
        return "Rejected by the sign test." if record["rejected"] else "Not rejected by the sign test."
    if not record["rejected"]:
        shown = f"An error of {record['detectable_level_error']:.1%} in every price would likely have shown."
        doubt = " The test of price cohorts alone does reject: a borderline case." * tests[1]["rejected"]
        return f"Not rejected. {shown}{doubt}"
    lower = record["mispriced_share_lower"]
    size = f"at least {at_least(lower)} of expected claims"
    if record["exceeds_tolerance"]:
        return f"Rejected: more than {100 * (tolerance or 0):g}% is mispriced ({size})."
    verdict = f"Rejected: {size} is mispriced." if lower >= 0.001 else "Rejected, but no size can be shown."
    if tolerance is not None:
        verdict += f" It is not shown to exceed the tolerance of {100 * tolerance:g}%."
    return verdict


def model_record(model: ModelSums, tests: list[Record]) -> Record:
    settings, total = model.settings, model.sums["total"]
    is_twin = model.index >= len(settings.predictions)
    record = {
        "rejected": tests[0]["rejected"],
        "exceeds_tolerance": None,
        "recalibrates": model.name.removesuffix(TWIN_SUFFIX) if is_twin else None,
        "judged_sets": ", ".join(SETS[settings.first_judged_set(model.index) :]),
        **model.ratio_records(model.sums["overall"])[0],
        **fit_fields(model.analysis, model.index, model.sums["test_fit"]),
        "largest_policy_share": total.largest_square / total.squares if total.squares else None,
        "knots": (model.analysis.by_prediction[model.index]["prior_exposure"] > 0).sum(),
        "pooled_to": None if model.plan.grid_bits is None else 2.0**-model.plan.grid_bits,
    }
    if settings.scope != "paper":
        rejected = {test["hypothesis"]: test["rejected"] for test in tests if test["method"] == "adaptive"}
        record |= _share_fields(model, rejected) | _ranking_fields(model) | _recalibration_fields(model)
        record["dispersion"] = model.dispersion
        record["segments_tried"] = len(model.plan.segments)
        if settings.tolerance is not None:
            record["exceeds_tolerance"] = record["mispriced_share_lower"] > settings.tolerance
    return {"verdict": _verdict(record, tests, settings.tolerance), **record}
