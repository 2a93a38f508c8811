"""Chooses the bands and levels of rating tables from the features alone, and checks the user's constraints."""

from dataclasses import replace
from datetime import date

import numpy as np

from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample
from sparkcal.core.arrays import Floats
from sparkcal.core.conditions.banding import EPOCH
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.binning import MOST_LEVELS, Binning, weighted_cuts
from sparkcal.core.conditions.rounding import between_values, round_cuts
from sparkcal.core.conditions.sql import in_single_precision
from sparkcal.core.errors import InputError
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import Batch

_BANDS = 40
_MOST_EXACT_VALUES = 120  # a feature with no more distinct values gets a band for each


def _edge_as_number(name: str, kind: str, edge: float | str) -> float:
    """One of the user's edges as a number. A date becomes its days since 1970."""
    if kind == "category" or isinstance(edge, str) != (kind == "date"):
        raise InputError(f"{name!r} is a {kind}, so {edge!r} cannot start a band of it.")
    try:
        return float((date.fromisoformat(edge) - EPOCH).days if isinstance(edge, str) else edge)
    except ValueError:
        raise InputError(f"The bands of {name!r} take dates such as 2026-01-31, not {edge!r}.") from None


def edges_from_settings(name: str, kind: str, values: Floats, settings: Settings) -> tuple[float, ...]:
    """The edges that the setting `bands` gives for a feature, checked and as numbers.

    Where the feature's `values` hold an edge in single precision, as 0.69999999 for 0.7, the band starts there.
    """
    edges = []
    for edge in (settings.bands or {})[name]:
        value = _edge_as_number(name, kind, edge)
        single_precision = in_single_precision(value)
        edges.append(min(value, single_precision) if single_precision in values else value)
    if np.any(np.diff(edges) <= 0):
        raise InputError(f"The edges of the bands of {name!r} must rise.")
    return tuple(edges)


def _round_edges(values: Floats, weight: Floats) -> tuple[float, ...]:
    """Round edges for a feature's distinct `values`: a band for each if they are few, or bands of equal weight."""
    order = np.argsort(values)
    order = order[np.isfinite(values[order])]
    values, weight = values[order], weight[order]
    has_few_values = len(values) <= _MOST_EXACT_VALUES
    cuts = values[:-1] if has_few_values else weighted_cuts(values, weight, _BANDS)
    if np.any(values != np.floor(values)):
        return between_values(cuts.tolist() if has_few_values else round_cuts(cuts.tolist()), values)
    band_starts = values[np.searchsorted(values, cuts, "right")]
    edges = np.ceil(band_starts if has_few_values else round_cuts(band_starts.tolist()))
    return tuple(float(edge) for edge in np.unique(edges) if values[0] < edge <= values[-1])


def _with_whole_number_labels(axis: Axis, values: Floats, settings: Settings) -> Axis:
    """The axis, with labels such as "18 to 20" if its values and edges are all whole numbers.

    Only the form `auto` gets them. The form `tables` keeps its labels, which programs may look up.
    """
    numbers = np.append(values[np.isfinite(values)], axis.edges)
    is_whole = axis.kind == "number" and bool(np.all(numbers == np.floor(numbers)))
    return replace(axis, whole_numbers=is_whole and settings.repair_form == "auto")


def choose_axis(name: str, rows: Batch, weight: Floats, profile: Profile, settings: Settings) -> Axis:
    """The axis of one feature: the user's bands, round bands, or its levels."""
    index = settings.described.index(name)
    kind, stored_as = profile.kinds[index], profile.stored_as[index]
    column, weight_by_value = rows.by_value(index, weight)
    if name in (settings.bands or {}):
        values = np.empty(0) if kind == "category" else column.to_numpy()
        edges = edges_from_settings(name, kind, values, settings)
    elif kind != "category":
        values = column.to_numpy()
        edges = _round_edges(values, weight_by_value)
    else:
        order = profile.orders.get(index, ())
        levels = Binning.fit(column, kind, weight_by_value, bins=0, levels=MOST_LEVELS, order=order).levels
        return Axis(name, kind, stored_as, levels=tuple(dict.fromkeys(level.rstrip(" ") for level in levels)))
    return _with_whole_number_labels(Axis(name, kind, stored_as, edges), values, settings)


def check_constraints(sample: Sample, profile: Profile, settings: Settings) -> None:
    """Refuses, before any training, the constraints that no repair could meet."""
    for name in settings.bands or ():
        edges_from_settings(name, profile.kinds[settings.described.index(name)], np.empty(0), settings)
    for name in settings.rising + settings.falling:
        index = settings.described.index(name)
        has_ordered_levels = 0 < len(profile.orders.get(index, ())) <= settings.max_levels
        if profile.kinds[index] == "category" and not has_ordered_levels:
            raise InputError(
                f"{name!r} has no order, so it cannot rise or fall. Make it a number or an ordered category."
            )
    if settings.max_price_change and not settings.rebase and settings.scope == "full":
        _check_price_limit(settings.max_price_change, sample, settings)


def _check_price_limit(limit: float, sample: Sample, settings: Settings) -> None:
    """Refuses a limit on price changes that is clearly smaller than the error in a model's overall level."""
    rows = sample.training
    if not len(rows):
        return
    weight = sample.thinning.weight(rows)
    for model, name in enumerate(settings.predictions):
        expected = weight * rows.exposure * rows.prediction(model)
        level = weight @ rows.response / expected.sum()
        standard_error = np.linalg.norm(weight * rows.response - expected) / expected.sum()
        if abs(level - 1) > limit + 2 * standard_error:
            raise InputError(
                f"To meet the claims, the prices of {name!r} must move by about {level - 1:+.0%} in all, which "
                f"max_price_change={limit:g} forbids. Raise it, or set rebase to keep the model's own total."
            )
