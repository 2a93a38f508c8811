"""How much of a model's prices the features explain. If little, it has inputs that were not checked."""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.benchmark.driver_engine import boost, build_dataset, driver_parameters
from sparkcal.benchmark.model import feature_codes
from sparkcal.benchmark.scorer import Scorer
from sparkcal.benchmark.training import tree_parameters
from sparkcal.core.arrays import Flags, Floats, Integers, uniform
from sparkcal.core.conditions.binning import Binning, can_split
from sparkcal.findings.causes.price_parts import main_effects
from sparkcal.findings.measuring.measure import Findings, Measure, Row

_MOST_ROWS, _FEWEST_ROWS = 30_000, 100
_BOOSTING_ROUNDS = 30
_BACKFITTING_SWEEPS = 4
_FITTED_SHARE = 0.75  # the other rows are held out
_SAMPLING_STREAM, _HOLDING_OUT_STREAM = 12, 13  # of random numbers
_TREES = {"objective": "regression", "learning_rate": 0.3, "num_leaves": 16, "min_data_in_leaf": 5}


@dataclass(frozen=True)
class PriceExplainedFields(Row):
    """The share of the variance of the log price that the features explain. None with too few rows."""

    price_explained: float | None = None


def _subtract_main_effects(log_price: Floats, weight: Floats, codes: list[Integers], is_fitted: Flags) -> Floats:
    """Subtracts each column's main effect, found by backfitting. A level with few rows is drawn towards zero."""
    sizes, prior = [column.max() + 1 for column in codes], weight[is_fitted].mean()
    _, residual = main_effects(log_price, weight * is_fitted, codes, sizes, _BACKFITTING_SWEEPS, prior)
    return residual


def _subtract_trees(
    residual: Floats,
    weight: Floats,
    binnings: tuple[Binning, ...],
    codes: list[Integers],
    is_fitted: Flags,
    seed: int,
) -> Floats:
    """Subtracts what a few boosted trees learn from the fitted rows."""
    binnings = tuple(replace(binning, screened_out=False) for binning in binnings)
    fitted_codes = [column[is_fitted] for column in codes]
    if not can_split(binnings, fitted_codes):
        return residual
    parameters = _TREES | tree_parameters(binnings, seed) | driver_parameters()
    data = build_dataset(binnings, fitted_codes, residual[is_fitted], weight[is_fitted], parameters)
    return residual - Scorer(boost(parameters, data, _BOOSTING_ROUNDS), binnings)(codes)


class PriceExplained(Measure[None, PriceExplainedFields]):
    """Fits the log price to the features, and measures the fit by exposure on held-out rows. It uses no claim."""

    def conclude(self, state: None, model: Findings) -> PriceExplainedFields:
        survey = model.sample.survey
        rows = survey.where(uniform(survey.policy, _SAMPLING_STREAM) < _MOST_ROWS / len(survey))
        is_fitted = uniform(rows.policy, _HOLDING_OUT_STREAM) < _FITTED_SHARE
        if len(rows) < _FEWEST_ROWS or is_fitted.all() or not is_fitted.any():
            return PriceExplainedFields()
        log_price, weight = np.log(model.plan.as_given(rows)), rows.exposure / rows.exposure.mean()
        log_price -= np.average(log_price[is_fitted], weights=weight[is_fitted])
        variance = np.average(log_price[~is_fitted] ** 2, weights=weight[~is_fitted])
        if variance < 1e-12:  # one price for all
            return PriceExplainedFields(1.0)
        binnings = model.review_plan.binnings
        codes = feature_codes(binnings, rows)
        # Trees cannot take a feature of very many levels, such as a postcode.
        residual = log_price
        if any(binning.by_credibility for binning in binnings):
            residual = _subtract_main_effects(log_price, weight, codes, is_fitted)
        residual = _subtract_trees(residual, weight, binnings, codes, is_fitted, model.settings.seed)
        unexplained = np.average(residual[~is_fitted] ** 2, weights=weight[~is_fitted])
        return PriceExplainedFields(max(float(1 - unexplained / variance), 0.0))
