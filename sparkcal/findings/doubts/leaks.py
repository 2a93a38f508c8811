"""Looks in the driver's sample for leaks: features whose values depend on the claims that they should predict."""

from collections.abc import Iterator

import numpy as np

from sparkcal.benchmark.model import feature_codes
from sparkcal.core.arrays import divide, sum_by
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.ratios import poisson_chance_of_at_most

_ALPHA = 1e-3  # the chance of a false sign, for all features together
_MANY_CLAIMS = 1.5  # times the claims that the prices allow for
_FULL_OF_CLAIMS = 3.0  # likewise
_TOO_FEW_PAIRS = 0.7  # of the pairs of claims that are due
_LEAST_SHARE_OF_CLAIMS = 0.03
_LEAST_VARIANCE_EXPLAINED = 0.8  # of the exposure, by a feature that stands in for it


def features_with_few_second_claims(model: Findings) -> Iterator[tuple[str, float]]:
    """The features whose groups with many claims hold too few pairs of claims, each with the share that they hold.

    A group with A claims and exposures v should have A (A - 1) sum(v^2) / sum(v)^2 ordered pairs of claims within
    its rows, or more if their risks differ. A group that policies join after a claim has fewer.
    """
    rows, settings = model.sample.training, model.settings
    weight, counts = model.sample.thinning.weight(rows) * rows.weight, rows.response / rows.weight
    if settings.family != "poisson" or model.review_plan.holds_amounts or not counts.any():
        return
    codes = feature_codes(model.review_plan.binnings, rows)
    exposure = rows.exposure / rows.weight
    claim_weight = weight[counts > 0].max()  # the most that one claim counts for
    row_claims = weight * counts
    row_pairs = weight * (counts * (counts - 1))
    row_exposure = weight * exposure
    row_squared_exposure = weight * exposure**2
    row_expected = row_exposure * rows.prediction(model.plan.index)
    row_expected = row_expected * row_claims.sum() / row_expected.sum()

    for name, group in zip(settings.features, codes, strict=True):
        claims, pairs, expected = sum_by(group, row_claims), sum_by(group, row_pairs), sum_by(group, row_expected)
        chance_of_same_row = divide(sum_by(group, row_squared_exposure), sum_by(group, row_exposure) ** 2)
        pairs_due = np.maximum(claims * (claims - claim_weight), 0) * chance_of_same_row
        has_many = claims > np.maximum(_MANY_CLAIMS * expected, expected + 3 * np.sqrt(claim_weight * expected))

        # If second claims are scarce in the other groups too, fewer are due here.
        share_elsewhere = 0
        if pairs.any():
            share_elsewhere = min(pairs[~has_many].sum() / (pairs_due[~has_many].sum() or 1), 1)
        actual_pairs = max(pairs[has_many].sum(), 0)
        expected_pairs = share_elsewhere * pairs_due[has_many].sum()
        p_value = poisson_chance_of_at_most(actual_pairs / (2 * claim_weight), expected_pairs / (2 * claim_weight))
        if actual_pairs < _TOO_FEW_PAIRS * expected_pairs and p_value < _ALPHA / len(codes):
            yield name, actual_pairs / expected_pairs


def features_that_follow_the_exposure(model: Findings) -> Iterator[str]:
    """The features whose groups explain most of the variance of the exposure."""
    survey = model.sample.survey
    exposure = survey.size_by(False)
    centred = exposure - exposure.mean()
    codes = feature_codes(model.review_plan.binnings, survey)
    for name, group in zip(model.settings.features, codes, strict=True):
        row_counts = np.bincount(group).astype(float)
        residual = centred - divide(sum_by(group, centred), row_counts)[group]
        share_of_freedom = 1 - np.count_nonzero(row_counts) / len(survey)
        most_unexplained = (1 - _LEAST_VARIANCE_EXPLAINED) * share_of_freedom * (centred @ centred)
        if centred.std() > 1e-9 and residual @ residual < most_unexplained:
            yield name


def features_with_values_full_of_claims(model: Findings) -> Iterator[tuple[str, float]]:
    """The features with values that have several times their expected claims, each with that multiple.

    This is for amounts, which do not show second claims. The multiple must hold both for the number of rows with a
    claim and for the amounts, so that one large claim, or a group of small ones, is no sign.
    """
    rows, settings = model.sample.training, model.settings
    has_claim = rows.response > 0
    if settings.family == "gamma" or not model.review_plan.holds_amounts or not has_claim.any():
        return
    weight = model.sample.thinning.weight(rows)
    row_expected = weight * rows.exposure * rows.prediction(model.plan.index)
    row_claims = weight * rows.weight * has_claim
    row_amounts = weight * np.maximum(rows.response, 0)
    for name, group in zip(settings.features, feature_codes(model.review_plan.binnings, rows), strict=True):
        claims = sum_by(group, row_claims / row_claims.max())
        amount_share = sum_by(group, row_amounts / row_amounts.sum())
        expected_share = sum_by(group, row_expected / row_expected.sum())
        expected = expected_share * claims.sum()
        beyond_chance = expected + 5 * np.sqrt(expected) + 5
        is_full = claims > np.maximum(_FULL_OF_CLAIMS * expected, beyond_chance)
        paid, priced = amount_share[is_full].sum(), expected_share[is_full].sum()
        if claims[is_full].sum() > _LEAST_SHARE_OF_CLAIMS * claims.sum() and paid > _FULL_OF_CLAIMS * priced:
            yield name, float(paid / priced)
