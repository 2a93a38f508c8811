"""Actual/expected by price, with the calibration band and its test."""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.core.arrays import Floats
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.measuring.outcome import HypothesisTest, Outcome
from sparkcal.findings.measuring.ratios import Ratio, poisson_limits
from sparkcal.findings.measuring.states import Groups


@dataclass(frozen=True)
class PriceBin(Row):
    """One bin of the prediction. For counts, the band holds the rates that its claims allow."""

    table = "bins"
    bin: int
    predicted_rate: float
    actual_rate: float
    ratio: Ratio
    band_lower: float | None
    band_upper: float | None


def calibration_bands(response: Floats, exposure: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Returns Poisson limits on the rates of bins sorted by prediction (Delong, Gatti and Wuethrich).

    Each run of neighbouring bins gives limits. Since the true rates are taken to rise, a run's lower limit holds
    from its last bin upwards, and its upper limit from its first bin downwards.
    """
    bins = len(response)
    first, last = np.triu_indices(bins)
    claims, years = (np.concatenate([[0], np.cumsum(values)]) for values in (response, exposure))
    run_lower, run_upper = poisson_limits(claims[last + 1] - claims[first], alpha / (bins**2 + bins))
    run_years = years[last + 1] - years[first]
    lower, upper = np.zeros(bins), np.full(bins, np.inf)
    np.maximum.at(lower, last, run_lower / run_years)
    np.minimum.at(upper, first, run_upper / run_years)
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]


class PriceBins(Measure[Groups, list[PriceBin | HypothesisTest]]):
    """Builds the table of actual/expected by price and, for counts, tests it against the calibration band."""

    def summarise(self, rows: JudgedRows) -> Groups:
        assert rows.model.price_bins
        return rows.groups(rows.model.price_bins.number_codes(rows.price_key), rows.model.price_bins.size)

    def conclude(self, state: Groups, model: Findings) -> list[PriceBin | HypothesisTest]:
        sums, noise, alpha = state.take(state.rows > 0), model.of(Noise), model.settings.alpha
        bins = [
            PriceBin(number, ratio.expected / ratio.exposure, ratio.actual / ratio.exposure, ratio, None, None)
            for number, ratio in enumerate(noise.ratio_rows(sums), 1)
        ]
        if model.settings.family != "poisson":
            return [*bins]
        # Weighted counts are not Poisson. In units of the noisiest bin's variance they are no worse.
        unit = noise.ratios(sums).unit.max() if model.profile.is_weighted else 1.0
        lower_limits, upper_limits = calibration_bands(sums.actual / unit, sums.exposure / unit, alpha)
        banded_bins = []
        outside = 0
        for price_bin, lower, upper in zip(bins, lower_limits, upper_limits, strict=True):
            banded_bins.append(replace(price_bin, band_lower=lower, band_upper=upper))
            if not lower <= price_bin.predicted_rate <= upper:
                outside += 1
        note = "The statistic counts bins outside the band; there is no p-value."
        outcome = Outcome(model.judged.rows, float(outside), note=note, rejected=outside > 0)
        outcome = outcome.with_caution_on_repeats(model.profile.repeats_policies)
        return [outcome.row("calibration", "bands", alpha), *banded_bins]
