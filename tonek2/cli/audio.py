"""pitch, tones, align and lhotse."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import tonek2
from tonek2.cli.common import DEVICE, PINYIN_OVERRIDES, TRACKER, WORKERS, Command, options
from tonek2.cli.first_run import head_start
from tonek2.errors import InputError
from tonek2.io.audio_sources import is_file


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


_FILE_SUFFIX = re.compile(
    r"\.(srt|vtt|ass|ssa|lrc|txt|lab|[ct]sv|json[l3]?|bcc|gz)$", re.IGNORECASE
)


def _text_or_path(
    _context: click.Context, _option: click.Parameter, value: str | None
) -> str | Path | None:
    """A file that exists, whatever its name; or what is named like one, to report its absence."""
    if value and (_FILE_SUFFIX.search(value) or is_file(value) or value.startswith("/dev/")):
        return Path(value)
    return value


_LISTENING = options(
    click.argument("audio", required=False),
    click.option(
        "--text",
        callback=_text_or_path,
        help="What was said in AUDIO, in characters or pinyin; or a file of it, such as subtitles.",
    ),
    click.option(
        "--data",
        metavar="PATH",
        help="In place of AUDIO: a Kaldi data directory, or lhotse manifests.",
    ),
    click.option("--model", metavar="MODEL", help="A scorer's file, or 'large'."),
    DEVICE,
    PINYIN_OVERRIDES,
    WORKERS,
)


def _audio_or_data(audio: str | None, data: str | None) -> str:
    if (audio is None) == (data is None):
        raise click.UsageError("give either AUDIO or --data")
    return audio or data or ""


@click.command(cls=Command)
@_LISTENING
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    help="Flag a tone that is at least this likely to be wrong.  [default: 0.3]",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--textgrid", metavar="FILE", help="Also write a Praat TextGrid.")
@click.option("--png", metavar="FILE", help="Also draw the pitch over the syllables.")
@click.option("--out", metavar="DIR", help="Write tables and a page there, as --data needs.")
def tones(
    audio: str | None, data: str | None, out: str | None, as_json: bool, **arguments: Any
) -> None:
    """Give each syllable's expected and heard tones, and flag those that seem wrong.

    Without a text, the syllables are recognised.
    """
    source = _audio_or_data(audio, data)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if data and not out:
        raise click.UsageError("--data needs --out")
    if out and (as_json or arguments.keys() & {"png", "textgrid"}):
        raise click.UsageError("--json, --png and --textgrid are for one recording, without --out")
    if out:
        with head_start():
            summary = tonek2.survey_tones(source, out, **arguments)
        click.echo(summary, err=True)
        if not summary.heard:
            raise InputError(f"nothing was heard; {out}/utterances.tsv has each cause")
        return
    del arguments["nj"]
    arguments.pop("scheduler", None)
    with head_start():
        syllables = tonek2.hear_tones(source, **arguments)
    if as_json:
        click.echo(
            json.dumps([asdict(syllable) for syllable in syllables], ensure_ascii=False, indent=1)
        )
        return
    click.echo("start    end  pinyin    expected  heard     1    2    3    4    5  wrong")
    for s in syllables:
        heard = f"{s.heard if s.has_pitch else '-'}{'!' if s.flagged else ' '}"
        posteriors = " ".join(f"{p:.2f}" for p in s.posteriors)
        wrong = "-" if s.error_probability is None else f"{s.error_probability:.2f}"
        click.echo(
            f"{s.start:5.2f}  {s.end:5.2f}  {s.pinyin:<9} {s.expected or '-':>8}      {heard} "
            f"{posteriors}  {wrong:>5}  {s.character or ''}"
        )


@click.command(cls=Command)
@_LISTENING
@click.option(
    "--acoustic-model",
    metavar="MODEL",
    help="The recipe's HMM-GMM or TDNN.  [default: the one that goes with --model]",
)
@click.option("--out", required=True, metavar="DIR")
def align(audio: str | None, data: str | None, **arguments: Any) -> None:
    """Align transcripts: CTMs, TextGrids, pinyin as spoken, and where the text is wrong."""
    source = _audio_or_data(audio, data)
    with head_start():
        summary = tonek2.align_transcripts(source, **arguments)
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
