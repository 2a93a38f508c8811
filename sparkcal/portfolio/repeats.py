"""Signs that a claims table lists a claim more than once: as snapshots, or as duplicates. Found on a sample."""

import math
from collections.abc import Iterator
from itertools import pairwise

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.errors import InputError
from sparkcal.portfolio.cover import key_columns
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, without_days
from sparkcal.reading.dates import read_dates
from sparkcal.reading.periods import in_order, span_of
from sparkcal.settings import AttachSettings

_SAMPLE_ROWS = 10_000
_MOST_COLUMNS = 60
_MOST_VALUATIONS = 130
_REPEATS_UNDER_AN_ID, _REPEATS_WITHOUT = 0.01, 0.2  # without an id, two claims may truly look the same
_CLAIMS_FOR_A_PATTERN = 20


def _sample(claims: DataFrame, rows: int, settings: AttachSettings, others: list[str]) -> pd.DataFrame:
    """Whole claims. Without an id, a claim is a key and a date of loss."""
    parts = list(key_columns(claims, settings.claim_keys).values())
    if settings.claim_id:
        parts.append(columns.identifier(claims, settings.claim_id))
    elif settings.claim_date:
        parts.append(day(claims, settings.claim_date))
    everything = [columns.comparable(claims, name) for name in (*others, *sorted(settings.claim_columns))]
    amounts = [F.coalesce(columns.number(claims, name), F.lit(0.0)) for name in settings.amount_columns]
    own = {
        "claim": columns.content_hash(parts),
        "content": columns.content_hash(everything),
        "key": columns.key_text(claims, settings.claim_keys),
        "paid": (amounts or [F.lit(1.0)])[0],
        "amount": sum(amounts or [F.lit(1.0)], F.lit(0.0)),
        "least": F.least(F.lit(0.0), F.lit(0.0), *amounts),
        **{
            f"other{n}": columns.comparable(claims, name).cast("string").substr(1, 40)
            for n, name in enumerate(others)
        },
    }
    drawn = claims.select(*(column.alias(name) for name, column in own.items()))
    drawn = drawn.where(F.pmod("claim", F.lit(math.ceil(rows / _SAMPLE_ROWS))) == 0).orderBy("claim", "content")
    return pd.DataFrame(drawn.take(2 * _SAMPLE_ROWS), columns=list(own))


def _valuation_ranks(cells: pd.Series, order: str | None) -> pd.Series | None:
    """None unless the cells are periods, or a few dates that lie at least a week apart."""
    labels = set(cells.dropna())
    if not 2 <= len(labels) <= _MOST_VALUATIONS:
        return None
    try:
        days = sorted(read_dates("", labels, order or "dmy").values())
    except InputError:
        days = sorted(read_dates("", labels, "mdy").values())
    are_dates = len(days) == len(labels) and all((later - own).days > 6 for own, later in pairwise(days))
    if not (are_dates or all(map(span_of, labels))):
        return None
    return cells.map({label: rank for rank, label in enumerate(in_order(labels, (), "", order))})


def _are_snapshots(rows: pd.DataFrame, ranks: pd.Series, has_amounts: bool) -> bool:
    """A claim is listed once at each date, and either at all the later dates or with amounts that run on."""
    claims = rows.assign(rank=ranks).sort_values("rank").groupby("claim")
    size, rank = claims.size(), claims["rank"]
    repeated = size > 1
    if (rank.nunique() == size)[repeated].mean() < 0.9:
        return False
    is_listed_on = size == ranks.max() - rank.min() + 1
    if repeated.sum() >= _CLAIMS_FOR_A_PATTERN and is_listed_on[rank.min() < ranks.max()].mean() > 0.9:
        return True
    falls = (claims["paid"].diff() < 0).groupby(rows["claim"]).any()
    runs_on = ~falls | (claims["amount"].max() <= 2 * claims["amount"].min())
    return has_amounts and runs_on[repeated].mean() >= 0.8


def _valuation_columns(rows: pd.DataFrame, others: list[str], settings: AttachSettings) -> Iterator[str]:
    for number, name in enumerate(others):
        try:
            ranks = _valuation_ranks(rows[f"other{number}"], settings.date_order)
        except InputError:
            continue
        if ranks is not None and _are_snapshots(rows, ranks, bool(settings.claim_amount)):
            yield name


def signs_of_repeats(claims: DataFrame, size: int, settings: AttachSettings) -> dict[str, str]:
    """The evidence, by the code of its doubt."""
    can_tell = settings.claim_amount or (settings.claim_date and not settings.claim_id)
    if not (size and can_tell):
        return {}
    named = {columns.field(claims, name).name for name in settings.claim_columns}
    plain = [own.name for own in without_days(claims).schema if isinstance(own.dataType, T.AtomicType)]
    lowered = [name.lower() for name in claims.columns]
    others = [name for name in plain if name not in named and lowered.count(name.lower()) == 1][:_MOST_COLUMNS]
    rows, signs = _sample(claims, size, settings, others), {}
    is_known = settings.claim_id or settings.claim_date
    copies = rows.duplicated("content") & (rows["amount"] != 0)
    if copies.mean() > (_REPEATS_UNDER_AN_ID if settings.claim_id else _REPEATS_WITHOUT if is_known else 0.4):
        example = rows["key"][copies].min()[:80]
        signs["duplicates"] = (
            f"{copies.mean():.0%} of the claims table repeats another row in full, as for {example}"
        )
    rows = rows.drop_duplicates("content")
    again = rows.duplicated("claim")
    if settings.claim_valuation or not again.mean() > (
        _REPEATS_UNDER_AN_ID if settings.claim_id else _REPEATS_WITHOUT
    ):
        return signs
    if stamp := next(_valuation_columns(rows, others, settings), None):
        signs["snapshots"] = f"The claims table lists a claim again at each value of {stamp!r}"
    elif settings.claim_id and len(settings.amount_columns) > 1 and not others and not rows["least"].any():
        signs["snapshots"] = "The claims table has several rows for a claim, and none of them releases a reserve"
    return signs
