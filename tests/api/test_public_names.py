"""A program written against a release keeps working, so no name may go, and none may appear by accident."""

import inspect

import sparkcal
from sparkcal.cli.arguments import COMMANDS, settings_of
from tests.support import ROOT


def arguments(name, function):
    yield name
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "" if argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD) else f"{position}: "
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        if argument.name != "self":
            yield f"{name}({place}{argument.name}{default})"


def members(name, kind):
    yield name
    for member in {*dir(kind), *inspect.get_annotations(kind)} - set(dir(Exception)):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield from arguments(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]


def public_names():
    named = {name: getattr(sparkcal, name) for name in sparkcal.__all__ if name != "plots"}
    named |= {f"plots.{name}": getattr(sparkcal.plots, name) for name in sparkcal.plots.__all__}
    for name, value in named.items():
        yield from (members if inspect.isclass(value) else arguments)(name, value)
    for command in COMMANDS:
        for setting in settings_of(command):
            yield f"command {command}: {setting.name}={setting.default!r}"
            yield from (f"command {command}: {setting.name} takes {word}" for word in setting.metadata["choices"])


def test_the_public_names_are_those_on_record():
    assert set(public_names()) == set((ROOT / "tests/stored/public-names.txt").read_text().splitlines())
