"""Signs that the claims so far are not those that the model predicts: nil claims, open ones and late ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sparkcal.book.profile import LeftOutAs
from sparkcal.core.arrays import Floats, divide
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.doubts.check import ALL, LEVEL, STRUCTURE, Case, Sign, explains_the_level
from sparkcal.findings.doubts.claims_by_feature import ClaimsByFeature, GroupClaims
from sparkcal.findings.doubts.months import CoverMonths
from sparkcal.findings.measuring.measure import Findings

_ALPHA = 0.001
_FEWEST_CLAIMS = 5  # that a group must expect to count in Pearson's statistic
_PRIOR_REPORTS = 5  # shrink a group's pace of reporting towards the book's
_LEAST_SHARE_EXPLAINED = 0.25  # of the fault in the structure


class _Scatter(NamedTuple):
    """Pearson's chi-squared test that all groups have the same actual/expected."""

    statistic: float
    degrees_of_freedom: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees_of_freedom, self.statistic))


def _scatter(actual: Floats, expected: Floats) -> _Scatter:
    fitted = expected * actual.sum() / expected.sum()
    is_filled = fitted >= _FEWEST_CLAIMS
    statistic = float(((actual - fitted)[is_filled] ** 2 / fitted[is_filled]).sum())
    return _Scatter(statistic, max(int(is_filled.sum()) - 1, 1))


def _structure_is_rejected(model: Findings) -> bool:
    return model.settings.scope != "paper" and model.of(Structure).structure_rejected


def _nil_claims_per_claim(model: Findings) -> float:
    """How many claims without payment were left out, for each claim that was counted."""
    claims, profile = model.profile.claims, model.profile
    if claims and claims.nil_claims != "count":
        return claims.nil_on_cover / max(claims.matched.claims, 1)
    left_out = sum(rows.exposure for rows in profile.left_out if rows.kind is LeftOutAs.NIL_SEVERITY)
    return left_out / profile.in_sets().exposure


def _nil_claims_explain_a_feature(model: Findings) -> bool:
    """Whether counting nil claims takes away half of the scatter of the feature whose groups differ most."""
    features = model.of(ClaimsByFeature)
    if not features:
        return False
    worst = min(features.values(), key=lambda sums: _scatter(sums.actual, sums.expected).p_value)
    without_nil = _scatter(worst.actual, worst.expected)
    with_nil = _scatter(worst.actual + worst.nil_claims, worst.expected)
    by_chance = without_nil.degrees_of_freedom
    is_halved = with_nil.statistic - by_chance < (without_nil.statistic - by_chance) / 2
    return without_nil.p_value < _ALPHA and is_halved


def nil_claims(case: Case) -> Iterator[Sign]:
    """Finds that the claims which closed without payment would explain the fault, if they were counted.

    They change a frequency and a severity, but not their product.
    """
    model, family = case.model, case.model.settings.family
    if family not in ("poisson", "gamma"):
        return
    nil_per_claim = _nil_claims_per_claim(model)
    if not nil_per_claim:
        return
    factor = 1 + nil_per_claim if family == "poisson" else 1 / (1 + nil_per_claim)
    explains_level = explains_the_level(model, factor)
    explains_structure = _structure_is_rejected(model)
    if explains_structure and not explains_level:
        explains_structure = family == "poisson" and _nil_claims_explain_a_feature(model)
    if not (explains_structure or (explains_level and not model.settings.rebase)):
        return
    nil_share = nil_per_claim / (1 + nil_per_claim)
    ratio = model.of(Level).actual_to_expected * factor
    evidence = f"{nil_share:.0%} of the claims closed without payment; with them actual/expected is {ratio:.2f}"
    yield Sign(evidence, affects=ALL if explains_structure else LEVEL)


def open_claims(case: Case) -> Iterator[Sign]:
    """Finds that the level would be explained if open claims close, and closed ones reopen, as they did before."""
    model, settings, claims = case.model, case.model.settings, case.model.profile.claims
    if not claims or settings.family == "gamma" or model.profile.is_developed or settings.rebase:
        return
    if settings.family == "poisson" and claims.nil_claims == "count":
        return  # a claim then counts however it closes
    lasting_share = claims.lasting_share
    if not lasting_share or not explains_the_level(model, lasting_share):
        return
    remedy = "give the amounts' own pattern as development, or use rebase"
    if settings.family == "poisson":
        remedy = "name report_date, so that the counts are developed, or give their pattern as development"
    change = f"lose {1 - lasting_share:.0%}" if lasting_share < 1 else f"gain {lasting_share - 1:.0%}"
    evidence = f"If open claims go on as in the earlier snapshots, the count will {change}"
    yield Sign(evidence, detail=remedy, affects=ALL if _structure_is_rejected(model) else LEVEL)


def _p_of_equal_pace(sums: GroupClaims) -> float:
    """The p-value of the log-rank test that the groups report equally late."""
    if not sums.late_reports.any():
        return 1.0
    return _scatter(sums.late_reports, sums.late_reports_due).p_value


def _factors_from_pace(feature: str, sums: GroupClaims, months: CoverMonths) -> Floats:
    """The factor that each group's pace of reporting puts on its actual/expected.

    If a group's reports are late at some multiple of the book's hazard, its reported share is the book's share to
    that power.
    """
    model, survey = months.model, months.model.sample.survey
    index = model.settings.described.index(feature)
    group = survey.per_value(index, model.review_plan.groups[index].codes)
    paces = (sums.late_reports + _PRIOR_REPORTS) / (sums.late_reports_due + _PRIOR_REPORTS)
    shares = months.reported_shares
    shares_allowed_for = shares if model.profile.is_developed else np.ones(len(shares))
    factors = np.ones(len(paces))
    for code in np.unique(group):
        expected = months.expected(survey.where(group == code))
        factors[code] = divide(expected @ shares ** paces[code], expected @ shares_allowed_for, 1.0)
    return factors


def _share_explained(factors: Floats, sums: GroupClaims) -> float:
    """The share of the groups' misses that these factors explain, once the level is set right."""
    misses = divide(sums.actual, sums.expected * sums.actual.sum() / sums.expected.sum(), 1.0) - 1
    shifts = factors / np.average(factors, weights=sums.expected) - 1
    return float(divide(sums.expected @ (misses * shifts), sums.expected @ misses**2))


def _remedy_for_pace(feature: str, model: Findings) -> str:
    settings = model.settings
    kind = model.profile.kinds[settings.described.index(feature)]
    column = repr(feature) if kind == "category" else f"a column with a few bands of {feature!r}"
    if settings.family != "poisson" or settings.development:
        return "review each group apart with its own pattern, or only the periods that are fully reported"
    if settings.development_by:
        return f"develop by a column whose groups combine {settings.development_by!r} and {column}"
    return f"set development_by to {column}"


def groups_that_report_late(case: Case) -> Iterator[Sign]:
    """Finds the feature whose groups most clearly report at different paces, if that would explain the fault."""
    model, features = case.model, case.model.of(ClaimsByFeature)
    if not (features and headline_test(model).rejected):
        return
    months = CoverMonths.of(model)
    if months is None:
        return
    for name in sorted(features, key=lambda name: _p_of_equal_pace(features[name])):
        sums = features[name]
        if name == model.settings.development_by or _p_of_equal_pace(sums) > _ALPHA / len(features):
            continue
        factors = _factors_from_pace(name, sums, months)
        mean_shift = float(np.average(np.abs(factors - 1), weights=sums.expected))
        explains_structure = (
            model.of(Structure).structure_rejected and _share_explained(factors, sums) >= _LEAST_SHARE_EXPLAINED
        )
        if explains_structure or explains_the_level(model, 1 / np.average(factors, weights=sums.expected)):
            evidence = f"Some groups of {name!r} report their claims later than others"
            remedy = _remedy_for_pace(name, model)
            yield Sign(evidence, column=name, detail=remedy, affects=STRUCTURE, level_error=mean_shift)
            return
