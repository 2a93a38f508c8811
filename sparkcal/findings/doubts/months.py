"""Claims and expected claims by month of loss, from the claims table and the driver's sample of policies."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, sum_by
from sparkcal.core.dates import NEVER
from sparkcal.core.settings import UNITS_PER_YEAR
from sparkcal.findings.measuring.measure import Findings
from sparkcal.spark.batch import FIRST_DAY, LAST_DAY, Batch

# A cover that reaches beyond these days counts as one without dates.
_EARLIEST_DAY = np.datetime64("1900-01-01").astype(float)
_LATEST_DAY = np.datetime64("2100-01-01").astype(float)
_EXPOSURE_TOLERANCE = 0.02


def _days_of_cover(rows: Batch) -> tuple[Floats, Floats]:
    """The first and the last day of each row's cover, or NaN for a row without dates.

    A row with no end lasts as long as its exposure.
    """
    first, last = rows[FIRST_DAY].astype(float), rows[LAST_DAY].astype(float)
    days_of_exposure = np.ceil(rows.size_by(weight=False) * UNITS_PER_YEAR["days"])
    last = np.where(last < NEVER, last, first + days_of_exposure - 1)
    is_dated = (first >= _EARLIEST_DAY) & (first <= last) & (last < _LATEST_DAY)
    return np.where(is_dated, first, np.nan), np.where(is_dated, last, np.nan)


def _month_of(day: float) -> np.datetime64:
    return np.datetime64(int(day), "D").astype("datetime64[M]")


@dataclass(frozen=True)
class CoverMonths:
    """The calendar months from the book's first day of cover to its last. Each array has one entry a month."""

    model: Findings
    months: np.ndarray[tuple[int, ...], np.dtype[np.datetime64]]

    @classmethod
    def of(cls, model: Findings) -> "CoverMonths | None":
        """The months of a model's book, or None unless the claims have dates."""
        if FIRST_DAY not in model.sample.survey.table.column_names:
            return None
        first, last = _days_of_cover(model.sample.survey)
        if np.isnan(first).all():
            return None
        return cls(model, np.arange(_month_of(np.nanmin(first)), _month_of(np.nanmax(last)) + 1))

    @property
    def labels(self) -> list[str]:
        return [str(month) for month in self.months]

    def expected(self, rows: Batch) -> Floats:
        """The expected claims of these rows of the survey, spread evenly over their days of cover.

        No allowance is made for late reports.
        """
        first, last = _days_of_cover(rows)
        is_dated = ~np.isnan(first)
        daily = (rows.earned * rows.prediction(self.model.plan.index) / (last + 1 - first))[is_dated]
        edges = np.append(self.months, self.months[-1] + 1).astype("datetime64[D]").astype(int)
        month_starts, origin = edges[:-1], edges[0]
        day_count = edges[-1] - origin
        starts = (first[is_dated] - origin).astype(int)
        stops = (last[is_dated] + 1 - origin).astype(int)
        changes = sum_by(starts, daily, day_count + 1) - sum_by(stops, daily, day_count + 1)
        by_day = np.cumsum(changes)[:-1]
        by_day = np.where(
            by_day > 1e-9 * by_day.max(), by_day, 0.0
        )  # clears rounding errors on days without cover
        return np.add.reduceat(by_day, month_starts - origin)

    @property
    def claims(self) -> Floats:
        """The number of claims that found a policy, whatever the review's filter."""
        by_month = self.model.profile.claims.by_month if self.model.profile.claims else {}
        return np.array([by_month.get(label, 0) for label in self.labels], float)

    @property
    def reported_shares(self) -> Floats:
        """The share of each month's claims that has been reported. Without `report_date`, all are 1."""
        pattern = self.model.profile.claims.development if self.model.profile.claims else None
        shares = pattern.monthly_shares if pattern else {}
        return np.array([shares.get(label, 1.0) for label in self.labels])

    @property
    def exposure_fills_the_cover(self) -> bool:
        """Whether the exposure adds up to the days of cover.

        If it does not, it may have been earned in a window that the review was not told of.
        """
        rows = self.model.sample.survey
        first, last = _days_of_cover(rows)
        years = np.nansum(last + 1 - first) / UNITS_PER_YEAR["days"]
        return bool(abs(rows.size_by(weight=False).sum() / years - 1) < _EXPOSURE_TOLERANCE)
