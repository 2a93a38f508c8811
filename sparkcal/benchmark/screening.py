"""Keeps features of pure noise from the trees, where there are enough of them to end the boosting early.

In a quick fit to the learning rows, a feature must gain more than chance would before its first split. Those
that never do are left out, if that fit validates better than one without the hurdle.
"""

import math
from dataclasses import replace

import numpy as np

from sparkcal import progress
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.driver_engine import DriverEngine
from sparkcal.benchmark.model import BenchmarkModel, Rater, feature_codes
from sparkcal.benchmark.training import QUICK_ROUNDS, Recipe, can_train, importance_of
from sparkcal.portfolio.sample import Sample
from sparkcal.settings import LEARNING

_FEW_FEATURES, _FEW_LEVELS = 12, 40
_HURDLE = 24.0  # on the chi-square scale


def _hurdle(binning: Binning) -> float:
    """Parting levels of pure noise in two gains about 2 / pi for each, and twice that where claims are dense."""
    levels = len(binning.levels) if binning.splits_by_level else 0
    return _HURDLE + 4 / math.pi * levels + 3 * math.sqrt(levels)


def screened(recipe: Recipe, sample: Sample) -> Recipe:
    seen = [binning for binning in recipe.binnings if binning.is_in_trees]
    is_narrow = len(seen) <= _FEW_FEATURES and all(len(binning.levels) <= _FEW_LEVELS for binning in seen)
    if is_narrow or recipe.settings.rounds is not None:
        return recipe
    quick, rows = recipe.quick(), sample.training.where(sample.training.latest == LEARNING)
    codes, family, features = (
        feature_codes(recipe.binnings, rows),
        recipe.settings.response_family,
        recipe.settings.features,
    )
    if not can_train(quick, rows, codes, validate=True):
        return recipe
    progress.begin("Screening the features")
    label, weight, held_out = recipe.label(rows), recipe.weight(rows), np.flatnonzero(quick.in_validation(rows))
    mean = np.average(label, weights=weight)
    dispersion = np.sum((weight * (label - mean)) ** 2) / (weight.sum() * family.variance(np.asarray(mean)))

    def loss(trees: str) -> float:
        rater = Rater(BenchmarkModel(features, recipe.binnings, family, 1.0, trees, {}))
        return float(weight[held_out] @ family.deviance(label[held_out], rater([c[held_out] for c in codes])))

    engine, hurdles = (
        DriverEngine(quick, rows, codes, all_cores=True),
        [float(dispersion * _hurdle(b)) for b in recipe.binnings],
    )
    choosy = engine.train(QUICK_ROUNDS, validate=True, cegb_penalty_feature_coupled=hurdles)
    is_used = [share > 0 for share in importance_of(choosy, features).values()]
    if sum(is_used) in (0, len(seen)) or loss(choosy) >= loss(engine.train(QUICK_ROUNDS, validate=True)):
        return recipe
    binnings = (
        replace(b, screened_out=b.is_in_trees and not used)
        for b, used in zip(recipe.binnings, is_used, strict=True)
    )
    return replace(recipe, binnings=tuple(binnings))
