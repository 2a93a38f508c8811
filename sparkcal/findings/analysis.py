"""Runs the scans for all models and measures, and the search between them. It knows nothing of Spark."""

import gc
import math
from dataclasses import dataclass, replace

from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample
from sparkcal.core import progress
from sparkcal.core.errors import InputError
from sparkcal.core.settings import LEARNING, TEST, Settings
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.rebasing import Rebase
from sparkcal.findings.fairness.attributes import attributes_of
from sparkcal.findings.fairness.withheld_cells import with_withheld_cells
from sparkcal.findings.fit.twins import AddTwins, fit_all_steps
from sparkcal.findings.impact.proposals import with_proposals
from sparkcal.findings.measuring.judged import JudgedRows, SharedRows
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.plan import ModelPlan, Plan
from sparkcal.findings.measuring.prices import LearningFit, Premiums, PriceScan, PriceSums
from sparkcal.findings.measuring.topic import AnyMeasure
from sparkcal.findings.planner import Planner
from sparkcal.findings.repair.base_pass import with_repair_bases
from sparkcal.findings.repair.power_pass import with_powers
from sparkcal.findings.topics import measures_of
from sparkcal.spark.batch import Batch
from sparkcal.spark.rows import EVERY_SET, Rows


@dataclass(frozen=True)
class MeasureScan:
    """The last pass over the rows, in which every measure takes its sums."""

    plan: Plan
    measures: list[AnyMeasure]

    @property
    def sets(self) -> range:
        """The sets to scan: the judged ones, and the seen ones too where changes in price are counted."""
        counts_changes = any(model.proposals for model in self.plan.models)
        return EVERY_SET if counts_changes else range(self.plan.settings.first_judged_set(), TEST + 1)

    def __call__(self, batch: Batch) -> tuple[dict[str, object], ...]:
        """Summarises a batch: for each model, the state of each measure under its name."""
        # The last batch's `JudgedRows` refer to each other, so only a collection frees their arrays.
        gc.collect(generation=1)
        settings = self.plan.settings
        whole = SharedRows(batch, feature_codes(self.plan.binnings, batch), self.plan)
        first_sets = [settings.first_judged_set(model.index) for model in self.plan.models]
        unseen = {first_set: whole.where(batch.set >= first_set) for first_set in set(first_sets)}
        has_judged_rows = len(unseen[settings.first_judged_set()].batch) > 0
        states_by_model = []
        for first_set, model in zip(first_sets, self.plan.models, strict=True):
            judged = JudgedRows(unseen[first_set], model)
            every_row = judged if unseen[first_set] is whole else JudgedRows(whole, model)
            states: dict[str, object] = {}
            for measure in self.measures:
                if measure.takes_seen_rows:
                    states[type(measure).__name__] = measure.summarise(every_row)
                elif has_judged_rows:
                    states[type(measure).__name__] = measure.summarise(judged)
            states_by_model.append(states)
        return tuple(states_by_model)


@dataclass(frozen=True)
class Analysis:
    """All that the scans found, for each model, with what they started from."""

    settings: Settings
    profile: Profile
    sample: Sample
    benchmark: BenchmarkModel | None
    scan: MeasureScan
    models: list[Findings]

    def among(self, parts: int, test_alpha: float) -> "Analysis":
        """The same analysis as one of a tariff's `parts`, whose tests are held to `test_alpha`."""
        plan = replace(self.scan.plan, parts=parts, test_alpha=test_alpha)
        return replace(self, models=[replace(model, review_plan=plan, _figures={}) for model in self.models])


def _is_unchanged(model: Findings) -> bool:
    """Whether the later passes met the same rows and claims as the first."""
    if Level.__name__ not in model.states:
        return False
    level, judged = model.state(Level), model.judged
    return (
        level.rows[0] == judged.rows
        and model.learning_fit.rows == model.profile.in_sets(last=LEARNING).rows
        and math.isclose(level.actual[0], judged.response, rel_tol=1e-9, abs_tol=1e-9 * judged.recovered)
    )


def analyse(
    rows: Rows,
    profile: Profile,
    sample: Sample,
    benchmark: BenchmarkModel | None,
    settings: Settings,
    *,
    is_whole: bool = True,
) -> Analysis:
    """Scans the rows, and returns the findings for each model.

    Without a `benchmark`, the rows carry one as a column. A tariff's peril is not `is_whole`: it has no two-way
    tables, and no figures by protected group, which could differ from the total's by a few policies.
    """
    grid_bits, rebase = profile.grid_bits, None
    if settings.frees_levels:
        progress.begin("Setting the level right")
        rebase = Rebase.fit(rows, sample, settings)
        rows, sample = rows.extended(rebase), sample.extended(rebase)
    if settings.recalibrate:
        progress.begin("Fitting the isotonic twins")
        add_twins = AddTwins(fit_all_steps(rows, grid_bits, settings.response_family))
        rows, sample = rows.extended(add_twins), sample.extended(add_twins)
        grid_bits += (None,) * len(grid_bits)  # a twin has few distinct prices, and needs no grid
    rebasings = (*rebase.models, *rebase.of_twins(rows, settings)) if rebase else ()
    attributes = attributes_of(rows, sample, profile, settings)
    planner = Planner(settings, profile, sample, benchmark, rebasings, attributes, shows_groups=is_whole)

    progress.begin("Averaging the benchmark by prediction")
    by_price = PriceScan(settings, grid_bits, planner.benchmark, planner.learning_benchmark, rows.most_knots)
    numbers = range(len(grid_bits))
    empty_tables = by_price(Batch(sample.survey.table.slice(0, 0)))  # in case the scan meets no rows
    tables = empty_tables | rows.sum_by_key(by_price, by_price.sets, by_price.caps)
    prices = [PriceSums.of(tables[model]) for model in numbers]
    learning_fit = LearningFit.of(tables, len(numbers))
    lookups = [by_price.lookup(tables, model) for model in numbers]
    plan = planner.plan(
        prices, lookups, grid_bits, [by_price.expected_of_levels(tables, model) for model in numbers]
    )

    if is_whole and settings.scope == "full":
        plan = with_withheld_cells(planner.with_pair_columns(plan), rows)

    progress.begin("Testing")

    def findings_of(model: ModelPlan, states: dict[str, object]) -> Findings:
        return Findings(plan, model, profile, sample, prices[model.index], learning_fit, states)

    if settings.repair_form == "auto" and not settings.why_no_power:
        plan = with_powers(plan, rows, planner.training_rows, findings_of)
    plan = with_repair_bases(plan, rows, profile.in_sets(settings.first_judged_set()).response)
    if settings.scope != "paper":
        plan = with_proposals(plan, sample.survey, profile.kinds, Premiums.of(tables, len(numbers)))
    scan = MeasureScan(plan, measures_of(settings.scope))
    states = rows.sum(scan, scan.sets) or ()
    models = [
        replace(findings_of(model, model_states), states_of_first=states[0])
        for model, model_states in zip(plan.models, states, strict=False)
    ]
    if not (models and _is_unchanged(models[0])):
        raise InputError(
            "The input gave different rows when it was read again. It is being written to, or it is built "
            "with rand(), sample() or limit(). Save it to a table, and review that."
        )
    return Analysis(settings, profile, sample, benchmark, scan, models)
