"""The first steps of a review, each as a function of its own: the split, earned exposure and attached claims."""

import os
from collections.abc import Mapping, Sequence
from datetime import date

from pyspark.sql import Column, DataFrame

from sparkcal.api.calls import spark_call
from sparkcal.book.claims.attaching import Claims, attach
from sparkcal.book.cover.earned_columns import with_earned_exposure
from sparkcal.book.headers import Headers
from sparkcal.book.inputs import claims_request
from sparkcal.book.split import with_split
from sparkcal.core.errors import InputError
from sparkcal.core.options import names_of
from sparkcal.core.progress import warn
from sparkcal.core.settings import AttachSettings, CoverSettings, EarnSettings, SplitSettings
from sparkcal.core.signatures import takes_settings
from sparkcal.findings.doubts.raising import warnings_of_signs
from sparkcal.reading.columns import quoted
from sparkcal.reading.frames import Table, column_names
from sparkcal.reading.money_columns import with_numbers
from sparkcal.reading.request import ReadSettings
from sparkcal.reading.sources import is_location, read_alone, whole_table


@takes_settings(SplitSettings)
def split(
    policies: Table,
    *,
    policy_id: str | Sequence[str] | None = None,
    stratify: Sequence[str | Column] = (),
    fractions: Sequence[float] = (0.6, 0.2, 0.2),
    seen: str | None = None,
    seed: int = 0,
    column: str = "split",
) -> DataFrame:
    """Adds a column that says learning, boosting or test. Fit your model on the learning rows.

    A policy's rows stay together, and each stratum gets its share of policies to within one policy. With `seen`,
    the flagged rows are the learning set and the rest are divided.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    stratify : Sequence[str | Column], default ()
        Columns, or Spark expressions such as price bands, whose every combination gets its share of each set.
        Never stratify on the claims.
    column : str, default 'split'
        The name of the new column.

    Returns
    -------
    pyspark.sql.DataFrame
        The policies with the new column.

    Examples
    --------
    >>> policies = sparkcal.split(sparkcal.simulate_portfolio(rows=10_000), policy_id="id")
    >>> policies.where("split = 'learning'").count()
    6000
    """
    settings = SplitSettings.build({"policy_id": policy_id, "fractions": fractions, "seen": seen, "seed": seed})
    strata: list[str | Column] = []
    if isinstance(stratify, Sequence) and not isinstance(stratify, str):
        strata = list(stratify)
    elif stratify is not None:  # a single column
        strata = [stratify]
    with spark_call():
        return with_split(whole_table(policies, keys=settings.policy_columns), settings, strata, column)


def _read_covers(policies: Table, settings: CoverSettings, exposure: str | None, keys: Sequence[str]) -> DataFrame:
    """Reads the whole table of policies, with its cover dates and its exposure."""
    dates = [*names_of(settings.cover_start), *settings.end_columns]
    return whole_table(policies, typed=names_of(exposure), labels=dates, keys=keys, date_order=settings.date_order)


@takes_settings(EarnSettings)
def earn_exposure(
    policies: Table,
    *,
    cover_start: str,
    cover_end: str | Sequence[str] | None = None,
    policy_id: str | Sequence[str] | None = None,
    earn_from: str | date | None = None,
    earn_to: str | date | None = None,
    valuation_date: str | date | None = None,
    time_unit: str | None = None,
    exposure: str | None = None,
    date_order: str | None = None,
    drop_invalid: bool = False,
) -> DataFrame:
    """Adds `earned_exposure`, in years. With `time_unit`, each row is cut into one for each `earned_period`.

    Both ends of a cover count, unless the policy's next row starts on the last day. With `exposure`, that column
    is spread evenly over the row's days. Rows with no day in the window are left out, and logged as a warning.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.

    Returns
    -------
    pyspark.sql.DataFrame
        The rows, or their pieces, with the new columns.

    Examples
    --------
    >>> covers = pd.DataFrame({"start": ["2025-07-01"], "end": ["2026-06-30"]})
    >>> earned = sparkcal.earn_exposure(covers, cover_start="start", cover_end="end", time_unit="year")
    >>> sorted((row.earned_period, round(row.earned_exposure, 3)) for row in earned.collect())
    [('2025', 0.504), ('2026', 0.496)]
    """
    settings = EarnSettings.pick(locals())
    if not settings.cover_start:
        raise InputError("Name the column with each row's first day of cover as cover_start.")
    with spark_call():
        notes: list[str] = []
        frame = with_numbers(
            _read_covers(policies, settings, exposure, names_of(settings.policy_id)), names_of(exposure), notes
        )
        frame = with_earned_exposure(frame, settings, notes)
    warn(notes)
    return frame


@takes_settings(AttachSettings)
def attach_claims(
    policies: Table,
    claims: Table,
    *,
    policy_id: str | Sequence[str] | None = None,
    claims_on: str | Sequence[str] | Mapping[str, str] | None = None,
    claim_amount: str | Sequence[str] | None = None,
    claim_id: str | Sequence[str] | None = None,
    claim_date: str | None = None,
    cover_start: str | None = None,
    cover_end: str | Sequence[str] | None = None,
    claim_valuation: str | None = None,
    report_date: str | None = None,
    earn_from: str | date | None = None,
    earn_to: str | date | None = None,
    valuation_date: str | date | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    large_claim_cap: float | None = None,
    exposure: str | None = None,
    drop_invalid: bool = False,
    nil_claims: str = "drop",
    development_by: str | None = None,
) -> DataFrame:
    """Adds `claim_count` and, given `claim_amount`, `claim_amount` to each policy row. No claim counts twice.

    Transactions are summed by `claim_id`, or the latest snapshot is taken, and each claim is then capped. With
    dates, a claim goes to the row, or the earned piece, that covers it. Name the `exposure` if some rows are
    cancellations. Claims that find no row are logged as warnings, and a review of the new columns shows the whole
    reconciliation.

    Parameters
    ----------
    policies : table, path or table name
        A Spark, pandas, polars or Arrow table, or where to read one.
    claims : table, path or table name
        One row for each claim, transaction or snapshot.

    Returns
    -------
    pyspark.sql.DataFrame
        The policies with the new columns.

    Examples
    --------
    >>> claims = pd.DataFrame({"id": [1, 1], "paid": [100.0, 250.0]})
    >>> book = sparkcal.attach_claims(pd.DataFrame({"id": [1, 2]}), claims, policy_id="id", claim_amount="paid")
    >>> sorted(map(tuple, book.collect()))
    [(1, 2, 350.0), (2, 0, 0.0)]
    """
    settings = AttachSettings.pick(locals())
    with spark_call() as cleanup:
        notes: list[str] = []
        frame = _read_covers(policies, settings, exposure, settings.keys)
        if is_location(claims):
            reading = ReadSettings(input=os.fspath(claims), date_order=date_order)
            claims = read_alone(claims_request(reading, settings))
        headers = Headers(frame.columns, column_names(claims))
        headers.refuse_unpaired(settings.claim_key, "claims")
        settings = settings.respelt(headers.spellings())
        attached = attach(
            frame, Claims.of(claims, frame, settings, notes, None), notes, cleanup, is_for_review=False
        )
    notes += [f"{finding}, such as {one}." for finding, one in attached.examples.items()]
    notes += attached.reconciliation.notes[len(attached.examples) :]
    warn([*warnings_of_signs(attached.reconciliation.signs), *notes])
    return attached.frame.select(*map(quoted, frame.columns), *attached.columns())
