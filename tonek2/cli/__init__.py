"""The command line. Each command imports its work when it runs, so that --help is instant."""

import click

from tonek2 import __version__
from tonek2.cli import (
    audio,
    correcting,
    kaldi,
    lattices,
    recipes,
    rescoring,
    scoring,
    setup,
    training,
)
from tonek2.cli.overview import Overview


@click.group(
    cls=Overview,
    epilog="'tonek2 COMMAND --help' has a command's options, and an example.",
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__)
def main() -> None:
    """Correct, check and rescore Mandarin transcripts by listening to their tones and sounds."""


for _module in (audio, correcting, kaldi, lattices, recipes, rescoring, scoring, setup, training):
    for _command in _module.COMMANDS:
        main.add_command(_command)
