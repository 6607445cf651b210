"""Where the benchmarks find their corpora."""

import os
import sys
from pathlib import Path

_DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "data"
_CORPORA = ("commonvoice", "kaldi", "voices", "f0_fda")


def data_and_rest(arguments: list[str]) -> tuple[Path, list[str]]:
    """(the directory of corpora, the other arguments).

    Args:
        arguments: a script's own. The first may name that directory; else $TONEK2_DATA does.
    """
    if arguments and any(Path(arguments[0], corpus).is_dir() for corpus in _CORPORA):
        return Path(arguments[0]).resolve(), arguments[1:]
    data = Path(os.environ.get("TONEK2_DATA") or _DEFAULT)
    if not data.is_dir():
        sys.exit(f"{data}: no such directory; set TONEK2_DATA to the one that holds the corpora")
    return data.resolve(), arguments
