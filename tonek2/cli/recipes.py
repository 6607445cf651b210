"""recipe: a command for each run.sh, and the two hidden ones that the scripts themselves call."""

import json
import os
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from tonek2.cli import steps
from tonek2.cli.common import Command, Group
from tonek2.cli.transcribing import transcribe
from tonek2.errors import InputError
from tonek2.io.resources import default_workers
from tonek2.io.text import ENCODING_VARIABLE
from tonek2.recipe.running import Experiment, die_with_parent, run_child
from tonek2.recipe.script import (
    PACKAGE,
    Option,
    RecipeScript,
    Value,
    bundled_scripts,
    click_type,
    given_values,
)

_EXPERIMENT_VARIABLE = "TONEK2_EXPERIMENT"  # from parse-options to run-command, as JSON
_ASSIGNMENTS_FD = 3  # local/parse_options.sh evaluates what is written there
_BYTES_A_WORKER = 1.2e9  # while decoding with a 40,000-word trigram
# run.sh keeps these beside itself, and always passes them. `tonek2 recipe` has no such place.
_PLACES = {"exp_dir": "exp", "config": ""}
_HIDDEN: dict[str, Any] = {
    "hidden": True,
    "add_help_option": False,
    "context_settings": {"ignore_unknown_options": True, "allow_interspersed_args": False},
}


class _ScriptCommand(Command):
    """Takes a script's options. `start` gets the experiment, and the stages to go through."""

    def __init__(
        self, name: str, script: RecipeScript, start: Callable[[Experiment, list[str]], None]
    ) -> None:
        paragraphs = script.summary.split("\n\n")
        super().__init__(
            name,
            params=[_click_option(option) for option in script.options.values()],
            callback=self._prepare,
            help="\n\n".join([paragraphs[0], *(f"\b\n{text}" for text in paragraphs[1:])]),
            epilog=_stage_list(script),
        )
        self.script = script
        self.start = start

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """A switch may be followed by true or false, as Kaldi's are."""
        switches = {o.flag for o in self.script.options.values() if isinstance(o.default, bool)}
        words: list[str] = []
        for word in arguments:
            if not (words and words[-1] in switches and word in ("true", "false")):
                words.append(word)
            elif word == "false":
                words[-1] = words[-1].replace("--", "--no-", 1)
        return super().parse_args(context, words)

    def _prepare(self, **_parameters: Any) -> None:
        script = self.script
        given = given_values(script, _flags())
        options = script.defaults | given
        first = options["only"] or options["stage"]
        last = options["only"] or options["stop_stage"]
        if "system" not in given and (named := script.system_of(str(first), str(last))):
            given["system"] = options["system"] = named
        chosen = script.select(str(first), str(last), str(options.get("system", "")))
        if options["list_stages"]:
            click.echo("\n".join(chosen))
            return
        experiment = Experiment.open(script, Path(str(options["exp_dir"])), given, chosen)
        self.start(experiment, experiment.plan(chosen))


def _click_option(option: Option) -> click.Option:
    if isinstance(option.default, bool):
        flags = f"{option.flag}/{option.flag.replace('--', '--no-', 1)}"
        return click.Option([flags], default=option.default, help=option.help, show_default=False)
    is_plain = option.default != "" and "$" not in str(option.default)
    default = _PLACES.get(option.name, option.default if is_plain else None)
    return click.Option(
        [option.flag],
        type=click_type(option),
        default=default,
        show_default=is_plain,
        metavar=option.kind or None,
        help=option.help,
    )


def _flags() -> dict[str, Value]:
    """Those on the command line. A default must not hide what --config or run.sh itself sets."""
    context = click.get_current_context()
    return {
        name: value
        for name, value in context.params.items()
        if name in _PLACES or context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }


def _stage_list(script: RecipeScript) -> str:
    groups: dict[str, list[str]] = {}
    for stage in script.stages.values():
        title = f"Stages of --system {stage.system}" if stage.system else "Stages"
        title = "Stages that run only when named" if stage.extra else title
        groups.setdefault(title, []).append(f"{stage.number} {stage.name}")
    return "\n\n".join(f"{title}: {', '.join(stages)}." for title, stages in groups.items())


def _shell_text(value: Value) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _inherited_variables() -> dict[str, str]:
    """How --encoding and --debug reach each stage's process."""
    variables = {ENCODING_VARIABLE: os.environ.get(ENCODING_VARIABLE, "")}
    if click.get_current_context().meta.get("debug"):
        variables["TONEK2_DEBUG"] = "1"
    return variables


def _start_script(experiment: Experiment, _stages: list[str]) -> None:
    """Hand the flags on to run.sh, which is to use this interpreter and install nothing."""
    if not shutil.which("bash"):
        raise InputError("the recipes are shell scripts, and need bash")
    arguments = []
    for name, value in _flags().items():
        arguments += [experiment.script.options[name].flag, _shell_text(value)]
    environment = os.environ | _inherited_variables() | {"TONEK2_PYTHON": sys.executable}
    if not experiment.script.path.is_relative_to(PACKAGE):  # a checkout, which may not be installed
        paths = [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    _exit_with(run_child(["bash", str(experiment.script.path), *arguments], environment))


def _write_assignments(experiment: Experiment, stages: list[str]) -> None:
    variables = experiment.from_conf | experiment.given
    variables["exp_dir"] = str(experiment.directory)
    variables["wanted_stages"] = " ".join(stages)
    if not experiment.options["nj"]:
        variables["nj"] = default_workers(_BYTES_A_WORKER)
    fields = vars(experiment) | {
        "script": str(experiment.script.path),
        "directory": str(experiment.directory),
    }
    exported = _inherited_variables() | {_EXPERIMENT_VARIABLE: json.dumps(fields)}
    lines = [f"{name}={shlex.quote(_shell_text(value))}" for name, value in variables.items()]
    lines += [f"export {name}={shlex.quote(value)}" for name, value in exported.items()]
    with os.fdopen(_ASSIGNMENTS_FD, "wb") as stream:
        stream.write(os.fsencode("\n".join(lines)))


def _exit_with(status: int) -> None:
    if status < 0:
        raise InputError(
            f"the command was ended by signal {-status}. If memory ran out, try a lower --nj"
        )
    if status:
        raise SystemExit(status)


@click.group(cls=Group)
def recipe() -> None:
    """Run a recipe's run.sh, from corpus to error rates. Needs k2."""


@recipe.command("parse-options", **_HIDDEN)
@click.argument("script", type=Path)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def parse_options(script: Path, arguments: tuple[str, ...]) -> None:
    """For local/parse_options.sh: turn a script's arguments into shell assignments."""
    command = _ScriptCommand(script.name, RecipeScript.read(script.absolute()), _write_assignments)
    command.main(arguments, script.name, help_option_names=["-h", "--help"])


@recipe.command("run-command", **_HIDDEN)
@click.argument("stage")
@click.argument("words", nargs=-1, required=True, type=click.UNPROCESSED)
def run_command(stage: str, words: tuple[str, ...]) -> None:
    """For local/stages.sh: run one command of a stage, unless it is up to date."""
    die_with_parent()
    fields = json.loads(os.environ[_EXPERIMENT_VARIABLE])
    script = RecipeScript.read(Path(fields.pop("script")))
    if stage not in script.stages:
        raise InputError(f"{script.path}: 'run' must follow a line 'if wanted NUMBER NAME; then'")
    experiment = Experiment(script, Path(fields.pop("directory")), **fields)
    _exit_with(experiment.run(stage, words))


for _name, _path in bundled_scripts().items():
    recipe.add_command(_ScriptCommand(_name, RecipeScript.read(_path), _start_script))

COMMANDS = (recipe, transcribe, *steps.COMMANDS)
