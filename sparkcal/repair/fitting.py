"""Fits a repair on the learning and boosting rows, and the boosted trees that it is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Flags, Floats, Integers, numbered, sum_by
from sparkcal.benchmark.binning import Binning, can_split
from sparkcal.benchmark.credibility import LevelFactors, fit_level_factors, level_product
from sparkcal.benchmark.driver_engine import boost, dataset, driver_parameters
from sparkcal.benchmark.model import count_trees
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.scorer import Scorer
from sparkcal.benchmark.training import tree_parameters
from sparkcal.conditions.clauses import Clause, Rule, round_cuts
from sparkcal.conditions.coded import accepted_codes
from sparkcal.engine.background import started
from sparkcal.engine.batch import Batch
from sparkcal.families import Family
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample, Thinning
from sparkcal.repair.choice import JointFit, RuleChooser, patterns
from sparkcal.settings import Settings

_EXACT_VALUES, _BANDS = 120, 60
_BOOSTED_TREES = {
    "learning_rate": 0.2,
    "max_depth": 4,
    "num_leaves": 8,
    "lambda_l2": 10,
    "min_sum_hessian_in_leaf": 10,
}
_BOOSTED_ROUNDS = 300
_MOST_ROWS = 250_000  # enough to choose twenty rules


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


@dataclass(frozen=True)
class FittedRepair:
    level: float  # the factor that would do without any rule
    base: float
    rules: tuple[Rule, ...] = ()
    boosted: Boosted | None = None

    def membership(self, rows: Batch, described: Sequence[str]) -> Integers:
        """Bit k is set for a row that meets rule k."""
        membership = np.full(len(rows), (1 << len(self.rules)) - 1)
        for name in {clause.feature for rule in self.rules for clause in rule.clauses}:
            membership &= rows.per_value(described.index(name), partial(self._allowed, name))
        return membership

    def _allowed(self, feature: str, values: pa.ChunkedArray) -> Integers:
        allowed = np.ones((len(self.rules), len(values)), bool)
        for own, rule in zip(allowed, self.rules, strict=True):
            for clause in rule.clauses:
                own &= clause.contains(values) if clause.feature == feature else True
        return patterns(list(allowed), len(values))

    def factors(self, membership: Integers) -> Floats:
        factors = np.full(len(membership), self.base)
        for position, rule in enumerate(self.rules):
            factors[membership >> position & 1 == 1] *= rule.factor
        return factors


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


def _tariff_binning(rows: Batch, weight: Floats, index: int, profile: Profile, settings: Settings) -> Binning:
    (column, weight), kind = rows.by_value(index, weight), profile.kinds[index]
    is_exact = len(column) <= _EXACT_VALUES
    binning = Binning.for_trees(
        column,
        kind,
        weight,
        _EXACT_VALUES if is_exact else _BANDS,
        settings.max_levels,
        profile.orders.get(index, ()),
    )
    if kind != "number" or (is_exact and binning.whole_numbers):
        return binning
    if is_exact:  # between two values, any cut will do
        values = np.unique(column.to_numpy())
        values = values[np.isfinite(values)]
        binning = replace(binning, cuts=tuple(((values[1:] + values[:-1]) / 2).tolist()))
    return replace(binning, cuts=round_cuts(binning.cuts), whole_numbers=False)


def fit_repair(
    sample: Sample,
    model: int,
    features: Sequence[str],
    rebased_by: Floats | None,
    profile: Profile,
    settings: Settings,
) -> FittedRepair | None:
    """`features` come most important first. The total ends as observed, or under `rebase` as the model's."""
    whole, described = sample.training, settings.described
    expected = sample.thinning.weight(whole) * whole.exposure * whole.prediction(model)
    actual = float(sample.thinning.weight(whole) @ whole.response)
    if actual <= 0:
        return None
    if rebased_by is not None:
        expected = expected / rebased_by[whole.level_group]
    target = actual if rebased_by is None else expected.sum()
    level = float(f"{target / expected.sum():.5g}")
    thinning = Thinning.to_cap(profile.training, min(settings.max_segment_rows, sample.thinning.rows, _MOST_ROWS))
    rows, indices = whole.where(thinning.keeps(whole)), tuple(map(described.index, features))
    if not (indices and (rows.response > 0).any()):
        return FittedRepair(level, level)
    weight, family = thinning.weight(rows), settings.response_family
    binnings = tuple(_tariff_binning(rows, weight * rows.exposure, index, profile, settings) for index in indices)
    codes = [rows.per_value(index, binning.codes) for index, binning in zip(indices, binnings, strict=True)]
    residuals = Residuals.of(rows, weight, codes, rows.prediction(model), family, level_free=True)

    def boosted_trees() -> Boosted:
        by_level = fit_level_factors(residuals, binnings)
        rest = replace(residuals, expected=residuals.expected * level_product(by_level, codes))
        trees = _boost(rest, binnings, thinning.in_validation(rows, settings), settings.seed)
        found = Boosted(indices, binnings, trees, by_level)
        return replace(found, level=float(target / (expected @ found.factors(whole))))

    def clause(feature: int, accepts: Flags) -> Clause:
        return Clause.of(features[feature], profile.stored_as[indices[feature]], binnings[feature], accepts)

    chooser = RuleChooser(residuals, binnings, rows, profile.holds_amounts(settings))
    if not (residuals.actual.any() and chooser.grow()):
        return FittedRepair(level, level)
    boosted = started(boosted_trees)
    rules = [Rule(tuple(clause(*own) for own in accepted_codes(conditions))) for conditions in chooser.rules()]
    membership = FittedRepair(level, 1.0, tuple(rules)).membership(rows, described)
    members = [membership >> position & 1 == 1 for position in range(len(rules))]
    factors = (float(f"{own:.3g}") for own in np.exp(JointFit(members, residuals, rows.level_group).effects))
    repair = FittedRepair(
        level, 1.0, tuple(Rule(rule.clauses, f) for rule, f in zip(rules, factors, strict=True) if f != 1)
    )
    combinations, met = numbered(repair.membership(whole, described))
    base = float(f"{target / (sum_by(met, expected) @ repair.factors(combinations)):.5g}")
    return replace(repair, base=base, boosted=boosted.result() if repair.rules else None)
