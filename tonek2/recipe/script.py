"""Reading a recipe's run.sh, which is the only place that lists its options and its stages.

An option is an assignment above the line that sources parse_options.sh::

    lm_order=3   # The n-gram order.
    arpa=        # FILE: Your own ARPA model.

Its type is that of its default. A comment that begins ``FILE:`` or ``DIR:`` makes it a path, and
``N:`` a positive integer. A stage is a guard (local/stages.sh)::

    if wanted 16 tdnn-no-pitch --extra --needs align augment; then
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tonek2.errors import InputError

Value = str | bool | int | float

PACKAGE = Path(__file__).resolve().parent.parent

_OPTION = re.compile(
    r"""(?P<name>[a-z]\w*)=(?P<default>"[^"]*"|'[^']*'|[^\s(]*)"""
    r"(?:\s+#\s*(?:(?P<kind>[A-Z]+):)?(?P<help>.*))?"
)
_GUARD = re.compile(r"\s*if wanted (?P<number>\d+) (?P<name>[\w.-]+)(?P<rest>[^;]*);")
_END_OF_OPTIONS = re.compile(r"(\.|source) .*parse_options\.sh")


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


@dataclass(frozen=True)
class Script:
    path: Path
    summary: str  # the comment at its top
    options: dict[str, Option]
    stages: dict[str, Stage]

    @classmethod
    def read(cls, path: Path) -> "Script":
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
    def defaults(self) -> dict[str, Value]:
        return {name: option.default for name, option in self.options.items()}

    def select(self, first: str, last: str) -> list[str]:
        """The stages from `first` to `last`, each a name, a number, or empty for no limit."""
        low = self._number(first) if first else -float("inf")
        high = self._number(last) if last else float("inf")
        chosen = [
            stage.name
            for stage in self.stages.values()
            if low <= stage.number <= high and (not stage.extra or stage.number in (low, high))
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
    return Stage(int(match["number"]), match["name"], needs, extra="--extra" in words)


def _top_comment(lines: list[str]) -> str:
    comment = []
    for line in lines[1:]:
        if not line.startswith("#"):
            break
        comment.append(line.removeprefix("#").removeprefix(" "))
    return "\n".join(comment)
