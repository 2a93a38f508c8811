"""Looks in a sample of a claims table for claims listed more than once: as snapshots, duplicates or parts."""

import math
from collections.abc import Iterator
from itertools import pairwise

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.book.claims.closed_parts import evidence_of_closed_parts
from sparkcal.book.claims.transactions import Perils
from sparkcal.book.cover.window import Window
from sparkcal.book.keys import key_columns
from sparkcal.core import progress
from sparkcal.core.dates import read_dates, signs_of_order
from sparkcal.core.errors import InputError
from sparkcal.core.periods import in_order, span_of
from sparkcal.core.settings import AttachSettings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, without_days

_SAMPLE_ROWS = 10_000
_MOST_COLUMNS = 60
_MOST_VALUATIONS = 130
_CELL_LENGTH, _EXAMPLE_LENGTH = 40, 80  # characters
# The shares of rows that may repeat without a doubt. Without an id, two claims may truly look the same.
_REPEATS_UNDER_AN_ID = 0.01
_REPEATS_WITHOUT_AN_ID = 0.2
_REPEATS_WITHOUT_ID_OR_DATE = 0.4
_CLAIMS_FOR_A_PATTERN = 20
_NEARLY_ALL, _MOST = 0.9, 0.8  # the shares of claims that must behave like snapshots
_DAYS_IN_A_WEEK = 7


def _sample_claims(
    claims: DataFrame, rows: int, settings: AttachSettings, perils: Perils | None, others: list[str]
) -> pd.DataFrame:
    """A sample of whole claims from a table of so many `rows`. Without an id, a claim is a key and a date of loss.

    The `others` are columns that no setting names. They come as text, in other0, other1 and so on.
    """
    identity = list(key_columns(claims, settings.claim_keys).values())
    if settings.claim_id:
        identity += [columns.identifier(claims, name) for name in settings.id_columns]
    elif settings.claim_date:
        identity.append(day(claims, settings.claim_date))
    if perils and settings.claim_valuation and perils.are_parts:
        identity.append(perils.text(claims))
    content = [columns.hashable_column(claims, name) for name in (*others, *sorted(settings.claim_columns))]
    amounts = [F.coalesce(columns.number(claims, name), F.lit(0.0)) for name in settings.amount_columns]
    amounts_or_one = amounts or [F.lit(1.0)]
    working = {
        "claim": columns.content_hash(identity),
        "content": columns.content_hash(content),
        "key": columns.key_text(claims, settings.claim_keys),
        "valued": day(claims, settings.claim_valuation) if settings.claim_valuation else F.lit(0),
        "paid": amounts_or_one[0],
        "amount": sum(amounts_or_one, F.lit(0.0)),
        "least": F.least(F.lit(0.0), F.lit(0.0), *amounts),
    }
    for number, name in enumerate(others):
        working[f"other{number}"] = columns.stable_text(claims, name).substr(1, _CELL_LENGTH)
    drawn = claims.select(*(column.alias(name) for name, column in working.items()))
    drawn = drawn.where(F.pmod("claim", F.lit(math.ceil(rows / _SAMPLE_ROWS))) == 0).orderBy("claim", "content")
    return pd.DataFrame(drawn.take(2 * _SAMPLE_ROWS), columns=list(working))


def _valuation_ranks(cells: pd.Series, order: str | None) -> pd.Series | None:
    """Each cell's rank in time, if the cells could be valuation dates, and otherwise None.

    They could if they are periods, or a few dates that lie at least a week apart.
    """
    labels = set(cells.dropna())
    if not 2 <= len(labels) <= _MOST_VALUATIONS:
        return None
    signs = signs_of_order(labels)
    if "dmy" in signs and "mdy" in signs:
        return None
    shown_order = next((sign for sign in ("dmy", "mdy") if sign in signs), None)
    days = sorted(read_dates("", labels, shown_order or order or "dmy").values())
    are_weeks_apart = all((later - earlier).days >= _DAYS_IN_A_WEEK for earlier, later in pairwise(days))
    are_dates = len(days) == len(labels) and are_weeks_apart
    if not (are_dates or all(map(span_of, labels))):
        return None
    return cells.map({label: rank for rank, label in enumerate(in_order(labels, (), "", shown_order or order))})


def _are_snapshots(rows: pd.DataFrame, ranks: pd.Series, has_amounts: bool) -> bool:
    """Whether the rows look like snapshots taken at the dates that `ranks` puts in order.

    A claim must be listed once at each of its dates, and either at all the later dates or with amounts that
    look cumulative.
    """
    claims = rows.assign(rank=ranks).sort_values("rank").groupby("claim")
    size, rank = claims.size(), claims["rank"]
    repeated = size > 1
    is_once_a_date = rank.nunique() == size
    if is_once_a_date[repeated].mean() < _NEARLY_ALL:
        return False
    is_at_all_later_dates = size == ranks.max() - rank.min() + 1
    has_later_dates = rank.min() < ranks.max()
    if repeated.sum() >= _CLAIMS_FOR_A_PATTERN and is_at_all_later_dates[has_later_dates].mean() > _NEARLY_ALL:
        return True
    paid_falls = (claims["paid"].diff() < 0).groupby(rows["claim"]).any()
    looks_cumulative = ~paid_falls | (claims["amount"].max() <= 2 * claims["amount"].min())
    return has_amounts and looks_cumulative[repeated].mean() >= _MOST


def _valuation_columns(rows: pd.DataFrame, others: list[str], settings: AttachSettings) -> Iterator[str]:
    """The names of those among the `others` that look like the date of a snapshot."""
    for number, name in enumerate(others):
        try:
            ranks = _valuation_ranks(rows[f"other{number}"], settings.date_order)
        except InputError:
            continue
        if ranks is not None and _are_snapshots(rows, ranks, bool(settings.claim_amount)):
            yield name


def _other_columns(claims: DataFrame, settings: AttachSettings) -> list[str]:
    """The first columns of plain values that no setting names, less any whose names differ only in case."""
    named = {columns.field(claims, name).name for name in settings.claim_columns}
    plain = [field.name for field in without_days(claims).schema if isinstance(field.dataType, T.AtomicType)]
    lowered = [name.lower() for name in claims.columns]
    others = [name for name in plain if name not in named and lowered.count(name.lower()) == 1]
    return others[:_MOST_COLUMNS]


def _evidence_of_duplicates(rows: pd.DataFrame, settings: AttachSettings) -> str | None:
    """A sentence about rows that repeat another in full, if there are too many of them."""
    if settings.claim_id:
        limit = _REPEATS_UNDER_AN_ID
    elif settings.claim_date:
        limit = _REPEATS_WITHOUT_AN_ID
    else:
        limit = _REPEATS_WITHOUT_ID_OR_DATE
    is_copy = rows.duplicated("content") & (rows["amount"] != 0)
    if is_copy.mean() > limit:
        finding = f"{is_copy.mean():.0%} of the claims table repeats another row in full"
        progress.name_example(finding, f"one with the key {rows['key'][is_copy].min()[:_EXAMPLE_LENGTH]}")
        return finding
    return None


def _evidence_of_snapshots(rows: pd.DataFrame, others: list[str], settings: AttachSettings) -> str | None:
    """A sentence that says why the rows look like snapshots, if they do."""
    limit = _REPEATS_UNDER_AN_ID if settings.claim_id else _REPEATS_WITHOUT_AN_ID
    repeats_claims = rows.duplicated("claim").mean() > limit
    if not repeats_claims:
        return None
    if name := next(_valuation_columns(rows, others, settings), None):
        return f"The claims table lists a claim again at each value of {name!r}"
    if settings.claim_id and len(settings.amount_columns) > 1 and not others and not rows["least"].any():
        return "The claims table has several rows for a claim, and none of them releases a reserve"
    return None


def signs_of_repeats(
    claims: DataFrame, size: int, settings: AttachSettings, perils: Perils | None
) -> dict[str, str]:
    """The evidence that a table of `size` rows lists claims more than once, by the code of its doubt."""
    can_tell = settings.claim_amount or (settings.claim_date and not settings.claim_id)
    if not (size and can_tell):
        return {}
    others = _other_columns(claims, settings)
    rows = _sample_claims(claims, size, settings, perils, others)
    evidence = {"duplicates": _evidence_of_duplicates(rows, settings)}
    rows = rows.drop_duplicates("content")
    if settings.claim_valuation:
        known = rows[rows["valued"] <= Window.of(settings).valued]
        candidates = {name: f"other{number}" for number, name in enumerate(others)}
        evidence["parts"] = evidence_of_closed_parts(known, candidates)
    else:
        evidence["snapshots"] = _evidence_of_snapshots(rows, others, settings)
    return {code: sentence for code, sentence in evidence.items() if sentence}
