"""tune and rescore."""

from typing import Any

import click

import tonek2
from tonek2.cli.common import (
    DATA,
    DEVICE,
    PINYIN_OVERRIDES,
    SYSTEM,
    WORKERS,
    Command,
    options,
    shard_option,
)
from tonek2.cli.first_run import head_start
from tonek2.errors import InputError

_LATTICES = "Lattices or n-best lists: a file, directory, glob, - or Kaldi specifier; repeatable."
_MODELS = options(
    SYSTEM,
    click.option(
        "--model",
        multiple=True,
        metavar="MODEL",
        help="A scorer's file, 'shipped' (the default), 'shipped-backoff', or 'large', which "
        "gains much more and needs the extra of that name. Repeat to combine.",
    ),
    click.option(
        "--language-model",
        metavar="NAME",
        help="A Chinese BERT that reads the rivals in their sentence: 'default', a folder, a name "
        "on the hub, or 'none'. It needs the 'large' extra.",
    ),
    click.option(
        "--adapt",
        is_flag=True,
        help="First fine-tune the scorer on the first pass's own confident words.",
    ),
    click.option("--save-adapted", metavar="MODEL", help="Adapt, and keep the model."),
    PINYIN_OVERRIDES,
    WORKERS,
    DEVICE,
)


@click.command(cls=Command)
@DATA
@click.option("--lattices", multiple=True, metavar="FILE", help=_LATTICES)
@click.option(
    "--text",
    metavar="FILE",
    help="Lines of 'utterance text', to tune for 'tonek2 correct' instead.",
)
@_MODELS
@click.option("--out", required=True, metavar="FILE", help="The weights, as JSON.")
def tune(out: str, text: str | None, **arguments: Any) -> None:
    """Find the weights that give the fewest errors on transcribed data.

    --data has the reference transcripts. Give your recogniser's output for them: --lattices to
    tune for 'tonek2 rescore', or --text for 'tonek2 correct'.
    """
    if bool(text) == bool(arguments["lattices"]):
        raise click.UsageError("give either --lattices or --text")
    if text and (arguments["adapt"] or arguments["save_adapted"]):
        raise click.UsageError("--adapt goes with --lattices, and not with --text")
    with head_start():
        if not text:
            tonek2.tune_weights(**arguments).save(out)
            return
        from tonek2.correct.pipeline import correcting_pipeline
        from tonek2.correct.tuning import tune_correcting
        from tonek2.io.parallel import Workers

        pipeline = correcting_pipeline(
            arguments["model"],
            arguments["language_model"],
            None,
            arguments["pinyin_overrides"],
            arguments["device"],
        )
        workers = Workers(arguments["nj"], arguments["scheduler"])
        tune_correcting(pipeline, arguments["data"], text, workers).save(out)


@click.command(cls=Command)
@DATA
@click.option("--lattices", required=True, multiple=True, metavar="FILE", help=_LATTICES)
@_MODELS
@click.option("--hotwords", metavar="FILE", help="For n-best lists: names and terms, one a line.")
@click.option("--weights", metavar="FILE", help="From 'tonek2 tune'.")
@click.option("--lm-weight", type=float, metavar="A", help="Divides the acoustic costs.")
@click.option(
    "--prosody-weight",
    type=float,
    metavar="B",
    help="0 gives the first pass. Scales G too, unless G is given.",
)
@click.option("--char-bonus", type=float, metavar="G", help="The reward for each character.")
@click.option(
    "--keep-lattices/--no-lattices", default=True, help="Whether to write rescored lattices."
)
@click.option(
    "--fold-into",
    type=click.Choice(["graph", "acoustic"]),
    default="graph",
    help="Which cost of those lattices takes the prosody. Kaldi's LM rescoring keeps 'acoustic'.",
)
@shard_option("Take every N-th lattice, from the K-th.")
@click.option(
    "--job", type=click.IntRange(1), metavar="J", help="Take lat.J.gz of a Kaldi decode directory."
)
@click.option("--out", required=True, metavar="DIR")
def rescore(**arguments: Any) -> None:
    """Rescore lattices or n-best lists with what the audio's tones say.

    It listens to each utterance again, and chooses among the words that your recogniser
    considered. If you have only its one transcript, use 'tonek2 correct'.

    An arc costs: graph + acoustic / A - B * prosody - G * characters.
    """
    with head_start():
        summary = tonek2.rescore_lattices(**arguments)
    click.echo(summary, err=True)
    if summary.utterances and not summary.rescored and not arguments["job"]:  # one of many may
        raise InputError(
            f"nothing was rescored, so {arguments['out']} holds only the first pass. "
            f"The commonest cause is {summary.commonest_cause}"
        )


COMMANDS = (tune, rescore)
