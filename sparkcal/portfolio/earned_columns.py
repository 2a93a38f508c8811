"""`sparkcal.earn_exposure`: earned exposure as columns of the user's own DataFrame."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.errors import InputError, count_of
from sparkcal.options import names_of
from sparkcal.portfolio.cover_survey import survey
from sparkcal.portfolio.earning import Covers
from sparkcal.portfolio.window import has_column, with_cover_days
from sparkcal.reading import columns
from sparkcal.reading.frames import with_metadata
from sparkcal.settings import EARNED_EXPOSURE, EARNED_PERIOD, EarnSettings, Settings

_REPEATED_KEY = "sparkcal_repeated"  # on a column that each piece repeats: the number of rows that were cut


def with_earned(policies: DataFrame, settings: EarnSettings, notes: list[str]) -> DataFrame:
    added = [EARNED_EXPOSURE, EARNED_PERIOD] if settings.time_unit else [EARNED_EXPOSURE]
    if taken := [name for name in added if has_column(policies, name)]:
        raise InputError(f"The policies already have a column {taken[0]!r}, which earning adds. Rename it.")
    keys = names_of(settings.policy_id)
    covers = Covers.of(with_cover_days(policies, settings, notes), settings, keys)
    found = survey(covers, covers.frame, keys, F.lit(0.0))
    notes += [*(f"Left out {count_of(part.rows, 'row')}: {part.reason}." for part in found.left_out), *found.notes]
    could_be_totals = (
        own.name for own in policies.schema if isinstance(own.dataType, T.NumericType | T.BooleanType)
    )
    marks = {name: {_REPEATED_KEY: found.cut_rows} for name in could_be_totals if found.cut_rows}
    pieces = covers.pieces().select(*map(columns.quoted, (*policies.columns, *added)))
    return with_metadata(pieces, {**marks, EARNED_EXPOSURE: covers.window.metadata})


def refuse_repeated_totals(policies: DataFrame, settings: Settings) -> None:
    totals = [
        settings.response,
        settings.exposure,
        *(settings.predictions if settings.prediction_unit == "total" else ()),
    ]
    for name in filter(None, totals):
        if rows := columns.field(policies, name).metadata.get(_REPEATED_KEY):
            raise InputError(
                f"{name!r} is a row's total, which earn_exposure could not divide when it cut "
                f"{count_of(rows, 'row')}. Use {EARNED_EXPOSURE}, predictions per year, and a "
                "claims table with claim_date."
            )
