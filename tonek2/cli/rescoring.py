"""tune and rescore."""

import re
from typing import Any

import click

import tonek2
from tonek2.cli.common import DATA, PINYIN_OVERRIDES, SYSTEM, WORKERS, Command, options
from tonek2.cli.first_run import head_start
from tonek2.errors import InputError

_INPUTS = options(
    DATA,
    click.option(
        "--lattices",
        required=True,
        multiple=True,
        metavar="FILE",
        help="Lattices or n-best lists: a file, directory, glob, - or Kaldi specifier; repeatable.",
    ),
    SYSTEM,
    click.option(
        "--model",
        multiple=True,
        metavar="MODEL",
        help="A scorer's file, 'shipped' (the default) or 'shipped-backoff'. Repeat to combine.",
    ),
    click.option(
        "--adapt",
        is_flag=True,
        help="First fine-tune the scorer on the first pass's own confident words.",
    ),
    click.option("--save-adapted", metavar="MODEL", help="Adapt, and keep the model."),
    PINYIN_OVERRIDES,
    WORKERS,
)


def _shard(_context: click.Context, _option: click.Parameter, value: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", value)):
        raise click.BadParameter("expected K/N, such as 3/10")
    return int(match[1]), int(match[2])


@click.command(cls=Command)
@_INPUTS
@click.option("--out", required=True, metavar="FILE", help="The weights, as JSON.")
def tune(out: str, **arguments: Any) -> None:
    """Find the weights that give the fewest errors on transcribed data."""
    with head_start():
        tonek2.tune_weights(**arguments).save(out)


@click.command(cls=Command)
@_INPUTS
@click.option("--weights", metavar="FILE", help="From 'tonek2 tune'.")
@click.option("--lm-weight", type=float, metavar="A")
@click.option(
    "--prosody-weight",
    type=float,
    metavar="B",
    help="0 gives the first pass. Scales G too, unless G is given.",
)
@click.option("--char-bonus", type=float, metavar="G")
@click.option(
    "--keep-lattices/--no-lattices", default=True, help="Whether to write rescored lattices."
)
@click.option(
    "--shard",
    default="1/1",
    metavar="K/N",
    callback=_shard,
    help="Take every N-th lattice, from the K-th.",
)
@click.option("--out", required=True, metavar="DIR")
def rescore(**arguments: Any) -> None:
    """Rescore lattices or n-best lists with what the audio's tones say.

    An arc then costs: graph + acoustic / A - B * prosody - G * characters.
    """
    with head_start():
        summary = tonek2.rescore_lattices(**arguments)
    click.echo(summary, err=True)
    if summary.utterances and not summary.rescored:
        raise InputError(
            f"nothing was rescored, so {arguments['out']} holds only the first pass. "
            f"The commonest cause is {summary.commonest_cause}"
        )


COMMANDS = (tune, rescore)
