"""Screens out features of pure noise, where there are enough of them to end the boosting early.

In a quick fit to the learning rows, a feature pays a penalty for its first split, so it must gain more than chance
would. The features that never do are kept from the trees, if that fit validates better than one without penalties.
"""

import math
from dataclasses import replace

import numpy as np

from sparkcal.benchmark.driver_engine import DriverEngine, threads_for
from sparkcal.benchmark.model import BenchmarkModel, Rater, feature_codes
from sparkcal.benchmark.training import QUICK_ROUNDS, Recipe, can_train, importance_of
from sparkcal.book.sample import Sample
from sparkcal.core import progress
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.settings import LEARNING

_FEW_FEATURES, _FEW_LEVELS = 12, 40  # up to these, no screening is needed
_BASE_PENALTY = 24.0  # on the chi-square scale


def _first_split_penalty(binning: Binning) -> float:
    """What a feature must gain before the trees may use it, on the chi-square scale.

    A categorical pays more. Splitting levels of pure noise into two sets gains about 2 / pi for each level, and
    twice that where claims are dense.
    """
    levels = len(binning.levels) if binning.splits_by_level else 0
    return _BASE_PENALTY + 4 / math.pi * levels + 3 * math.sqrt(levels)


def screen_features(recipe: Recipe, sample: Sample) -> Recipe:
    """The recipe, with the features of pure noise marked as `screened_out` in its binnings."""
    candidates = [binning for binning in recipe.binnings if binning.is_in_trees]
    has_few_levels = all(len(binning.levels) <= _FEW_LEVELS for binning in candidates)
    if (len(candidates) <= _FEW_FEATURES and has_few_levels) or recipe.settings.rounds is not None:
        return recipe
    family, features = recipe.settings.response_family, recipe.settings.features
    quick_recipe = recipe.quick()
    rows = sample.training.where(sample.training.latest == LEARNING)
    codes = feature_codes(recipe.binnings, rows)
    if not can_train(quick_recipe, rows, codes, validate=True):
        return recipe

    progress.begin("Screening the features")
    label, weight = recipe.label(rows), recipe.weight(rows)
    held_out = np.flatnonzero(quick_recipe.in_validation(rows))
    mean = np.average(label, weights=weight)
    dispersion = np.sum((weight * (label - mean)) ** 2) / (weight.sum() * family.variance(np.asarray(mean)))

    def validation_loss(trees: str) -> float:
        rater = Rater(BenchmarkModel(features, recipe.binnings, family, mean_rate=1.0, trees=trees))
        rates = rater([column[held_out] for column in codes])
        return float(weight[held_out] @ family.deviance(label[held_out], rates))

    engine = DriverEngine(quick_recipe, rows, codes, threads_for(rows))
    penalties = [float(dispersion * _first_split_penalty(binning)) for binning in recipe.binnings]
    penalised_trees = engine.train(QUICK_ROUNDS, validate=True, cegb_penalty_feature_coupled=penalties)
    are_used = [share > 0 for share in importance_of(penalised_trees, features).values()]
    if sum(are_used) in (0, len(candidates)):
        return recipe
    if validation_loss(penalised_trees) >= validation_loss(engine.train(QUICK_ROUNDS, validate=True)):
        return recipe
    binnings = tuple(
        replace(binning, screened_out=binning.is_in_trees and not is_used)
        for binning, is_used in zip(recipe.binnings, are_used, strict=True)
    )
    return replace(recipe, binnings=binnings)
