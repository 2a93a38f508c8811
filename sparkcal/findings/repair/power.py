"""A power of the prediction: below 1 it draws the prices together, and above 1 it spreads them."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, divide
from sparkcal.core.conditions.sql import SqlColumn, sql_number


@dataclass(frozen=True)
class PricePower:
    """Multiplies a price by (rate / reference) ** (exponent - 1), with the rate held within the book's range."""

    exponent: float
    reference: float
    lowest: float  # this and the next are the range of the book's rates
    highest: float
    exposure: str | None = None  # its column, where the prediction is a total and not a rate
    units_per_year: float = 1.0  # the units of that column in a year

    @property
    def factor_exponent(self) -> float:
        """The exponent of the factor, which is one less than that of the repaired price."""
        return round(self.exponent - 1, 9)

    def factors(self, rates: Floats) -> Floats:
        return (np.clip(rates, self.lowest, self.highest) / self.reference) ** self.factor_exponent

    def rates_from_totals(self, totals: Floats, exposure: Floats) -> Floats:
        """Turns predicted totals into yearly rates. A row without exposure has none, and takes the reference."""
        return divide(self.units_per_year * totals, np.nan_to_num(exposure), self.reference)

    def rate_text(self, prediction: str) -> str:
        """How the rate follows from the user's columns, for people to read."""
        if not self.exposure:
            return prediction
        years = self.exposure if self.units_per_year == 1 else f"({self.exposure} / {self.units_per_year:g})"
        return f"{prediction} / {years}"

    def formula(self, prediction: str) -> str:
        """The factor as a formula, for people to read."""
        return f"({self.rate_text(prediction)} / {self.reference:g}) ^ {self.factor_exponent:g}"

    def to_sql(self, prediction: str, dialect: str) -> str:
        lowest, highest, reference = map(sql_number, (self.lowest, self.highest, self.reference))
        rate = str(SqlColumn(prediction, "number", dialect))
        cases = []
        if self.exposure:
            exposure = SqlColumn(self.exposure, "number", dialect)
            rate = f"{sql_number(self.units_per_year)} * {rate} / {exposure}"
            cases.append(f"WHEN {exposure.is_missing()} OR {exposure} = 0 THEN {reference}")
        cases += [f"WHEN {rate} < {lowest} THEN {lowest}", f"WHEN {rate} > {highest} THEN {highest}"]
        rate_within_range = f"CASE {' '.join(cases)} ELSE {rate} END"
        return f"POWER({rate_within_range} / {reference}, {sql_number(self.factor_exponent)})"
