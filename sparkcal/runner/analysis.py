"""Two scans for all models and measures, with the search between them. Knows nothing of Spark."""

import math
from dataclasses import dataclass, replace

from sparkcal import progress
from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.engine.batch import Batch
from sparkcal.engine.rows import Rows
from sparkcal.errors import InputError
from sparkcal.measures.catalogue import MEASURES, AnyMeasure
from sparkcal.measures.level import Level
from sparkcal.measures.parts.judged import JudgedRows, SharedRows
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.parts.plan import Plan
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample
from sparkcal.runner.planner import Planner
from sparkcal.runner.rebasing import Rebase
from sparkcal.runner.twins import AddTwins, fit_all_steps
from sparkcal.search.prices import LearningFit, PriceScan, PriceSums
from sparkcal.settings import LEARNING, TEST, Settings


@dataclass(frozen=True)
class MeasureScan:
    plan: Plan
    measures: list[AnyMeasure]

    def __call__(self, batch: Batch) -> tuple[dict[str, object], ...]:
        """For each model, the state of each measure."""
        shared = SharedRows(batch, feature_codes(self.plan.binnings, batch), self.plan)
        firsts = [self.plan.settings.first_judged_set(model.index) for model in self.plan.models]
        unseen = {first: shared.where(batch.set >= first) for first in set(firsts)}
        judged = (JudgedRows(unseen[first], model) for first, model in zip(firsts, self.plan.models, strict=True))
        return tuple(
            {type(measure).__name__: measure.summarise(rows) for measure in self.measures} for rows in judged
        )


@dataclass(frozen=True)
class Analysis:
    settings: Settings
    profile: Profile
    sample: Sample
    benchmark: BenchmarkModel | None
    scan: MeasureScan
    models: list[Findings]

    def among(self, parts: int, test_alpha: float) -> "Analysis":
        """As one of a tariff's parts, whose verdict is held to its own level."""
        plan = replace(self.scan.plan, parts=parts, test_alpha=test_alpha)
        return replace(self, models=[replace(own, review_plan=plan, _figures={}) for own in self.models])


def _is_unchanged(model: Findings) -> bool:
    found, judged = model.state(Level), model.judged
    return (
        found.rows[0] == judged.rows
        and model.learning_fit.rows == model.profile.in_sets(last=LEARNING).rows
        and math.isclose(found.actual[0], judged.response, rel_tol=1e-9, abs_tol=1e-9 * judged.recovered)
    )


def analyse(
    rows: Rows, profile: Profile, sample: Sample, benchmark: BenchmarkModel | None, settings: Settings
) -> Analysis:
    """Without a `benchmark`, the rows carry one as a column."""
    grid_bits, rebase = profile.grid_bits, None
    if settings.frees_levels:
        progress.begin("Setting the level right")
        rebase = Rebase.fit(rows, sample, settings)
        rows, sample = rows.extended(rebase), sample.extended(rebase)
    if settings.recalibrate:
        progress.begin("Fitting the isotonic twins")
        add = AddTwins(fit_all_steps(rows, grid_bits, settings.response_family))
        rows, grid_bits = rows.extended(add), grid_bits + (None,) * len(grid_bits)
        sample = sample.extended(add)
    planner = Planner(settings, profile, sample, benchmark, rebase.models if rebase else ())

    progress.begin("Averaging the benchmark by prediction")
    by_price = PriceScan(settings, grid_bits, planner.benchmark, planner.learning_benchmark, rows.most_knots)
    numbers, no_rows = range(len(grid_bits)), Batch(sample.survey.table.slice(0, 0))
    tables = by_price(no_rows) | rows.sum_by_key(by_price, by_price.sets, by_price.caps)
    prices, learning_fit = [PriceSums.of(tables[model]) for model in numbers], LearningFit.of(tables, len(numbers))
    lookups = [by_price.lookup(tables, model) for model in numbers]
    plan = planner.plan(prices, lookups, grid_bits, [by_price.levels(tables, model) for model in numbers])

    progress.begin("Testing")
    scan = MeasureScan(plan, [measure for measure in MEASURES if settings.scope in measure.scopes])
    states = rows.sum(scan, range(settings.first_judged_set(), TEST + 1)) or ()
    models = [
        Findings(plan, plan.models[n], profile, sample, prices[n], learning_fit, own)
        for n, own in enumerate(states)
    ]
    if not (models and _is_unchanged(models[0])):
        raise InputError(
            "The input gave different rows when it was read again. It is being written to, or it is built "
            "with rand(), sample() or limit(). Save it to a table, and review that."
        )
    return Analysis(settings, profile, sample, benchmark, scan, models)
