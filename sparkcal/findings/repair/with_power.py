"""Adds a power of the prediction to a repair, with the one-way tables that restore the model's main effects."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.benchmark.residuals import scale_to_actual
from sparkcal.core.arrays import Floats
from sparkcal.core.settings import UNITS_PER_YEAR
from sparkcal.findings.repair.correction import Correction, RatingTable
from sparkcal.findings.repair.fitting import FittedRepair, with_base_keeping_total
from sparkcal.findings.repair.power import PricePower
from sparkcal.findings.repair.table_choice import TableChooser
from sparkcal.findings.repair.tidying import flatten_spikes, multiply_tables, round_factors, tidy_tables
from sparkcal.findings.repair.training_rows import TrainingRows
from sparkcal.spark.batch import Batch

_LARGEST_POWER = 2.0
# Main effects are smoothed as if the book had at least so many claims. With a small book's own number, smoothing
# would leave most of them in the detail.
_NOTIONAL_CLAIMS = 50_000


@dataclass(frozen=True)
class KeptShares:
    """The share of each of a log price's two parts that the claims bear out. A share of 1 means it is right."""

    spread: float  # of the main effects
    detail: float  # of the rest


def main_effect_tables(training: TrainingRows) -> tuple[RatingTable, ...]:
    """One-way tables that follow the model's own prices.

    They are fitted with the model's expected claims in place of actual ones, against a single flat price.
    """
    if not (training.features and training.has_claims):
        return ()
    residuals, group = training.residuals_by_axis, training.rows.level_group
    notional_claims = residuals.expected * max(_NOTIONAL_CLAIMS / residuals.expected.sum(), 1)
    at_flat_price = scale_to_actual(notional_claims / training.price(training.rows), notional_claims, group)
    notional = replace(residuals, actual=notional_claims, expected=at_flat_price)
    fixed_bands = training.settings.bands or ()
    chooser = TableChooser(notional, training.table_axes, signs={}, group=group, fixed_bands=fixed_bands)
    chooser.choose_main_effects()
    tables = tidy_tables(chooser.tables, chooser.expected, fixed_bands)
    return tuple(flatten_spikes(table, training) for table in tables)


def split_log_price(
    tables: tuple[RatingTable, ...], rows: Batch, names: tuple[str, ...], price: Floats
) -> tuple[Floats, Floats]:
    """Divides each row's log price into the main effects of the `tables`, and the detail that is left."""
    main_effects = np.log(Correction(tables=tables).unlimited_factors(rows, names))
    return main_effects, np.log(price) - main_effects


def _to_two_digits(value: float, *, up: bool) -> float:
    """Rounds a positive number up or down to two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    steps = math.ceil(value / step) if up else math.floor(value / step)
    return float(f"{steps * step:.2g}")


def _price_power(exponent: float, training: TrainingRows) -> PricePower:
    """A power about the book's geometric mean price, over the range of the prices in the sample."""
    settings, survey = training.settings, training.sample.survey
    prices = np.concatenate([training.price(survey), training.price(training.whole_sample)])
    reference = math.exp(np.average(np.log(training.price(survey)), weights=survey.exposure))
    is_total = settings.prediction_unit == "total"
    return PricePower(
        exponent=exponent,
        reference=float(f"{reference:.2g}"),
        lowest=_to_two_digits(prices.min(), up=False),
        highest=_to_two_digits(prices.max(), up=True),
        exposure=settings.exposure if is_total else None,
        units_per_year=UNITS_PER_YEAR[settings.exposure_unit] if is_total else 1.0,
    )


def _as_exponent(share: float) -> float:
    """A kept share as an exponent to file. A part is never reversed, so a share below zero is taken as zero."""
    return round(min(max(share, 0.0), _LARGEST_POWER), 2)


def with_power(
    repair: FittedRepair, kept: KeptShares, main_effects: tuple[RatingTable, ...], training: TrainingRows
) -> FittedRepair:
    """The repair with a power of the prediction, and with tables that make up the difference for main effects.

    The power is the kept share of the detail. It acts on the main effects too, so the tables bring those to their
    own kept share.
    """
    spread, detail = _as_exponent(kept.spread), _as_exponent(kept.detail)
    power = _price_power(detail, training)
    restoring_tables = []
    if spread != detail:
        restoring_tables = [
            replace(table, factors=round_factors(np.power(table.factors, spread - detail)))
            for table in main_effects
        ]

    def add_power(correction: Correction) -> Correction:
        tables = {table.name: table for table in correction.tables}
        for table in restoring_tables:
            product = multiply_tables(table, tables[table.name]) if table.name in tables else table
            tables[table.name] = flatten_spikes(product, training)
        varying_tables = tuple(table for table in tables.values() if np.ptp(table.factors) != 0)
        return training.with_base(replace(correction, tables=varying_tables, power=power))

    lifted = dict(repair.unconstrained)
    if repair.correction.most_change:
        lifted.setdefault("max_price_change", Correction())
    unconstrained = {name: add_power(correction) for name, correction in lifted.items()}
    repair = replace(repair, correction=add_power(repair.correction), unconstrained=unconstrained)
    return with_base_keeping_total(repair, training)
