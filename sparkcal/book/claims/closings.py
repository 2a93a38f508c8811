"""Estimates, from the snapshots of a claims table, how many claims with a reserve will later close at nothing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal.book.claims.transactions import Perils, identity_of, is_nil, transactions_of
from sparkcal.book.cover.window import Window
from sparkcal.core.arrays import Floats, sum_by
from sparkcal.core.dates import date_of
from sparkcal.core.periods import number_of
from sparkcal.core.settings import AttachSettings
from sparkcal.reading.date_columns import period_number

_OLDEST = 240  # months
_LEAST_STEP = 0.05  # the least share of claims that is taken to last from one valuation to the next


@dataclass(frozen=True)
class Closings:
    """The claims that stand today and the share of them that will last, by month of origin.

    A claim stands while its amount is not zero.
    """

    months: Floats  # numbered as in `periods.number_of`
    standing: Floats  # the number of claims at the latest valuation
    lasting: Floats  # the share of those that will stand in the end, net of claims that reopen
    error: Floats  # the standard error of that share, relative to it

    def between(self, first_month: float, last_month: float) -> tuple[float, float]:
        """The lasting share of the claims of these months, and its relative error."""
        standing = self.standing * (self.months >= first_month) * (self.months <= last_month)
        if not standing.any():
            return 1.0, 0.0
        lasting = standing * self.lasting
        return float(lasting.sum() / standing.sum()), float(lasting @ self.error / lasting.sum())

    def lasting_share(self, settings: AttachSettings) -> float:
        """The share of the standing claims in the window that will not close at nothing."""
        window = Window.of(settings)
        first_month = number_of(date_of(window.first), "month")
        last_month = number_of(date_of(window.last), "month")
        share, _ = self.between(first_month, last_month)
        return share


def movements_of(claims: DataFrame, settings: AttachSettings, perils: Perils | None) -> pd.DataFrame:
    """Counts the claims that `entered`, `closed` and `reopened`, by `peril`, `origin` and `month` of valuation.

    A claim's origin is the month of its loss or, without a date of loss, of its first snapshot.
    """
    identity = [*identity_of(claims, settings), "part"]
    rows = transactions_of(claims, settings, perils)
    rows = rows.where(~F.col("invalid") & (F.col("valued") <= Window.of(settings).valued))
    snapshots = rows.groupBy(*identity, "valued").agg(
        (~is_nil(F.sum("paid"))).alias("stands"),
        F.min("peril").alias("peril"),
        period_number(F.min("day" if settings.claim_date else "valued"), "month").alias("origin"),
    )
    monthly = snapshots.groupBy(*identity, period_number(F.col("valued"), "month").alias("month")).agg(
        F.max_by("stands", "valued").alias("stands"),
        F.max_by("peril", "valued").alias("peril"),
        F.min("origin").alias("origin"),
    )
    claim = Over.partitionBy(*identity)
    stands, stood = F.col("stands"), F.col("stood")
    steps = monthly.select(
        "month",
        "stands",
        F.lag("stands").over(claim.orderBy("month")).alias("stood"),
        F.max_by("peril", "month").over(claim).alias("peril"),
        F.min("origin").over(claim).alias("origin"),
    )
    cells = steps.where((F.col("month") - F.col("origin")).between(0, _OLDEST)).groupBy("peril", "origin", "month")
    counted = cells.agg(
        F.count_if(stood.isNull() & stands).alias("entered"),
        F.count_if(stood & ~stands).alias("closed"),
        F.count_if(~stood & stands).alias("reopened"),
    )
    peril_count = len(perils.caps) + 1 if perils else 1
    latest = counted.orderBy(F.desc("origin")).take(_OLDEST**2 * peril_count)
    return pd.DataFrame(latest, columns=counted.columns)


def closings_of(movements: pd.DataFrame, peril: int | None = None) -> Closings | None:
    """Estimates the closings by a chain ladder over the steps from one valuation to the next.

    Only steps of the usual length count: that in which most claims changed. None if no claim ever closed or
    reopened.
    """
    valuations = np.unique(movements["month"])
    moves = movements if peril is None else movements[movements["peril"] == peril]
    changes = (moves["closed"] + moves["reopened"]).groupby(moves["month"]).sum().reindex(valuations, fill_value=0)
    if not changes.any():
        return None
    gaps = np.diff(valuations)
    usual_gap = int(np.bincount(gaps, changes.to_numpy()[1:]).argmax())

    def by_age(rows: pd.DataFrame, counts: pd.Series, month: int) -> Floats:
        ages = month - rows["origin"].to_numpy()
        is_counted = (ages >= 0) & (ages < _OLDEST)
        return sum_by(ages[is_counted], counts.to_numpy(float)[is_counted], _OLDEST)

    def standing_at(month: int) -> Floats:
        rows = moves[moves["month"] <= month]
        return by_age(rows, rows["entered"] - rows["closed"] + rows["reopened"], month)

    at_risk, closed, reopened = np.zeros((3, _OLDEST))
    for month in valuations[:-1][gaps == usual_gap]:
        following = moves[moves["month"] == month + usual_gap]
        at_risk += standing_at(month)
        closed += by_age(following, following["closed"], month)
        reopened += by_age(following, following["reopened"], month)
    at_risk += 1  # so that one claim cannot empty an age
    steps = np.maximum(1 - (closed - reopened) / at_risk, _LEAST_STEP)
    variances = (closed * (1 - closed / at_risk) + reopened) / (at_risk * steps) ** 2
    lasting = np.array([steps[age::usual_gap].prod() for age in range(_OLDEST)])
    errors = np.sqrt([variances[age::usual_gap].sum() for age in range(_OLDEST)])
    latest = valuations[-1]
    return Closings(
        months=latest - np.arange(float(_OLDEST)), standing=standing_at(latest), lasting=lasting, error=errors
    )
