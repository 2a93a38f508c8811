"""Why a model is rejected: its level, the spread of its prices, overfitted detail, or structure that it lacks.

The log price is split into two parts: its main effects, and the detail beyond them. A regression of the claims on
both tells what share of each part the claims bear out. That share is said to be kept.
"""

from dataclasses import dataclass

import numpy as np

from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.causes.price_explained import PriceExplained
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import RebasedNoise
from sparkcal.findings.measuring.regression import Estimate, Regression, RegressionSums

LEVEL, TOO_WIDE, TOO_NARROW = "level", "spread_too_wide", "spread_too_narrow"
OVERFITTED, UNEXPLAINED_DETAIL, MISSING_STRUCTURE = "overfitted", "unexplained_detail", "missing_structure"

_MAIN, _DETAIL = 1, 2  # columns of the regression
_LEARNED = {"benchmark": 3, "residual": 4}
_CLEAR = 2.58  # standard errors
_MOST_KEPT = 0.85  # a model is called overfitted only if at most this share of its detail is kept
_LEAST_EXPLAINED = 0.4  # an overfitted network is so rough that quick trees explain only half of it
_LESSER_CAUSE = 0.25  # a further cause needs this share of the squared statistic of the greatest


@dataclass(frozen=True)
class CauseFields(Row):
    """The causes of a rejection, and the share of each part of the price that the claims bear out."""

    causes: tuple[str, ...] | None = None  # the level first, and then the greatest
    spread_kept: float | None = None
    spread_kept_lower: float | None = None
    spread_kept_upper: float | None = None
    detail_kept: float | None = None
    detail_kept_lower: float | None = None
    detail_kept_upper: float | None = None

    @property
    def lies_in_the_detail(self) -> bool:
        """Whether a cause is one that a power of the prediction can mend."""
        return bool({OVERFITTED, UNEXPLAINED_DETAIL} & set(self.causes or ()))


@dataclass(frozen=True)
class _Evidence:
    """What the regression shows. The coefficient of each part is the share of it that is kept, less one."""

    spread: Estimate | None = None
    detail: Estimate | None = None
    beyond_the_parts: float = 0.0  # the statistic of the learned directions, once both parts are set right


def _fit_evidence(sums: RegressionSums, model: Findings) -> _Evidence:
    parts = [column for column in (_MAIN, _DETAIL) if sums.varies(column)]
    regression = Regression.fit(sums, [[column] for column in parts], model.of(RebasedNoise))
    if regression is None:
        return _Evidence()
    estimates = {column: regression.coefficient(term) for term, column in enumerate(parts)}
    learned = filter(None, map(regression.probe_coefficient, _LEARNED.values()))
    return _Evidence(
        spread=estimates.get(_MAIN),
        detail=estimates.get(_DETAIL),
        beyond_the_parts=max((estimate.statistic for estimate in learned), default=0.0),
    )


def _is_not_borne_out(detail: Estimate) -> bool:
    """Whether the claims clearly support much less of the detail than the model has."""
    return detail.statistic <= -_CLEAR and 1 + detail.value <= _MOST_KEPT


def _causes_in_the_structure(evidence: _Evidence, model: Findings) -> list[str]:
    """Names the causes other than the level, the greatest first.

    Whatever the two parts do not account for is structure that the model lacks.
    """
    statistics = {MISSING_STRUCTURE: evidence.beyond_the_parts}
    if evidence.spread:
        spread_cause = TOO_WIDE if evidence.spread.value < 0 else TOO_NARROW
        statistics[spread_cause] = abs(evidence.spread.statistic)
    detail_cause = None
    if evidence.detail and model.plan.has_detail and _is_not_borne_out(evidence.detail):
        explained = model.of(PriceExplained).price_explained or 0
        detail_cause = OVERFITTED if explained >= _LEAST_EXPLAINED else UNEXPLAINED_DETAIL
        statistics[detail_cause] = -evidence.detail.statistic
    elif evidence.detail:
        statistics[MISSING_STRUCTURE] = max(evidence.beyond_the_parts, evidence.detail.statistic)
    threshold = max(_CLEAR, max(statistics.values()) * _LESSER_CAUSE**0.5)
    named = [cause for cause, statistic in statistics.items() if statistic >= threshold or cause == detail_cause]
    return sorted(named, key=lambda cause: -statistics[cause]) or [MISSING_STRUCTURE]


class Causes(Measure[RegressionSums, CauseFields]):
    """Names the causes of a rejection."""

    def summarise(self, rows: JudgedRows) -> RegressionSums:
        rows = rows.rebased
        probes, means = rows.model.probes, rows.model.part_means
        assert probes
        assert means
        parts = probes.fixed.price_parts(rows.batch.prediction(rows.model.index), rows.shared.codes)
        learned = [rows.probed.directions.get(name, np.zeros(len(rows.batch))) for name in _LEARNED]
        return RegressionSums.of(rows, means.centred(rows.batch, *parts), learned)

    def conclude(self, state: RegressionSums, model: Findings) -> CauseFields:
        evidence = _fit_evidence(state, model)
        causes = []
        if headline_test(model).rejected and model.of(Level).is_off and not model.settings.rebase:
            causes.append(LEVEL)
        if model.of(Structure).structure_rejected:
            causes += _causes_in_the_structure(evidence, model)

        def share_kept(part: Estimate | None) -> tuple[float | None, float | None, float | None]:
            return part.with_limits(model.settings.alpha, plus=1) if part else (None, None, None)

        return CauseFields(tuple(causes), *share_kept(evidence.spread), *share_kept(evidence.detail))
