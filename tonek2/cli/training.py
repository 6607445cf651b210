"""train."""

from typing import Any

import click

import tonek2
from tonek2.cli.common import DATA, SCHEDULER, TRACKER, Command


@click.command(cls=Command)
@DATA
@click.option("--lang", metavar="DIR", help="Needed if the CTMs hold ids, not symbols.")
@click.option("--phone-ctm", metavar="FILE")
@click.option("--word-ctm", metavar="FILE")
@click.option(
    "--textgrids",
    metavar="DIR",
    help="In place of CTMs. With neither, the data's lhotse alignments are used.",
)
@click.option("--scorer", type=click.Choice(["backoff", "neural", "contour"]), default="backoff")
@click.option("--out", required=True, metavar="MODEL")
@TRACKER
@click.option("--chain", help="Backoff: the levels, finest first.  [default: word>l-ts>l-tone]")
@click.option(
    "--count-threshold", type=click.IntRange(1), help="Backoff: the examples that a model needs."
)
@click.option(
    "--smoothing",
    type=click.FloatRange(0),
    help="Backoff: the count at which a model weighs as much as its parent.",
)
@click.option(
    "--normalisation",
    type=click.Choice(["global", "utterance", "speaker"]),
    help="Backoff: whose statistics to use.",
)
@click.option("--plain", is_flag=True, help="Backoff: the form in Lei and Ostendorf's paper.")
@click.option(
    "--fine-tune",
    is_flag=False,
    flag_value="shipped",
    metavar="[MODEL]",
    help="Neural: start from this scorer, or the shipped one.",
)
@click.option(
    "--epochs", type=click.FloatRange(0, min_open=True), help="Neural: passes over the data."
)
@click.option("--device", default="cpu", help="Neural: the torch device.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option(
    "--nj",
    type=click.IntRange(1),
    help="Local processes.  [default: 1; for the neural scorer, all cores]",
)
@SCHEDULER
def train(**arguments: Any) -> None:
    """Train a scorer from audio and alignments."""
    from tonek2.io.parallel import usable_cores

    if arguments["scorer"] == "neural":  # whose training takes every core in any case
        arguments["nj"] = arguments["nj"] or usable_cores()
    tonek2.train_scorer(**{name: value for name, value in arguments.items() if value is not None})


COMMANDS = (train,)
