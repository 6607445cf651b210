"""correct."""

from pathlib import Path
from typing import Any

import click

from tonek2.cli.common import DEVICE, PINYIN_OVERRIDES, WORKERS, Command, shard_option
from tonek2.cli.first_run import head_start


@click.command(cls=Command)
@click.argument("audio", required=False)
@click.argument("transcript", required=False)
@click.option(
    "--data", metavar="PATH", help="A folder of audio, a Kaldi data directory, or lhotse manifests."
)
@click.option("--text", metavar="FILE", help="With --data: lines of 'utterance text'.")
@click.option("--out", metavar="FILE", help="The corrected transcript, in the same format.")
@click.option("--in-place", is_flag=True, help="Overwrite the transcript, instead of --out.")
@click.option("--hotwords", metavar="FILE", help="Your names and terms, one a line.")
@click.option("--changes", metavar="FILE", help="List each change and doubt here, as TSV.")
@click.option(
    "--report", metavar="FILE", help="An HTML page to hear, accept or reject each change."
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
    transcript: str | None,
    text: str | None,
    out: str | None,
    in_place: bool,
    nj: int,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """Mend a transcript by listening to its audio, and write it back in its own format.

    TRANSCRIPT is SRT, VTT, ASS, plain text, or a recogniser's JSON or TSV. AUDIO may be a video.

    \b
    tonek2 correct talk.mp4 talk.srt --out corrected.srt
    tonek2 correct --data data/test --text hypotheses.txt --out corrected.txt
    """
    given = [bool(value) for value in (arguments["audio"], transcript, arguments["data"], text)]
    if given not in ([True, True, False, False], [False, False, True, True]):
        raise click.UsageError("give AUDIO and TRANSCRIPT, or else --data and --text")
    if in_place == bool(out):
        raise click.UsageError("give either --out FILE or --in-place")
    if arguments["shard"] != (1, 1) and (in_place or transcript):
        raise click.UsageError("--shard is for --data and --text, with an --out for each shard")
    source = transcript or text or ""
    _check_distinct(
        {"the transcript": source, "AUDIO": arguments["audio"]}
        | {f"--{name}": arguments[name] for name in ("hotwords", "weights")}
        | {"--pinyin-overrides": arguments["pinyin_overrides"]},
        {"--out": out, "--changes": arguments["changes"], "--report": arguments["report"]},
    )
    with head_start():
        from tonek2.correct.files import correct_file
        from tonek2.io.parallel import Workers

        summary = correct_file(source, out or source, workers=Workers(nj, scheduler), **arguments)
    click.echo(summary, err=True)


def _check_distinct(inputs: dict[str, str | None], outputs: dict[str, str | None]) -> None:
    taken = {Path(path).resolve(): name for name, path in inputs.items() if path and path != "-"}
    for name, path in outputs.items():
        if path and (other := taken.setdefault(Path(path).resolve(), name)) != name:
            advice = "; --in-place does that" * ((name, other) == ("--out", "the transcript"))
            raise click.UsageError(f"{name} {path} would overwrite {other}{advice}")


COMMANDS = (correct,)
