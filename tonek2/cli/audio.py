"""pitch, tones, align and lhotse."""

import json
from dataclasses import asdict
from typing import Any

import click

import tonek2
from tonek2.cli.common import DATA, PINYIN_OVERRIDES, TRACKER, WORKERS, Command
from tonek2.cli.first_run import head_start
from tonek2.errors import InputError


@click.command(cls=Command)
@click.argument("audio")
@TRACKER
@click.option("--min-f0", default=60.0, help="Hz.")
@click.option("--max-f0", default=600.0, help="Hz.")
def pitch(audio: str, tracker: str, min_f0: float, max_f0: float) -> None:
    """Print time, F0 (0 = unvoiced) and voicing every 10 ms, as TSV."""
    from tonek2.io.audio import read_audio

    track = tonek2.track_pitch(*read_audio(audio), tracker, min_f0=min_f0, max_f0=max_f0)
    rows = (
        f"{t:.3f}\t{f0:.2f}\t{v:.3f}"
        for t, f0, v in zip(track.times, track.f0, track.voicing, strict=True)
    )
    click.echo("\n".join(["time\tf0\tvoicing", *rows]))


@click.command(cls=Command)
@click.argument("audio")
@click.option(
    "--text",
    help="What was said, in characters or pinyin. Without it, the syllables are recognised.",
)
@click.option("--model", metavar="MODEL", help="A scorer other than the shipped one.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--textgrid", metavar="FILE", help="Also write a Praat TextGrid.")
@click.option("--png", metavar="FILE", help="Also draw the pitch over the syllables.")
@PINYIN_OVERRIDES
def tones(as_json: bool, **arguments: Any) -> None:
    """Give each syllable's times, expected tone and heard tone."""
    with head_start():
        syllables = tonek2.hear_tones(**arguments)
    if as_json:
        click.echo(
            json.dumps([asdict(syllable) for syllable in syllables], ensure_ascii=False, indent=1)
        )
        return
    click.echo("start    end  pinyin    expected  heard     1    2    3    4    5")
    for s in syllables:
        heard = f"{s.heard}{'!' if s.expected not in (None, s.heard) else ' '}"
        posteriors = " ".join(f"{p:.2f}" for p in s.posteriors)
        click.echo(
            f"{s.start:5.2f}  {s.end:5.2f}  {s.pinyin:<9} {s.expected or '-':>8}      {heard} "
            f"{posteriors}  {s.character or ''}"
        )


@click.command(cls=Command)
@DATA
@click.option(
    "--acoustic-model",
    metavar="MODEL",
    help="The recipe's HMM-GMM or TDNN.  [default: the shipped TDNN]",
)
@PINYIN_OVERRIDES
@WORKERS
@click.option("--out", required=True, metavar="DIR")
def align(**arguments: Any) -> None:
    """Align transcripts: CTMs, TextGrids, and each syllable's pinyin as spoken."""
    with head_start():
        summary = tonek2.align_transcripts(**arguments)
    click.echo(summary, err=True)
    if not summary.aligned:
        raise InputError(f"nothing was aligned; {arguments['out']}/problems has each cause")


@click.command(
    cls=Command, add_help_option=False, context_settings={"ignore_unknown_options": True}
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def lhotse(arguments: tuple[str, ...]) -> None:
    """lhotse's command line, with our extractors and corpora."""
    import tonek2.pitch.extractors  # noqa: I001  (lhotse lists the extractors as its CLI is imported)
    from lhotse.bin.modes import cli

    @cli.commands["prepare"].command("tonek2")
    @click.argument("corpus")
    @click.argument("corpus_dir")
    @click.argument("output_dir")
    def prepare(corpus: str, corpus_dir: str, output_dir: str) -> None:
        """Mandarin with words and pinyin: commonvoice, thchs30, aishell, aishell3 or kaldi."""
        tonek2.prepare_corpus(corpus, corpus_dir, output_dir)

    cli.main(list(arguments), "tonek2 lhotse")


COMMANDS = (pitch, tones, align, lhotse)
