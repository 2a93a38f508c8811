"""The first step of every fit and review: turns the user's tables into checked rows and the driver's sample."""

from collections.abc import Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import replace

from pyspark.sql import DataFrame

from sparkcal.book.building import Book, book_of
from sparkcal.book.claims.attaching import claims_frame
from sparkcal.book.claims.filtering import claims_of_kept_rows
from sparkcal.book.claims.transactions import Perils
from sparkcal.book.filtering import Filter
from sparkcal.book.inputs import Inputs
from sparkcal.book.prepare import prepare
from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample, SamplePlan
from sparkcal.book.scores import Scored
from sparkcal.book.split import policy_hash
from sparkcal.book.wild import without_wild_prices
from sparkcal.core import progress
from sparkcal.core.errors import count_of
from sparkcal.core.settings import Settings
from sparkcal.reading import columns
from sparkcal.reading.frames import as_spark
from sparkcal.reading.money_columns import looks_like_money, with_numbers
from sparkcal.reading.predictions import with_struct_fields
from sparkcal.spark.caching import cached
from sparkcal.spark.rows import Rows

_NAME_LENGTH = 80  # characters of a policy id


def _narrow(frame: DataFrame, wanted: set[str], added: Sequence[str], chosen: Filter) -> DataFrame:
    """Keeps only the columns that the review reads, so that a join carries no others."""
    used = {columns.field(frame, name).name for name in wanted}
    used |= {*columns.present(frame, added), *(name for name in frame.columns if chosen.naming([name]))}
    return frame.select(*map(columns.quoted, sorted(used)))


class Intake:
    """The user's tables, joined into one `book`, from which come the checked rows and the sample."""

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        cleanup: ExitStack,
        known_kinds: Sequence[str] = (),
        perils: Perils | None = None,
    ) -> None:
        """Builds the book from `inputs` that have been read, and `settings` whose names are resolved.

        `known_kinds` are the kinds of a saved benchmark's features.
        """
        self._settings, self._cleanup, self._known_kinds = settings, cleanup, known_kinds
        self._notes: list[str] = []
        self.claims, self.filtered_out = inputs.claims, ""
        added = settings.added(has_claims=self.claims is not None)
        claim_columns = perils.claim_columns if perils else ()
        wanted = {*settings.columns, *claim_columns} - set(added)

        # The tables are filtered before anything else. Only a condition on a column that is yet to come waits.
        chosen, to_come = Filter.of(inputs.options.filter), inputs.headers.not_in_policies(added)
        first, last = chosen.without(to_come), chosen.naming(to_come)
        whole, frame, scored = self._load_policies(inputs, wanted, added, chosen, first)
        if self.claims is not None and first:
            self._filter_claims(whole, frame, first, perils)

        numbers = [*settings.number_columns, *claim_columns]
        numbers += [name for name, kind in zip(settings.features, known_kinds, strict=False) if kind == "number"]
        frame = with_numbers(
            frame,
            [name for name in numbers if name in wanted],
            self._notes,
            lenient=settings.drop_invalid and settings.missing_response == "refuse",
            protected=settings.protected_columns,
        )
        if self.claims is not None or perils:
            frame = _narrow(frame, wanted, added, last)
        if perils:
            frame = cached(frame, cleanup)
        self.book = book_of(frame, self.claims, settings, last, self._notes, cleanup, perils)
        if scored:
            self._notes += scored.check(self.book.frame, settings)
        self.spark = frame.sparkSession

    def _load_policies(
        self, inputs: Inputs, wanted: set[str], added: Sequence[str], chosen: Filter, first: Filter
    ) -> tuple[DataFrame, DataFrame, Scored | None]:
        """All the policies as a Spark frame, and those that meet the conditions in `first`, with their scores."""
        settings, cleanup, headers = self._settings, self._cleanup, inputs.headers
        from_scores = headers.from_scores(wanted, settings.rate_columns)
        also = [*added, *(name for name in headers.policies if chosen.naming([name]))]
        whole = as_spark(inputs.policies, wanted - from_scores, cleanup, also=also)
        whole = with_struct_fields(whole, [name for name in settings.rate_columns if name not in from_scores])
        if headers.scores is None:
            return whole, first.apply(whole), None
        of_scores = headers.not_in_policies(headers.scores)
        frame = _narrow(first.without(of_scores).apply(whole), wanted - from_scores, added, chosen)
        from_scores |= {name for name in of_scores if chosen.naming([name])}
        scored = Scored.of(frame, inputs.scores, from_scores, settings, first, cleanup)
        return whole, scored.policies, scored

    def _filter_claims(self, whole: DataFrame, kept: DataFrame, chosen: Filter, perils: Perils | None) -> None:
        """Keeps the claims of the rows that the filter has `kept`, and says how much it left out."""
        progress.begin("Filtering the claims")
        settings = self._settings.attach_settings()
        table = claims_frame(self.claims, settings, self._cleanup, perils)
        self.claims = claims_of_kept_rows(table, whole, kept, chosen, settings, self._notes, self._cleanup)
        self.filtered_out = (
            f"{count_of(whole.count() - kept.count(), 'row')} of the policies, and with them "
            f"{count_of(table.count() - self.claims.count(), 'row')} of the claims table"
        )

    def for_part(self, book: Book, settings: Settings, cleanup: ExitStack) -> "Intake":
        """A copy for one part of a tariff, with that part's book and settings."""
        part = copy(self)
        part.book = book
        part._settings = settings
        part._cleanup = cleanup
        part._notes = list(self._notes)
        return part

    def check_rows(self, *, needs_test_rows: bool = True) -> tuple[Rows, Profile]:
        """Checks the rows, and returns the usable ones with their profile."""
        progress.begin("Checking the rows")
        rows, profile = prepare(
            self.book,
            self._settings,
            self._cleanup,
            known_kinds=self._known_kinds,
            needs_test_rows=needs_test_rows,
        )
        return rows, replace(profile, notes=(*profile.notes, *self._notes))

    def _money_features(self, profile: Profile, sample: Sample) -> list[str]:
        """The features that were taken for categories, but whose values in the sample look like money."""
        names = []
        for index, name in enumerate(self._settings.described):
            if index < len(self._known_kinds) or profile.kinds[index] != "category":
                continue
            is_declared_category = name in self._settings.categorical or profile.orders[index]
            if not is_declared_category and looks_like_money(sample.survey.feature(index)):
                names.append(name)
        return names

    def check_and_sample(
        self, *, trains_on_driver: bool, is_for_review: bool = True
    ) -> tuple[Rows, Profile, Sample]:
        """Checks the rows, draws the driver's sample, and sets aside wild prices.

        If the sample shows that a feature is money written as text, the rows are read again with it as a number.
        """

        def draw() -> tuple[Rows, Profile, Sample]:
            rows, profile = self.check_rows(needs_test_rows=is_for_review)
            progress.begin(f"Sampling from {profile.in_sets().rows:,} rows")
            plan = SamplePlan.of(profile, self._settings, trains_on_driver=trains_on_driver)
            sample = plan.gather(rows, repeats_policies=profile.repeats_policies, scans_follow=is_for_review)
            return rows, profile, sample

        rows, profile, sample = draw()
        if money := self._money_features(profile, sample):
            self.book = replace(self.book, frame=with_numbers(self.book.frame, money, self._notes))
            rows, profile, sample = draw()
        rows, profile, sample = without_wild_prices(rows, profile, sample, self._settings)
        return rows, self._with_wild_ids(profile), sample

    def _with_wild_ids(self, profile: Profile) -> Profile:
        """The profile with each wild row named by its policy id, if there are ids."""
        if not (profile.wild and self._settings.policy_id):
            return profile
        frame = self.book.frame
        hashed = policy_hash(frame, self._settings)
        wild_rows = frame.where(hashed.isin([row.policy for row in profile.wild]))
        pairs = wild_rows.select(hashed, columns.key_text(frame, self._settings.policy_columns)).distinct()
        id_by_hash: dict[int, str] = dict(map(tuple, pairs.collect()))
        named = tuple(replace(row, name=id_by_hash[row.policy][:_NAME_LENGTH]) for row in profile.wild)
        return replace(profile, wild=named)
