"""Reads the tables that a command names."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

from pyspark.sql import DataFrame, SparkSession

from sparkcal.benchmark.saved import Benchmark
from sparkcal.names import loose
from sparkcal.options import names_of
from sparkcal.reading.request import ReadSettings, Request, among
from sparkcal.reading.sources import read
from sparkcal.settings import AttachSettings, Settings, SplitSettings

AnySettings = TypeVar("AnySettings", bound=SplitSettings)


def with_whole_name(settings: AnySettings, setting: str, table: DataFrame) -> AnySettings:
    """Commas part a setting's columns, unless one column has that very name."""
    whole = loose(",".join(names_of(getattr(settings, setting))))
    named = [name for name in table.columns if "," in name and loose(name) == whole]
    changes: dict[str, Any] = dict.fromkeys([setting], named[0]) if named else {}
    return replace(settings, **changes)


def _policy_request(
    reading: ReadSettings, settings: Settings, saved: Benchmark | None, added: tuple[str, ...]
) -> Request:
    features, categorical = (saved.features, saved.categorical) if saved else ((), ())
    numbers = frozenset(settings.number_columns)
    typed = frozenset({*numbers, *settings.described, *features})
    periods = filter(None, (settings.cover_start, settings.cover_end, settings.time))
    kept_strict = {settings.response} if settings.missing_response == "zero" else set()
    return Request(
        reading,
        frozenset(name for name in (*settings.columns, *features) if loose(name) not in added),
        optional=frozenset(added),
        typed=typed,
        numbers=numbers,
        droppable=numbers - kept_strict if settings.drop_invalid else frozenset(),
        codes=frozenset({*settings.categorical, *categorical}),
        labels=frozenset(name for name in periods if not among(name, typed)),
    )


def _claims_request(name: str, reading: ReadSettings, settings: AttachSettings, notes: list[str]) -> Request:
    """The filter, the sheet and the header's line are those of the policies alone."""
    amounts = frozenset({*settings.amount_columns, ",".join(settings.amount_columns)})
    return Request(
        replace(
            reading,
            input=name,
            format="auto",
            filter=None,
            sheet=None,
            header_line=None,
        ),
        frozenset(settings.claim_columns),
        optional=amounts,
        typed=amounts,
        numbers=amounts,
        droppable=amounts if settings.drop_invalid else frozenset(),
        with_rest=True,
        notes=notes,
    )


def read_book(
    spark: SparkSession,
    reading: ReadSettings,
    claims: str | None,
    settings: Settings,
    saved: Benchmark | None,
    cleanup: ExitStack,
) -> tuple[DataFrame, DataFrame | None, Settings, list[str]]:
    """The policies, the claims, their settings, and what the reader decided."""
    request = _policy_request(reading, settings, saved, settings.added(has_claims=bool(claims)))
    policies, losses = read(spark, request, cleanup), None
    settings = with_whole_name(settings, "policy_id", policies)
    if claims:
        likely = "table" if reading.format == "auto" else reading.format
        losses = read(
            spark, _claims_request(claims, reading, settings.for_attaching(), request.notes), cleanup, likely
        )
        settings = with_whole_name(settings, "claim_amount", losses)
    return policies, losses, settings, list(dict.fromkeys(request.notes))
