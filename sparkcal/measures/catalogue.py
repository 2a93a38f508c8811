"""Every measure of a review, in the order of its rows in the result."""

from typing import Any

from sparkcal.measures import (
    adaptive_test,
    by_feature,
    comparison,
    curves,
    denuit_test,
    development,
    double_lift,
    explanations,
    fit,
    level,
    mispriced_share,
    noise,
    price_bins,
    ranking,
    recalibration_gain,
    repair,
    segments,
    shocks,
    sign_tests,
    structure,
    wald_test,
    yes_no,
)
from sparkcal.measures.parts.measure import Measure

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
    shocks.Lasting(),
    explanations.Explanations(),
    ranking.Ranking(),
    yes_no.YesNo(),
    comparison.Comparison(),
    repair.RepairEffect(),
    recalibration_gain.RecalibrationGain(),
    denuit_test.DenuitTest(),
    price_bins.PriceBins(),
    wald_test.WaldTest(),
    segments.Segments(),
    by_feature.ByFeature(),
    double_lift.DoubleLift(),
    curves.Curves(),
    development.Development(),
]
