"""Trains the benchmark as the paper does, with either engine: chooses the rounds by validation, then refits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from msgspec import structs

from sparkcal.benchmark.credibility import fit_level_factors, level_product
from sparkcal.benchmark.lightgbm_library import load_lightgbm
from sparkcal.benchmark.model import BenchmarkModel, Rater, Training, count_trees
from sparkcal.benchmark.residuals import Residuals
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample, Thinning
from sparkcal.core import progress
from sparkcal.core.arrays import Flags, Floats, Integers, distinct
from sparkcal.core.conditions.binning import Binning, can_split
from sparkcal.core.errors import TooFewClaimsError
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import Batch

_PAPER_LEAF_ROWS, _PAPER_ROWS = 5_000, 400_000  # a book of fewer rows gets smaller leaves, in proportion
_CLAIMS_WITHOUT_REFIT = 150_000  # with so many, the validation part adds next to nothing
QUICK_ROUNDS = 150
_FEWEST_LEAF_ROWS = 20
_FEWEST_VALIDATION_CLAIMS = 3
_REMEMBERED_POLICIES = 1_000


def fit_binnings(sample: Sample, profile: Profile, settings: Settings) -> tuple[Binning, ...]:
    """Fits a binning to each of the benchmark's features, on the sample."""
    weight = sample.thinning.weight(sample.training) * sample.training.weight
    binnings = []
    for index, kind in enumerate(profile.kinds[: len(settings.features)]):
        values, totals = sample.training.by_value(index, weight)
        order = profile.orders.get(index, ())
        binnings.append(
            Binning.for_trees(values, kind, totals, settings.max_feature_bins, settings.max_levels, order)
        )
    return tuple(binnings)


@dataclass(frozen=True)
class Recipe:
    """What an engine needs to turn rows into a training set, and to train on it."""

    settings: Settings
    binnings: tuple[Binning, ...]
    thinning: Thinning
    portfolio_rows: int  # the learning and boosting rows, before thinning
    mean_rate: float
    mean_exposure: float
    net_share: float  # the share of the claims that is left after recoveries
    claim_rows: int  # after thinning

    @classmethod
    def of(
        cls, settings: Settings, binnings: tuple[Binning, ...], thinning: Thinning, profile: Profile
    ) -> "Recipe":
        totals = profile.training
        if totals.response <= 0:
            raise TooFewClaimsError(
                f"The benchmark cannot be trained: its {totals.rows:,} learning and boosting rows hold no "
                f"claim. A further {profile.kept_out_of_training:,} were kept out because their policies "
                "are also in the test set."
            )
        return cls(
            settings=settings,
            binnings=binnings,
            thinning=thinning,
            portfolio_rows=totals.rows,
            mean_rate=totals.response / totals.exposure,
            mean_exposure=totals.exposure / totals.rows,
            net_share=totals.response / (totals.response + totals.recovered),
            claim_rows=int(totals.claim_rows * thinning.shares()["share_of_claim_rows"]),
        )

    @property
    def needs_refit(self) -> bool:
        """Whether, once the rounds are chosen, the trees are fitted again with the validation rows too."""
        return self.settings.rounds is None and self.claim_rows < _CLAIMS_WITHOUT_REFIT

    def quick(self) -> "Recipe":
        """The recipe for a rough fit, with large steps and little patience."""
        settings = replace(self.settings, learning_rate=0.3, max_depth=3, validation_share=0.15, patience=10)
        return replace(self, settings=settings)

    def label(self, rows: Batch) -> Floats:
        """What the trees are fitted to: each row's rate, over the mean rate unless it is a probability.

        A rate with exposure as its weight gives the same fit as a count with an offset, so no offset is needed.
        """
        family = self.settings.response_family
        if family.is_probability:
            return rows.response / rows.exposure
        return family.without_recoveries(rows.response) * self.net_share / (rows.exposure * self.mean_rate)

    def weight(self, rows: Batch) -> Floats:
        """Each row's exposure over the mean exposure, times the number of rows that it stands for."""
        return self.thinning.weight(rows) * rows.exposure / self.mean_exposure

    def in_validation(self, rows: Batch) -> Flags:
        return self.thinning.in_validation(rows, self.settings)

    @property
    def min_leaf_rows(self) -> int:
        """The fewest rows in a leaf, counted before thinning."""
        scaled = round(_PAPER_LEAF_ROWS * min(self.portfolio_rows / _PAPER_ROWS, 1))
        return self.settings.min_leaf_rows or max(scaled, _FEWEST_LEAF_ROWS)

    def parameters(self) -> dict[str, Any]:
        """The benchmark's parameters, in LightGBM's names."""
        settings = self.settings
        return {
            **settings.response_family.objective(),
            **tree_parameters(self.binnings, settings.seed),
            "max_depth": settings.max_depth,
            "num_leaves": 2**settings.max_depth,
            "learning_rate": settings.learning_rate,
            "min_data_in_leaf": max(round(self.min_leaf_rows * self.thinning.rows / self.portfolio_rows), 1),
            "max_delta_step": 3.0,  # a Newton step from a far too low rate overshoots
        }


def tree_parameters(binnings: tuple[Binning, ...], seed: int) -> dict[str, Any]:
    """The LightGBM parameters that every fit shares, so that it is repeatable and safe with many levels."""
    levels = max((binning.size for binning in binnings if binning.splits_by_level), default=0)
    return {
        # With a lower threshold, SynapseML's workers crash on a categorical of more than 56 levels.
        "max_cat_threshold": max(32, (levels + 1) // 2 + 4),
        "seed": seed,
        "deterministic": True,
        "force_row_wise": True,  # a third quicker than by columns
    }


class Engine(Protocol):
    """Something that trains trees by a recipe: LightGBM on the driver, or SynapseML on the cluster."""

    name: str
    recipe: Recipe

    def train(self, rounds: int, *, validate: bool) -> str:
        """Returns LightGBM's model string. With `validate`, it ends at the round that validates best."""


def can_train(recipe: Recipe, rows: Batch, codes: Sequence[Integers], *, validate: bool) -> bool:
    """Whether the rows are many enough, and differ enough, to support a tree."""
    claim_is_held_out = recipe.in_validation(rows)[rows.response > 0]
    if validate and min(claim_is_held_out.sum(), (~claim_is_held_out).sum()) < _FEWEST_VALIDATION_CLAIMS:
        return False
    return recipe.portfolio_rows >= 2 * recipe.min_leaf_rows and can_split(recipe.binnings, codes)


def importance_of(trees: str | None, features: tuple[str, ...]) -> dict[str, float]:
    """Each feature's share of the gain of all splits."""
    gains = np.zeros(len(features))
    if trees:
        gains = load_lightgbm().Booster(model_str=trees).feature_importance("gain")
    return dict(zip(features, (gains / (gains.sum() or 1)).tolist(), strict=True))


def _train_trees(engine: Engine) -> str | None:
    """Chooses the rounds, unless the user has set them, and fits that many trees. None for zero rounds."""
    recipe, rounds = engine.recipe, engine.recipe.settings.rounds
    if rounds is None:
        progress.begin(f"Choosing the benchmark's rounds on {recipe.thinning.rows:,} rows")
        validated = engine.train(recipe.settings.max_rounds, validate=True)
        rounds = count_trees(validated)
        if rounds and not recipe.needs_refit:
            return validated
    if not rounds:
        return None
    progress.begin(f"Fitting the benchmark with {rounds} rounds")
    return engine.train(rounds, validate=False)


def with_level_factors(
    model: BenchmarkModel, rows: Batch, weight: Floats, codes: Sequence[Integers]
) -> BenchmarkModel:
    """The model with level factors, by credibility, for the categoricals that the trees leave out.

    The importance of each feature then becomes its share of the variance of the log rate.
    """
    if not len(rows) or all(binning.is_in_trees for binning in model.binnings):
        return model
    rates = Rater(model)(codes)
    residuals = Residuals.of(rows, weight, codes, rates, model.family, level_free=False)
    level_factors = fit_level_factors(residuals, model.binnings)
    if not level_factors:
        return model

    def log_variance(values: Floats | float) -> float:
        return float(np.cov(np.log(values * np.ones(len(rows))), aweights=residuals.expected, ddof=0))

    tree_variance, tree_importance = log_variance(rates), model.training.importance
    variances = {}
    for name, factor_by_level, column in zip(model.features, level_factors, codes, strict=True):
        if factor_by_level:
            variances[name] = log_variance(level_product((factor_by_level,), [column]))
        else:
            variances[name] = tree_variance * tree_importance.get(name, 0)
    total_variance = sum(variances.values()) or 1
    importance = {name: variance / total_variance for name, variance in variances.items()}
    return replace(
        model, level_factors=level_factors, training=structs.replace(model.training, importance=importance)
    )


def _some_trained_policies(sample: Sample, settings: Settings) -> tuple[int, ...]:
    """The hashes of a spread of the policies trained on, by which a later review can spot their reuse."""
    if not settings.policy_id:
        return ()
    policies = distinct(sample.training.policy)
    step = len(policies) // _REMEMBERED_POLICIES + 1
    return tuple(policies[::step].tolist())


def train_benchmark(engine: Engine, sample: Sample, codes: Sequence[Integers], reason: str) -> BenchmarkModel:
    """Trains the trees with the engine, and then the level factors on the sample.

    `codes` are those of the sample's training rows, and `reason` says why this engine was chosen.
    """
    recipe, settings = engine.recipe, engine.recipe.settings
    trees = None
    if can_train(recipe, sample.training, codes, validate=settings.rounds is None):
        trees = _train_trees(engine)
    training = Training(
        engine=engine.name,
        engine_reason=reason,
        training_rows=recipe.thinning.rows,
        **recipe.thinning.shares(),
        min_leaf_rows=recipe.min_leaf_rows,
        seed=settings.seed,
        importance=importance_of(trees, settings.features),
        fell_back=False,
    )
    model = BenchmarkModel(
        features=settings.features,
        binnings=recipe.binnings,
        family=settings.response_family,
        mean_rate=recipe.mean_rate,
        trees=trees,
        training=training,
        trained_policies=_some_trained_policies(sample, settings),
    )
    if settings.rounds == 0:
        return model
    return with_level_factors(model, sample.training, sample.thinning.weight(sample.training), codes)
