"""The commands that the recipes' stages are made of. Each works alone, on any paths."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tonek2.cli.common import DATA, DEVICE, PINYIN_OVERRIDES, TRACKER, WORKERS, Command, options
from tonek2.errors import InputError

_POSITIVE = click.FloatRange(0, min_open=True)
_UNITS = click.Choice(["initial-final", "phoneme"])

LANG = click.option("--lang", required=True, metavar="DIR", help="From 'tonek2 prepare-lang'.")
MODEL = click.option("--model", required=True, metavar="FILE", help="The acoustic model.")
GRAPH = click.option("--graph", required=True, metavar="FILE", help="From 'tonek2 mkgraph'.")
OUT_DIR = click.option("--out", required=True, type=Path, metavar="DIR")
OUT_FILE = click.option("--out", required=True, type=Path, metavar="FILE")
UNITS = click.option("--units", type=_UNITS, default="initial-final", help="The phone set.")
GAUSSIANS = click.option(
    "--gaussians", type=click.IntRange(1), default=16, help="Gaussians an HMM state."
)
_SEED = click.option("--seed", type=click.IntRange(0), default=0)
_DATA_SETS = click.option(
    "--data",
    required=True,
    multiple=True,
    metavar="PATH",
    help="A Kaldi data directory or lhotse manifests; repeatable. "
    "Its NAME is 'dev' for data/dev or cuts_dev.jsonl.gz.",
)


def with_workers(function: Callable[..., None]) -> Callable[..., None]:
    """Take --nj and --scheduler, and pass them on as `workers`."""

    @functools.wraps(function)
    def command(nj: int, scheduler: str | None, **arguments: Any) -> None:
        from tonek2.io.parallel import Workers

        function(workers=Workers(nj, scheduler), **arguments)

    return WORKERS(command)


def with_beams(function: Callable[..., None]) -> Callable[..., None]:
    """Take --beam, --lattice-beam and --max-active, and pass them on as `beams`."""

    @functools.wraps(function)
    def command(beam: float, lattice_beam: float, max_active: int, **arguments: Any) -> None:
        from tonek2.recipe.asr.beam_search import Beams

        function(beams=Beams(beam, lattice_beam, max_active), **arguments)

    return options(
        click.option("--beam", type=_POSITIVE, default=13.0, help="The search beam."),
        click.option("--lattice-beam", type=_POSITIVE, default=7.0, help="The lattice beam."),
        click.option(
            "--max-active", type=click.IntRange(1), default=2000, help="The most states a frame."
        ),
    )(command)


def _switch(flag: str, text: str) -> Any:
    """Given alone, or with true or false as Kaldi's are."""
    return click.option(flag, type=bool, is_flag=False, flag_value=True, default=False, help=text)


@click.command("download-data", cls=Command)
@click.option("--corpus", required=True, help="thchs30, aishell or aishell3.")
@click.option("--out", required=True, metavar="DIR")
def download_data(corpus: str, out: str) -> None:
    """Fetch a corpus with lhotse, unless it is there already."""
    from tonek2.corpus.corpora import download_corpus

    if not out:
        raise InputError(f"downloading {corpus} needs a directory for it: give --corpus-dir")
    download_corpus(corpus, out)


@click.command("prepare-data", cls=Command)
@click.option(
    "--corpus", required=True, help="synthetic, commonvoice, thchs30, aishell, aishell3 or kaldi."
)
@click.option("--corpus-dir", metavar="DIR")
@OUT_DIR
def prepare_data(**arguments: Any) -> None:
    """Write lhotse manifests of a corpus's train, dev and test."""
    from tonek2.recipe.steps import data

    data.prepare_data(**arguments)


@click.command("prepare-dict", cls=Command)
@DATA
@click.option("--lm-text", metavar="FILE", help="More text, one sentence a line.")
@click.option("--arpa", metavar="FILE", help="Take the vocabulary from this language model.")
@PINYIN_OVERRIDES
@click.option(
    "--vocabulary",
    type=click.IntRange(0),
    default=40_000,
    help="How many words of two or more characters to keep.",
)
@UNITS
@OUT_DIR
@with_workers
def prepare_dict(**arguments: Any) -> None:
    """Choose a vocabulary and its readings.

    Writes lexicon.txt, pinyin.tsv, and lm_text.txt: all the text, in the lexicon's words.
    """
    from tonek2.recipe.steps import lang

    lang.prepare_dict(**arguments)


@click.command("prepare-lang", cls=Command)
@click.option("--lexicon", required=True, type=Path, metavar="FILE", help="'word phone ...' lines.")
@click.option("--units", type=_UNITS, help="The phone set; by default, the lexicon's own phones.")
@OUT_DIR
def prepare_lang(**arguments: Any) -> None:
    """Make a lang directory from a lexicon."""
    from tonek2.recipe.steps import lang

    lang.prepare_lang(**arguments)


@click.command("train-lm", cls=Command)
@click.option("--text", required=True, metavar="FILE", help="Sentences, with spaces between words.")
@click.option("--order", type=click.IntRange(1), default=3)
@click.option("--prune", type=click.FloatRange(0), default=1e-6, help="The entropy threshold.")
@click.option("--arpa", metavar="FILE", help="Copy this model, and train none.")
@OUT_FILE
def train_lm(text: str, order: int, prune: float, arpa: str | None, out: Path) -> None:
    """Train a pruned Kneser-Ney n-gram, in ARPA format."""
    from tonek2.recipe.steps.lang import copy_arpa
    from tonek2.text.lexicons.ngram import train_arpa

    if arpa:
        copy_arpa(arpa, out)
    else:
        train_arpa(text, out, order, prune)


@click.command("make-fbank-pitch", cls=Command)
@_DATA_SETS
@TRACKER
@OUT_DIR
@with_workers
def make_fbank_pitch(**arguments: Any) -> None:
    """Store filter bank and pitch features, as OUT/cuts_NAME.jsonl.gz."""
    from tonek2.recipe.steps import data

    data.make_fbank_pitch(**arguments)


@click.command("train-mono", cls=Command)
@DATA
@LANG
@GAUSSIANS
@click.option("--pitch-weight", type=click.FloatRange(0), default=0.0, help="Of the F0 stream.")
@_switch("--baum-welch", "Train on posteriors, not best paths.")
@OUT_FILE
@with_workers
def train_mono(**arguments: Any) -> None:
    """Train a monophone HMM-GMM from a flat start. Needs k2."""
    from tonek2.recipe.steps import gmm

    gmm.train_mono(**arguments)


@click.command("align-si", cls=Command)
@_DATA_SETS
@MODEL
@LANG
@OUT_DIR
@with_workers
def align_si(**arguments: Any) -> None:
    """Align training data with a lang directory's lexicon. Needs k2.

    Writes OUT/cuts_NAME.jsonl.gz, with lhotse alignment items, and word and phone CTMs.
    """
    from tonek2.recipe.steps import gmm

    gmm.align_sets(**arguments)


@click.command(cls=Command)
@LANG
@click.option("--arpa", metavar="FILE", help="The language model.")
@click.option("--class-bigram", metavar="TEXT", help="Or: train a class bigram on this text.")
@OUT_FILE
def mkgraph(**arguments: Any) -> None:
    """Compile a lexicon and a language model into the graph LG. Needs k2."""
    from tonek2.recipe.steps import decoding

    decoding.make_graph(**arguments)


@click.command(cls=Command)
@_DATA_SETS
@MODEL
@LANG
@GRAPH
@click.option("--boundary-data", metavar="CUTS", help="Alignments to learn boundaries from.")
@_switch("--boundary-candidates", "Let syllables begin only at prosodic boundaries.")
@click.option(
    "--phrase-final",
    type=float,
    default=0.0,
    help="No word runs past a syllable this many deviations long.",
)
@_switch("--toneless", "Give all the tones of a final one score. For a large model.")
@DEVICE
@OUT_DIR
@with_beams
@with_workers
def decode(**arguments: Any) -> None:
    """Decode to Kaldi word lattices, OUT/NAME/lat.1.gz. Needs k2.

    OUT/transitions.txt is their --kaldi-model for 'tonek2 rescore'.
    """
    from tonek2.recipe.steps import decoding

    decoding.decode_sets(**arguments)


@click.command("perturb-data", cls=Command)
@DATA
@TRACKER
@_SEED
@OUT_DIR
@with_workers
def perturb_data(**arguments: Any) -> None:
    """Store features of the speech at other speeds and voices, for neural training."""
    from tonek2.recipe.steps import neural

    neural.perturb_data(**arguments)


@click.command("train-tdnn", cls=Command)
@click.option("--data", required=True, metavar="CUTS", help="From 'tonek2 align-si'.")
@click.option(
    "--augmented", required=True, type=Path, metavar="DIR", help="From 'tonek2 perturb-data'."
)
@click.option("--phones", required=True, metavar="FILE", help="The lang directory's phones.txt.")
@click.option("--epochs", type=_POSITIVE, default=24, help="Passes over the data.")
@_SEED
@click.option("--device", default="cpu", help="The torch device.")
@click.option("--pitch/--no-pitch", default=True, help="Whether the model hears pitch.")
@click.option(
    "--ctc-from",
    metavar="MODEL",
    help="Train a CTC model on this model's encoder, for a quarter of the epochs.",
)
@OUT_FILE
@with_workers
def train_tdnn(epochs: float, seed: int, device: str, **arguments: Any) -> None:
    """Train a neural acoustic model. Run again after a kill, it resumes."""
    from tonek2.recipe.steps import neural
    from tonek2.train.fitting import Schedule

    neural.train_tdnn(schedule=Schedule(epochs, seed, device), **arguments)


@click.command("make-frames", cls=Command)
@_DATA_SETS
@click.option("--most", type=click.IntRange(1), help="Keep only so many utterances of each.")
@DEVICE
@OUT_DIR
@with_workers
def make_frames(**arguments: Any) -> None:
    """Store the frames of Whisper's encoder, for the large models: 280 MB an hour.

    Any command that is given OUT/cuts_NAME.jsonl.gz as its --data reads them, and spares the
    encoder's time.
    """
    from tonek2.recipe.steps import large

    large.make_frames(**arguments)


@click.command("perturb-frames", cls=Command)
@DATA
@PINYIN_OVERRIDES
@_SEED
@DEVICE
@OUT_DIR
@with_workers
def perturb_frames(**arguments: Any) -> None:
    """Align speech, and store its labelled frames, as it is and altered, for training."""
    from tonek2.recipe.steps import large

    large.perturb_frames(**arguments)


_LARGE_TRAINING = options(
    click.option(
        "--pieces", required=True, type=Path, metavar="DIR", help="From 'tonek2 perturb-frames'."
    ),
    _SEED,
    DEVICE,
    OUT_FILE,
)


@click.command("train-large", cls=Command)
@_LARGE_TRAINING
@click.option("--epochs", type=_POSITIVE, default=5, help="Passes over the data.")
@with_workers
def train_large(epochs: float, seed: int, device: str, **arguments: Any) -> None:
    """Train a large scorer and aligner from scratch. Run again after a kill, it resumes."""
    from tonek2.recipe.steps import large
    from tonek2.train.fitting import Schedule

    large.train_large(schedule=Schedule(epochs, seed, device), **arguments)


@click.command("train-mmi", cls=Command)
@click.option(
    "--model", required=True, metavar="FILE", help="From 'tonek2 train-large', or 'large'."
)
@_LARGE_TRAINING
@click.option("--epochs", type=_POSITIVE, default=3, help="Passes over the data.")
@with_workers
def train_mmi(epochs: float, seed: int, device: str, **arguments: Any) -> None:
    """Make an acoustic model of a large model, by lattice-free MMI. After a kill, it resumes."""
    from tonek2.recipe.steps import large
    from tonek2.train.fitting import Schedule

    large.train_mmi(schedule=Schedule(epochs, seed, device), **arguments)


@click.command("show-results", cls=Command)
@click.argument("directory", metavar="DIR", type=Path)
def show_results(directory: Path) -> None:
    """Print every row of an experiment's results, or of one of its stages'."""
    from tonek2.recipe.results import read_rows, result_lines

    for line in result_lines(read_rows(directory)):
        click.echo(line)


COMMANDS = (
    download_data,
    prepare_data,
    prepare_dict,
    prepare_lang,
    train_lm,
    make_fbank_pitch,
    train_mono,
    align_si,
    mkgraph,
    decode,
    perturb_data,
    train_tdnn,
    show_results,
    make_frames,
    perturb_frames,
    train_large,
    train_mmi,
)
