"""Reading a recipe's run.sh, which is the only place that lists its options and its stages.

An option is an assignment above the line that sources parse_options.sh::

    lm_order=3   # The n-gram order.
    arpa=        # FILE: Your own ARPA model.

Its type is that of its default. A comment that begins ``FILE:`` or ``DIR:`` makes it a path, and
``N:`` a positive integer. A stage is a guard (local/stages.sh)::

    if wanted 16 tdnn-no-pitch --extra --needs align augment; then

One with ``--system=large`` is among the chosen stages only where the option of that name says so.

An option's value comes from the first that has one: its flag, the --config file, conf/CORPUS.yaml,
conf/SYSTEM.yaml, and the script's own default.
"""

import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_text

Value = str | bool | int | float
Values = dict[str, Value]  # by option

PACKAGE = Path(__file__).resolve().parent.parent

_OPTION = re.compile(
    r"""(?P<name>[a-z]\w*)=(?P<default>"[^"]*"|'[^']*'|[^\s(]*)"""
    r"(?:\s+#\s*(?:(?P<kind>[A-Z]+):)?(?P<help>.*))?"
)
_GUARD = re.compile(r"\s*if wanted (?P<number>\d+) (?P<name>[\w.-]+)(?P<rest>[^;]*);")
_END_OF_OPTIONS = re.compile(r"(\.|source) .*parse_options\.sh")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Option:
    name: str  # the shell variable
    default: Value
    kind: str  # FILE, DIR, N or another placeholder for --help; may be empty
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


@dataclass(frozen=True)
class Stage:
    number: int
    name: str  # also its directory in the experiment
    needs: tuple[str, ...]
    extra: bool  # runs only when it is named
    system: str  # that it is a part of; empty if it is of all


@dataclass(frozen=True)
class RecipeScript:
    path: Path
    summary: str  # the comment at its top
    options: dict[str, Option]
    stages: dict[str, Stage]

    @classmethod
    def read(cls, path: Path) -> "RecipeScript":
        lines = [line.rstrip() for line in path.read_text("utf-8").splitlines()]
        end = next((i for i, line in enumerate(lines) if _END_OF_OPTIONS.match(line)), 0)
        options = [_option(match) for match in map(_OPTION.fullmatch, lines[:end]) if match]
        stages: dict[str, Stage] = {}
        for number, line in enumerate(lines, 1):
            if match := _GUARD.match(line):
                stage = _stage(match)
                if unknown := [name for name in stage.needs if name not in stages]:
                    raise InputError.at(path, number, f"no earlier stage is called '{unknown[0]}'")
                stages[stage.name] = stage
        return cls(path, _top_comment(lines), {option.name: option for option in options}, stages)

    @property
    def defaults(self) -> Values:
        return {name: option.default for name, option in self.options.items()}

    def system_of(self, *stages: str) -> str:
        """Of the first of these names or numbers whose stage has one; or else empty."""
        by_number = {stage.number: stage.system for stage in self.stages.values()}
        systems = (by_number.get(self._number(stage)) for stage in stages if stage)
        return next(filter(None, systems), "")

    def select(self, first: str, last: str, system: str = "") -> list[str]:
        """A system's stages from `first` to `last`: names, numbers, or empty for no limit."""
        system = system or str(self.defaults.get("system", ""))
        known = sorted({stage.system for stage in self.stages.values()} - {""})
        if known and system not in known:
            raise InputError(f"there is no --system {system}; choose from {', '.join(known)}")
        low = self._number(first) if first else -float("inf")
        high = self._number(last) if last else float("inf")
        chosen = [
            stage.name
            for stage in self.stages.values()
            if low <= stage.number <= high
            and (stage.number in (low, high) or (not stage.extra and stage.system in ("", system)))
        ]
        if not chosen:
            raise InputError(
                f"no stage lies between {first or 'the first'} and {last or 'the last'}"
            )
        return chosen

    def with_needs(self, chosen: list[str], has_run: Callable[[str], bool]) -> list[str]:
        """The chosen stages and, in the script's order, any that they need and that never ran."""
        wanted = set(chosen)
        for stage in reversed(self.stages.values()):
            if stage.name in wanted:
                wanted.update(name for name in stage.needs if not has_run(name))
        return [name for name in self.stages if name in wanted]

    def _number(self, stage: str) -> int:
        if stage in self.stages:
            return self.stages[stage].number
        if stage.removeprefix("-").isdecimal():
            return int(stage)
        raise InputError(f"no stage is called '{stage}'; there are {', '.join(self.stages)}")


def bundled_scripts() -> dict[str, Path]:
    """Each recipe's run.sh by its name on the command line, such as ``mandarin-tone``."""
    in_wheel = PACKAGE / "scripts"  # setup.py copies recipes/ and local/ there
    root = in_wheel if in_wheel.is_dir() else PACKAGE.parent
    scripts = sorted(root.glob("recipes/*/run.sh"))
    return {path.parent.name.replace("_", "-"): path for path in scripts}


def click_type(option: Option) -> click.ParamType:
    if option.kind == "N":
        return click.IntRange(1)
    return click.types.convert_type(type(option.default))


def given_values(script: RecipeScript, flags: Mapping[str, Any]) -> Values:
    """What the user chose. Flags beat their --config file. Paths come back absolute."""
    values = dict(flags)
    if config := values.get("config"):
        values = read_config(script, Path(config).expanduser()) | values
    for name, value in values.items():
        if script.options[name].kind in ("FILE", "DIR") and value:
            if value == "-":
                value = "/dev/stdin"
            values[name] = str(Path(value).expanduser().absolute())
    return values


def conf_defaults(script: RecipeScript, name: str) -> Values:
    """conf/NAME.yaml, where there is one, changes the defaults for that corpus or system."""
    path = script.path.parent / "conf" / f"{name}.yaml"
    return read_config(script, path) if path.is_file() else {}


def read_config(script: RecipeScript, path: PathLike) -> Values:
    """Read lines of ``option: value``. A quoted value means what it would mean as a flag."""
    import yaml

    try:
        # Every value stays text: by YAML's own rules, 010 is eight and 1e-6 is no number.
        settings = yaml.load(read_text(path), yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: expected lines of 'option: value' ({cause})") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected lines of 'option: value'")
    values = {}
    for key, text in settings.items():
        name = key.replace("-", "_")
        if name not in script.options:
            if not any(
                name in RecipeScript.read(other).options for other in bundled_scripts().values()
            ):
                raise InputError(f"{path}: '{key}' is not an option of the recipe")
            logger.warning("%s: '%s' is another recipe's option, and is ignored", path, key)
        elif text not in ("", "~", "null", "Null", "NULL"):  # YAML's ways to give no value
            try:
                values[name] = _converted(text, script.options[name])
            except click.BadParameter as error:
                raise InputError(f"{path}: {key}: {error.message}") from None
    return values


def _option(match: re.Match[str]) -> Option:
    default = _typed(match["default"].strip("\"'"))
    return Option(match["name"], default, match["kind"] or "", (match["help"] or "").strip())


def _typed(text: str) -> Value:
    if text in ("true", "false"):
        return text == "true"
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text


def _stage(match: re.Match[str]) -> Stage:
    words = match["rest"].split()
    needs = tuple(word for word in words if not word.startswith("--"))
    system = next((word.split("=")[1] for word in words if word.startswith("--system=")), "")
    return Stage(int(match["number"]), match["name"], needs, "--extra" in words, system)


def _top_comment(lines: list[str]) -> str:
    comment = []
    for line in lines[1:]:
        if not line.startswith("#"):
            break
        comment.append(line.removeprefix("#").removeprefix(" "))
    return "\n".join(comment)


def _converted(text: Any, option: Option) -> Value:
    if not isinstance(text, str):
        raise click.BadParameter("expected one value, not a list or a mapping")
    if type(option.default) is int:
        text = text.removesuffix(".0")
    return click_type(option).convert(text, None, None)
