"""From the rows of a claims table to claims. Money is added up as decimals, so that totals are exact."""

from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from operator import add, and_, or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from sparkcal.portfolio.checks import Rule
from sparkcal.portfolio.cover import key_columns
from sparkcal.portfolio.window import Window
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day
from sparkcal.settings import AttachSettings

VALID, INVALID, NIL, NOT_YET_KNOWN = "valid", "invalid", "closed_at_nothing", "not_yet_known"
SUMS = ("rows", "superseded", "claims", "amount", "capped", "above_cap", "negative", "redated", "blanks")
_MONEY = "DECIMAL(29, 10)"


@dataclass(frozen=True)
class Perils:
    """The perils of a tariff. A claim of none of them takes the number after the last."""

    column: str
    names: tuple[str, ...]
    caps: tuple[float | None, ...]
    severities: tuple[str, ...]  # the predictions that are per claim

    def text(self, claims: DataFrame) -> Column:
        return columns.label(claims, self.column)

    def number(self, claims: DataFrame) -> Column:
        numbers = (F.when(self.text(claims) == name.strip().lower(), n) for n, name in enumerate(self.names))
        return F.coalesce(*numbers, F.lit(len(self.names)))


def transaction_rules(claims: DataFrame, settings: AttachSettings) -> list[Rule]:
    """Of several amounts, one may be empty, as a closed claim's reserve often is."""
    rules, amounts = [], settings.amount_columns
    has_none = reduce(and_, (columns.is_missing(claims, name) for name in amounts), F.lit(True))
    for name in amounts:
        is_sound = F.coalesce(F.abs(columns.number(claims, name)) <= 1e18, F.lit(False))
        is_wrong = ~is_sound & (has_none | ~columns.is_missing(claims, name))
        rules.append(Rule(name, "of the claims must be a finite number", is_wrong))
    if settings.claim_id:
        is_blank = columns.is_blank(claims, settings.claim_id)
        rules.append(Rule(settings.claim_id, "of the claims must not be missing", is_blank))
    rules += [
        Rule(name, "of the claims must be a date", day(claims, name).isNull()) for name in settings.claim_dates
    ]
    if settings.report_date and settings.claim_date:
        is_early = F.coalesce(day(claims, settings.report_date) < day(claims, settings.claim_date), F.lit(False))
        rules.append(
            Rule(settings.report_date, f"of the claims must not be before {settings.claim_date!r}", is_early)
        )
    return rules


def _transactions(claims: DataFrame, settings: AttachSettings, perils: Perils | None = None) -> DataFrame:
    def day_of(name: str | None) -> Column:
        return day(claims, name) if name else F.lit(0)

    amounts = [columns.number(claims, name) for name in settings.amount_columns] or [F.lit(1.0)]
    own = key_columns(claims, settings.claim_keys) | {
        "id": columns.identifier(claims, settings.claim_id) if settings.claim_id else F.lit(""),
        "peril": perils.number(claims) if perils else F.lit(0),
        "day": day_of(settings.claim_date),
        "reported": day_of(settings.report_date),
        "valued": day_of(settings.claim_valuation),
        "invalid": reduce(or_, (rule.broken for rule in transaction_rules(claims, settings)), F.lit(False)),
        "blank": reduce(or_, (columns.is_missing(claims, name) for name in settings.amount_columns), F.lit(False)),
        **{f"amount{number}": amount for number, amount in enumerate(amounts)},
    }
    money = (F.coalesce(F.expr(f"try_cast(amount{n} AS {_MONEY})"), F.lit(0)) for n in range(len(amounts)))
    return claims.select(*(column.alias(name) for name, column in own.items())).withColumn(
        "paid", reduce(add, money)
    )


def _claims(claims: DataFrame, settings: AttachSettings, perils: Perils | None) -> DataFrame:
    """Of its snapshots, a claim takes the latest that is known or, if none is, the first to come."""
    each, identity = (
        _transactions(claims, settings, perils),
        [*key_columns(claims, settings.claim_keys), "id", "invalid"],
    )
    if not settings.claim_id:
        return each.withColumns({"rows": F.lit(1), "superseded": F.lit(0), "redated": F.lit(False)})
    counts, valued = F.lit(True), F.col("valued")
    if settings.claim_valuation:
        claim, known = Over.partitionBy(*identity), F.when(valued <= Window.of(settings).valued, valued)
        counts = F.col("invalid") | (valued == F.coalesce(F.max(known).over(claim), F.min(valued).over(claim)))
    each = each.withColumn("counts", counts)
    if settings.claim_valuation and perils:  # an earlier snapshot may name another peril
        latest = F.min(F.when(F.col("counts"), F.col("peril"))).over(claim)
        each = each.withColumn("peril", F.when(F.col("counts"), F.col("peril")).otherwise(latest))

    def counted(name: str) -> Column:
        return F.when(F.col("counts"), F.col(name))

    return each.groupBy(*identity, "peril").agg(
        F.sum(counted("paid")).alias("paid"),
        *(F.min(counted(name)).alias(name) for name in ("day", "reported", "valued")),
        F.max(counted("blank")).alias("blank"),
        F.count("*").alias("rows"),
        F.count_if(~F.col("counts")).alias("superseded"),
        (F.max(counted("day")) > F.min(counted("day"))).alias("redated"),
    )


def losses_of(claims: DataFrame, settings: AttachSettings, perils: Perils | None) -> DataFrame:
    """The `SUMS` by key, `peril`, `day`, day `reported` and `state`. An id is unique within its key."""
    caps = (*perils.caps, None) if perils else (settings.large_claim_cap,)
    cap = F.array(*(F.lit(own and Decimal(f"{own:.10f}")).cast(_MONEY) for own in caps))[F.col("peril")]
    is_above = F.coalesce((paid := F.col("paid")) > cap, F.lit(False))
    state = (
        F.when(F.col("invalid"), INVALID)
        .when(F.abs(paid) < 1e-8, NIL)
        .when(F.greatest("day", "reported", "valued") > Window.of(settings).valued, NOT_YET_KNOWN)
        .otherwise(VALID)
    )
    keys = key_columns(claims, settings.claim_keys)
    return (
        _claims(claims, settings, perils)
        .groupBy(*keys, "peril", "day", "reported", state.alias("state"))
        .agg(
            F.sum("rows").alias("rows"),
            F.sum("superseded").alias("superseded"),
            F.count("*").alias("claims"),
            F.sum(paid).alias("amount"),
            F.sum(F.when(is_above, cap).otherwise(paid)).alias("capped"),
            F.count_if(is_above).alias("above_cap"),
            F.count_if(paid < 0).alias("negative"),
            F.count_if("redated").alias("redated"),
            F.count_if("blank").alias("blanks"),
        )
    )


def shared_ids(claims: DataFrame, settings: AttachSettings) -> int:
    """How many claim ids stand under several keys."""
    keys = key_columns(claims, settings.claim_keys)
    pairs = _transactions(claims, settings).select(*keys, "id").dropna().distinct()
    return pairs.groupBy("id").count().where("count > 1").count()
