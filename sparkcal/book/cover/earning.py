"""Earns exposure from cover dates, and cuts the rows by period."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal.book.cover.window import Window, cover_of
from sparkcal.core.dates import NEVER
from sparkcal.core.settings import EARNED_EXPOSURE, EARNED_PERIOD, EarnSettings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import days_in_year, first_day, period_label, period_number


def years_between(first: Column, last: Column) -> Column:
    """The years from the `first` day to the `last`, inclusive. A day is 1/365 or 1/366 of its calendar year."""
    first_year, last_year = period_number(first, "year"), period_number(last, "year")
    first_length, last_length = days_in_year(first_year, "year"), days_in_year(last_year, "year")
    days_before_first = F.dayofyear(F.date_from_unix_date(first)) - 1
    days_up_to_last = F.dayofyear(F.date_from_unix_date(last))
    across_years = last_year - first_year + days_up_to_last / last_length - days_before_first / first_length
    return F.when(first_year == last_year, (last + 1 - first) / first_length).otherwise(across_years)


@dataclass(frozen=True)
class Covers:
    """Policies with their days of cover as working columns, before they are cut."""

    frame: DataFrame
    settings: EarnSettings
    prefix: str  # of the working columns

    @classmethod
    def of(cls, policies: DataFrame, settings: EarnSettings, keys: Sequence[str]) -> "Covers":
        """Adds the working columns. A row gives up its last day to one with the same `keys` that starts on it."""
        prefix = columns.free_prefix(policies)
        start, end = cover_of(policies, settings)
        exposure = columns.number(policies, settings.exposure) if settings.exposure else F.lit(1.0)
        frame = policies.withColumns(
            {f"{prefix}start": start, f"{prefix}given_end": end, f"{prefix}given_exposure": exposure}
        )
        start, end, exposure = (F.col(prefix + name) for name in ("start", "given_end", "given_exposure"))
        starts = f"{prefix}starts"
        hands_over = overlaps = F.lit(False)
        if keys and settings.cover_end:
            # Each start of a policy is coded as twice its day, plus 1 if the row lasts beyond that day.
            start_code = F.when(exposure > 0, 2 * start + (end > start).cast("int"))
            policy = Over.partitionBy(*(columns.identifier(policies, name) for name in keys))
            frame = frame.withColumn(starts, F.collect_set(start_code).over(policy))
            longer_row_follows = F.array_contains(starts, 2 * end + 1)
            one_day_row_follows = F.array_contains(starts, 2 * end) & (start < end)
            hands_over = longer_row_follows | one_day_row_follows
            overlaps = F.exists(starts, lambda code: (code > 2 * start + 1) & (code < 2 * end))
        frame = frame.withColumns({f"{prefix}end": end - hands_over.cast("int"), f"{prefix}overlaps": overlaps})
        return cls(frame.drop(starts), settings, prefix)

    def __getitem__(self, name: str) -> Column:
        """A working column, by its name without the prefix.

        Each row has `start`, `given_end`, `end` (after any handover of its last day), `given_exposure` and
        `overlaps` (a later row starts within its cover). Each of the `pieces` also has its `period`, its `first`
        and `last` day, its `share` of the row, and the `years` of the row's whole cover.
        """
        return F.col(self.prefix + name)

    @property
    def window(self) -> Window:
        return Window.of(self.settings)

    @property
    def in_window(self) -> tuple[Column, Column]:
        """The first and last day of a row's cover that lie in the window."""
        return F.greatest(self["start"], F.lit(self.window.first)), F.least(self["end"], F.lit(self.window.last))

    @property
    def whole_end(self) -> Column:
        """The last day that a row's given exposure and totals are for."""
        return F.when(self["end"] < NEVER, self["end"]).otherwise(self.window.open_end)

    @property
    def earns(self) -> Column:
        """True for a row that has a day of cover in the window."""
        first, last = self.in_window
        return (self["start"] <= self["end"]) & (first <= last)

    def _cut_by_period(self, frame: DataFrame, unit: str) -> DataFrame:
        """One row for each `period` of each row, with `first` and `last` narrowed to that period."""
        numbers = F.sequence(period_number(self["first"], unit), period_number(self["last"], unit))
        return frame.withColumn(f"{self.prefix}period", F.explode(numbers)).withColumns(
            {
                f"{self.prefix}first": F.greatest(self["first"], first_day(self["period"], unit)),
                f"{self.prefix}last": F.least(self["last"], first_day(self["period"] + 1, unit) - 1),
            }
        )

    def pieces(self) -> DataFrame:
        """The rows that earn anything, with their earned exposure. With a time unit, one for each period."""
        unit, prefix = self.settings.time_unit, self.prefix
        first, last = self.in_window
        whole_years = years_between(self["start"], self.whole_end)
        frame = self.frame.where(self.earns).withColumns(
            {f"{prefix}first": first, f"{prefix}last": last, f"{prefix}years": whole_years}
        )
        days = self["last"] + 1 - self["first"]
        if unit:
            frame = self._cut_by_period(frame, unit)
            years = days / days_in_year(self["period"], unit)
        else:
            years = years_between(self["first"], self["last"])
        if self.settings.exposure:
            share = days / (self.whole_end + 1 - self["start"])
            earned = self["given_exposure"] * share
        else:
            share = years / self["years"]
            earned = years
        frame = frame.withColumns({f"{prefix}share": share, EARNED_EXPOSURE: earned})
        return frame.withColumn(EARNED_PERIOD, period_label(self["period"], unit)) if unit else frame
