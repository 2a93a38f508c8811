"""From expected to actual claims in money, by peril and part: for the book, and for each segment of the total.

With E the premium, M the claims counted at their predicted size, and A their amount, the frequency's effect is
M - E and the severity's A - M.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy.special import ndtri

from sparkcal.arrays import Floats
from sparkcal.benchmark.binning import Binning
from sparkcal.conditions.coded import Segment
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.portfolio import checks, split
from sparkcal.reading import columns
from sparkcal.result.format import Record
from sparkcal.runner.analysis import Analysis
from sparkcal.settings import CLAIM_AMOUNT, CLAIM_COUNT, TEST, UNITS_PER_YEAR, Settings
from sparkcal.tariff.parts import Part, covered, premium
from sparkcal.tariff.perils import FREQUENCY, SEVERITY, Tariff

UNREPORTED = "unreported"
_WHOLE_BOOK = -1


@dataclass(frozen=True)
class _Step:
    peril: str
    part: str
    expected: Column
    actual: Column
    variance: Column  # the least that it can have


def _steps(frame: DataFrame, tariff: Tariff, parts: Sequence[Part]) -> Iterator[_Step]:
    settings, nothing = tariff.settings, F.lit(0.0)
    weight = columns.number(frame, settings.weight) if settings.weight else F.lit(1.0)
    years = (
        checks.exposure_of(frame, settings) / UNITS_PER_YEAR[settings.exposure_unit]
        if settings.prediction_unit == "rate"
        else F.lit(1.0)
    )
    counts, amounts = (covered(frame, tariff, added) for added in (CLAIM_COUNT, CLAIM_AMOUNT))
    for (name, peril), count, amount in zip(tariff.perils.items(), counts, amounts, strict=True):
        first, due = next(part for part in parts if part.peril == name), weight * years * premium(frame, peril)
        if first.book.reported:
            yield _Step(name, UNREPORTED, due, due := due * first.book.reported[0], nothing)
        if peril.premium:
            yield _Step(name, first.kind, due, weight * amount, nothing)
            continue
        size = F.coalesce(F.nanvl(columns.number(frame, peril.columns[1]), nothing), nothing)
        yield _Step(name, FREQUENCY, due, weight * count * size, due * size)
        yield _Step(name, SEVERITY, weight * count * size, weight * amount, nothing)


def _membership(segments: Sequence[Segment], binnings: Sequence[Binning], values: list[pa.ChunkedArray]) -> Floats:
    codes = [binning.codes(own) for binning, own in zip(binnings, values, strict=True)]
    return np.sum([2.0**number * own.contains(codes) for number, own in enumerate(segments)], axis=0)


def _judged(frame: DataFrame, settings: Settings, prefix: str, cuts: Sequence[int]) -> DataFrame:
    """Rows that cancel stay, and net in the sums."""
    is_sound = checks.broken_bits(checks.row_rules(frame, settings)).bitwiseAND(~checks.NEGATIVE_EXPOSURE) == 0
    seen = columns.flag(frame, settings.seen) if settings.seen else F.lit(False)
    frame = frame.where(is_sound).withColumns(
        {f"{prefix}policy": split.policy_hash(frame, settings), f"{prefix}seen": seen}
    )
    if settings.split:
        frame = frame.withColumn(f"{prefix}set", checks.given_set(frame, settings))
    else:
        frame = split.with_sets_at(frame, prefix, cuts)
    return frame.where(F.col(f"{prefix}set") >= settings.first_judged_set())


def _sums(frame: DataFrame, steps: Sequence[_Step], group: Column, policy: Column | None) -> dict[int, Floats]:
    """For each group and step: expected, actual, the least variance, and the squares by policy."""
    terms = [own for step in steps for own in (step.expected, step.actual, step.variance)]
    names = [f"term{number}" for number in range(len(terms))]
    rows = frame.select(
        group.alias("group"),
        (F.lit(0) if policy is None else policy).alias("policy"),
        *(own.alias(name) for own, name in zip(terms, names, strict=True)),
    )
    if policy is not None:
        rows = rows.groupBy("group", "policy").agg(*(F.sum(name).alias(name) for name in names))
    each = [[F.col(name) for name in names[at : at + 3]] for at in range(0, len(names), 3)]
    found = (
        rows.groupBy("group")
        .agg(*(F.sum(own) for e, a, v in each for own in (e, a, v, (a - e) * (a - e))))
        .collect()
    )
    return {row[0]: np.array([own or 0.0 for own in row[1:]]).reshape(-1, 4) for row in found}


def _record(step: _Step, sums: Floats, alpha: float, level: Ratio | None) -> Record:
    """A part's own interval of its level allows for more, such as shocks and a further claim, and may widen it."""
    expected, actual, variance, squares = sums.tolist()
    down = up = 0.0 if step.part == UNREPORTED else float(-ndtri(alpha / 2)) * math.sqrt(max(squares, variance))
    if level:
        ratio, lower, upper = level.with_limits
        down, up = max(down, (ratio - lower) * expected), max(up, (upper - ratio) * expected)
    effects = {
        "effect": actual - expected,
        "effect_lower": actual - expected - down,
        "effect_upper": actual - expected + up,
    }
    return {"peril": step.peril, "part": step.part, **effects, "expected": expected, "actual": actual}


def waterfalls(
    tariff: Tariff,
    parts: Sequence[Part],
    levels: dict[tuple[str | None, str], Ratio],
    frame: DataFrame,
    total: Analysis,
    rules: Sequence[str],
) -> tuple[list[Record], list[Record]]:
    """The `frame` is that of the `total`. Its confirmed `rules` are measured, as there, on the test rows."""
    settings, binnings, prefix = total.settings, total.scan.plan.binnings, columns.free_prefix(frame)
    by_rule = {own.rule(settings.features, binnings): own for own in total.models[0].plan.segments}
    frame, steps = _judged(frame, settings, prefix, parts[-1].book.cuts), list(_steps(frame, tariff, parts))
    policy = F.col(f"{prefix}policy") if total.profile.repeats_policies else None
    whole = _sums(frame, steps, F.lit(_WHOLE_BOOK), policy).get(_WHOLE_BOOK, np.zeros((len(steps), 4)))
    of_book = [
        _record(step, own, settings.alpha, levels.get((step.peril, step.part)))
        for step, own in zip(steps, whole, strict=True)
    ]
    if not rules:
        return of_book, []
    inputs = [
        columns.feature(frame, name, own.kind) for name, own in zip(settings.features, binnings, strict=True)
    ]
    test = frame.where(F.col(f"{prefix}set") == TEST)
    test = columns.with_computed(
        test, f"{prefix}in", partial(_membership, [by_rule[rule] for rule in rules], binnings), inputs
    )
    test = test.withColumn(f"{prefix}rule", F.explode(F.sequence(F.lit(0), F.lit(len(rules) - 1))))
    test = test.where(F.getbit(F.col(f"{prefix}in").cast("long"), F.col(f"{prefix}rule")) == 1)
    found = sorted(_sums(test, steps, F.col(f"{prefix}rule"), policy).items())
    return of_book, [
        {"rule": rules[number], **_record(step, own, settings.alpha, None)}
        for number, sums in found
        for step, own in zip(steps, sums, strict=True)
    ]
