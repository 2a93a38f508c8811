"""A tariff's book, with its claims by peril, and the rows that each part is judged on."""

import difflib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.arrays import total_of
from sparkcal.errors import unknown_name
from sparkcal.portfolio import checks
from sparkcal.portfolio.book import Book, developed
from sparkcal.portfolio.claims import peril_column
from sparkcal.portfolio.profile import Reconciliation
from sparkcal.portfolio.reconciliation import METADATA_KEY
from sparkcal.portfolio.transactions import Perils
from sparkcal.reading import columns
from sparkcal.result.format import Record
from sparkcal.settings import CLAIM_AMOUNT, CLAIM_COUNT, Settings
from sparkcal.tariff.perils import FREQUENCY, PREMIUM, SEVERITY, Peril, Tariff

_MOST_VALUES = 200
_FATES = ("read", "matched", "without_policy", "outside_cover", "outside_window", "invalid", "above_cap")


@dataclass(frozen=True)
class Part:
    peril: str | None  # None for the total
    kind: str
    settings: Settings
    book: Book


def unnamed_perils(claims: DataFrame, perils: Perils) -> list[str]:
    """The commonest. Refuses a peril without claims whose name is near one of them."""
    number, text = perils.number(claims).alias("number"), columns.identifier(claims, perils.column).alias("text")
    values = claims.groupBy(number, text).count().orderBy("number", F.desc("count"), "text").take(_MOST_VALUES)
    unnamed = [row["text"] or "(missing)" for row in values if row["number"] == len(perils.names)]
    for name in (name for n, name in enumerate(perils.names) if all(row["number"] != n for row in values)):
        if difflib.get_close_matches(name.lower(), [own.lower() for own in unnamed], cutoff=0.7):
            raise unknown_name(f"peril in {perils.column!r} called", name, unnamed)
    return unnamed


def is_bought(frame: DataFrame, peril: Peril) -> Column:
    prices = [premium(frame, peril)] if peril.premium else [columns.number(frame, name) for name in peril.columns]
    return reduce(and_, (~own.eqNullSafe(0.0) for own in prices))


def premium(frame: DataFrame, peril: Peril) -> Column:
    prices = [columns.number(frame, name) for name in peril.columns]
    return (
        reduce(add, prices)
        if peril.premium
        else F.when(is_bought(frame, peril), prices[0] * prices[1]).otherwise(0.0)
    )


def covered(frame: DataFrame, tariff: Tariff, added: str) -> list[Column]:
    """Each peril's claims, where its cover was bought."""
    perils = enumerate(tariff.perils.values())
    return [F.when(is_bought(frame, own), F.col(peril_column(added, n))).otherwise(0) for n, own in perils]


def _reconciled(frame: DataFrame, peril: int) -> Reconciliation:
    return json.loads(frame.schema[peril_column(CLAIM_AMOUNT, peril)].metadata[METADATA_KEY])


def reconcile(frame: DataFrame, tariff: Tariff) -> list[Record]:
    """Refuses bad prices. For each peril, and last for those not named: what became of its claims."""
    settings, rules, sums = tariff.settings, [], []
    counts = checks.exposure_of(frame, settings) > 0
    for number, peril in enumerate(tariff.perils.values()):
        bought = is_bought(frame, peril)
        for name in peril.columns:
            is_sound = F.coalesce(columns.number(frame, name).between(0, checks.LARGEST_VALUE), F.lit(False))
            rules.append(
                checks.Rule(name, "must be a finite number, or zero for no cover", bought & counts & ~is_sound)
            )
        sums += [F.sum(F.when(~bought, F.col(peril_column(own, number)))) for own in (CLAIM_COUNT, CLAIM_AMOUNT)]
    rows, *found = frame.agg(F.count("*"), *sums, *(F.count_if(rule.broken) for rule in rules)).collect()[0]
    checks.refuse_failed(
        frame,
        dict(zip(rules, found[len(sums) :], strict=True)),
        settings.policy_columns,
        rows,
        settings.drop_invalid,
    )
    records: list[Record] = []
    for number, named in enumerate((*tariff.perils, None)):
        fates: Record = {fate: own for fate, own in _reconciled(frame, number).items() if fate in _FATES}
        lost = found[2 * number : 2 * number + 2] if named else fates["matched"].values()
        uncovered = dict(zip(("claims", "amount"), (own or 0 for own in lost), strict=True))
        fates |= {
            "matched": {key: fates["matched"][key] - own for key, own in uncovered.items()},
            "not_bought" if named else "not_named": uncovered,
        }
        records += [{"peril": named, "fate": fate, **own} for fate, own in fates.items() if own["claims"]]
    return records


def _of_the_total(frame: DataFrame, tariff: Tariff) -> Reconciliation:
    each = [_reconciled(frame, number) for number in range(len(tariff.perils))]
    whole, caps = json.loads(frame.schema[CLAIM_AMOUNT].metadata[METADATA_KEY]), [own["cap"] for own in each]
    summed = total_of({key: value for key, value in own.items() if key in (*_FATES, "rows")} for own in each)
    return whole | summed | {"cap": max(filter(None, caps)) if all(caps) else None}


def _with_claims(frame: DataFrame, count: Column, amount: Column, reconciled: Reconciliation) -> DataFrame:
    metadata = {METADATA_KEY: json.dumps(reconciled)}
    own = count.alias(CLAIM_COUNT, metadata=metadata), amount.alias(CLAIM_AMOUNT, metadata=metadata)
    return frame.drop(CLAIM_COUNT, CLAIM_AMOUNT).select("*", *own)


def _with_price(frame: DataFrame, name: str, price: Column) -> tuple[DataFrame, str]:
    while name.lower() in map(str.lower, frame.columns):
        name += "_"
    return frame.withColumn(name, price), name


def parts_of(book: Book, tariff: Tariff) -> Iterator[Part]:
    """The total comes last."""

    def part(peril: str | None, kind: str, frame: DataFrame, price: str, cap: float | None) -> Part:
        settings, own = tariff.settings_of(kind, price, cap), replace(book, frame=frame)
        return Part(peril, kind, settings, own if settings.development else developed(own, settings))

    for number, (name, peril) in enumerate(tariff.perils.items()):
        count, amount = (F.col(peril_column(added, number)) for added in (CLAIM_COUNT, CLAIM_AMOUNT))
        rows = _with_claims(
            book.frame.where(is_bought(book.frame, peril)), count, amount, _reconciled(book.frame, number)
        )
        if not peril.premium:
            yield part(name, FREQUENCY, rows, peril.columns[0], peril.large_claim_cap)
            yield part(name, SEVERITY, rows.where(count > 0), peril.columns[1], peril.large_claim_cap)
        elif len(peril.columns) == 1:
            yield part(name, PREMIUM, rows, peril.columns[0], peril.large_claim_cap)
        else:
            yield part(
                name,
                PREMIUM,
                *_with_price(rows, "+".join(peril.columns), premium(rows, peril)),
                peril.large_claim_cap,
            )
    count, amount = (reduce(add, covered(book.frame, tariff, added)) for added in (CLAIM_COUNT, CLAIM_AMOUNT))
    total, reconciled = (
        reduce(add, (premium(book.frame, own) for own in tariff.perils.values())),
        _of_the_total(book.frame, tariff),
    )
    rows = _with_claims(book.frame.where(~total.eqNullSafe(0.0)), count, amount, reconciled)
    yield part(None, PREMIUM, *_with_price(rows, "total_premium", total), reconciled["cap"])
