"""The evidence on how a model compares with the others."""

from dataclasses import dataclass

from sparkcal.findings.comparison.contest import Contest, PairwiseGain
from sparkcal.findings.comparison.head_to_head import Comparison, ComparisonLiftGroup, HeadToHead
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class ComparisonEvidence(Topic):
    measures = (Comparison(), Contest())

    head_to_head: tuple[HeadToHead, ...] = ()  # against the first model
    lift: tuple[ComparisonLiftGroup, ...] = ()
    pairwise_gains: tuple[PairwiseGain, ...] = ()
