"""transcribe."""

from pathlib import Path
from typing import Any

import click

from tonek2.cli.common import DEVICE, Command
from tonek2.cli.steps import with_workers


@click.command(cls=Command)
@click.argument("audio", nargs=-1, type=Path)
@click.option("--exp-dir", required=True, type=Path, metavar="DIR", help="The recipe's.")
@click.option("--data", metavar="PATH", help="In place of AUDIO: a data directory or manifests.")
@click.option("--hotwords", metavar="FILE", help="Names and terms, as for 'tonek2 correct'.")
@click.option(
    "--context", multiple=True, metavar="FILE", help="A script or notes, as for 'tonek2 correct'."
)
@click.option(
    "--out",
    default="-",
    metavar="FILE",
    help="With times, if it ends in .srt, .vtt or .json. Subtitles are for one recording.",
)
@DEVICE
@with_workers
def transcribe(
    audio: tuple[Path, ...], exp_dir: Path, data: str | None, out: str, **settings: Any
) -> None:
    """Recognise speech of any length, by the best system that the Mandarin recipe left. Needs k2.

    That is the large system, or else the neural one, or else the HMM-GMM, each with its rescoring.
    Without --out, it prints 'name word word ...'.
    """
    if bool(audio) == bool(data):
        raise click.UsageError("give either AUDIO files or --data")
    from tonek2.corpus.data import read_data
    from tonek2.recipe.systems import TrainedSystem
    from tonek2.recipe.timed_text import check_room, write_transcripts
    from tonek2.recipe.transcribe import audio_files, transcribe

    speech = list(read_data(data).values()) if data else audio_files(audio)
    check_room(out, len(speech))
    write_transcripts(out, transcribe(TrainedSystem.find(exp_dir), speech, **settings))
