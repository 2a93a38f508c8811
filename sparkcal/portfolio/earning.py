"""Earns exposure from cover dates, and cuts the rows by period."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal.portfolio.window import NEVER, Window, cover_of
from sparkcal.reading import columns
from sparkcal.reading.date_columns import days_in_year, first_day, period_label, period_number
from sparkcal.settings import EARNED_EXPOSURE, EARNED_PERIOD, EarnSettings


def years_between(first: Column, last: Column) -> Column:
    """Both ends count, and a day is 1/365 or 1/366 of its calendar year."""
    years = [period_number(day, "year") for day in (first, last)]
    places = [F.dayofyear(F.date_from_unix_date(day)) for day in (first, last)]
    lengths = [days_in_year(year, "year") for year in years]
    across = years[1] - years[0] + places[1] / lengths[1] - (places[0] - 1) / lengths[0]
    return F.when(years[0] == years[1], (last + 1 - first) / lengths[0]).otherwise(across)


@dataclass(frozen=True)
class Covers:
    """Policies with their days of cover as working columns, before they are cut."""

    frame: DataFrame
    settings: EarnSettings
    prefix: str

    @classmethod
    def of(cls, policies: DataFrame, settings: EarnSettings, keys: Sequence[str]) -> "Covers":
        """A row gives up its last day to a row with the same `keys` that starts on it."""
        prefix, (start, end) = columns.free_prefix(policies), cover_of(policies, settings)
        own = columns.number(policies, settings.exposure) if settings.exposure else F.lit(1.0)
        frame = policies.withColumns({f"{prefix}start": start, f"{prefix}given_end": end, f"{prefix}own": own})
        start, end, own = (F.col(prefix + name) for name in ("start", "given_end", "own"))
        hands_over = overlaps = F.lit(False)
        if keys and settings.cover_end:
            marks = F.when(own > 0, 2 * start + (end > start).cast("int"))  # odd if it lasts beyond that day
            policy = Over.partitionBy(*(columns.identifier(policies, name) for name in keys))
            frame, starts = (
                frame.withColumn(f"{prefix}starts", F.collect_set(marks).over(policy)),
                f"{prefix}starts",
            )
            hands_over = F.array_contains(starts, 2 * end + 1) | (
                F.array_contains(starts, 2 * end) & (start < end)
            )
            overlaps = F.exists(starts, lambda mark: (mark > 2 * start + 1) & (mark < 2 * end))
        found = {f"{prefix}end": end - hands_over.cast("int"), f"{prefix}overlaps": overlaps}
        return cls(frame.withColumns(found).drop(f"{prefix}starts"), settings, prefix)

    def __getitem__(self, name: str) -> Column:
        """start, given_end, end, own or overlaps; and of the pieces also period, first, last and share."""
        return F.col(self.prefix + name)

    @property
    def window(self) -> Window:
        return Window.of(self.settings)

    @property
    def in_window(self) -> tuple[Column, Column]:
        return F.greatest(self["start"], F.lit(self.window.first)), F.least(self["end"], F.lit(self.window.last))

    @property
    def whole_end(self) -> Column:
        """The last day that a row's own exposure and totals are for."""
        return F.when(self["end"] < NEVER, self["end"]).otherwise(self.window.open_end)

    @property
    def earns(self) -> Column:
        first, last = self.in_window
        return (self["start"] <= self["end"]) & (first <= last)

    def pieces(self) -> DataFrame:
        """The rows that earn anything, one for each period."""
        (first, last), unit, prefix = self.in_window, self.settings.time_unit, self.prefix
        frame, years = self.frame.where(self.earns), years_between(self["first"], self["last"])
        whole = {f"{prefix}first": first, f"{prefix}last": last}
        frame = frame.withColumns(whole | {f"{prefix}years": years_between(self["start"], self.whole_end)})
        if unit:
            numbers = F.sequence(period_number(self["first"], unit), period_number(self["last"], unit))
            frame = frame.withColumn(f"{prefix}period", F.explode(numbers)).withColumns(
                {
                    f"{prefix}first": F.greatest(self["first"], first_day(self["period"], unit)),
                    f"{prefix}last": F.least(self["last"], first_day(self["period"] + 1, unit) - 1),
                }
            )
            years = (self["last"] + 1 - self["first"]) / days_in_year(self["period"], unit)
        share, earned = years / self["years"], years
        if self.settings.exposure:
            share = (self["last"] + 1 - self["first"]) / (self.whole_end + 1 - self["start"])
            earned = self["own"] * share
        frame = frame.withColumns({f"{prefix}share": share, EARNED_EXPOSURE: earned})
        return frame.withColumn(EARNED_PERIOD, period_label(self["period"], unit)) if unit else frame
