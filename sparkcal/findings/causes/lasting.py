"""With `shocks_by`: whether a group stays off from period to period, and how far shocks move the level."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sparkcal.core.arrays import divide, sum_by
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.findings.measuring.noise import CellShocks, RebasedNoise, cell_shocks
from sparkcal.findings.measuring.outcome import log_tail


@dataclass(frozen=True)
class ShockFields(Row):
    """The standard deviation of a cell's shock, and the test for groups that stay off."""

    shock_deviation: float
    lasting_log10_p: float | None
    lasting_groups: str | None


@dataclass(frozen=True)
class ShockGroup(Row):
    """One group of `shocks_by`: its actual/expected against the periods' levels, and the same by credibility."""

    table = "shock_groups"
    group: str
    actual_to_expected: float
    credible_ratio: float


class ShareBound(NamedTuple):
    """A mispriced share. The lower limit comes first, so that `max` picks the share that is best proven."""

    lower: float
    estimate: float


NO_SHARE = ShareBound(0.0, 0.0)


@dataclass(frozen=True)
class ShockFigures:
    """What the comparison of the cells of `shocks_by` shows."""

    log_ps: dict[str, float]  # of the tests `lasting` and `level`, where they can be made
    groups: str | None  # those that stay off
    share: ShareBound  # mispriced between the groups
    structure_share: ShareBound  # the same, with the overall level set right
    rows: list[Row]


def _share_between_groups(model: Findings, cell_noise: CellShocks, level: float) -> ShareBound:
    """Returns the share that is mispriced between the groups, once the prices are multiplied by `level`.

    It is what the groups that are clearly off miss by, or what the whole book misses by if that is better proven.
    """
    rebasing = model.plan.rebasing
    assert rebasing
    assert rebasing.cells
    cells, book_expected = rebasing.cells, level * rebasing.expected.sum()
    actual, cell_expected = rebasing.sums["judged_actual"][cells.numbers], rebasing.expected[cells.numbers]
    overall = actual.sum() / cell_expected.sum()
    all_in_one_group = np.zeros_like(cells.group)
    bounds = []
    for group in (cells.group, all_in_one_group):
        claims, expected = sum_by(group, actual), sum_by(group, cell_expected)
        shock_scale = np.maximum(divide(claims, overall * expected), 1)  # a group's shocks scale with its claims
        shocks = cell_noise.variance_in_claims * shock_scale**2 * sum_by(group, cell_expected**2)
        error = np.sqrt(cell_noise.unit * np.maximum(claims, level * expected) + shocks)
        miss = np.abs(claims - level * expected)
        least_miss = np.maximum(miss + ndtri(model.settings.alpha / (4 * len(claims))) * error, 0)
        clear_misses = miss[least_miss > 0]
        lower, estimate = least_miss.sum() / book_expected, clear_misses.sum() / book_expected
        bounds.append(ShareBound(float(lower), float(estimate)))
    return max(bounds)


def _log_p_of_level(model: Findings, cell_noise: CellShocks) -> float:
    """Tests the level of the whole book, allowing for what the shocks of its cells add to the variance."""
    rebasing, total = model.plan.rebasing, model.state(RebasedNoise).total
    assert rebasing
    expected = rebasing.expected
    shared_error = math.sqrt(cell_noise.variance_in_claims * expected @ expected + total.pattern_error**2)
    residual = float(rebasing.sums["judged_actual"].sum() - expected.sum())
    score = replace(total, total=residual, pattern_error=shared_error)
    excess, error = model.of(RebasedNoise).excess_and_error(score)
    return log_tail(excess / error, two_sided=True)


class ShockTests(Measure[None, ShockFigures | None]):
    """Tests what lies between the cells of `shocks_by`. Gives None without that setting."""

    scopes = EVERY_SCOPE

    def conclude(self, state: None, model: Findings) -> ShockFigures | None:
        rebasing, settings = model.plan.rebasing, model.settings
        if not (rebasing and rebasing.cells):
            return None
        cell_noise = cell_shocks(model)
        shocks = cell_noise.shocks
        log_ps = {}
        log10_p = lasting_groups = None
        if shocks.log_p is not None:
            log_ps["lasting"] = shocks.log_p
            log10_p = shocks.log_p / math.log(10)
            if shocks.log_p <= math.log(settings.alpha):
                lasting_groups = shocks.describe_worst_groups(rebasing.cells, settings)
        if not settings.rebase:
            log_ps["level"] = _log_p_of_level(model, cell_noise)

        fields = ShockFields(math.sqrt(shocks.variance), log10_p, lasting_groups)
        labels = (" / ".join(part or "(missing)" for part in label) for label in rebasing.cells.labels)
        level = model.of(RebasedNoise).expected / rebasing.expected.sum()
        return ShockFigures(
            log_ps=log_ps,
            groups=lasting_groups,
            share=_share_between_groups(model, cell_noise, 1.0),
            structure_share=_share_between_groups(model, cell_noise, level),
            rows=[fields, *map(ShockGroup, labels, shocks.ratios, shocks.factors)],
        )

    def rows(self, figures: ShockFigures | None) -> list[Row]:
        return figures.rows if figures else []
