"""The tables of actual/expected: by segment, feature, price bin and gap to the benchmark."""

import numpy as np

from sparkcal.benchmark.binning import MISSING, Binning
from sparkcal.passes.plan import LIFT_EDGES
from sparkcal.result.format import Record
from sparkcal.result.model_sums import EXPOSURE, ModelSums
from sparkcal.statistics.ratios import holm
from sparkcal.sums.accumulators import Span


def segments_table(model: ModelSums) -> list[Record]:
    """The segments that the test rows confirm, largest excess first."""
    segments = model.plan.segments
    if not segments:
        return []
    table = np.stack([model.sums["segments"][number] for number in range(len(segments))], axis=1)
    ratios = model.ratios(table)
    too_cheap = [segment.too_cheap for segment in segments]
    adjusted = holm(np.where(too_cheap, ratios.p_too_cheap(), ratios.p_too_dear()))
    test_exposure = model.sums["lift"][EXPOSURE].sum()
    records = [
        {
            "rule": segment.rule(model.settings.features, model.analysis.policy_pass.binnings),
            **record,
            "exposure_share": record["exposure"] / test_exposure,
            "excess": record["actual"] - record["expected"],
            "p_adjusted": max(p_value, np.nextafter(0, 1)),
        }
        for segment, record, p_value in zip(segments, model.ratio_records(table), adjusted, strict=True)
        if p_value <= model.settings.alpha
    ]
    return sorted(records, key=lambda record: -abs(record["excess"]))


def _label(binning: Binning, code: int, span: Span | None) -> str:
    if code == MISSING:
        return "(missing)" if "missing" in binning.levels else "missing"
    if span is None:
        return binning.levels[code - 1] if code <= len(binning.levels) else "(other)"
    low, high = (binning.show(values[code]) for values in (span.lowest, span.highest))
    return low if low == high else f"{low} to {high}"


def by_feature_table(model: ModelSums) -> list[Record]:
    spans = model.analysis.sums["spans"]
    records = []
    for index, binning in enumerate(model.analysis.policy_pass.groups):
        groups = model.ratio_records(model.sums["features"][index])
        records += [
            {
                "feature": model.settings.described[index],
                "level": _label(binning, code, spans.get(index)),
                **groups[code],
            }
            for code in (*range(1, binning.size), MISSING)
            if groups[code]["rows"]
        ]
    return records


def bins_table(model: ModelSums) -> list[Record]:
    return [
        {
            "bin": number + 1,
            "predicted_rate": record["expected"] / record["exposure"],
            "actual_rate": record["actual"] / record["exposure"],
            **record,
            "band_lower": model.bands[0][number] if model.bands else None,
            "band_upper": model.bands[1][number] if model.bands else None,
        }
        for number, record in enumerate(model.ratio_records(model.bins))
    ]


def lift_table(model: ModelSums) -> list[Record]:
    edges = (None, *LIFT_EDGES, None)
    return [
        {
            "ratio_from": edges[group],
            "ratio_to": edges[group + 1],
            "benchmark_expected": model.sums["lift_benchmark"][group],
            **record,
        }
        for group, record in enumerate(model.ratio_records(model.sums["lift"]))
        if record["rows"]
    ]
