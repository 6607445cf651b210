"""lattice best-path and lattice convert."""

from typing import Any

import click

import tonek2
from tonek2.cli.common import SYSTEM, Group

_WORDS = click.option("--words", metavar="FILE", help="words.txt, to turn ids into words and back.")


@click.group(cls=Group)
def lattice() -> None:
    """Work on lattices of any format."""


@lattice.command("best-path")
@click.argument("lattices", metavar="FILE...", nargs=-1, required=True)
@_WORDS
@click.option(
    "--lm-weight",
    type=float,
    metavar="A",
    help="Cost is graph + acoustic / A.  [default: the lattice's own, or 1]",
)
def best_path(**arguments: Any) -> None:
    """Print 'utterance word word ...' for each lattice."""
    for name, words in tonek2.best_paths(**arguments):
        click.echo(" ".join(["_".join(name.split()), *words]))


@lattice.command()
@click.argument("lattices", metavar="IN")
@click.argument("out")
@click.option("--to", required=True, type=click.Choice(["kaldi", "kaldi-text", "slf", "k2"]))
@_WORDS
@SYSTEM
def convert(**arguments: Any) -> None:
    """Convert lattices; with --lang, word-align them too.

    For slf and k2, an OUT that ends in a slash is a directory of files.
    """
    tonek2.convert_lattices(**arguments)


COMMANDS = (lattice,)
