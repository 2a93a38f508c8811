"""The bands and levels of rating tables, fixed from the features alone, and the checks of a user's constraints."""

from datetime import date

import numpy as np

from sparkcal.arrays import Floats
from sparkcal.benchmark.binning import MOST_LEVELS, Binning, weighted_cuts
from sparkcal.conditions.bands import Axis
from sparkcal.conditions.rounding import between_values, round_cuts
from sparkcal.conditions.sql import in_single_precision
from sparkcal.engine.batch import Batch
from sparkcal.errors import InputError
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample
from sparkcal.settings import Settings

_BANDS, _EXACT_VALUES = 40, 120


def given_edges(name: str, kind: str, values: Floats, settings: Settings) -> tuple[float, ...]:
    """Where the `values` hold an edge in single precision, as 0.69999999 for 0.7, the band starts there."""
    edges = []
    for edge in (settings.bands or {})[name]:
        if kind == "category" or isinstance(edge, str) != (kind == "date"):
            raise InputError(f"{name!r} is a {kind}, so {edge!r} cannot start a band of it.")
        try:
            value = float((date.fromisoformat(edge) - date(1970, 1, 1)).days if isinstance(edge, str) else edge)
        except ValueError:
            raise InputError(f"The bands of {name!r} take dates such as 2026-01-31, not {edge!r}.") from None
        edges.append(min(value, single) if (single := in_single_precision(value)) in values else value)
    if np.any(np.diff(edges) <= 0):
        raise InputError(f"The edges of the bands of {name!r} must rise.")
    return tuple(edges)


def _round_edges(values: Floats, weight: Floats) -> tuple[float, ...]:
    order = np.argsort(values)[: np.sum(~np.isnan(values))]
    order = order[np.isfinite(values[order])]
    values, is_exact = values[order], len(order) <= _EXACT_VALUES
    cuts = values[:-1] if is_exact else weighted_cuts(values, weight[order], _BANDS)
    if np.any(values != np.floor(values)):
        return between_values(cuts.tolist() if is_exact else round_cuts(cuts.tolist()), values)
    starts = values[np.searchsorted(values, cuts, "right")]
    rounded = np.ceil(starts if is_exact else round_cuts(starts.tolist()))
    return tuple(float(edge) for edge in np.unique(rounded) if values[0] < edge <= values[-1])


def axis_of(name: str, rows: Batch, weight: Floats, profile: Profile, settings: Settings) -> Axis:
    index = settings.described.index(name)
    (column, weight), kind, stored_as = (
        rows.by_value(index, weight),
        profile.kinds[index],
        profile.stored_as[index],
    )
    if name in (settings.bands or {}):
        values = np.empty(0) if kind == "category" else column.to_numpy()
        return Axis(name, kind, stored_as, given_edges(name, kind, values, settings))
    if kind != "category":
        return Axis(name, kind, stored_as, _round_edges(column.to_numpy(), weight))
    levels = Binning.fit(column, kind, weight, 0, MOST_LEVELS, profile.orders.get(index, ())).levels
    return Axis(name, kind, stored_as, levels=tuple(dict.fromkeys(level.rstrip(" ") for level in levels)))


def check_constraints(sample: Sample, profile: Profile, settings: Settings) -> None:
    """Refuses, before any training, what no repair could meet."""
    for name in settings.bands or ():
        given_edges(name, profile.kinds[settings.described.index(name)], np.empty(0), settings)
    for name in settings.rising + settings.falling:
        index = settings.described.index(name)
        if (
            profile.kinds[index] == "category"
            and not 0 < len(profile.orders.get(index, ())) <= settings.max_levels
        ):
            raise InputError(
                f"{name!r} has no order, so it cannot rise or fall. Make it a number or an ordered category."
            )
    if not (change := settings.max_price_change) or settings.rebase or settings.scope != "full":
        return
    rows = sample.training
    weight = sample.thinning.weight(rows)
    for model, name in enumerate(settings.predictions if len(rows) else ()):
        expected = weight * rows.exposure * rows.prediction(model)
        level = weight @ rows.response / expected.sum()
        if abs(level - 1) > change + 2 * np.linalg.norm(weight * rows.response - expected) / expected.sum():
            raise InputError(
                f"To meet the claims, the prices of {name!r} must move by about {level - 1:+.0%} in all, which "
                f"max_price_change={change:g} forbids. Raise it, or set rebase to keep the model's own total."
            )
