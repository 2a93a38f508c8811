"""From the user's tables to checked rows and the driver's sample: the start of every fit and review."""

from collections.abc import Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import replace

from sparkcal import progress
from sparkcal.engine.caching import cached
from sparkcal.engine.rows import Rows
from sparkcal.names import loose, mentions
from sparkcal.portfolio.book import Book, book_of
from sparkcal.portfolio.claims import refuse_unpaired
from sparkcal.portfolio.prepare import prepare
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample, SamplePlan
from sparkcal.portfolio.split import policy_hash
from sparkcal.portfolio.transactions import Perils
from sparkcal.portfolio.wild import without_wild_prices
from sparkcal.reading import columns
from sparkcal.reading.frames import Table, as_spark, column_names
from sparkcal.reading.money_columns import looks_like_money, with_numbers
from sparkcal.reading.predictions import unpacked
from sparkcal.reading.sources import filtered
from sparkcal.settings import Settings


class Intake:
    def __init__(
        self,
        policies: Table,
        claims: Table,
        settings: Settings,
        cleanup: ExitStack,
        known_kinds: Sequence[str] = (),
        condition: str | None = None,
        perils: Perils | None = None,
    ) -> None:
        """`known_kinds` are those of a saved benchmark's features, and `condition` is a filter in SQL."""
        self._settings, self._cleanup, self._known_kinds = settings, cleanup, known_kinds
        self._notes: list[str] = []
        added = settings.added(has_claims=claims is not None)
        wanted = {name for name in settings.columns if loose(name) not in added}
        if claims is not None:
            refuse_unpaired(column_names(policies), column_names(claims), settings.for_attaching())
        frame = unpacked(as_spark(policies, wanted, cleanup, also=added), settings.rate_columns)
        if claims is None and not settings.earns:
            frame, condition = filtered(frame, condition), None
        numbers = [
            *settings.number_columns,
            *(n for n, kind in zip(settings.features, known_kinds, strict=False) if kind == "number"),
        ]
        lenient = settings.drop_invalid and settings.missing_response == "refuse"
        frame = with_numbers(frame, [name for name in numbers if name in wanted], self._notes, lenient=lenient)
        if claims is not None:
            used = {columns.field(frame, name).name for name in wanted}
            used |= {name for name in frame.columns if loose(name) in added or mentions(condition or "", name)}
            frame = frame.select(*map(columns.quoted, sorted(used)))
            frame = cached(frame, cleanup) if perils else frame
        self.book = book_of(frame, claims, settings, condition, self._notes, cleanup, perils)
        self.spark = frame.sparkSession

    def of_part(self, book: Book, settings: Settings, cleanup: ExitStack) -> "Intake":
        part = copy(self)
        part.book, part._settings, part._cleanup, part._notes = book, settings, cleanup, list(self._notes)
        return part

    def checked(self, *, needs_test_rows: bool = True) -> tuple[Rows, Profile]:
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
        return [
            name
            for index, name in enumerate(self._settings.described)
            if index >= len(self._known_kinds)
            and profile.kinds[index] == "category"
            and not (name in self._settings.categorical or profile.orders[index])
            and looks_like_money(sample.survey.feature(index))
        ]

    def sampled(self, *, trains_on_driver: bool, needs_test_rows: bool = True) -> tuple[Rows, Profile, Sample]:
        """The sample shows if a feature is money as text. Only then are the rows read again."""

        def draw() -> tuple[Rows, Profile, Sample]:
            rows, profile = self.checked(needs_test_rows=needs_test_rows)
            progress.begin(f"Sampling from {profile.in_sets().rows:,} rows")
            plan = SamplePlan.of(profile, self._settings, trains_on_driver=trains_on_driver)
            return rows, profile, plan.gather(rows, repeats_policies=profile.repeats_policies)

        rows, profile, sample = draw()
        if money := self._money_features(profile, sample):
            self.book = replace(self.book, frame=with_numbers(self.book.frame, money, self._notes))
            rows, profile, sample = draw()
        rows, profile, sample = without_wild_prices(rows, profile, sample, self._settings)
        return rows, self._with_wild_ids(profile), sample

    def _with_wild_ids(self, profile: Profile) -> Profile:
        if not (profile.wild and self._settings.policy_id):
            return profile
        frame, hashed = self.book.frame, policy_hash(self.book.frame, self._settings)
        found = frame.where(hashed.isin([row.policy for row in profile.wild]))
        ids = {
            row[0]: row[1]
            for row in found.select(hashed, columns.key_text(frame, self._settings.policy_columns))
            .distinct()
            .collect()
        }
        return replace(profile, wild=tuple(replace(row, name=ids[row.policy][:80]) for row in profile.wild))
