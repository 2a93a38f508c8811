"""Parses the flags and the settings file. Both are derived from the same declarations, and flags win."""

import argparse
import logging
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, fields
from typing import Any, NamedTuple, NoReturn

from sparkcal.api.tariff.perils import NOT_FOR_A_TARIFF, TariffSettings
from sparkcal.core import storage
from sparkcal.core.errors import InputError, join_words, unknown_name
from sparkcal.core.options import Attributes, Captions, Day, Edges, Key, Options, Pairs, Reasons, Sections, option
from sparkcal.core.settings import (
    ENGINES,
    ClaimSettings,
    CoverSettings,
    Judgement,
    RepairSettings,
    Settings,
    SplitSettings,
)
from sparkcal.core.version import VERSION
from sparkcal.launch.session import JarSettings, SessionSettings
from sparkcal.reading.csv_layout import decode
from sparkcal.reading.request import ReadSettings

log = logging.getLogger("sparkcal")


@dataclass(frozen=True)
class DecisionOutput(Options):
    """The outputs that need no Spark, which are all that the command `decide` offers."""

    output: str = option(str, "", "folder for result.json and report.html")
    csv: bool = option(bool, False, "also write every table as CSV")
    fail_on: str | None = option(
        str,
        None,
        "exit with 3 if a model is rejected, exceeds the tolerance, has an alarm, or is not signed off",
        choices=("rejected", "tolerance", "alarm", "unsigned"),
    )
    history: str | None = option(str, None, "Parquet folder that keeps each period's figures")


@dataclass(frozen=True)
class OutputSettings(DecisionOutput):
    """All outputs of a review or a tariff."""

    history_table: str | None = option(
        str, None, "catalog table, such as a Delta table, that keeps each period's figures"
    )
    mlflow_experiment: str | None = option(str, None, "log the figures and the report to this experiment")
    save_benchmark: str | None = option(str, None, "file to save the fitted benchmark in")
    load_benchmark: str | None = option(str, None, "a saved benchmark, in place of training one")


@dataclass(frozen=True)
class FurtherTables(Options):
    """The tables that may come with the policies."""

    claims: str | None = option(str, None, "a table of claims, read like the input")
    scores: str | None = option(str, None, "a table of predictions, read like the input")

    @property
    def named(self) -> list[str]:
        return [name for name in (self.claims, self.scores) if name]


@dataclass(frozen=True)
class SplitOutput(Options):
    """Where the command `split` writes its rows."""

    output: str = option(str, "", "new Parquet folder for the rows with their split")
    column: str = option(str, "split", "name of the new column")


@dataclass(frozen=True)
class DemoSettings(Options):
    """The settings of the command `demo`."""

    output: str = option(str, "sparkcal-demo", "folder for result.json and report.html")
    rows: int = option(int, 500_000, "simulated policies", within=(1_000, 10**10))
    engine: str = option(str, "auto", "what trains the benchmark", choices=ENGINES)
    seed: int = option(int, 0, "seed of the simulation and of the review", within=(0, 2**31 - 1))


@dataclass(frozen=True)
class DoctorSettings(Options):
    """The settings of the command `doctor`."""

    output: str | None = option(str, None, "a folder to try writing to")


@dataclass(frozen=True)
class SavedResult(Options):
    """The saved review that a command reads."""

    input: str = option(str, "", "result.json, or its folder")


@dataclass(frozen=True)
class ReportSettings(SavedResult):
    """The settings of the command `report`."""

    output: str | None = option(str, None, "the HTML file; by default report.html beside the result")


class Command(NamedTuple):
    description: str
    groups: tuple[type[Options], ...]  # of the settings that it takes


COMMANDS = {
    "review": Command(
        "test whether models are mispriced",
        (Settings, FurtherTables, OutputSettings, ReadSettings, SessionSettings),
    ),
    "tariff": Command(
        "review each peril's frequency and severity, and their total",
        (TariffSettings, Settings, FurtherTables, OutputSettings, ReadSettings, SessionSettings),
    ),
    "decide": Command(
        "decide a saved review again, with accepted doubts or other thresholds, without Spark",
        (SavedResult, Judgement, DecisionOutput),
    ),
    "split": Command(
        "add a learning/boosting/test column",
        (SplitSettings, SplitOutput, ReadSettings, SessionSettings),
    ),
    "demo": Command("review two models on a simulated portfolio", (DemoSettings, SessionSettings)),
    "doctor": Command("check that this place can run a review", (DoctorSettings, SessionSettings)),
    "report": Command("draw the report again from result.json, without Spark", (ReportSettings,)),
    "jars": Command("fetch the SynapseML jars and print their paths, for spark-submit --jars", (JarSettings,)),
}
# The essential arguments of a command, for its line of usage.
_USAGE = {
    "review": "INPUT --response C [--exposure C] --prediction C --features A,B\n"
    "                       [--policy-id C] [--split C] --output FOLDER ",
    "tariff": "INPUT [--claims TABLE] --config FILE.toml --output FOLDER ",
    "split": "INPUT [--policy-id C] --output FOLDER ",
    "decide": "INPUT [--accept DOUBT=REASON] [--acceptable-error X] --output FOLDER ",
    "report": "INPUT ",
}
# The kinds of setting with several values, each with its placeholder in --help.
_REPEATABLE: dict[type, str] = {
    list: "A,B",
    Key: "A,B",
    Pairs: "A,B",
    tuple: "X,Y",
    dict: "K=V",
    Edges: "A=X,Y",
    Sections: "P.K=V",
    Reasons: "DOUBT=REASON",
    Captions: "HEADING=TEXT",
    Attributes: "A,B|NAME=P,Q",
}
# The kinds whose text may hold commas, each with what its flag takes.
_WITH_FREE_TEXT: dict[type, str] = {
    Reasons: "a name and its reason, as in 'cap=Checked with Pricing'",
    Captions: "a heading and its text, as in 'Prepared by=Pricing'",
}
# The flags that name one input. Dropping one of two would leave out data or settings that the user meant to give.
_ONE_INPUT_FLAGS = ("config", "claims", "scores", "sheet")
# Sections of --help.
_FIRST_REVIEW_FLAGS = ("response", "exposure", "predictions", "features", "policy_id", "output")
_COLUMN_MEANING_FLAGS = (
    *("family", "tweedie_power", "large_claim_cap", "weight", "categorical"),
    *("response_unit", "exposure_unit", "prediction_unit", "missing_response", "drop_invalid"),
)
_HEADINGS: dict[type[Options], str] = {
    Settings: "the review and its benchmark",
    OutputSettings: "outputs and schedules",
    ReadSettings: "reading files",
    SessionSettings: "the session",
}


class _Parser(argparse.ArgumentParser):
    """A parser that raises an `InputError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        if unknown := re.search(r"argument COMMAND: invalid choice: '(.*?)'", message):
            raise unknown_name("command", unknown[1], COMMANDS)
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_flag(group: Any, declared: Field[Any]) -> None:
    """Adds the flag of one declared setting to a group of arguments."""
    kind, choices = declared.metadata["kind"], declared.metadata["choices"]
    default_text = (
        ",".join(map(str, declared.default)) if isinstance(declared.default, tuple) else declared.default
    )
    default_note = f" (default: {default_text})" if default_text and kind is not bool else ""
    keywords = {"help": declared.metadata["help"] + default_note, "default": argparse.SUPPRESS}
    if declared.name == "input":
        group.add_argument("input", metavar="INPUT", nargs="?", **keywords)
        return
    flags = ["--prediction", "--predictions"] if declared.name == "predictions" else [flag_of(declared.name)]
    keywords["dest"] = declared.name
    if kind is bool:
        group.add_argument(*flags, action=argparse.BooleanOptionalAction, **keywords)
    elif kind in _REPEATABLE:
        group.add_argument(*flags, action="append", metavar=_REPEATABLE[kind], **keywords)
    else:
        metavar = "|".join(choices) or {str: "TEXT", Day: "DATE", int: "N", float: "X"}[kind]
        group.add_argument(*flags, action="append", type=str if kind is Day else kind, metavar=metavar, **keywords)


def _headings_by_setting(command: str) -> dict[str, str]:
    """Returns the heading under which --help shows each setting, in the order shown."""
    group_headings = {
        name: _HEADINGS.get(group, command) for group in COMMANDS[command].groups for name in group.names()
    }
    if command not in ("review", "tariff"):
        return group_headings
    split_settings = [name for name in SplitSettings.names() if name != "policy_id"]
    sections = {
        "a first review": ("input", *TariffSettings.names(), *_FIRST_REVIEW_FLAGS),
        "a claims table": ("claims", *ClaimSettings.names(), "development"),
        "predictions in a table of their own": ("scores", "scores_on"),
        "cover dates": CoverSettings.names(),
        "which rows the model has seen": ("split", "split_labels", *split_settings),
        "what the columns mean": _COLUMN_MEANING_FLAGS,
        "periods and monitoring": ("time", "time_unit", "shocks_by"),
        "doubts and signing off": Judgement.names(),
        "the repair": RepairSettings.names(),
        "the filing": ("current_premium", "protected", "about"),
    }
    headings: dict[str, str] = {}
    for heading, names in sections.items():
        headings |= dict.fromkeys(names, heading)
    for name, heading in group_headings.items():
        headings.setdefault(name, heading)
    return {name: headings[name] for name in sorted(_kinds(command), key=list(headings).index)}


def _build_parser() -> _Parser:
    parser = _Parser(prog="sparkcal", description="Is a pricing model wrong, by how much, and for whom?")
    parser.add_argument("--version", action="version", version=f"sparkcal {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (description, _) in COMMANDS.items():
        usage = f"%(prog)s {_USAGE.get(name, '')}[options]"
        command = commands.add_parser(
            name, help=description, description=description, usage=usage, allow_abbrev=False
        )
        command.add_argument(
            "--config", action="append", metavar="FILE.toml", help="settings, named like the flags; flags win"
        )
        headings = _headings_by_setting(name)
        sections = {title: command.add_argument_group(title) for title in dict.fromkeys(headings.values())}
        declarations = {declared.name: declared for declared in settings_of(name)}
        for setting, title in headings.items():
            _add_flag(sections[title], declarations[setting])
    return parser


def settings_of(command: str) -> list[Field[Any]]:
    """Returns the declarations of the settings that a command takes."""
    declared = (setting for group in COMMANDS[command].groups for setting in fields(group))
    return [setting for setting in declared if command != "tariff" or setting.name not in NOT_FOR_A_TARIFF]


def _kinds(command: str) -> dict[str, type]:
    return {declared.name: declared.metadata["kind"] for declared in settings_of(command)}


def _parse_edges(items: Sequence[str]) -> dict[str, list[float | str]]:
    """Parses items such as age=21, 25, power=4. An edge without a name belongs to the feature before it."""
    edges_by_feature: dict[str, list[float | str]] = {}
    feature = ""
    for item in items:
        name, _, edge = item.rpartition("=")
        feature = name or feature
        if not feature:
            raise InputError(f"--bands takes a feature and its edges, as in age=21,25,30, not {list(items)}.")
        is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e-?\d+)?", edge)
        edges_by_feature.setdefault(feature, []).append(float(edge) if is_number else edge)
    return edges_by_feature


def _parse_perils(items: Sequence[str]) -> dict[str, dict[str, str | float]]:
    """Parses items such as theft.frequency=f, theft.severity=s."""
    perils: dict[str, dict[str, str | float]] = {}
    for item in items:
        if not (match := re.fullmatch(r"([^=]+)\.(\w+)=(.+)", item)):
            raise InputError(f"--perils takes items such as theft.frequency=COLUMN, not {item!r}.")
        peril, key, value = match.groups()
        is_number = key == "large_claim_cap" and re.fullmatch(r"\d+(\.\d*)?(e\d+)?", value)
        perils.setdefault(peril, {})[key] = float(value) if is_number else value
    return perils


def _parse_attributes(texts: Sequence[str]) -> dict[str, list[str]]:
    """Parses text such as sex,origin=p_a,p_b. The columns after a name and = belong to that attribute."""
    attributes: dict[str, list[str]] = {}
    for text in texts:
        attribute = None
        for item in filter(str.strip, text.split(",")):
            name, _, column = (part.strip() for part in item.rpartition("="))
            attribute = name or attribute
            attributes.setdefault(attribute or column, []).append(column)
    return attributes


def _parse_values(name: str, kind: type, texts: Sequence[str]) -> Any:
    """Parses the texts of a setting with several values. Its flag may be repeated, or list them with commas."""
    if kind in _WITH_FREE_TEXT:
        if not all("=" in text for text in texts):
            raise InputError(f"{flag_of(name)} takes {_WITH_FREE_TEXT[kind]}.")
        partitions = [text.partition("=") for text in texts]
        return {key.strip(): words for key, _, words in partitions}
    if kind is Attributes:
        return _parse_attributes(texts)
    if kind is dict:
        pairs = list(texts)
        if name != "spark_conf":  # whose values may hold commas
            pairs = [pair for text in texts for pair in text.split(",")]
        if not all("=" in pair for pair in pairs):
            raise InputError(f"{flag_of(name)} takes key=value pairs, not {list(texts)}.")
        return dict(pair.strip().split("=", 1) for pair in pairs)
    items = [item.strip() for text in texts for item in text.split(",") if item.strip()]
    if kind is Sections:
        return _parse_perils(items)
    if kind is Edges:
        return _parse_edges(items)
    if kind is Pairs and any("=" in item for item in items):
        return {item.split("=")[0].strip(): item.split("=")[-1].strip() for item in items}
    try:
        return [float(item) for item in items] if kind is tuple else items
    except ValueError:
        raise InputError(f"{flag_of(name)} takes numbers, not {items}.") from None


def _one_value(name: str, given: Sequence[Any]) -> Any:
    """The value of a flag that takes one. Several filters must all hold, and otherwise the last value counts."""
    values = list(dict.fromkeys(given))
    if len(values) > 1:
        if name == "filter":
            return " AND ".join(f"({condition})" for condition in values)
        if name in _ONE_INPUT_FLAGS:
            raise InputError(f"{flag_of(name)} takes one value, and was given {join_words(map(repr, values))}.")
        log.warning("%s was given more than once. Only the last, %r, counts.", flag_of(name), given[-1])
    return given[-1]


def parse(arguments: Sequence[str]) -> tuple[str, str | None, dict[str, Any]]:
    """Returns the command, the location of the settings file, and the flags that were given."""
    known, rest = _build_parser().parse_known_args(arguments)
    flags = vars(known)
    command, config = flags.pop("command"), flags.pop("config")
    kinds = _kinds(command)
    if unknown := [word for word in rest if word.startswith("-")]:
        options = ["--prediction", "--config", *map(flag_of, kinds)]
        raise unknown_name("option", unknown[0].split("=")[0], options, see=f"sparkcal {command} --help")
    if rest:
        raise InputError(f"Unexpected {rest[0]!r}. There is one input, and lists take commas: --features A,B,C.")
    for name, value in flags.items():
        if kinds[name] in _REPEATABLE:
            flags[name] = _parse_values(name, kinds[name], value)
        elif isinstance(value, list):
            flags[name] = _one_value(name, value)
    return command, config and _one_value("config", config), flags


def read_config(location: str, command: str) -> dict[str, Any]:
    """Reads a command's settings from a TOML file.

    Except for a review or a tariff, the file may also hold settings of other commands. So one file can serve both
    `split` and `review`.
    """
    try:
        stored: Mapping[str, Any] = tomllib.loads(decode(storage.read_bytes(location), None)[0])
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{location} is not valid TOML: {error}.") from error
    kinds, known = _kinds(command), {name for other in COMMANDS for name in _kinds(other)}
    values = {}
    for key, value in stored.items():
        name = "predictions" if key == "prediction" else key.replace("-", "_")
        if name not in known:
            raise unknown_name(f"setting (in {location})", key, kinds, see=f"sparkcal {command} --help")
        if name in values:
            raise InputError(f"{location} gives the setting {name!r} twice, the second time as {key!r}.")
        if name in kinds:
            is_list_as_text = kinds[name] in (list, Key, Pairs, Attributes) and isinstance(value, str)
            values[name] = _parse_values(name, kinds[name], [value]) if is_list_as_text else value
        elif command in ("review", "tariff"):
            raise unknown_name(
                f"setting of a {command} (in {location})", key, kinds, see=f"sparkcal {command} --help"
            )
    return values
