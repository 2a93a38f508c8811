"""A plan for using `JudgedRows` outside a review's main scan."""

from sparkcal.measures.parts.plan import ModelPlan, Plan
from sparkcal.settings import Settings


def bare_plan(settings: Settings) -> Plan:
    """A plan with no benchmark, repair or rebasing, under which `JudgedRows` takes the predictions as they are."""
    models = range(len(settings.predictions))
    return Plan(
        settings=settings,
        models=tuple(ModelPlan(index=model, grid_bits=None, lookup=None, rebasing=None) for model in models),
        binnings=(),
        groups=(),
        benchmark=None,
        learning_benchmark=None,
        mean_rate=0.0,
        holds_amounts=settings.response_family.is_amount,
        trained_policies=(),
    )
