"""The settings of a tariff, and those that follow for each of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sparkcal.errors import InputError, unknown_name
from sparkcal.options import Key, Names, Options, Sections, names_of, option
from sparkcal.settings import CAP_RANGE, CLAIM_AMOUNT, CLAIM_COUNT, MAX_PERILS, Settings

FREQUENCY, SEVERITY, PREMIUM = "frequency", "severity", "premium"
# A part's own follow from the perils, and the rest cannot serve several parts.
NOT_FOR_A_TARIFF = (
    *("response", "predictions", "family", "response_unit", "missing_response"),
    *("benchmark", "true_rate", "recalibrate", "stratify", "save_benchmark", "load_benchmark"),
)


@dataclass(frozen=True)
class Peril(Options):
    frequency: str | None = option(str, None, "column with the claims per unit of exposure")
    severity: str | None = option(str, None, "column with the mean claim")
    premium: Names = option(Key, None, "or the column, or columns that add up, with their product")
    large_claim_cap: float | None = option(float, None, "cap on each claim", within=CAP_RANGE)

    @property
    def parts(self) -> tuple[str, ...]:
        return (PREMIUM,) if self.premium else (FREQUENCY, SEVERITY)

    @property
    def columns(self) -> tuple[str, ...]:
        return names_of(self.premium) or (str(self.frequency), str(self.severity))


def _peril(name: str, values: Mapping[str, Any], cap: float | None) -> Peril:
    for key in set(values) - set(Peril.names()):
        raise unknown_name(f"setting of the peril {name!r} called", key, Peril.names())
    found = Peril(**{"large_claim_cap": cap, **values})
    if bool(found.frequency) != bool(found.severity):
        has, lacks = (FREQUENCY, SEVERITY) if found.frequency else (SEVERITY, FREQUENCY)
        raise InputError(f"The peril {name!r} has a {has} and no {lacks}. Name both, or else a premium.")
    if bool(found.frequency) == bool(found.premium):
        raise InputError(f"Give the peril {name!r} either a frequency and a severity, or a premium.")
    return found


@dataclass(frozen=True)
class TariffSettings(Options):
    claim_peril: str = option(str, "", "claims column with each claim's peril")
    perils: Mapping[str, Mapping[str, Any]] | None = option(
        Sections, None, "each peril's frequency and severity, or premium, and its large_claim_cap"
    )


@dataclass(frozen=True)
class Tariff:
    claim_peril: str
    perils: Mapping[str, Peril]
    settings: Settings  # of the whole book, with every peril's columns as predictions

    @classmethod
    def of(cls, own: TariffSettings, shared: Mapping[str, Any]) -> "Tariff":
        for name in (name for name in NOT_FOR_A_TARIFF if name in shared):
            raise InputError(f"A tariff takes no {name}: its parts follow from the perils, and share one split.")
        if not (own.perils and own.claim_peril and shared.get("claim_amount")):
            raise InputError("A tariff needs its perils, and the claims' columns claim_peril and claim_amount.")
        if len({name.strip().lower() for name in own.perils}) < len(own.perils) or len(own.perils) > MAX_PERILS:
            raise InputError(f"A tariff takes at most {MAX_PERILS} perils, whose names differ in more than case.")
        perils = {name: _peril(name, values, shared.get("large_claim_cap")) for name, values in own.perils.items()}
        columns = dict.fromkeys(name for peril in perils.values() for name in peril.columns)
        settings = Settings.build(
            {**shared, "response": CLAIM_AMOUNT, "family": "tweedie", "predictions": columns}
        )
        if settings.scope == "paper" or not settings.features:
            raise InputError("A tariff needs features, and the scope full or tests.")
        settings = replace(settings, policy_id=settings.policy_id or settings.for_attaching().keys)
        return cls(own.claim_peril, perils, settings)

    def settings_of(self, part: str, prediction: str, cap: float | None) -> Settings:
        own: dict[str, Any] = {"predictions": [prediction], "large_claim_cap": cap}
        if part == FREQUENCY:
            own |= {"response": CLAIM_COUNT, "family": "poisson"}
        elif part == SEVERITY:
            own |= {
                "family": "gamma",
                "exposure": CLAIM_COUNT,
                "exposure_unit": "years",
                "prediction_unit": "rate",
                "development": (),
            }
        return replace(self.settings, **own)
