"""Runs the checks, turns their signs into doubts, and says of each doubt what would stand if it were true."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.model import feature_codes
from sparkcal.core.arrays import divide
from sparkcal.core.conditions.coded import Segment
from sparkcal.core.errors import join_words
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.causes.explanations import Explanations
from sparkcal.findings.doubts.catalogue import CHECKS
from sparkcal.findings.doubts.check import ALL, LEVEL, STRUCTURE, Case, Check, Doubt, Sign, WordedSign, doubt_name
from sparkcal.findings.doubts.lookalikes import exposure_pattern
from sparkcal.findings.doubts.periods import CLEAR_STANDARD_ERRORS, standard_error
from sparkcal.findings.doubts.tables import sign_in_the_input
from sparkcal.findings.doubts.wording import as_warning
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.segments.confirmed import Confirmed, ConfirmedSegment

LENGTH_OF_COVER = "exposure"  # the code of that doubt
_ALPHA = 0.01  # of a false fault in another feature, for all features together
_FEATURES_NAMED = 3


class RaisedSign(NamedTuple):
    """A sign, with the check that found it."""

    check: Check
    sign: Sign


def run_checks(case: Case) -> list[RaisedSign]:
    """Runs every check, and returns every sign. The decision settles which of them are shown."""
    has_tests = case.model.settings.scope != "paper"
    checks = (check for check in CHECKS if has_tests or not check.needs_tests)
    return [RaisedSign(check, sign) for check in checks for sign in check.find(case)]


def _doubt(check: Check, sign: Sign, leaves_level: bool = False, remains: str | None = None) -> WordedSign:
    words = {"column": repr(sign.column), "detail": sign.detail}
    return WordedSign(
        doubt=doubt_name(check.code, sign.column),
        code=check.code,
        column=sign.column,
        affects=sign.affects or check.affects,
        evidence=sign.evidence,
        remedy=check.remedy.format(**words),
        accepted=False,
        reason=None,
        suspicion=check.suspicion.format(**words),
        leaves_level=leaves_level,
        remains=remains,
        explains=check.explains,
    )


def _leaves_level(sign: Sign, model: Findings) -> bool:
    """Whether the level would be off even if this doubt about the structure were true.

    A false fault in the structure can reject a right model, so the level must be clearly off by itself.
    """
    level = model.of(Level)
    error = math.hypot(standard_error(level, model.settings.alpha), level.actual_to_expected * sign.level_error)
    return abs(level.actual_to_expected - 1) > CLEAR_STANDARD_ERRORS * error


def _remaining_fault(check: Check, sign: Sign, model: Findings) -> str | None:
    """A sentence on what remains of the fault in the structure, apart from the doubted column."""
    if sign.column is None or not model.of(Structure).structure_rejected:
        return None
    columns = model.of(Explanations).columns
    if check.code != "leak":
        left = "the structure is still rejected" if columns[sign.column].row.rejected else "no fault is shown"
        return f"Apart from {sign.column!r}, {left}."
    # Within the groups of a column that knows the claims, even a right model looks wrong, so it is not used.
    others = [name for name in columns if name in model.settings.described and name != sign.column]
    faulty = [name for name in others if columns[name].p_scatter <= _ALPHA / len(others)]
    if faulty:
        return f"Apart from {sign.column!r}, a fault still shows in {join_words(faulty[:_FEATURES_NAMED])}."
    return f"Apart from {sign.column!r}, no other feature shows a fault by itself."


def raise_doubts(signs: Sequence[RaisedSign], model: Findings) -> list[WordedSign]:
    """Turns signs into doubts. The `model` is the one whose signs they are, or its recalibrated twin."""
    doubts = []
    for check, sign in signs:
        if (sign.affects or check.affects) == STRUCTURE:
            doubts.append(_doubt(check, sign, _leaves_level(sign, model), _remaining_fault(check, sign, model)))
        else:
            doubts.append(_doubt(check, sign))
    return doubts


def warnings_of_signs(signs: Mapping[str, str]) -> list[str]:
    """A warning for each sign that showed in the input, for use where there is no review to raise a doubt."""
    by_code = {check.code: check for check in CHECKS}
    return [
        as_warning(_doubt(by_code[code], sign_in_the_input(code, evidence))) for code, evidence in signs.items()
    ]


def _length_of_cover_explains(segment: Segment, confirmed: ConfirmedSegment, model: Findings) -> bool:
    """Whether a segment's mix of short and long covers accounts for half of its miss."""
    pattern, rows = exposure_pattern(model), model.sample.survey
    binning = model.review_plan.other_columns.get(model.settings.exposure or "")
    if pattern is None or binning is None:
        return False
    inside = segment.contains(feature_codes(model.review_plan.binnings, rows))
    if not inside.any():
        return False
    expected = (rows.exposure * rows.prediction(model.plan.index))[inside]
    band = binning.number_codes(rows.size_by(False)[inside])
    ratio_by_band = divide(pattern.actual, pattern.expected, 1.0)
    miss_from_mix = np.average(ratio_by_band[band], weights=expected) - 1
    miss = confirmed.ratio.actual_to_expected - 1
    return bool(miss_from_mix / miss >= 0.5)


@dataclass(frozen=True)
class SegmentCauses:
    """What other than its price may explain a segment, whichever doubts are shown."""

    doubts: tuple[str, ...]  # their names
    length_of_cover: bool  # this counts even if it raised no doubt

    def among(self, shown: Collection[str]) -> tuple[str, ...]:
        """The names of the causes, given those of the doubts that are shown."""
        names = [name for name in self.doubts if name in shown]
        return tuple(dict.fromkeys([*names, LENGTH_OF_COVER] if self.length_of_cover else names))


def causes_of_segment(confirmed: Confirmed, doubts: Sequence[Doubt], model: Findings) -> SegmentCauses:
    """Finds which of the doubts may explain a segment, and whether the length of cover does."""
    features, segment = model.settings.features, confirmed.segment
    features_in_rule = {features[condition.feature] for condition in segment.conditions}

    def may_explain(doubt: Doubt) -> bool:
        if doubt.affects == LEVEL:
            return False
        if doubt.affects == ALL or doubt.column is None:
            return True
        return doubt.column in features_in_rule or model.of(Explanations).columns[doubt.column].row.explains

    names = tuple(doubt.doubt for doubt in doubts if may_explain(doubt))
    return SegmentCauses(names, _length_of_cover_explains(segment, confirmed.row, model))
