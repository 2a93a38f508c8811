"""Finds that a stored result has lost a part, which would otherwise read as a review without that part.

From version 5, a result holds the size of each entry. An older one is held to what its version always had.
"""

from sparkcal.core.storage import DamageError, check_version, check_whole
from sparkcal.result.format import FORMAT_VERSION, Record
from sparkcal.result.typed import Model, Result

# The entries and the settings that each version added, of those that it always has and that cannot be guessed.
_NEW_ENTRIES = {
    1: "created warnings assumptions data benchmark settings versions "
    "models tests directions segments by_feature bins lift lookup curves history",
    2: "claims comparisons comparison_lift repairs price_changes largest_rises",
    3: "periods development explanations sign_off repaired_sign_off wild_prices constraint_costs shock_groups "
    "alarm_segments",
    4: "warnings_of_decision doubts evidence",
}
# Version 4 grew by these, together with the setting `protected`.
_ENTRIES_OF_A_FILING = (
    "pairwise_gains development_by_group impact large_changes impact_movers fairness fairness_drivers"
)
_NEW_SETTINGS = {1: "response predictions features family scope", 3: "max_price_change repair_form"}


def _up_to(version: int, names_by_version: dict[int, str]) -> list[str]:
    return [name for first, names in names_by_version.items() if first <= version for name in names.split()]


def _check_repair(model: Model) -> None:
    """Holds the stored parts of a repair to their counts in the table `models`."""
    repair = model.repair
    counts = {
        "repairs": (len(model.repairs), 0 if repair.repair_rules is None else repair.repair_rules + 1),
        "rating_tables": (len(model.rating_tables), repair.repair_tables or 0),
        "repair_powers": (len(model.repair_powers), int(repair.repair_power is not None)),
    }
    for table, (found, saved) in counts.items():
        if found < saved:
            raise DamageError(f"it has lost {table!r} of the model {model.name!r}")


def check_result(stored: Record) -> None:
    """Raises if a result is not whole. It is for use inside `storage.stored_json`."""
    version = stored["format_version"]
    check_version(version, FORMAT_VERSION, "The result")
    check_whole(stored, _up_to(version, _NEW_ENTRIES))
    check_whole(stored["settings"], _up_to(version, _NEW_SETTINGS))
    if "protected" in stored["settings"]:
        check_whole(stored, _ENTRIES_OF_A_FILING.split())
    for model in Result.read(stored).models:
        _check_repair(model)
