"""score and report."""

import json
from typing import Any

import click

import tonek2
from tonek2.cli.common import Command


@click.command(cls=Command)
@click.argument("reference", metavar="REF")
@click.argument("hypothesis", metavar="[HYP]", required=False)
@click.option("--baseline", metavar="HYP0", help="Test the difference from this hypothesis.")
@click.option(
    "--verbatim",
    is_flag=True,
    help="Compare the texts as written: digits, tags, punctuation and traditional forms count.",
)
@click.option(
    "--mode",
    type=click.Choice(["all", "present"]),
    default="all",
    help="An utterance that HYP lacks counts as deleted (all), or is left out (present).",
)
@click.option("--json", "as_json", is_flag=True, help="Print every figure, as JSON.")
def score(as_json: bool, **arguments: Any) -> None:
    """Print the character error rate of 'utterance text' lines, subtitles or other transcripts.

    icefall's recogs file has both REF and HYP, and is given alone.
    """
    result = tonek2.score_texts(**arguments)
    click.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)


@click.command(cls=Command)
@click.argument("directory", metavar="DIR")
@click.option("--reference", metavar="FILE", help="Transcripts, if the rescored data had none.")
@click.option("--out", required=True, metavar="FILE")
def report(**arguments: Any) -> None:
    """Describe the output of 'tonek2 rescore' in one HTML page."""
    tonek2.write_report(**arguments)


COMMANDS = (score, report)
