"""The paper's recipe, for either engine: choose the rounds on a validation part, then refit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from sparkcal import progress
from sparkcal.arrays import Flags, Floats, Integers, distinct
from sparkcal.benchmark.binning import Binning, can_split
from sparkcal.benchmark.credibility import fit_level_factors, level_product
from sparkcal.benchmark.lightgbm_library import lightgbm_library
from sparkcal.benchmark.model import BenchmarkModel, Rater, Training, count_trees
from sparkcal.benchmark.residuals import Residuals
from sparkcal.engine.batch import Batch
from sparkcal.errors import InputError
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample, Thinning
from sparkcal.settings import Settings

_PAPER_LEAF_ROWS, _PAPER_ROWS = 5_000, 400_000
_CLAIMS_WITHOUT_REFIT = 150_000  # with so many, the validation part adds next to nothing
QUICK_ROUNDS = 150
_FEWEST_LEAF_ROWS = 20
_FEWEST_VALIDATION_CLAIMS = 3
_REMEMBERED_POLICIES = 1_000


def fit_binnings(sample: Sample, profile: Profile, settings: Settings) -> tuple[Binning, ...]:
    weight = sample.thinning.weight(sample.training) * sample.training.weight
    sizes = settings.max_feature_bins, settings.max_levels
    binnings = []
    for index, kind in enumerate(profile.kinds[: len(settings.features)]):
        values, totals = sample.training.by_value(index, weight)
        binnings.append(Binning.for_trees(values, kind, totals, *sizes, profile.orders.get(index, ())))
    return tuple(binnings)


@dataclass(frozen=True)
class Recipe:
    """What an engine needs to turn rows into a training set, and to train on it."""

    settings: Settings
    binnings: tuple[Binning, ...]
    thinning: Thinning
    portfolio_rows: int
    mean_rate: float
    mean_exposure: float
    net_share: float  # of the claims, after recoveries
    claim_rows: int  # after thinning

    @classmethod
    def of(
        cls, settings: Settings, binnings: tuple[Binning, ...], thinning: Thinning, profile: Profile
    ) -> "Recipe":
        totals = profile.training
        if totals.response <= 0:
            raise InputError(
                f"The benchmark cannot be trained: its {totals.rows:,} learning and boosting rows hold no "
                f"claim. A further {profile.kept_out_of_training:,} were kept out because their policies "
                "are also in the test set."
            )
        mean_rate, mean_exposure = totals.response / totals.exposure, totals.exposure / totals.rows
        net_share = totals.response / (totals.response + totals.recovered)
        claim_rows = int(totals.claim_rows * thinning.shares()["share_of_claim_rows"])
        return cls(settings, binnings, thinning, totals.rows, mean_rate, mean_exposure, net_share, claim_rows)

    def quick(self) -> "Recipe":
        settings = replace(self.settings, learning_rate=0.3, max_depth=3, validation_share=0.15, patience=10)
        return replace(self, settings=settings)

    def label(self, rows: Batch) -> Floats:
        """A rate with exposure as weight is the same fit as a count with an offset, and needs no offset."""
        family = self.settings.response_family
        if family.is_probability:
            return rows.response / rows.exposure
        return family.without_recoveries(rows.response) * self.net_share / (rows.exposure * self.mean_rate)

    def weight(self, rows: Batch) -> Floats:
        return self.thinning.weight(rows) * rows.exposure / self.mean_exposure

    def in_validation(self, rows: Batch) -> Flags:
        return self.thinning.in_validation(rows, self.settings)

    @property
    def min_leaf_rows(self) -> int:
        scaled = round(_PAPER_LEAF_ROWS * min(self.portfolio_rows / _PAPER_ROWS, 1))
        return self.settings.min_leaf_rows or max(scaled, _FEWEST_LEAF_ROWS)

    def parameters(self) -> dict[str, Any]:
        """In LightGBM's names."""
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
    levels = max((binning.size for binning in binnings if binning.splits_by_level), default=0)
    return {
        # With a lower threshold, SynapseML's workers crash on a categorical of more than 56 levels.
        "max_cat_threshold": max(32, (levels + 1) // 2 + 4),
        "seed": seed,
        "deterministic": True,
        "force_row_wise": True,  # a third quicker than by columns
    }


class Engine(Protocol):
    name: str
    recipe: Recipe

    def train(self, rounds: int, *, validate: bool) -> str:
        """A LightGBM model string. With `validate`, it ends at the round that validates best."""


def can_train(recipe: Recipe, rows: Batch, codes: Sequence[Integers], *, validate: bool) -> bool:
    """False when the rows are too few, or too alike, to support a tree."""
    held_out = recipe.in_validation(rows)[rows.response > 0]
    if validate and min(held_out.sum(), (~held_out).sum()) < _FEWEST_VALIDATION_CLAIMS:
        return False
    return recipe.portfolio_rows >= 2 * recipe.min_leaf_rows and can_split(recipe.binnings, codes)


def importance_of(trees: str | None, features: tuple[str, ...]) -> dict[str, float]:
    with lightgbm_library() as lightgbm:
        gains = lightgbm.Booster(model_str=trees).feature_importance("gain") if trees else np.zeros(len(features))
    return dict(zip(features, (gains / (gains.sum() or 1)).tolist(), strict=True))


def _trees(engine: Engine) -> str | None:
    recipe, rounds = engine.recipe, engine.recipe.settings.rounds
    if rounds is None:
        progress.begin(f"Choosing the benchmark's rounds on {recipe.thinning.rows:,} rows")
        validated = engine.train(recipe.settings.max_rounds, validate=True)
        rounds = count_trees(validated)
        if rounds and recipe.claim_rows >= _CLAIMS_WITHOUT_REFIT:
            return validated
    if not rounds:
        return None
    progress.begin(f"Fitting the benchmark with {rounds} rounds")
    return engine.train(rounds, validate=False)


def with_level_factors(
    model: BenchmarkModel, rows: Batch, weight: Floats, codes: Sequence[Integers]
) -> BenchmarkModel:
    """Adds the features that go by credibility. Their importance is their share of the log rate's variance."""
    if not (len(rows) and not all(binning.is_in_trees for binning in model.binnings)):
        return model
    rates = Rater(model)(codes)
    residuals = Residuals.of(rows, weight, codes, rates, model.family, level_free=False)
    if not (factors := fit_level_factors(residuals, model.binnings)):
        return model

    def variance(values: Floats | float) -> float:
        return float(np.cov(np.log(values * np.ones(len(rows))), aweights=residuals.expected, ddof=0))

    of_trees, shares = variance(rates), model.training.get("importance", {})
    parts = {
        name: variance(level_product((own,), [column])) if own else of_trees * shares.get(name, 0)
        for name, own, column in zip(model.features, factors, codes, strict=True)
    }
    importance = {name: part / (sum(parts.values()) or 1) for name, part in parts.items()}
    return replace(model, level_factors=factors, training={**model.training, "importance": importance})


def train_benchmark(engine: Engine, sample: Sample, codes: Sequence[Integers], reason: str) -> BenchmarkModel:
    recipe, settings = engine.recipe, engine.recipe.settings
    trees = _trees(engine) if can_train(recipe, sample.training, codes, validate=settings.rounds is None) else None
    shares = recipe.thinning.shares()
    training: Training = {
        "engine": engine.name,
        "engine_reason": reason,
        "training_rows": recipe.thinning.rows,
        "share_of_claim_rows": shares["share_of_claim_rows"],
        "share_of_claim_free_rows": shares["share_of_claim_free_rows"],
        "min_leaf_rows": recipe.min_leaf_rows,
        "seed": settings.seed,
        "importance": importance_of(trees, settings.features),
    }
    policies = distinct(sample.training.policy) if settings.policy_id else np.empty(0, np.int64)
    remembered = policies[:: len(policies) // _REMEMBERED_POLICIES + 1].tolist()
    family = settings.response_family
    model = BenchmarkModel(
        settings.features, recipe.binnings, family, recipe.mean_rate, trees, training, tuple(remembered)
    )
    if settings.rounds == 0:
        return model
    return with_level_factors(model, sample.training, sample.thinning.weight(sample.training), codes)
