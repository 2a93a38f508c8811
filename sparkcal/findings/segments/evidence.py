"""The evidence on which policies are mispriced."""

from dataclasses import dataclass

from sparkcal.findings.measuring.topic import Topic
from sparkcal.findings.segments.by_feature import ByFeature, FeatureGroup
from sparkcal.findings.segments.by_pair import ByPair, PairTable
from sparkcal.findings.segments.confirmed import ConfirmedSegment, Segments


@dataclass(frozen=True)
class SegmentEvidence(Topic):
    measures = (Segments(), ByFeature(), ByPair())

    confirmed: tuple[ConfirmedSegment, ...] = ()
    by_feature: tuple[FeatureGroup, ...] = ()
    pairs: tuple[PairTable, ...] = ()

    @property
    def features(self) -> dict[str, list[FeatureGroup]]:
        """Each feature's groups. The feature whose intervals miss 1 by the most claims comes first."""
        groups_by_feature: dict[str, list[FeatureGroup]] = {}
        for group in self.by_feature:
            groups_by_feature.setdefault(group.feature, []).append(group)
        misses = {
            name: sum(group.ratio.least_miss for group in groups) for name, groups in groups_by_feature.items()
        }
        return {name: groups_by_feature[name] for name in sorted(misses, key=lambda name: -misses[name])}
