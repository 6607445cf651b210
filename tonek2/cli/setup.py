"""doctor, install-k2 and example."""

import shlex
from pathlib import Path

import click

from tonek2 import installation
from tonek2.cli.common import Command


@click.command(cls=Command)
def doctor() -> None:
    """Report versions, what works, and how to mend the rest. Fails if anything is broken."""
    lines, healthy = installation.diagnose()
    click.echo("\n".join(lines))
    if not healthy:
        raise SystemExit(1)


@click.command("install-k2", cls=Command)
def install_k2() -> None:
    """Add k2 and what the recipes need to this environment. A working k2 is kept."""
    installation.install_k2()


@click.command(cls=Command)
@click.argument("directory", type=Path, metavar="DIR")
def example(directory: Path) -> None:
    """Write a short recording, and subtitles with a few errors, to try 'tonek2 correct' on.

    The voice is synthetic: espeak-ng's, from the 'example' extra.
    """
    from tonek2.corpus.example import RECORDING, SUBTITLES, TRUTH, write_example

    write_example(directory)
    recording, subtitles, truth, corrected = (
        shlex.quote(str(directory / name))
        for name in (RECORDING, SUBTITLES, TRUTH, "corrected.srt")
    )
    click.echo(
        f"Wrote {recording}, {subtitles} with a few errors, and {truth} without them.\n"
        "The voice is synthetic, so it shows how the commands work, not how accurate they are."
        f"\nNow try:\n  tonek2 correct {recording} {subtitles} --out {corrected}\n"
        f"  tonek2 score {truth} {corrected} --baseline {subtitles}"
    )


COMMANDS = (doctor, install_k2, example)
