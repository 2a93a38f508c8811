"""The settings of a tariff, and those that follow for each of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sparkcal.book.headers import Headers
from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.options import (
    CLAIMS,
    POLICIES,
    Key,
    Names,
    Options,
    Sections,
    names_of,
    option,
    refuse_repeated,
)
from sparkcal.core.settings import (
    CAP_RANGE,
    CLAIM_AMOUNT,
    CLAIM_COUNT,
    CLAIMS_TABLE_SETTINGS,
    MAX_PERILS,
    Settings,
)

FREQUENCY, SEVERITY, PREMIUM = "frequency", "severity", "premium"
# The settings of a review that a tariff refuses. Those in the first line follow from the perils for each part.
# Those in the second cannot serve several parts.
NOT_FOR_A_TARIFF = (
    *("response", "predictions", "family", "response_unit", "missing_response"),
    *("benchmark", "true_rate", "recalibrate", "stratify", "save_benchmark", "load_benchmark"),
)


@dataclass(frozen=True)
class Peril(Options):
    """The columns that hold one peril's prices and, if there is no claims table, its claims."""

    frequency: str | None = option(str, None, "column with the claims per unit of exposure", columns_of=POLICIES)
    severity: str | None = option(str, None, "column with the mean claim", columns_of=POLICIES)
    premium: Names = option(
        Key,
        None,
        "column with the pure premium, or columns that add up to it, in place of those two",
        columns_of=POLICIES,
    )
    large_claim_cap: float | None = option(float, None, "cap on each claim", within=CAP_RANGE)
    claim_count: str | None = option(
        str, None, "column of the policies with its claims, if there is no claims table", columns_of=POLICIES
    )
    claim_amount: str | None = option(
        str,
        None,
        "column of the policies with its claim amounts, if there is no claims table",
        columns_of=POLICIES,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_repeated("premium", names_of(self.premium))

    @property
    def parts(self) -> tuple[str, ...]:
        return (PREMIUM,) if self.premium else (FREQUENCY, SEVERITY)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of its prices: those that add up to the premium, or else the frequency and the severity."""
        return names_of(self.premium) or (str(self.frequency), str(self.severity))


def _checked_peril(name: str, values: Mapping[str, Any], default_cap: float | None) -> Peril:
    """Builds a peril from the user's values, and refuses an unknown or incomplete set of columns."""
    for key in set(values) - set(Peril.names()):
        raise unknown_name(f"setting of the peril {name!r} called", key, Peril.names())
    peril = Peril(**{"large_claim_cap": default_cap, **values})
    if bool(peril.frequency) != bool(peril.severity):
        has, lacks = (FREQUENCY, SEVERITY) if peril.frequency else (SEVERITY, FREQUENCY)
        raise InputError(f"The peril {name!r} has a {has} and no {lacks}. Name both, or else a premium.")
    if bool(peril.frequency) == bool(peril.premium):
        raise InputError(f"Give the peril {name!r} either a frequency and a severity, or a premium.")
    lacks_a_count = peril.claim_amount and peril.frequency and not peril.claim_count
    if lacks_a_count or (peril.claim_count and not peril.claim_amount):
        raise InputError(f"Name both columns of claims for the peril {name!r}: claim_count and claim_amount.")
    return peril


def _price_columns(perils: Mapping[str, Peril]) -> tuple[str, ...]:
    """The columns of all perils' prices. Perils may share one."""
    return tuple(dict.fromkeys(name for peril in perils.values() for name in peril.columns))


def _check_source_of_claims(
    perils: Mapping[str, Peril], claim_peril: str, shared: Mapping[str, Any], has_table: bool
) -> None:
    """Checks that the claims come either from a table or from columns of the policies, with settings to match."""
    with_claim_columns = [name for name, peril in perils.items() if peril.claim_amount]
    if has_table and with_claim_columns:
        raise InputError(
            f"The peril {with_claim_columns[0]!r} names columns of claims. Give those or a claims table, not both."
        )
    if has_table and not (claim_peril and shared.get("claim_amount")):
        raise InputError("A tariff needs its perils, and the claims' columns claim_peril and claim_amount.")
    if has_table:
        return
    if len(with_claim_columns) < len(perils):
        raise InputError(
            "Name the table of claims with claims (--claims) or, for each peril, the policies' columns "
            "claim_count and claim_amount."
        )
    table_settings = {"claim_peril": claim_peril} | {name: shared.get(name) for name in CLAIMS_TABLE_SETTINGS}
    if named := [name for name, value in table_settings.items() if value]:
        raise InputError(f"{named[0]} needs a claims table (claims, or --claims).")
    if not shared.get("policy_id"):
        raise InputError("A tariff needs policy_id, so that its parts share one split. A row number will do.")


@dataclass(frozen=True)
class TariffSettings(Options):
    """The settings that only a tariff has, as the user gave them."""

    claim_peril: str = option(str, "", "claims column with each claim's peril")
    perils: Mapping[str, Mapping[str, Any]] | None = option(
        Sections, None, "each peril's frequency and severity, or premium, and its large_claim_cap"
    )


@dataclass(frozen=True)
class Tariff:
    """A tariff's checked perils and settings."""

    claim_peril: str
    perils: Mapping[str, Peril]
    settings: Settings  # of the whole book, with every peril's columns as predictions

    @classmethod
    def of(cls, tariff_settings: TariffSettings, shared: Mapping[str, Any], *, has_table: bool = True) -> "Tariff":
        """Checks the user's settings. The `shared` ones are those of a review, and hold for every part."""
        for name in NOT_FOR_A_TARIFF:
            if name in shared:
                raise InputError(
                    f"A tariff takes no {name}: its parts follow from the perils, and share one split."
                )
        if not tariff_settings.perils:
            raise InputError("A tariff needs its perils, and the claims' columns claim_peril and claim_amount.")
        distinct_names = {name.strip().lower() for name in tariff_settings.perils}
        if len(distinct_names) < len(tariff_settings.perils) or len(tariff_settings.perils) > MAX_PERILS:
            raise InputError(f"A tariff takes at most {MAX_PERILS} perils, whose names differ in more than case.")
        perils = {
            name: _checked_peril(name, values, shared.get("large_claim_cap"))
            for name, values in tariff_settings.perils.items()
        }
        _check_source_of_claims(perils, tariff_settings.claim_peril, shared, has_table)
        settings = Settings.build(
            {**shared, "response": CLAIM_AMOUNT, "family": "tweedie", "predictions": _price_columns(perils)}
        )
        if settings.scope == "paper" or not settings.features:
            raise InputError("A tariff needs features, and the scope full or tests.")
        settings = replace(settings, policy_id=settings.policy_id or settings.attach_settings().keys)
        return cls(tariff_settings.claim_peril, perils, settings)

    def resolved(self, headers: Headers) -> "Tariff":
        """The tariff with one name for each column, in its perils and its settings alike."""
        preferred = (CLAIM_COUNT, CLAIM_AMOUNT, *self.settings.predictions, *self.settings.described)
        spellings = headers.spellings(preferred)
        perils = {name: peril.respelt(spellings) for name, peril in self.perils.items()}
        settings = replace(self.settings, predictions=_price_columns(perils)).respelt(spellings)
        if CLAIM_COUNT in settings.described:
            raise InputError(f"A tariff gives the name {CLAIM_COUNT!r} to its claims. Rename that feature.")
        return Tariff(spellings[CLAIMS](self.claim_peril), perils, settings)

    @property
    def claim_columns(self) -> tuple[str, ...]:
        """The columns of the policies that hold claims. It is empty if the claims are a table."""
        return tuple(
            name for peril in self.perils.values() for name in (peril.claim_count, peril.claim_amount) if name
        )

    def settings_of(self, part: str, prediction: str, cap: float | None) -> Settings:
        """Returns the settings for reviewing one frequency, severity or premium."""
        changes: dict[str, Any] = {"predictions": [prediction], "large_claim_cap": cap}
        if part == FREQUENCY:
            changes |= {"response": CLAIM_COUNT, "family": "poisson"}
            if self.claim_columns:
                changes["large_claim_cap"] = None
        elif part == SEVERITY:
            changes |= {
                "family": "gamma",
                "exposure": CLAIM_COUNT,
                "exposure_unit": "years",
                "prediction_unit": "rate",
                "development": (),
            }
        return replace(self.settings, **changes)
