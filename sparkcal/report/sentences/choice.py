"""The sentences that say which of several models to use."""

from sparkcal.core.errors import join_words
from sparkcal.result.model import Model, Result

_MODELS_NAMED = 4


def _name_as_advised(model: Model) -> str:
    """A model's name with the change that is advised for it, such as 'glm once rebased'."""
    if model.decision.repair_recommended:
        return f"{model.name} with its repair"
    return f"{model.name} once rebased" if model.decision.rebase_recommended else model.name


def _names(models: list[Model]) -> str:
    """The models' names as a list in words. A long list ends with the number of the others."""
    names = [_name_as_advised(model) for model in models]
    if len(names) <= _MODELS_NAMED:
        return join_words(names)
    shown = names[: _MODELS_NAMED - 1]
    return f"{', '.join(shown)} and {len(names) - len(shown)} others"


def _why_it_is_chosen(chosen: Model, others: list[Model]) -> str:
    beaten = [model for model in others if chosen.name in (model.standing.beaten_by or ())]
    if len(beaten) == len(others):
        return f"It fits unseen claims better than {_names(others)}."
    if all(model.standing.beaten_by for model in others):
        return "It is the only one that no other is shown to beat."
    return "It needs no change, and no other is shown to be better, even after the change that it needs."


def choice_text(result: Result) -> str:
    """The sentences that say which model to use. They are empty where there is nothing to choose between."""
    candidates = [model for model in result.models if model.standing.beaten_by is not None]
    if not candidates:
        return ""
    chosen = next((model for model in candidates if model.standing.recommended), None)
    if chosen:
        others = [model for model in candidates if model is not chosen]
        until = " until it is refitted" if chosen.decision.action == "refit" else ""
        the_others = "any other model" if len(others) > 1 else others[0].name
        return (
            f"Use {_name_as_advised(chosen)}{until}. {_why_it_is_chosen(chosen, others)} The advice on "
            f"{the_others} applies only if you go on using it."
        )
    leaders = [model for model in candidates if not model.standing.beaten_by] or candidates
    if len(leaders) == 1:
        return f"Settle the open doubts before choosing a model. On these claims, {_names(leaders)} fits best."
    doubts = " Settle the open doubts first." if any(model.doubts.open for model in leaders) else ""
    return f"The data cannot tell which to use of {_names(leaders)}.{doubts}"
