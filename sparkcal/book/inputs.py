"""The input tables of a review. Each is given as a table, or as a path or a name that is read here."""

import os
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace

from pyspark.sql import DataFrame

from sparkcal.book.headers import Headers, with_whole_names
from sparkcal.core.errors import InputError
from sparkcal.core.names import columns_holding
from sparkcal.core.options import CLAIMS, POLICIES, names_of, paired_names
from sparkcal.core.settings import AttachSettings, Settings
from sparkcal.launch.session import shared_session
from sparkcal.reading.frames import Table, column_names
from sparkcal.reading.request import FileSettings, ReadSettings, Request, is_among
from sparkcal.reading.sources import is_location, read

_OPTIONS_FOR_POLICIES_ONLY = ("format", "filter", "sheet", "header_line")


def _policy_request(
    reading: ReadSettings, settings: Settings, codes: Collection[str], further_numbers: Collection[str] = ()
) -> Request:
    """Says which columns to read from the policies or the scores, and as what types."""
    numbers = frozenset({*settings.number_columns, *further_numbers})
    typed = frozenset({*numbers, *settings.described})
    periods = filter(None, (settings.cover_start, *settings.end_columns, settings.time, settings.development_by))
    never_dropped = {settings.response} if settings.missing_response == "zero" else set()
    keys = [*settings.policy_columns, *names_of(settings.claims_on), *names_of(settings.scores_on)]
    dates = [*names_of(settings.cover_start), *settings.end_columns, *names_of(settings.time)]
    return Request(
        reading,
        frozenset({*settings.columns, *further_numbers}),
        typed=typed,
        numbers=numbers,
        droppable=numbers - never_dropped if settings.drop_invalid else frozenset(),
        codes=frozenset({*settings.categorical, *codes}),
        labels=frozenset(name for name in periods if not is_among(name, typed)),
        keys_and_dates=frozenset({*keys, *paired_names(settings.scores_on), *dates}),
        protected=frozenset(settings.protected_columns),
    )


def claims_request(reading: ReadSettings, settings: AttachSettings) -> Request:
    """Says how to read the claims table.

    All its columns are read, since one that no setting names may show that its rows are snapshots.
    """
    amounts = frozenset({*settings.amount_columns, ",".join(settings.amount_columns)})
    return Request(
        reading,
        frozenset(settings.claim_columns),
        optional=amounts,
        typed=amounts,
        numbers=amounts,
        droppable=amounts if settings.drop_invalid else frozenset(),
        keys_and_dates=frozenset(settings.claim_columns),
        with_rest=True,
    )


@dataclass(frozen=True)
class Inputs:
    """The policies, claims and scores of a review, either as the user gave them or after `read`."""

    policies: Table
    claims: Table | None = None
    scores: Table | None = None
    options: FileSettings = field(default_factory=FileSettings)
    notes: tuple[str, ...] = ()  # what the readers decided
    locations: Mapping[str, str] = field(default_factory=dict)  # of the tables that were read

    def _locations_to_read(self) -> dict[str, str]:
        """Returns the path or name of each table that has yet to be read, by its role."""
        tables = {"policies": self.policies, "claims": self.claims, "scores": self.scores}
        return {role: os.fspath(table) for role, table in tables.items() if is_location(table)}

    def _refuse_unused_options(self) -> None:
        """Refuses an option for reading files if there is no file that it would apply to."""
        locations, defaults = self._locations_to_read(), asdict(FileSettings())
        for name, value in asdict(self.options).items():
            if value == defaults[name] or name in ("filter", "date_order"):
                continue
            if not locations or (name in _OPTIONS_FOR_POLICIES_ONLY and "policies" not in locations):
                raise InputError(f"The setting {name!r} is for reading the policies from a file. Leave it out.")

    def _read_settings(self, role: str) -> ReadSettings:
        options = asdict(self.options)
        if role != "policies":
            options = {name: value for name, value in options.items() if name not in _OPTIONS_FOR_POLICIES_ONLY}
        return ReadSettings(input=self._locations_to_read()[role], **options)

    @property
    def headers(self) -> Headers:
        """The names of the columns, once the tables have been read."""
        return Headers(
            column_names(self.policies),
            None if self.claims is None else column_names(self.claims),
            None if self.scores is None else column_names(self.scores),
        )

    def read(
        self, settings: Settings, cleanup: ExitStack, codes: Collection[str] = ()
    ) -> tuple["Inputs", Settings]:
        """Reads the tables as `read_tables` does, and resolves the names in the settings against them."""
        inputs, settings = self.read_tables(settings, cleanup, codes)
        return inputs, inputs.headers.resolve(settings)

    def read_tables(
        self,
        settings: Settings,
        cleanup: ExitStack,
        codes: Collection[str] = (),
        further_numbers: Collection[str] = (),
    ) -> tuple["Inputs", Settings]:
        """Reads the tables that were given as paths or names, and returns them with the settings to use.

        The features in `codes` stay text, as a saved benchmark needs. `further_numbers` are numeric columns of the
        policies that no setting names.
        """
        self._refuse_unused_options()
        if settings.scores_on and self.scores is None:
            raise InputError("scores_on needs a table of scores.")
        locations, notes = self._locations_to_read(), list[str]()
        policies, claims, scores = self.policies, self.claims, self.scores
        likely_format = "table" if self.options.format == "auto" else self.options.format

        def read_table(request: Request) -> DataFrame:
            return read(shared_session(), replace(request, notes=notes), cleanup, likely_format)

        if "scores" in locations:
            request = _policy_request(self._read_settings("scores"), settings, codes)
            needed = frozenset({*paired_names(settings.score_key), *settings.rate_columns})
            scores = read_table(replace(request, columns=needed, optional=request.columns))
        if "policies" in locations:
            request = _policy_request(self._read_settings("policies"), settings, codes, further_numbers)
            added = settings.added(has_claims=claims is not None)
            supplied_elsewhere = [*added, *(column_names(scores) if scores is not None else ())]
            needed = frozenset(name for name in request.columns if not columns_holding(name, supplied_elsewhere))
            policies = read_table(replace(request, columns=needed, optional=request.columns | frozenset(added)))
            settings = with_whole_names(settings, POLICIES, policies.columns)
        if "claims" in locations:
            claims = read_table(claims_request(self._read_settings("claims"), settings.attach_settings()))
            settings = with_whole_names(settings, CLAIMS, claims.columns)
        return Inputs(policies, claims, scores, self.options, tuple(dict.fromkeys(notes)), locations), settings
