#!/usr/bin/env python3
"""The few lines that run.sh ends on."""

from pathlib import Path

import click

from tonek2.cli.common import Command
from tonek2.recipe.results import error_rate, read_rows

# The systems of results.json, and what the table calls them.
SYSTEMS = {
    "gmm first pass": "HMM-GMM",
    "gmm + best chain on dev": "  + tone GMMs",
    "gmm + neural, all streams": "  + neural scorer",
    "tdnn first pass": "TDNN",
    "tdnn + neural, all streams": "  + neural scorer",
    "large first pass": "Large",
    "large + backoff": "  + tone GMMs",
    "large + neural, all streams": "  + neural scorer",
    "large + language model": "  + BERT",
    "large + proposals": "  + proposals",
}


@click.command(cls=Command)
@click.argument("exp_dir", type=Path)
def main(exp_dir: Path) -> None:
    """Print each first pass's character error rate, before and after rescoring."""
    rows = {(item["system"], item["split"]): item for item in read_rows(exp_dir)}
    click.echo(f"\n{'CER %':<18}{'dev':>7}{'test':>7}  test errors")
    for system, title in SYSTEMS.items():
        if (system, "test") in rows:
            dev = rows[system, "dev"]
            test = rows[system, "test"]
            rates = f"{error_rate(dev):7.2f}{error_rate(test):7.2f}"
            click.echo(f"{title:<18}{rates}  {test['errors']} / {test['total']}")
    click.echo(f"All results: tonek2 show-results {exp_dir}")


if __name__ == "__main__":
    main()
