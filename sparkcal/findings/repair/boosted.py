"""Trees boosted from the model without constraints. Their gain is the yardstick for a repair's gain."""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.benchmark.credibility import LevelFactors, fit_level_factors, level_product
from sparkcal.benchmark.driver_engine import boost, build_dataset, driver_parameters
from sparkcal.benchmark.model import count_trees
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.scorer import Scorer
from sparkcal.benchmark.training import tree_parameters
from sparkcal.core.arrays import Flags, Floats
from sparkcal.core.conditions.binning import Binning, can_split
from sparkcal.core.families import Family
from sparkcal.findings.repair.training_rows import TrainingRows
from sparkcal.spark.batch import Batch

_TREE_PARAMETERS = {
    "learning_rate": 0.2,
    "max_depth": 4,
    "num_leaves": 8,
    "lambda_l2": 10,
    "min_sum_hessian_in_leaf": 10,
}
_MOST_ROUNDS, _PATIENCE = 300, 15
_ROUNDS_WITHOUT_VALIDATION = 10


@dataclass(frozen=True)
class Boosted:
    """Trees boosted from the model on the repair's features, which show how much there is to gain."""

    features: tuple[int, ...]
    binnings: tuple[Binning, ...]
    scorer: Scorer | None
    level_factors: LevelFactors
    level: float = 1.0  # the overall factor

    def factors(self, rows: Batch) -> Floats:
        """What the trees would multiply each row's price by."""
        codes = [
            rows.per_value(index, binning.codes)
            for index, binning in zip(self.features, self.binnings, strict=True)
        ]
        tree_factors = np.exp(self.scorer(codes)) if self.scorer else np.ones(len(rows))
        return self.level * tree_factors * level_product(self.level_factors, codes)


def fit_residual_trees(
    residuals: Residuals, binnings: tuple[Binning, ...], held_out: Flags, seed: int
) -> Scorer | None:
    """Fits Poisson trees to the residuals, and returns the scorer of their log factors.

    The number of rounds is chosen on the `held_out` rows, and then all rows are fitted. None if no feature varies.
    """
    if not can_split(binnings, residuals.codes):
        return None
    parameters = Family.named("poisson").objective() | _TREE_PARAMETERS | tree_parameters(binnings, seed)
    parameters |= driver_parameters() | {"max_delta_step": 3.0}
    actual_to_expected = residuals.actual / residuals.expected
    data = build_dataset(binnings, residuals.codes, actual_to_expected, residuals.expected, parameters)
    rounds = _ROUNDS_WITHOUT_VALIDATION
    if held_out.any() and residuals.actual[~held_out].any():
        rounds = count_trees(boost(parameters, data, _MOST_ROUNDS, held_out, _PATIENCE))
    return Scorer(boost(parameters, data, rounds), binnings)


def fit_boosted(training: TrainingRows) -> Boosted:
    """Fits level factors by credibility, then trees to what they leave, and last the overall level."""
    binnings, residuals, settings = training.binnings, training.residuals, training.settings
    level_factors = fit_level_factors(residuals, binnings)
    remainder = replace(residuals, expected=residuals.expected * level_product(level_factors, residuals.codes))
    held_out = training.thinning.in_validation(training.rows, settings)
    scorer = fit_residual_trees(remainder, binnings, held_out, settings.seed)
    boosted = Boosted(training.feature_indices, binnings, scorer, level_factors)
    level = training.target / (training.expected @ boosted.factors(training.whole_sample))
    return replace(boosted, level=float(level))
