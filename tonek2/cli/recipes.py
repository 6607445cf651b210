"""The recipes, which each run.sh calls stage by stage."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from tonek2.cli.common import SCHEDULER, Group, options
from tonek2.recipe.options import Options, load_options

_RUNNING = options(
    click.option("--stage", metavar="STAGE", help="The first stage, by name or number."),
    click.option("--stop-stage", metavar="STAGE", help="The last stage."),
    click.option(
        "--only", metavar="STAGE", help="Just this stage, and any that it needs and that never ran."
    ),
    click.option("--list-stages", is_flag=True, help="Print the chosen stages, and run nothing."),
    click.option("--exp-dir", type=Path, default="exp", help="Where everything is written."),
    click.option("--nj", type=click.IntRange(1), help="Local processes.  [default: all cores]"),
    SCHEDULER,
)


def _flag(name: str, default: Any, text: str) -> Any:
    flag = "--" + name.replace("_", "-")
    if isinstance(default, bool):
        return click.option(flag, is_flag=True, default=None, help=text)
    return click.option(
        flag, type=type(default), help=text + (f"  [default: {default}]" if default else "")
    )


@click.group(cls=Group)
def recipe() -> None:
    """Run a recipe, from corpus to error rates. Needs k2."""


@recipe.command("mandarin-tone")
@_RUNNING
@click.option("--config", metavar="FILE", help="YAML with any of the options below.")
@options(*(_flag(item.name, item.default, item.metadata["help"]) for item in fields(Options)))
def mandarin_tone(config: str | None, **arguments: Any) -> None:
    """Mandarin recognition with tone rescoring."""
    from tonek2.recipe import mandarin

    flags = {item.name: arguments.pop(item.name) for item in fields(Options)}
    _run(mandarin.STAGES, load_options(config, flags), **arguments)


@recipe.command("japanese-accent")
@_RUNNING
@click.option("--corpus", type=click.Choice(["words"]), default="words", help="The corpus format.")
@click.option("--corpus-dir", required=True, help="The directory with words.tsv.")
@click.option("--config", metavar="FILE", help="YAML that may set 'gaussians'.")
def japanese_accent(corpus: str, corpus_dir: str, config: str | None, **arguments: Any) -> None:
    """Japanese isolated words, told apart by pitch accent."""
    from tonek2.recipe import japanese

    _run(
        japanese.STAGES,
        load_options(config, {"corpus": corpus, "corpus_dir": corpus_dir}),
        **arguments,
    )


def _run(
    stages: Any, chosen: Options, stage: str | None, stop_stage: str | None, only: str | None,
    list_stages: bool, exp_dir: Path, nj: int | None, scheduler: str | None,
) -> None:  # fmt: skip
    from tonek2.io.parallel import Workers, usable_cores
    from tonek2.recipe.stages import Experiment, select_stages
    from tonek2.recipe.tables import result_lines

    names = select_stages(stages, only or stage, only or stop_stage)
    if list_stages:
        click.echo("\n".join(names))
        return
    experiment = Experiment(
        exp_dir.resolve(), chosen, Workers(nj or usable_cores(), scheduler), stages
    )
    for name in names:
        experiment.run(name)
        for line in result_lines([row for row in experiment.results() if row["stage"] == name]):
            click.echo(line)
        if chosen.corpus == "synthetic" and name in (stages[0].name, "rescore", "rescore-tdnn"):
            click.echo(
                "This speech is synthetic. "
                "It only checks the installation, and says nothing of accuracy."
            )


COMMANDS = (recipe,)
