"""Puts the declared settings into a public function's signature and docstring, where `help` and notebooks look."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import Field, fields
from datetime import date
from typing import Any, TypeVar

from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.options import Attributes, Captions, Day, Edges, Key, Options, Pairs, Reasons, Sections
from sparkcal.core.settings import Settings

Function = TypeVar("Function", bound=Callable[..., Any])
# The type that a caller may pass for each kind of setting, where that is not the kind itself.
_ANNOTATIONS: dict[type, Any] = {
    Key: str | Sequence[str],
    Pairs: str | Sequence[str] | Mapping[str, str],
    Reasons: Mapping[str, str],
    Captions: Mapping[str, str],
    Attributes: Sequence[str] | Mapping[str, str | Sequence[str]],
    Day: str | date,
    Edges: Mapping[str, Sequence[float | str | date]],
    Sections: Mapping[str, Mapping[str, Any]],
    list: Sequence[str],
    tuple: Sequence[float],
    dict: Mapping[str, str],
}
_RETURNS = "\n\nReturns\n-------\n"


def type_text(annotation: Any) -> str:
    """A type as it is written in code."""
    return inspect.formatannotation(annotation).replace("collections.abc.", "").replace("datetime.", "")


def _parameter(setting: Field[Any]) -> inspect.Parameter:
    """A setting as a keyword-only parameter, with its type and its default."""
    kind = _ANNOTATIONS.get(setting.metadata["kind"], setting.metadata["kind"])
    annotation = kind | None if setting.default is None else kind
    return inspect.Parameter(
        setting.name, inspect.Parameter.KEYWORD_ONLY, default=setting.default, annotation=annotation
    )


def _description(parameter: inspect.Parameter, setting: Field[Any]) -> str:
    """A setting's entry in the section Parameters of a docstring."""
    choices, words = setting.metadata["choices"], setting.metadata["help"]
    choice_set = "{" + ", ".join(map(repr, choices)) + "}"
    kind = choice_set if choices else type_text(parameter.annotation)
    if parameter.default is None:
        kind = kind.removesuffix(" | None") + ", optional"
    elif parameter.default is not parameter.empty:
        kind += f", default {parameter.default!r}"
    sentence = textwrap.fill(f"{words[0].upper()}{words[1:]}.", 100)
    return f"\n{parameter.name} : {kind}\n{textwrap.indent(sentence, '    ')}"


def _with_descriptions(
    docstring: str, parameters: Sequence[inspect.Parameter], declared: Mapping[str, Field[Any]]
) -> str:
    """The docstring with an entry, just before its section Returns, for each setting that it does not describe."""
    start, rest = inspect.cleandoc(docstring).split(_RETURNS)
    entries = [
        _description(parameter, declared[parameter.name])
        for parameter in parameters
        if parameter.name in declared and f"\n{parameter.name} :" not in start
    ]
    return start + "".join(entries) + _RETURNS + rest


def takes_settings(
    *groups: type[Options], also: Collection[str] = (), without: Collection[str] = ()
) -> Callable[[Function], Function]:
    """A decorator that spells out a function's `**settings`, and describes those that its docstring does not.

    The settings are those of the `groups` and those of a review in `also`, less the names in `without`.
    """
    declared = {setting.name: setting for group in groups for setting in fields(group)}
    declared |= {setting.name: setting for setting in fields(Settings) if setting.name in also}

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = list(signature.parameters.values())
        *named, last = parameters
        if last.kind is inspect.Parameter.VAR_KEYWORD:
            further = (name for name in declared if name not in signature.parameters and name not in without)
            parameters = [*named, *(_parameter(declared[name]) for name in further), last]
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        if function.__doc__:  # python -OO drops it
            function.__doc__ = _with_descriptions(function.__doc__, parameters, declared)
        return function

    return decorate


def refuse_other_settings(function: Callable[..., Any], given: Collection[str]) -> None:
    """Refuses a setting that `takes_settings` did not give the function."""
    parameters = inspect.signature(function).parameters.values()
    taken = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for name in given:
        if name in taken:
            continue
        if name in Settings.names():
            raise InputError(f"{function.__name__} does not use the setting {name!r}. Leave it out.")
        raise unknown_name("setting", name, taken, see=f"help(sparkcal.{function.__name__})")
