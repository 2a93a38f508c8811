"""Puts a review's sums together as the content of result.json."""

import math
import platform
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata

import numpy as np

from sparkcal.conditions.bands import Axis
from sparkcal.conditions.clauses import Clause
from sparkcal.measures.fit import Fit
from sparkcal.measures.parts.measure import Findings, Row
from sparkcal.measures.recalibration_gain import RecalibrationFields
from sparkcal.measures.sign_off import Limit, SignOffFields
from sparkcal.monitoring.outcome import Alarm, Watched
from sparkcal.monitoring.watch import Watch
from sparkcal.portfolio.profile import Totals
from sparkcal.result.format import FORMAT_VERSION, TABLES, Record
from sparkcal.result.typed import Headline, Result, columns_of
from sparkcal.runner.analysis import Analysis
from sparkcal.settings import SETS, TWIN_SUFFIX
from sparkcal.verdict.alarms import alarm_sentences
from sparkcal.verdict.assumptions import assumptions_of
from sparkcal.verdict.cautions import warnings_of
from sparkcal.verdict.doubts import Doubt, input_doubts, unearned
from sparkcal.verdict.findings import advice_of, headline_test, verdict
from sparkcal.verdict.lookalikes import lookalikes
from sparkcal.verdict.slips import slips
from sparkcal.version import VERSION


def _plain(value: object) -> object:
    """JSON's own types, with null for a number that is not finite."""
    if isinstance(value, Clause | Axis):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(analysis: Analysis, model: Findings, doubts: list[Doubt]) -> list[Row]:
    is_twin, lookup = model.plan.index >= len(analysis.settings.predictions), model.plan.lookup
    bits = model.plan.grid_bits if lookup and lookup.elsewhere else None
    headline = Headline(
        verdict(model, doubts),
        headline_test(model).rejected,
        [doubt.code for doubt in doubts],
        None,
        model.name.removesuffix(TWIN_SUFFIX) if is_twin else None,
        ", ".join(SETS[model.first_set :]),
        len(lookup.knots) if lookup else 0,
        None if bits is None else 2.0**-bits,
        len(model.plan.segments),
        model.review_plan.parts,
    )
    measured = [row for measure in analysis.scan.measures for row in measure.rows(model.of(type(measure)))]
    if doubts:  # such a review signs nothing
        measured = [
            SignOffFields() if isinstance(row, SignOffFields) else row
            for row in measured
            if not isinstance(row, Limit)
        ]
    return [headline, *measured, *(RecalibrationFields() for doubt in doubts if doubt.voids_recalibration)]


def _benchmark(analysis: Analysis) -> Record:
    fit = columns_of(analysis.models[0].of(Fit).benchmark)
    if analysis.benchmark is None:
        return {"engine": "column", "rounds": None, "column": analysis.settings.benchmark, **fit}
    return {**analysis.benchmark.training, "rounds": analysis.benchmark.rounds, **fit}


def _totals(totals: Totals) -> Record:
    return {name: own for name, own in asdict(totals).items() if name != "unreported"} | {
        "exposure": totals.earned
    }


def _data(analysis: Analysis) -> Record:
    profile = analysis.profile
    return {
        "rows_read": profile.rows_read,
        **_totals(profile.in_sets()),
        "policies": profile.policies,
        "sets": [{"set": name, **_totals(profile.in_sets(n, n))} for n, name in enumerate(SETS)],
        "left_out": [asdict(dropped) for dropped in profile.left_out],
        "netted_rows": profile.netted_rows,
        "kept_out_of_training": profile.kept_out_of_training,
        "capped_rows": profile.capped_rows,
        "capped_amount": profile.capped_amount,
        "search_sample": {"rows": len(analysis.sample.training), **analysis.sample.thinning.shares()},
    }


def _doubts(model: Findings, watched: Watched | None) -> list[Doubt]:
    """Beside an alarm that stands, a doubt about the level alone is no reason to wait."""
    found = [*input_doubts(model), *slips(model)]
    found += [doubt for doubt in lookalikes(model, watched) if doubt.code == "immature" or not found]
    stands = watched and watched.alarm.alarm_period is not None
    return [] if stands and all(doubt.of_the_level for doubt in found) else found or list(unearned(model))


def assemble(analysis: Analysis, spark_version: str | None = None, watched: Watch | None = None) -> Record:
    tables: dict[str, list[Record]] = {name: [] for name in TABLES}
    over_time = dict(enumerate(watched.models if watched else ()))
    doubts = [_doubts(analysis.models[n], over_time.get(n)) for n in range(len(analysis.settings.predictions))]
    for model, own_doubts in zip(analysis.models, doubts * 2, strict=False):  # a twin shares its model's
        tables["models"].append({"model": model.name})
        rows, own = [*_rows(analysis, model, own_doubts), Alarm()], over_time.get(model.plan.index)
        if own := own and (own.doubted() if own_doubts else own):
            rows += [own.alarm, *own.periods, *own.segment]
        for row in rows:
            if row.table == "models":
                tables["models"][-1] |= columns_of(row)
            else:
                tables.setdefault(row.table, []).append({"model": model.name, **columns_of(row)})
        if analysis.settings.scope != "paper":
            tables["models"][-1]["advice"] = advice_of(model, own_doubts)
    doubted = dict.fromkeys(doubt.warning for found in doubts for doubt in found)
    versions = {"sparkcal": VERSION, "python": platform.python_version(), "spark": spark_version}
    result = {
        "format": "sparkcal result",
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "warnings": [*doubted, *warnings_of(analysis)],
        "assumptions": assumptions_of(analysis),
        "data": _data(analysis),
        "claims": analysis.profile.claims,
        "benchmark": _benchmark(analysis),
        **tables,
        "settings": asdict(analysis.settings)
        | {"period": analysis.settings.period or (watched and watched.latest)},
        "versions": versions | {name: metadata.version(name) for name in ("lightgbm", "numpy", "scipy")},
    }
    stored: Record = {name: _plain(part) for name, part in result.items()}
    for record, typed in zip(stored["models"], Result.read(stored).models, strict=True):
        record["verdict"] = " ".join([record["verdict"], *alarm_sentences(typed)[:1]])
    return stored
