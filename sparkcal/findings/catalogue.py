"""Every measure of a review, in the order of its rows in the result."""

from typing import Any

from sparkcal.findings.calibration import (
    adaptive_test,
    denuit_test,
    level,
    mispriced_share,
    price_bins,
    sign_tests,
    structure,
    wald_test,
)
from sparkcal.findings.causes import diagnosis as causes
from sparkcal.findings.causes import explanations, price_explained
from sparkcal.findings.causes import lasting as shocks
from sparkcal.findings.comparison import contest
from sparkcal.findings.comparison import head_to_head as comparison
from sparkcal.findings.doubts import claims_by_feature, rating_cells, wild_prices
from sparkcal.findings.fairness import confirmed_segments as group_segments
from sparkcal.findings.fairness import drivers as fairness_drivers
from sparkcal.findings.fairness import groups as fairness
from sparkcal.findings.fit import curves, double_lift, ranking, recalibration_gain, yes_no
from sparkcal.findings.fit import deviances as fit
from sparkcal.findings.impact import dislocation as impact
from sparkcal.findings.measuring import noise
from sparkcal.findings.measuring.measure import Measure
from sparkcal.findings.monitoring import development
from sparkcal.findings.repair import effect as repair
from sparkcal.findings.repair import worth as repair_worth
from sparkcal.findings.segments import by_feature, by_pair
from sparkcal.findings.segments import confirmed as segments
from sparkcal.findings.sign_off import limits as sign_off

AnyMeasure = Measure[Any, Any]
MEASURES: list[AnyMeasure] = [
    level.Level(),
    fit.Fit(),
    noise.Noise(),
    noise.RebasedNoise(),
    adaptive_test.AdaptiveTest(),
    sign_tests.SignTests(),
    mispriced_share.MispricedShare(),
    structure.Structure(),
    shocks.ShockTests(),
    sign_off.SignOff(),
    price_explained.PriceExplained(),
    causes.Causes(),
    rating_cells.RatingCells(),
    claims_by_feature.ClaimsByFeature(),
    wild_prices.WildPrices(),
    explanations.Explanations(),
    ranking.Ranking(),
    yes_no.YesNo(),
    comparison.Comparison(),
    repair.RepairEffect(),
    repair_worth.RepairWorth(),
    contest.Contest(),
    recalibration_gain.RecalibrationGain(),
    denuit_test.DenuitTest(),
    price_bins.PriceBins(),
    wald_test.WaldTest(),
    segments.Segments(),
    group_segments.GroupSegments(),
    by_feature.ByFeature(),
    by_pair.ByPair(),
    impact.Impact(),
    fairness.Fairness(),
    fairness_drivers.FairnessDrivers(),
    double_lift.DoubleLift(),
    curves.Curves(),
    development.Development(),
]
