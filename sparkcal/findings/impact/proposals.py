"""Fixes what each impact table compares: the prices, their scale, and the kinds of policy that move most."""

from dataclasses import replace

import numpy as np

from sparkcal.core.arrays import Floats
from sparkcal.findings.impact.movers import find_movers, mover_binnings
from sparkcal.findings.measuring.plan import ModelPlan, Plan, Proposal
from sparkcal.findings.measuring.prices import Premiums
from sparkcal.spark.batch import Batch


def _premium_as_given(model: ModelPlan, premiums: Premiums) -> float:
    """A model's total premium at its own prices, before any rebasing."""
    by_level_group = premiums.of_models[model.index]
    return float((by_level_group / model.rebasing.factors).sum() if model.rebasing else by_level_group.sum())


def _proposals(plan: Plan, model: ModelPlan, survey: Batch, premiums: Premiums) -> tuple[Proposal, ...]:
    """The sets of prices to compare with the current ones: the model's own, and its repair's at each base."""
    assert model.sign_off_groups
    checked_groups, settings, price = model.sign_off_groups, plan.settings, model.as_given(survey)
    current = premiums.current or _premium_as_given(plan.models[0], premiums)

    def proposal(rates: Floats, premium: float, base: float | None = None) -> Proposal:
        movers = find_movers(
            survey, plan.mover_binnings, checked_groups.paired_features, plan.current_prices(survey), rates
        )
        return Proposal(current / premium, movers, base)

    proposals = []
    if settings.current_premium or model.index > 0:
        proposals.append(proposal(price, _premium_as_given(model, premiums)))
    if model.repair and model.repair.premiums:
        correction = model.repair.correction
        relativities = correction.relativities(survey, settings.described, price)
        for base, premium in model.repair.premiums.items():
            factors = np.clip(base * relativities, *correction.limits)
            proposals.append(proposal(settings.response_family.scaled(price, factors), premium, base))
    return tuple(proposals)


def with_proposals(plan: Plan, survey: Batch, kinds: tuple[str, ...], premiums: Premiums) -> Plan:
    """The plan, with the proposals of each model: its own prices, and its repair at each base that it may take."""
    repair = plan.models[0].repair
    if not (plan.settings.current_premium or plan.models[1:] or (repair and repair.premiums)):
        return plan
    plan = replace(plan, mover_binnings=mover_binnings(survey, kinds))
    models = (replace(model, proposals=_proposals(plan, model, survey, premiums)) for model in plan.models)
    return replace(plan, models=tuple(models))
