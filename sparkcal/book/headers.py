"""Resolves the names in the settings against the tables' headers, so that later steps compare them exactly.

Each column gets one name. It is a spelling that the user gave, since results are looked up by those.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sparkcal.core.errors import InputError, join_words, unknown_name
from sparkcal.core.names import Spelling, columns_holding, matching_columns
from sparkcal.core.options import CLAIMS, POLICIES, Key, Names, Options, Spell, names_of, paired_names
from sparkcal.core.settings import EARNED_EXPOSURE, EARNED_PERIOD, Settings

AnySettings = TypeVar("AnySettings", bound=Options)
_MOST_COLUMNS_SHOWN = 40


def with_whole_names(settings: AnySettings, table: str, header: Sequence[str]) -> AnySettings:
    """The settings with a key as a single column, wherever the table has one with the key's whole name.

    Commas separate the columns of a setting. So "a,b" means two columns, unless a column is called "a,b".
    """
    changes: dict[str, Any] = {}
    for setting, kind in settings.naming(table).items():
        names = names_of(getattr(settings, setting))
        if kind is Key and len(names) > 1 and (matches := matching_columns(",".join(names), header)):
            changes[setting] = matches[0]
    return replace(settings, **changes)


def _presence(name: str, header: Sequence[str]) -> int:
    """How surely a table has a column: 2 if it does, 1 if it may be a field of one of its structs, or else 0."""
    if matching_columns(name, header):
        return 2
    return 1 if columns_holding(name, header) else 0


@dataclass(frozen=True)
class Headers:
    """The names of each table's columns. A table that was not given has None."""

    policies: Sequence[str]
    claims: Sequence[str] | None = None
    scores: Sequence[str] | None = None

    def spellings(self, preferred: Iterable[str] = ()) -> dict[str, Spell]:
        """What gives each column of the policies, and of the claims, its one name."""
        own_names = (EARNED_EXPOSURE, EARNED_PERIOD)
        return {
            POLICIES: Spelling(self.policies, self.scores or (), preferred=(*own_names, *preferred)),
            CLAIMS: Spelling(self.claims or ()),
        }

    def resolve(self, settings: Settings) -> Settings:
        """The settings with one name for each column, checked against each other under those names.

        An added column has our name for it. The response, a model and a feature keep theirs, in that order.
        """
        self.check_keys(settings)
        added = settings.added(has_claims=self.claims is not None)
        preferred = (*added, settings.response, *settings.predictions, *settings.described)
        return settings.respelt(self.spellings(preferred))

    def check_keys(self, settings: Settings) -> None:
        """Refuses keys that cannot link the claims or the scores to the policies."""
        if self.claims is not None:
            self.refuse_unpaired(settings.attach_settings().claim_key, "claims")
        if self.scores is not None:
            self.refuse_unpaired(settings.score_key, "scores")

    def refuse_unpaired(self, key: Names, other_table: str) -> None:
        """Refuses a column of the key that only one table has. The `other_table` is claims or scores."""
        other_columns = getattr(self, other_table)
        for policy_name, other_name in zip(names_of(key), paired_names(key), strict=True):
            in_policies = bool(matching_columns(policy_name, self.policies))
            in_other = bool(matching_columns(other_name, other_columns))
            if not (self.policies and other_columns) or in_policies == in_other:
                continue
            if in_policies:
                table, missing, known = other_table, other_name, other_columns
                left, right = policy_name, "its_name"
            else:
                table, missing, known = "policies", policy_name, self.policies
                left, right = "its_name", other_name
            raise InputError(
                f"The {table} have no column {missing!r}. If the key has another name there, pair the two: "
                f"{other_table}_on={{{left!r}: {right!r}}}, or --{other_table}-on {left}={right}. "
                f"They have: {', '.join(known[:_MOST_COLUMNS_SHOWN])}."
            )

    def not_in_policies(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not _presence(name, self.policies)]

    def from_scores(self, wanted: Collection[str], rate_columns: Sequence[str]) -> set[str]:
        """The `wanted` columns that must come from the scores, because the policies lack them."""
        lacking: set[str] = set()
        if self.scores is None:
            return lacking
        for name in sorted(wanted):
            in_policies, in_scores = _presence(name, self.policies), _presence(name, self.scores)
            if not (in_policies or in_scores):
                known = dict.fromkeys([*self.scores, *self.policies])
                raise unknown_name("column of the policies or the scores called", name, known)
            if in_policies == in_scores and name in rate_columns:
                raise InputError(f"Both the policies and the scores have a column {name!r}. Rename or drop one.")
            if in_scores > in_policies:
                lacking.add(name)
        if rate_columns and not lacking & set(rate_columns):
            raise InputError(
                f"The scores hold none of the predictions, {join_words(map(repr, rate_columns))}. "
                f"They have: {', '.join(self.scores[:_MOST_COLUMNS_SHOWN])}."
            )
        return lacking
