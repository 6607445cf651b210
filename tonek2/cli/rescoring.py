"""train, tune, rescore, score and report."""

import json
import re
from typing import Any

import click

import tonek2
from tonek2.cli.common import DATA, SCHEDULER, SYSTEM, TRACKER, WORKERS, Command, options

_INPUTS = options(
    DATA,
    click.option(
        "--lattices",
        required=True,
        multiple=True,
        metavar="FILE",
        help="A file, directory, glob, - or Kaldi specifier; repeatable.",
    ),
    SYSTEM,
    click.option(
        "--model",
        multiple=True,
        metavar="MODEL",
        help="A scorer, by default 'shipped'. Repeat it to combine scorers.",
    ),
    WORKERS,
)


def _shard(_context: click.Context, _option: click.Parameter, value: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", value)):
        raise click.BadParameter("expected K/N, such as 3/10")
    return int(match[1]), int(match[2])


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


@click.command(cls=Command)
@_INPUTS
@click.option("--out", required=True, metavar="FILE", help="The weights, as JSON.")
def tune(out: str, **arguments: Any) -> None:
    """Find the weights that give the fewest errors on transcribed data."""
    tonek2.tune_weights(**arguments).save(out)


@click.command(cls=Command)
@_INPUTS
@click.option("--weights", metavar="FILE", help="From 'tonek2 tune'.")
@click.option("--lm-weight", type=float, metavar="A")
@click.option("--prosody-weight", type=float, metavar="B", help="Scales G too, unless G is given.")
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
    """Rescore lattices: cost = graph + acoustic / A - B * prosody - G * characters."""
    click.echo(tonek2.rescore_lattices(**arguments), err=True)


@click.command(cls=Command)
@click.argument("reference", metavar="REF")
@click.argument("hypothesis", metavar="HYP")
@click.option("--baseline", metavar="HYP0", help="Test the difference from this hypothesis.")
@click.option("--json", "as_json", is_flag=True)
def score(as_json: bool, **arguments: Any) -> None:
    """Print the character error rate of 'utterance word word ...' files."""
    result = tonek2.score_texts(**arguments)
    click.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)


@click.command(cls=Command)
@click.argument("directory", metavar="DIR")
@click.option("--reference", metavar="FILE", help="Transcripts, if the rescored data had none.")
@click.option("--out", required=True, metavar="FILE")
def report(**arguments: Any) -> None:
    """Describe the output of 'tonek2 rescore' in one HTML page."""
    tonek2.write_report(**arguments)


COMMANDS = (train, tune, rescore, score, report)
