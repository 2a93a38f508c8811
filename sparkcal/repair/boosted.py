"""Trees boosted freely from the model: what a repair's gain is set beside."""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Flags, Floats
from sparkcal.benchmark.binning import Binning, can_split
from sparkcal.benchmark.credibility import LevelFactors, fit_level_factors, level_product
from sparkcal.benchmark.driver_engine import boost, dataset, driver_parameters
from sparkcal.benchmark.model import count_trees
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.scorer import Scorer
from sparkcal.benchmark.training import tree_parameters
from sparkcal.engine.batch import Batch
from sparkcal.families import Family
from sparkcal.repair.ground import Ground

_BOOSTED_TREES = {
    "learning_rate": 0.2,
    "max_depth": 4,
    "num_leaves": 8,
    "lambda_l2": 10,
    "min_sum_hessian_in_leaf": 10,
}
_BOOSTED_ROUNDS = 300


@dataclass(frozen=True)
class Boosted:
    """Trees boosted from the model on the same features: how much there is to gain."""

    features: tuple[int, ...]
    binnings: tuple[Binning, ...]
    scorer: Scorer | None
    level_factors: LevelFactors
    level: float = 1.0

    def factors(self, rows: Batch) -> Floats:
        codes = [
            rows.per_value(index, binning.codes)
            for index, binning in zip(self.features, self.binnings, strict=True)
        ]
        trees = np.exp(self.scorer(codes)) if self.scorer else np.ones(len(rows))
        return self.level * trees * level_product(self.level_factors, codes)


def _boost(residuals: Residuals, binnings: tuple[Binning, ...], held_out: Flags, seed: int) -> Scorer | None:
    if not can_split(binnings, residuals.codes):
        return None
    parameters = Family.named("poisson").objective() | _BOOSTED_TREES | tree_parameters(binnings, seed)
    parameters |= driver_parameters() | {"max_delta_step": 3.0}
    data = dataset(
        binnings, residuals.codes, residuals.actual / residuals.expected, residuals.expected, parameters
    )
    can_validate = held_out.any() and residuals.actual[~held_out].any()
    rounds = count_trees(boost(parameters, data, _BOOSTED_ROUNDS, held_out, 15)) if can_validate else 10
    return Scorer(boost(parameters, data, rounds), binnings)


def fit_boosted(ground: Ground) -> Boosted:
    binnings, residuals = ground.binnings, ground.residuals
    by_level = fit_level_factors(residuals, binnings)
    rest = replace(residuals, expected=residuals.expected * level_product(by_level, residuals.codes))
    trees = _boost(
        rest, binnings, ground.thinning.in_validation(ground.rows, ground.settings), ground.settings.seed
    )
    found = Boosted(ground.indices, binnings, trees, by_level)
    return replace(found, level=float(ground.target / (ground.expected @ found.factors(ground.sample.training))))
