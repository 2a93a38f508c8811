"""Under `repair_form="auto"`, fits the power of each repair on all the rows that its model has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.core.arrays import Summed
from sparkcal.core.settings import TEST
from sparkcal.findings.causes.price_parts import PartMeans
from sparkcal.findings.measuring.judged import JudgedRows, SharedRows
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.noise import ClaimNoise, NoiseSums, RebasedNoise
from sparkcal.findings.measuring.plan import ModelPlan, Plan, bare_plan
from sparkcal.findings.measuring.regression import Regression, RegressionSums
from sparkcal.findings.repair.correction import Correction, RatingTable
from sparkcal.findings.repair.fitting import FittedRepair
from sparkcal.findings.repair.training_rows import TrainingRows
from sparkcal.findings.repair.with_power import KeptShares, main_effect_tables, split_log_price, with_power
from sparkcal.spark.batch import Batch
from sparkcal.spark.rows import Rows

_MAIN, _DETAIL, _TABLES = 1, 2, 3  # columns of the regressions
# How many standard errors it takes to show a power, at p = 0.02.
_ONE_POWER = 2.33
_TWO_PARTS = 2.8  # a power for the main effects and another for the detail
_PARTS_DIFFER = 2.0


@dataclass(frozen=True)
class _Sums(Summed):
    """The sums of the regressions on the parts of the price: without the repair's tables, and with them."""

    noise: NoiseSums
    alone: RegressionSums
    after_tables: RegressionSums | None
    tables_on_test_rows: RegressionSums | None


@dataclass(frozen=True)
class _Candidate:
    """What the scan needs of one model."""

    model: ModelPlan
    main_effects: tuple[RatingTable, ...]
    means: PartMeans
    has_detail: bool

    @classmethod
    def of(cls, model: ModelPlan, training: TrainingRows) -> "_Candidate":
        tables, survey = main_effect_tables(training), training.sample.survey
        parts = split_log_price(tables, survey, training.settings.described, training.price(survey))
        means = model.means_of_parts(survey, *parts, training.settings.response_family)
        return cls(model.for_repair_scan(), tables, means, model.has_detail)

    def summarise(self, shared: SharedRows) -> _Sums:
        judged, batch = JudgedRows(shared, self.model), shared.batch
        parts = split_log_price(
            self.main_effects, batch, shared.plan.settings.described, self.model.as_given(batch)
        )
        rows, terms = judged.rebased, self.means.centred(batch, *parts)
        noise, alone = RebasedNoise().summarise(judged), RegressionSums.of(rows, terms)
        if self.model.repair is None or self.model.repair.correction.is_flat:
            return _Sums(noise, alone, None, None)
        tables, in_test = judged.repair_relativities, batch.set == TEST
        on_test_rows = RegressionSums.of(rows.test, [term[in_test] for term in terms], [np.log(tables[in_test])])
        return _Sums(noise, alone, RegressionSums.of(rows, terms, factors=tables), on_test_rows)


def _shown_power(sums: RegressionSums, spread: ClaimNoise, *, has_detail: bool) -> KeptShares | None:
    """The power that the claims show, or None if they show none.

    The whole price gets one power, unless it has detail that clearly deserves another.
    """
    whole = Regression.fit(sums, [[_MAIN, _DETAIL]], spread)
    if whole is None:
        return None
    slope = whole.coefficient(0)
    apart = Regression.fit(sums, [[_MAIN], [_DETAIL]], spread) if has_detail else None
    if apart:
        difference = apart.weighted_sum([1, -1]).statistic
        if abs(difference) >= _PARTS_DIFFER:
            kept = KeptShares(1 + apart.coefficient(0).value, 1 + apart.coefficient(1).value)
            return kept if np.hypot(slope.statistic, difference) >= _TWO_PARTS else None
    return KeptShares(1 + slope.value, 1 + slope.value) if abs(slope.statistic) >= _ONE_POWER else None


def _tables_add_to_a_power(sums: RegressionSums, spread: ClaimNoise) -> bool:
    """Whether the tables add anything to a power: the test rows must bear out over half of what they would add."""
    regression = Regression.fit(sums, [[column] for column in (_MAIN, _DETAIL) if sums.varies(column)], spread)
    share = regression.probe_coefficient(_TABLES) if regression else None
    return share is not None and share.value > 0.5


def _chosen(candidate: _Candidate, sums: _Sums, spread: ClaimNoise, training: TrainingRows) -> FittedRepair | None:
    """The repair to propose: the tables, the power, or both."""
    repair = candidate.model.repair
    assert repair
    kept = _shown_power(sums.alone, spread, has_detail=candidate.has_detail)
    if sums.after_tables and sums.tables_on_test_rows:
        # Under shocks the regression is blind to the groups, so it cannot judge their table.
        if kept is None or training.settings.shocks_by or _tables_add_to_a_power(sums.tables_on_test_rows, spread):
            kept = _shown_power(sums.after_tables, spread, has_detail=candidate.has_detail)
        else:
            repair = FittedRepair(repair.level, Correction(most_change=repair.correction.most_change))
    return with_power(repair, kept, candidate.main_effects, training) if kept else repair


def with_powers(
    plan: Plan,
    rows: Rows,
    training_rows_of: Callable[[int], TrainingRows],
    findings_of: Callable[[ModelPlan, dict[str, object]], Findings],
) -> Plan:
    """The plan, with a power in each repair where the claims show that one helps."""
    candidates = [_Candidate.of(model, training_rows_of(model.index)) for model in plan.models if model.repair]
    if not candidates:
        return plan
    small_plan = replace(bare_plan(plan.settings), mean_rate=plan.mean_rate, holds_amounts=plan.holds_amounts)

    def summarise(batch: Batch) -> dict[int, _Sums]:
        shared = SharedRows(batch, [], small_plan)
        return {candidate.model.index: candidate.summarise(shared) for candidate in candidates}

    sums = rows.sum(summarise, range(plan.settings.first_judged_set(), TEST + 1))
    if not sums:
        return plan
    models = list(plan.models)
    for candidate in candidates:
        index = candidate.model.index
        spread = findings_of(models[index], {RebasedNoise.__name__: sums[index].noise}).of(RebasedNoise)
        models[index] = replace(
            models[index], repair=_chosen(candidate, sums[index], spread, training_rows_of(index))
        )
    return replace(plan, models=tuple(models))
