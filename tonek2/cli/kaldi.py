"""kaldi-steps, and join-jobs, which rescore_tone.sh ends with."""

from pathlib import Path

import click

from tonek2.cli.common import DATA, Command
from tonek2.errors import InputError
from tonek2.io.claims import claim
from tonek2.io.files import atomic_write
from tonek2.recipe.script import PACKAGE

_IN_WHEEL = PACKAGE / "scripts"  # setup.py copies local/ there
_STEPS = (_IN_WHEEL if _IN_WHEEL.is_dir() else PACKAGE.parent) / "local" / "kaldi"


@click.command("kaldi-steps", cls=Command)
@click.argument("directory", metavar="DIR")
@click.option("--force", is_flag=True, help="Replace copies that differ.")
def kaldi_steps(directory: str, force: bool) -> None:
    """Copy rescore_tone.sh and train_tone.sh into DIR, for a Kaldi recipe to call."""
    scripts = {
        Path(directory, step.name): step.read_bytes() for step in sorted(_STEPS.glob("*.sh"))
    }
    changed = {
        path: script
        for path, script in scripts.items()
        if not (path.exists() and path.read_bytes() == script)
    }
    if not force and (edited := next(filter(Path.exists, changed), None)):
        raise InputError(f"{edited}: it is there already, and differs; --force replaces it")
    with claim(directories={directory: [path.name for path in changed]}):
        for path, script in changed.items():
            with atomic_write(path) as stream:
                stream.write(script)
            mode = path.stat().st_mode
            path.chmod(mode | (mode & 0o444) >> 2)  # whoever may read it may run it
    click.echo("\n".join(map(str, scripts)))


@click.command("join-jobs", cls=Command)
@DATA
@click.option("--num-jobs", type=click.IntRange(1), required=True)
@click.argument("directory", metavar="DIR")
def join_jobs(data: str, num_jobs: int, directory: str) -> None:
    """Make a decode directory of DIR, from what 'rescore --job N --out DIR/job.N' wrote."""
    from tonek2.rescore import kaldi_jobs

    summary = kaldi_jobs.join_jobs(directory, num_jobs, data)
    click.echo(summary, err=True)
    if summary.utterances and not summary.rescored:
        raise InputError(
            f"nothing was rescored, so {directory} holds only the first pass, "
            f"{summary.commonest_cause}"
        )


COMMANDS = (kaldi_steps, join_jobs)
