"""train and inspect."""

from typing import Any

import click
from click.core import ParameterSource

import tonek2
from tonek2.cli.common import DATA, PINYIN_OVERRIDES, SCHEDULER, TRACKER, Command


@click.command(cls=Command)
@DATA
@click.option("--out", required=True, metavar="MODEL", help="The file to write.")
@click.option(
    "--fine-tune",
    is_flag=False,
    flag_value="shipped",
    metavar="[MODEL]",
    help="Start from this neural scorer, or from the shipped one. The best use of a few hours.",
)
@click.option(
    "--model", metavar="MODEL", help="With --fine-tune: the one to start from, such as 'large'."
)
@click.option(
    "--scorer",
    type=click.Choice(["backoff", "neural", "contour"]),
    default="backoff",
    help="The kind of model.  [default: backoff; neural with --fine-tune]",
)
@PINYIN_OVERRIDES
@click.option(
    "--held-out",
    type=click.FloatRange(0, 1, max_open=True),
    metavar="SHARE",
    help="Of the utterances, to measure on and not train on; 300 at most.  [default: 0.1]",
)
@click.option("--phone-ctm", metavar="FILE", help="Your own alignment of the phones.")
@click.option("--word-ctm", metavar="FILE", help="Your own alignment of the words.")
@click.option("--textgrids", metavar="DIR", help="Your own alignments, in place of CTMs.")
@click.option("--ali-dir", metavar="DIR", help="Kaldi's alignments, ali.*.gz, in place of CTMs.")
@click.option("--lang", metavar="DIR", help="Needed with --ali-dir, and for CTMs that hold ids.")
@click.option("--kaldi-model", metavar="FILE", help="That aligned them, if not DIR/final.mdl.")
@click.option("--frame-shift", type=float, metavar="SECONDS", help="Of Kaldi's alignments.")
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
    "--vectors",
    metavar="MODEL",
    help="Backoff: hear this network's syllable vectors, in place of duration and pitch.",
)
@click.option(
    "--epochs", type=click.FloatRange(0, min_open=True), help="Neural: passes over the data."
)
@click.option("--device", default="cpu", help="Neural: the torch device.")
@click.option(
    "--augmented", metavar="DIR", help="Neural: keep the augmented copies here, or use those there."
)
@click.option("--checkpoint", metavar="FILE", help="Neural: keep it here, not in MODEL.work.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option(
    "--nj",
    type=click.IntRange(1),
    help="Processes, and threads in training.  [default: 1; for the neural scorer, all cores]",
)
@SCHEDULER
def train(**arguments: Any) -> None:
    """Train a scorer from audio and its transcripts.

    The transcripts are aligned here, unless you give alignments or the data has lhotse's. Some
    speech is held out, to show tone accuracy before and after. If the run is killed, the same
    command resumes it.
    """
    from tonek2.io.resources import default_workers
    from tonek2.scorers import load_scorer

    if model := arguments.pop("model"):
        if arguments["fine_tune"] not in ("shipped", model):
            raise click.UsageError("--model goes with a bare --fine-tune")
        arguments["fine_tune"] = model

    scorer_source = click.get_current_context().get_parameter_source("scorer")
    if arguments["fine_tune"] and scorer_source is ParameterSource.DEFAULT:
        arguments["scorer"] = "neural"
    if arguments["scorer"] == "neural":
        arguments["training_threads"] = arguments["nj"]
        start = load_scorer(arguments["fine_tune"] or "shipped")
        arguments["nj"] = arguments["nj"] or default_workers(start.worker_memory)
    given = {name: value for name, value in arguments.items() if value is not None}
    click.echo(tonek2.train_scorer(**given), err=arguments["out"] in ("-", "/dev/stdout"))


@click.command(cls=Command)
@click.argument("model")
@click.option("--word", help="Backoff: show the chain that this word goes down.")
@click.option("--text", metavar="FILE", help="Backoff: count the levels' shares on this text.")
@click.option("--out", metavar="FILE", help="Draw the learned contours in one HTML page.")
def inspect(model: str, word: str | None, text: str | None, out: str | None) -> None:
    """Say what a stored model is, and show what a backoff model has learned.

    MODEL is a file, 'shipped', 'shipped-backoff' or 'large'.
    """
    from tonek2.evaluate.inspection import inspect_model
    from tonek2.pages.model import write_model_page

    inspection = inspect_model(model, word, text)
    click.echo(inspection, err=out in ("-", "/dev/stdout"))
    if out:
        write_model_page(out, inspection)


COMMANDS = (train, inspect)
