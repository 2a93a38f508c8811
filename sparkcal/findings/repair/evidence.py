"""A model's repair, with the evidence on what it gains."""

from dataclasses import dataclass, field, replace

from sparkcal.core.conditions.clauses import Rule
from sparkcal.findings.measuring.topic import Topic
from sparkcal.findings.repair.correction import Correction, RatingTable
from sparkcal.findings.repair.effect import (
    ConstraintCost,
    LargestChanges,
    PriceChange,
    RepairEffect,
    RepairFields,
    RepairPower,
    RepairRule,
    RepairTable,
    Rise,
)
from sparkcal.findings.repair.power import PricePower
from sparkcal.findings.repair.worth import RepairWorth, WorthFields


@dataclass(frozen=True)
class RepairEvidence(Topic):
    measures = (RepairEffect(), RepairWorth())
    scopes = ("full",)

    figures: RepairFields = field(default_factory=RepairFields)
    worth: WorthFields = field(default_factory=WorthFields)
    rules: tuple[RepairRule, ...] = ()  # the first has no clauses, and holds the base factor
    tables: tuple[RepairTable, ...] = ()
    powers: tuple[RepairPower, ...] = ()  # one at most
    constraint_costs: tuple[ConstraintCost, ...] = ()
    # These depend on the base factor, so they are empty until the decision has chosen it.
    largest_changes: LargestChanges = field(default_factory=LargestChanges)
    price_changes: tuple[PriceChange, ...] = ()
    largest_rises: tuple[Rise, ...] = ()

    @property
    def goes_beyond_the_level(self) -> bool:
        """Whether a repair was fitted that does more than rebase."""
        return bool(self.figures.repair_rules or self.tables or self.powers)

    def with_base(self, base: float) -> "RepairEvidence":
        base_rule, *rules = self.rules
        return replace(self, rules=(replace(base_rule, factor=base), *rules))

    def correction(self, most_change: float | None) -> Correction:
        """The factors that these rows describe, within the limit that `max_price_change` set."""
        base_rule, *rules = self.rules
        return Correction(
            base=base_rule.factor,
            rules=tuple(Rule(rule.clauses, rule.factor) for rule in rules),
            tables=tuple(RatingTable(table.axes, table.factors) for table in self.tables),
            most_change=most_change,
            power=PricePower(**vars(self.powers[0])) if self.powers else None,
        )
