"""What every command shares: the check of its files, error reporting, logging, and options.

A command's options say what it reads and writes, so none checks its own. Those in `OUTPUTS` are
written: as a directory if the metavar is DIR, and as a file if it is FILE or MODEL. Every other
option or argument that names a file is an input. `tonek2.io.claims` does the rest.
"""

import codecs
import gc
import io
import logging
import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager
from typing import Any

import click

from tonek2.errors import InputError
from tonek2.io.claims import OverwriteError, claim
from tonek2.io.resources import keep_freed_memory
from tonek2.io.text import ENCODING_VARIABLE

Decorator = Callable[[Any], Any]

# One that is missing here counts as an input, so it is refused if it exists, and never overwritten.
OUTPUTS = frozenset({"out", "changes", "report", "textgrid", "png", "save_adapted", "checkpoint"})
_NOT_PATHS = frozenset({"device", "scheduler", "chain", "corpus"})

# Imports and lexicons make many lasting objects, which Python's 700 would have it scan often.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _set_debug(context: click.Context, _option: click.Parameter, value: bool) -> None:
    context.meta["debug"] = value or context.meta.get("debug")


def _set_encoding(_context: click.Context, _option: click.Parameter, value: str | None) -> None:
    try:
        if value:
            os.environ[ENCODING_VARIABLE] = codecs.lookup(value).name
    except LookupError:
        raise click.BadParameter(f"'{value}' is not an encoding that Python knows") from None


def _parse_shard(_context: click.Context, _option: click.Parameter, value: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", value)):
        raise click.BadParameter("expected K/N, such as 3/10")
    return int(match[1]), int(match[2])


def shard_option(help_text: str) -> Decorator:
    return click.option(
        "--shard", default="1/1", metavar="K/N", callback=_parse_shard, help=help_text
    )


class Command(click.Command):
    """Takes --debug and --encoding, claims its files, and turns a user's error into one line."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.params += [
            click.Option(
                ["--encoding"],
                callback=_set_encoding,
                expose_value=False,
                help="For text files that are not Unicode.",
            ),
            click.Option(
                ["--debug"],
                is_flag=True,
                envvar="TONEK2_DEBUG",  # how run.sh passes it on to its stages
                callback=_set_debug,
                expose_value=False,
                help="Show tracebacks.",
            ),
        ]

    def invoke(self, context: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # Kaldi recipes run under LC_ALL=C
        _start_logging()
        keep_freed_memory()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        try:
            with self._claim(context.params):
                return super().invoke(context)
        except BrokenPipeError:
            raise
        except (InputError, OSError, MemoryError, BrokenExecutor) as error:
            if context.meta.get("debug"):
                raise
            message = _explained(error, has_workers="nj" in context.params)
            if "in_place" in context.params and _is_over_transcript(error):
                message += "; --in-place does that"
            raise click.ClickException(message) from None

    def _claim(self, values: dict[str, Any]) -> AbstractContextManager[None]:
        inputs = {}
        outputs = {}
        directories: dict[Any, list[str]] = {}
        for parameter in filter(may_be_path, self.params):
            value = values.get(parameter.name or "")
            is_option = isinstance(parameter, click.Option)
            role = parameter.opts[0] if is_option else parameter.human_readable_name
            # download-data writes nothing where the corpus is already, which may be read-only.
            if parameter.name not in OUTPUTS or self.name == "download-data":
                inputs[role] = value
            elif value and _is_directory(parameter, value):
                directories[value] = []
            else:
                outputs[role] = value
        return claim(inputs, outputs, directories)


def may_be_path(parameter: click.Parameter) -> bool:
    """Whether it takes free text, as a path is."""
    is_text = isinstance(parameter.type, click.Path) or parameter.type.name in ("text", "Path")
    is_passed_on = parameter.type is click.UNPROCESSED
    return is_text and not is_passed_on and parameter.name not in _NOT_PATHS


def _is_directory(output: click.Parameter, value: Any) -> bool:
    if output.metavar in ("DIR", "FILE", "MODEL"):
        return output.metavar == "DIR"
    return str(value).endswith("/") or os.path.isdir(value)  # noqa: PTH112


def _is_over_transcript(error: BaseException) -> bool:
    is_out = isinstance(error, OverwriteError) and str(error).startswith("--out ")
    return is_out and getattr(error, "victim", "") in ("TRANSCRIPT", "--text")


class Group(Command, click.Group):
    """A group whose subcommands, and subgroups, behave as `Command` does."""

    command_class = Command
    group_class = type


def options(*decorators: Decorator) -> Decorator:
    """Several click options as one decorator, which keeps their order in --help."""

    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


DATA = click.option(
    "--data",
    required=True,
    metavar="PATH",
    help="An audio file or a folder of them (a.txt is a.wav's transcript), a Kaldi data directory, "
    "or lhotse manifests.",
)
TRACKER = click.option(
    "--tracker",
    type=click.Choice(
        [name + version for version in ("", "-v1", "-v2") for name in ("praat", "kaldi", "rapt")]
    ),
    default="rapt",
    metavar="NAME",
    help="The pitch tracker: rapt, praat or kaldi. Add -v1 for the first release's version.",
)
PINYIN_OVERRIDES = click.option(
    "--pinyin-overrides",
    metavar="FILE",
    help="Lines of 'word pinyin ...' that replace our readings.",
)
SYSTEM = options(
    click.option("--lang", metavar="DIR", help="The system's lang directory."),
    click.option(
        "--kaldi-model", metavar="FILE", help="final.mdl, or the output of show-transitions."
    ),
    click.option(
        "--frame-shift",
        type=float,
        metavar="SECONDS",
        help="Of the lattices, after any subsampling.",
    ),
)
DEVICE = click.option("--device", default="cpu", help="Where the large models run, such as cuda.")
SCHEDULER = click.option(
    "--scheduler", metavar="ADDRESS", help="Work on this Dask cluster instead."
)
WORKERS = options(
    click.option("--nj", type=click.IntRange(1), default=1, help="Local processes."), SCHEDULER
)


def _explained(error: BaseException, has_workers: bool) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError | BrokenExecutor):
        return "a process died or ran out of memory" + "; try a lower --nj" * has_workers
    return str(error)


class _Handler(logging.Handler):
    """Writes to stderr; on a terminal, over any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        click.echo(("\r" if sys.stderr.isatty() else "") + prefix + record.getMessage(), err=True)


def _start_logging() -> None:
    logger = logging.getLogger("tonek2")
    if not logger.handlers:
        logger.addHandler(_Handler())
        logger.setLevel(logging.INFO)
        logger.propagate = False
