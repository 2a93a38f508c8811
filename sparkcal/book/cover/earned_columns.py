"""`sparkcal.earn_exposure`: earned exposure as columns of the user's own DataFrame."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.book.cover.earning import Covers
from sparkcal.book.cover.survey import survey_covers
from sparkcal.book.cover.window import with_cover_days
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.options import names_of
from sparkcal.core.settings import EARNED_EXPOSURE, EARNED_PERIOD, EarnSettings, Settings
from sparkcal.reading import columns
from sparkcal.reading.frames import with_metadata

_REPEATED_KEY = "sparkcal_repeated"  # on a column that each piece repeats: the number of rows that were cut


def with_earned_exposure(policies: DataFrame, settings: EarnSettings, notes: list[str]) -> DataFrame:
    """The policies that earn anything, with their earned exposure. With `time_unit`, they are cut by period."""
    added = [EARNED_EXPOSURE, EARNED_PERIOD] if settings.time_unit else [EARNED_EXPOSURE]
    if taken := [name for name in added if columns.has(policies, name)]:
        raise InputError(f"The policies already have a column {taken[0]!r}, which earning adds. Rename it.")
    keys = names_of(settings.policy_id)
    covers = Covers.of(with_cover_days(policies, settings, notes), settings, keys)
    cover_survey = survey_covers(covers, keys, F.lit(0.0))
    for left_out in cover_survey.left_out:
        notes.append(f"Left out {count_of(left_out.rows, 'row')}: {left_out.reason}.")
    notes += cover_survey.notes

    marks = {}
    if cover_survey.cut_rows:
        for field in policies.schema:
            could_be_a_total = isinstance(field.dataType, T.NumericType | T.BooleanType)
            if could_be_a_total:
                marks[field.name] = {_REPEATED_KEY: cover_survey.cut_rows}
    pieces = covers.pieces().select(*map(columns.quoted, (*policies.columns, *added)))
    return with_metadata(pieces, {**marks, EARNED_EXPOSURE: covers.window.metadata})


def refuse_repeated_totals(policies: DataFrame, settings: Settings) -> None:
    """Refuses a column of totals that `earn_exposure` copied whole to each piece of a row."""
    totals: list[str | None] = [settings.response, settings.exposure]
    if settings.prediction_unit == "total":
        totals += [*settings.predictions, settings.current_premium]
    for name in filter(None, totals):
        if rows := columns.field(policies, name).metadata.get(_REPEATED_KEY):
            raise InputError(
                f"{name!r} is a row's total, which earn_exposure could not divide when it cut "
                f"{count_of(rows, 'row')}. Use {EARNED_EXPOSURE}, predictions per year, and a "
                "claims table with claim_date."
            )
