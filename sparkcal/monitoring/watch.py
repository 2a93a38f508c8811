"""Monitoring from end to end: five scans, whatever the number of periods and models."""

from dataclasses import dataclass

import numpy as np

from sparkcal import progress
from sparkcal.conditions.coded import Condition
from sparkcal.engine.rows import Rows
from sparkcal.monitoring import mix
from sparkcal.monitoring.bets import Bets
from sparkcal.monitoring.evidence import spreads_so_far
from sparkcal.monitoring.outcome import Watched, watched
from sparkcal.monitoring.period_sample import PeriodSample
from sparkcal.monitoring.period_sums import Wager, scales, winnings
from sparkcal.monitoring.scout import Scout
from sparkcal.monitoring.standing import periods_per_year
from sparkcal.monitoring.suspect import suspect
from sparkcal.monitoring.timeline import Timeline
from sparkcal.monitoring.watch_list import Listed, watch_list
from sparkcal.portfolio.profile import Profile
from sparkcal.search.shocks import Cells
from sparkcal.settings import Settings


@dataclass(frozen=True)
class Watch:
    latest: str
    models: list[Watched]


def _learn(scout: Scout, per_year: int) -> tuple[Bets, tuple[Listed, ...], tuple[Condition, ...]]:
    listed = watch_list(scout)
    return Bets.of(scout), listed, suspect(scout, [own.rule for own in listed], per_year)


def watch(rows: Rows, profile: Profile, settings: Settings) -> Watch:
    progress.begin("Following the periods")
    timeline, models = Timeline.of(rows, profile, settings), range(len(settings.predictions))
    sample = PeriodSample.of(rows, timeline)
    coding, coarse = (sample.coding(profile, len(models), coarse=is_coarse) for is_coarse in (False, True))
    per_year = periods_per_year(timeline.labels, sample.rows, settings)
    learned = (_learn(Scout(sample, timeline, coding, model), per_year) for model in models)
    bets, lists, suspects = zip(*learned, strict=True)
    cells = Cells.of(sample.rows, timeline.cell(sample.rows), settings) if settings.shocks_by else None
    wager = Wager(timeline, coding, bets, lists, suspects, settings.response_family.is_amount, per_year, cells)

    first = rows.sum(lambda b: (scales(b, wager), mix.exposures(b, timeline, coarse)))
    assert first
    scaled, exposures = first
    won = rows.sum(lambda batch: winnings(batch, wager, scaled))
    assert won
    counts = np.array([totals.rows for totals in timeline.totals], float)
    mixes = [mix.stability(exposure, counts, sample.opening) for exposure in exposures]
    known = [totals.claim_rows for totals in timeline.totals], settings.alpha, profile.claim_cap(settings)
    spreads = [spreads_so_far(won[model], scaled[model], *known) for model in models]
    return Watch(timeline.labels[-1], [watched(wager, m, won[m], spreads[m], mixes, profile) for m in models])
