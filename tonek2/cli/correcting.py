"""correct."""

from contextlib import closing
from pathlib import Path
from typing import Any

import click

from tonek2.cli.common import DEVICE, PINYIN_OVERRIDES, WORKERS, Command, shard_option
from tonek2.cli.first_run import head_start
from tonek2.io.claims import claim


@click.command(cls=Command)
@click.argument("audio", required=False)
@click.argument("transcript", required=False)
@click.option(
    "--data", metavar="PATH", help="A folder of audio, a Kaldi data directory, or lhotse manifests."
)
@click.option("--text", metavar="FILE", help="With --data: lines of 'utterance text'.")
@click.option(
    "--out",
    metavar="PATH",
    help="The corrected transcript, in the same format; or a directory, for a FOLDER.",
)
@click.option("--in-place", is_flag=True, help="Overwrite the transcript, instead of --out.")
@click.option("--hotwords", metavar="FILE", help="Your names and terms, one a line.")
@click.option(
    "--context",
    metavar="FILE",
    multiple=True,
    help="The speaker's script, slides or earlier transcripts. It may be repeated.",
)
@click.option(
    "--any-length", is_flag=True, help="Let a change add or drop characters, as --context does."
)
@click.option("--changes", metavar="PATH", help="List each change and doubt here, as TSV.")
@click.option(
    "--report", metavar="PATH", help="An HTML page to hear, accept or reject each change."
)
@click.option(
    "--track",
    type=click.IntRange(1),
    metavar="N",
    help="A film's N-th audio track. By default a Chinese one, or the film's default.",
)
@click.option(
    "--script",
    type=click.Choice(["simplified", "traditional"]),
    help="Write all the speech in this script.",
)
@click.option(
    "--boldness",
    type=click.FloatRange(0),
    default=1.0,
    metavar="X",
    help="Above 1 changes more, and below 1 less.",
)
@click.option(
    "--model",
    metavar="MODEL",
    help="'large' (the default, where installed), 'shipped' or a scorer's file.",
)
@click.option(
    "--language-model",
    metavar="NAME",
    help="A masked language model's hub name or folder, or 'none'.",
)
@click.option("--weights", metavar="FILE", help="From 'tonek2 tune'.")
@PINYIN_OVERRIDES
@DEVICE
@WORKERS
@shard_option("Take and write every N-th line of --text, from the K-th.")
def correct(
    audio: str | None,
    transcript: str | None,
    data: str | None,
    text: str | None,
    out: str | None,
    in_place: bool,
    changes: str | None,
    report: str | None,
    track: int | None,
    script: Any,
    nj: int,
    scheduler: str | None,
    shard: tuple[int, int],
    **settings: Any,
) -> None:
    """Mend a transcript by listening to its audio, and write it back in its own format.

    TRANSCRIPT is SRT, VTT, ASS, plain text, or a recogniser's JSON or TSV. AUDIO may be a video.
    Or it is a folder, whose recordings and transcripts are paired by name; --out, --changes and
    --report are then directories.

    \b
    tonek2 correct talk.mp4 talk.srt --out corrected.srt
    tonek2 correct lectures --out corrected
    tonek2 correct --data data/test --text hypotheses.txt --out corrected.txt
    """
    is_folder = bool(audio and Path(audio).is_dir())
    given = list(map(bool, (audio, transcript, data, text)))
    if given not in ([True, not is_folder, False, False], [False, False, True, True]):
        raise click.UsageError("give AUDIO and TRANSCRIPT, or a FOLDER, or --data and --text")
    if is_folder and (in_place or not out):
        raise click.UsageError("a FOLDER needs --out DIR, which shows what is done already")
    if in_place == bool(out):
        raise click.UsageError("give either --out FILE or --in-place")
    if shard != (1, 1) and (in_place or audio):
        raise click.UsageError("--shard is for --data and --text, with an --out for each shard")
    if track and data:
        raise click.UsageError("--track is for AUDIO or a FOLDER")
    directories: dict[Any, Any] = {
        path: () for path in (out, changes, report) if path and is_folder
    }
    with claim(directories=directories), head_start():
        from tonek2.correct.files import FileCorrector, Outputs
        from tonek2.correct.folder import correct_folder
        from tonek2.io.parallel import StayingWorkers

        with closing(StayingWorkers(nj, scheduler)) as workers:
            files = FileCorrector(settings, workers, script, track)
            outputs = Outputs(out, changes, report)
            if data and text:
                click.echo(files.correct_corpus(data, text, outputs, shard), err=True)
            elif audio and transcript:
                click.echo(files.correct_recording(audio, transcript, outputs), err=True)
            elif audio:
                summary = correct_folder(files, audio, outputs)
                click.echo(summary, err=True)
                if summary.failed:
                    raise click.exceptions.Exit(1)


COMMANDS = (correct,)
