"""doctor and install-k2."""

import click

from tonek2 import installation
from tonek2.cli.common import Command


@click.command(cls=Command)
def doctor() -> None:
    """Report versions, whether k2 works, and how to mend it. Fails if anything is broken."""
    lines, healthy = installation.diagnose()
    click.echo("\n".join(lines))
    if not healthy:
        raise SystemExit(1)


@click.command("install-k2", cls=Command)
def install_k2() -> None:
    """Add k2 and what the recipes need to this environment. A working k2 is kept."""
    installation.install_k2()


COMMANDS = (doctor, install_k2)
