"""The command line. Each command imports its work when it runs, so that --help is instant."""

import click

from tonek2 import __version__
from tonek2.cli import audio, lattices, recipes, rescoring, scoring, setup, training
from tonek2.cli.common import Group


@click.group(
    cls=Group, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__)
def main() -> None:
    """Tone modelling and lattice rescoring for Mandarin speech recognition."""


for _module in (audio, lattices, recipes, rescoring, scoring, setup, training):
    for _command in _module.COMMANDS:
        main.add_command(_command)
