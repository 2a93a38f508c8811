"""Flags and the settings file. Both are derived from the same declarations, and flags win."""

import argparse
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, fields
from typing import Any, NoReturn

from sparkcal import storage
from sparkcal.cli.session import JarSettings, SessionSettings
from sparkcal.errors import InputError, unknown_name
from sparkcal.options import Day, Edges, Key, Options, Pairs, Sections, option
from sparkcal.reading.csv_layout import decode
from sparkcal.reading.request import ReadSettings
from sparkcal.settings import ENGINES, ClaimSettings, CoverSettings, Settings, SplitSettings
from sparkcal.tariff.perils import NOT_FOR_A_TARIFF, TariffSettings
from sparkcal.version import VERSION


@dataclass(frozen=True)
class OutputSettings(Options):
    output: str = option(str, "", "folder for result.json and report.html")
    csv: bool = option(bool, False, "also write every table as CSV")
    fail_on: str | None = option(
        str,
        None,
        "exit with 3 if a model is rejected, exceeds the tolerance, has an alarm, or is not signed off",
        choices=("rejected", "tolerance", "alarm", "unsigned"),
    )
    history: str | None = option(str, None, "Parquet folder that keeps each period's figures")
    history_table: str | None = option(str, None, "catalog table, such as Delta, that keeps them")
    mlflow_experiment: str | None = option(str, None, "log the figures and the report to this experiment")
    save_benchmark: str | None = option(str, None, "file to save the fitted benchmark in")
    load_benchmark: str | None = option(str, None, "a saved benchmark, in place of training one")


@dataclass(frozen=True)
class ClaimsInput(Options):
    claims: str | None = option(str, None, "a table of claims, read like the input")


@dataclass(frozen=True)
class SplitOutput(Options):
    output: str = option(str, "", "new Parquet folder for the rows with their split")
    column: str = option(str, "split", "name of the new column")


@dataclass(frozen=True)
class DemoSettings(Options):
    output: str = option(str, "sparkcal-demo", "folder for result.json and report.html")
    rows: int = option(int, 500_000, "simulated policies", within=(1_000, 10**10))
    engine: str = option(str, "auto", "what trains the benchmark", choices=ENGINES)
    seed: int = option(int, 0, "seed of the simulation and of the review", within=(0, 2**31 - 1))


@dataclass(frozen=True)
class DoctorSettings(Options):
    output: str | None = option(str, None, "a folder to try writing to")


@dataclass(frozen=True)
class ReportSettings(Options):
    input: str = option(str, "", "result.json, or its folder")
    output: str | None = option(str, None, "the HTML file; by default report.html beside the result")


COMMANDS: dict[str, tuple[str, tuple[type[Options], ...]]] = {
    "review": (
        "test whether models are mispriced",
        (Settings, ClaimsInput, OutputSettings, ReadSettings, SessionSettings),
    ),
    "tariff": (
        "review each peril's frequency and severity, and their total",
        (TariffSettings, Settings, ClaimsInput, OutputSettings, ReadSettings, SessionSettings),
    ),
    "split": (
        "add a learning/boosting/test column",
        (SplitSettings, SplitOutput, ReadSettings, SessionSettings),
    ),
    "demo": ("review two models on a simulated portfolio", (DemoSettings, SessionSettings)),
    "doctor": ("check that this place can run a review", (DoctorSettings, SessionSettings)),
    "report": ("draw the report again from result.json, without Spark", (ReportSettings,)),
    "jars": ("fetch the SynapseML jars and print their paths, for spark-submit --jars", (JarSettings,)),
}
_ESSENTIALS = {
    "review": "INPUT --response C [--exposure C] --prediction C --features A,B\n"
    "                       [--policy-id C] [--split C] --output FOLDER ",
    "tariff": "INPUT --claims TABLE --config FILE.toml --output FOLDER ",
    "split": "INPUT [--policy-id C] --output FOLDER ",
    "report": "INPUT ",
}
_REPEATED: dict[type, str] = {list: "A,B", tuple: "X,Y", dict: "K=V", Edges: "A=X,Y", Sections: "P.K=V"}
_REPAIR = ("repair_form", "repair_features", "rising", "falling", "max_price_change", "bands")
_FIRST_REVIEW = ("response", "exposure", "predictions", "features", "policy_id", "output")
_MEANINGS = (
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
    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"argument COMMAND: invalid choice: '(.*?)'", message):
            raise unknown_name("command", wrong[1], COMMANDS)
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_flag(group: Any, declared: Field[Any]) -> None:
    kind, choices = declared.metadata["kind"], declared.metadata["choices"]
    typed = ",".join(map(str, declared.default)) if isinstance(declared.default, tuple) else declared.default
    default = f" (default: {typed})" if typed and kind is not bool else ""
    shared = {"help": declared.metadata["help"] + default, "default": argparse.SUPPRESS}
    if declared.name == "input":
        group.add_argument("input", metavar="INPUT", nargs="?", **shared)
        return
    flags = ["--prediction", "--predictions"] if declared.name == "predictions" else [flag_of(declared.name)]
    shared["dest"] = declared.name
    if kind is bool:
        group.add_argument(*flags, action=argparse.BooleanOptionalAction, **shared)
    elif issubclass(kind, Key):
        group.add_argument(*flags, metavar="A,B", **shared)
    elif kind in _REPEATED:
        group.add_argument(*flags, action="append", metavar=_REPEATED[kind], **shared)
    else:
        metavar = "|".join(choices) or {str: "TEXT", Day: "DATE", int: "N", float: "X"}[kind]
        group.add_argument(*flags, type=str if kind is Day else kind, metavar=metavar, **shared)


def _sections(command: str) -> dict[str, str]:
    """The heading of each flag in --help, in the order shown."""
    own = {name: _HEADINGS.get(group, command) for group in COMMANDS[command][1] for name in group.names()}
    if command not in ("review", "tariff"):
        return own
    first = dict.fromkeys(("input", *TariffSettings.names(), *_FIRST_REVIEW), "a first review")
    first |= dict.fromkeys(("claims", *ClaimSettings.names(), "development"), "a claims table")
    first |= dict.fromkeys(CoverSettings.names(), "cover dates")
    first |= dict.fromkeys(("split", "split_labels", *SplitSettings.names()[1:]), "which rows the model has seen")
    first |= dict.fromkeys(_MEANINGS, "what the columns mean")
    first |= dict.fromkeys(("time", "time_unit", "shocks_by"), "periods and monitoring")
    first |= dict.fromkeys(("acceptable_error", "sign_off_share"), "signing off")
    first |= dict.fromkeys(_REPAIR, "the repair")
    headings = first | {name: title for name, title in own.items() if name not in first}
    return {name: headings[name] for name in sorted(_kinds(command), key=list(headings).index)}


def _parser() -> _Parser:
    parser = _Parser(prog="sparkcal", description="Is a pricing model wrong, by how much, and for whom?")
    parser.add_argument("--version", action="version", version=f"sparkcal {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (description, _) in COMMANDS.items():
        usage = f"%(prog)s {_ESSENTIALS.get(name, '')}[options]"
        command = commands.add_parser(
            name, help=description, description=description, usage=usage, allow_abbrev=False
        )
        command.add_argument("--config", metavar="FILE.toml", help="settings, named like the flags; flags win")
        sections = {title: command.add_argument_group(title) for title in dict.fromkeys(_sections(name).values())}
        declarations = {declared.name: declared for declared in settings_of(name)}
        for setting, title in _sections(name).items():
            _add_flag(sections[title], declarations[setting])
    return parser


def settings_of(command: str) -> list[Field[Any]]:
    declared = (own for group in COMMANDS[command][1] for own in fields(group))
    return [own for own in declared if command != "tariff" or own.name not in NOT_FOR_A_TARIFF]


def _kinds(command: str) -> dict[str, type]:
    return {declared.name: declared.metadata["kind"] for declared in settings_of(command)}


def _edges(items: Sequence[str]) -> dict[str, list[float | str]]:
    """From age=21, 25, power=4."""
    found: dict[str, list[float | str]] = {}
    edges = None
    for name, _, edge in (item.rpartition("=") for item in items):
        if (edges := found.setdefault(name, []) if name else edges) is None:
            raise InputError(f"--bands takes a feature and its edges, as in age=21,25,30, not {list(items)}.")
        edges.append(float(edge) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e-?\d+)?", edge) else edge)
    return found


def _perils(items: Sequence[str]) -> dict[str, dict[str, str | float]]:
    """From theft.frequency=f, theft.severity=s."""
    found: dict[str, dict[str, str | float]] = {}
    for item in items:
        if not (parts := re.fullmatch(r"([^=]+)\.(\w+)=(.+)", item)):
            raise InputError(f"--perils takes items such as theft.frequency=COLUMN, not {item!r}.")
        peril, key, value = parts.groups()
        is_number = key == "large_claim_cap" and re.fullmatch(r"\d+(\.\d*)?(e\d+)?", value)
        found.setdefault(peril, {})[key] = float(value) if is_number else value
    return found


def _from_text(name: str, kind: type, texts: Sequence[str]) -> Any:
    """A flag for several values may be repeated, or may list them with commas."""
    if kind is dict:
        pairs = [pair for text in texts for pair in (text.split(",") if name != "spark_conf" else [text])]
        if not all("=" in pair for pair in pairs):
            raise InputError(f"{flag_of(name)} takes key=value pairs, not {list(texts)}.")
        return dict(pair.strip().split("=", 1) for pair in pairs)
    items = [item.strip() for text in texts for item in text.split(",") if item.strip()]
    if kind is Sections:
        return _perils(items)
    if kind is Edges:
        return _edges(items)
    if kind is Pairs and any("=" in item for item in items):
        return {item.split("=")[0].strip(): item.split("=")[-1].strip() for item in items}
    try:
        return [float(item) for item in items] if kind is tuple else items
    except ValueError:
        raise InputError(f"{flag_of(name)} takes numbers, not {items}.") from None


def parse(arguments: Sequence[str]) -> tuple[str, str | None, dict[str, Any]]:
    """The command, the location of the settings file, and the flags that were given."""
    known, rest = _parser().parse_known_args(arguments)
    flags = vars(known)
    command, config = flags.pop("command"), flags.pop("config")
    kinds = _kinds(command)
    if unknown := [word for word in rest if word.startswith("-")]:
        options = ["--prediction", "--config", *map(flag_of, kinds)]
        raise unknown_name("option", unknown[0].split("=")[0], options, see=f"sparkcal {command} --help")
    if rest:
        raise InputError(f"Unexpected {rest[0]!r}. There is one input, and lists take commas: --features A,B,C.")
    for name, value in flags.items():
        if kinds[name] in _REPEATED:
            flags[name] = _from_text(name, kinds[name], value)
        elif issubclass(kinds[name], Key):
            flags[name] = _from_text(name, kinds[name], [value])
    return command, config, flags


def read_config(location: str, command: str) -> dict[str, Any]:
    """A file may also hold settings of the other commands, so that one serves both split and review."""
    try:
        stored: Mapping[str, Any] = tomllib.loads(decode(storage.read_bytes(location), None)[0])
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{location} is not valid TOML: {error}.") from error
    own, known = _kinds(command), {name for other in COMMANDS for name in _kinds(other)}
    values = {}
    for key, value in stored.items():
        name = "predictions" if key == "prediction" else key.replace("-", "_")
        if name not in known:
            raise unknown_name(f"setting (in {location})", key, own, see=f"sparkcal {command} --help")
        if name in own:
            values[name] = (
                _from_text(name, own[name], [value])
                if own[name] in (list, Key, Pairs) and isinstance(value, str)
                else value
            )
        elif command in ("review", "tariff"):
            raise unknown_name(
                f"setting of a {command} (in {location})", key, own, see=f"sparkcal {command} --help"
            )
    return values
