"""The sentences on protected groups. They report the figures, and do not rule on the law."""

from sparkcal.core.errors import count_of, join_words
from sparkcal.findings.fairness.confirmed_segments import ConfirmedGroupSegment
from sparkcal.findings.fairness.drivers import REMAINDER
from sparkcal.findings.fairness.groups import GroupFairness
from sparkcal.result.model import Model

_GAPS_NAMED = 2  # the table holds all
_DRIVERS_NAMED = 3
_LEAST_EFFECT = 0.005
NO_RULING = (
    "These measures of fairness conflict: a tariff that ignores an attribute, as the law may demand, leaves a gap "
    "wherever its groups claim differently. The figures do not say what is lawful."
)


def groups_by_attribute(model: Model) -> dict[str, list[GroupFairness]]:
    attributes: dict[str, list[GroupFairness]] = {}
    for group in model.fairness.groups:
        attributes.setdefault(group.attribute, []).append(group)
    return attributes


def _more_or_less(*ratios: float | None) -> str:
    """Words such as '12% less' for a ratio, or '10% to 15% less' for two estimates of it."""
    gaps = [ratio - 1 for ratio in ratios if ratio is not None]
    sizes = dict.fromkeys(f"{size:.0%}" for size in sorted(map(abs, gaps)))
    return f"{' to '.join(sizes)} {'more' if gaps[0] > 0 else 'less'}"


def _gap_text(group: GroupFairness) -> str:
    size = _more_or_less(group.actual_to_expected, group.actual_to_expected_linear)
    return f"the group {group.group} claims {size} than it pays for"


def gap_sentence(attribute: str, groups: list[GroupFairness]) -> str:
    """The sentence that names the groups of an attribute whose claims differ most from what they pay for."""
    gaps = sorted(
        (group for group in groups if group.gap_is_real),
        key=lambda group: -abs((group.actual_to_expected or 0) - 1),
    )
    if not gaps:
        return f"By {attribute}, each group as a whole claims what it pays for, as far as these claims can tell."
    others = gaps[_GAPS_NAMED:]
    further = f" Gaps are shown in {count_of(len(others), 'more group')}." if others else ""
    return f"By {attribute}, {join_words(map(_gap_text, gaps[:_GAPS_NAMED]))}.{further}"


def segment_sentence(segment: ConfirmedGroupSegment) -> str:
    """The sentence on a mispriced segment inside a protected group, beside the other groups in that segment."""
    sentence = (
        f"Where {segment.rule}, claims are {_more_or_less(segment.ratio.actual_to_expected)} than is paid for"
    )
    others = segment.others_actual_to_expected
    if others is None:
        return f"{sentence}."
    return f"{sentence}; in the other groups there, they are {_more_or_less(others)}."


def fairness_in_brief(model: Model) -> str:
    """The sentences for the first page: each attribute with a gap, and the largest segment inside a group."""
    attributes = groups_by_attribute(model)
    with_gaps = [name for name, groups in attributes.items() if any(group.gap_is_real for group in groups)]
    sentences = [gap_sentence(name, attributes[name]) for name in with_gaps[:_GAPS_NAMED]]
    if len(with_gaps) > _GAPS_NAMED:
        sentences.append(f"There are gaps by {join_words(with_gaps[_GAPS_NAMED:])} too.")
    without = [name for name in attributes if name not in with_gaps]
    if without:
        sentences.append(
            f"By {join_words(without)}, no group as a whole is shown to pay more or less than it claims."
        )
    if model.fairness.segments:
        sentences.append(segment_sentence(model.fairness.segments[0]))
    return " ".join(sentences)


def drivers_text(model: Model, group: GroupFairness) -> str:
    """The features that move this group's prices most, such as 'age +4.1%, power -1.2%'."""
    drivers = [
        row for row in model.fairness.drivers if (row.attribute, row.group) == (group.attribute, group.group)
    ]
    largest = sorted(drivers, key=lambda row: -abs(row.effect))[:_DRIVERS_NAMED]
    named = []
    for row in largest:
        if abs(row.effect) >= _LEAST_EFFECT:
            feature = "other inputs" if row.feature == REMAINDER else row.feature
            named.append(f"{feature} {row.effect:+.1%}")
    return ", ".join(named) or "no feature moves them by 0.5%"


def estimate_text(estimate: float | None, linear: float | None, lower: float | None, upper: float | None) -> str:
    """An estimate with its limits, such as '1.10 (1.02 to 1.18)'. A `linear` one that differs is given too."""
    if estimate is None or lower is None or upper is None:
        return "cannot be told"
    estimates = [estimate] if linear is None else sorted([estimate, linear])
    distinct = dict.fromkeys(f"{value:.2f}" for value in estimates)
    return f"{' or '.join(distinct)} ({lower:.2f} to {upper:.2f})"
