"""Writing a stream of lattices in any format."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write, write_lines
from tonek2.lattice.formats.fsa_file import write_fsa_file
from tonek2.lattice.formats.kaldi import archive_entry
from tonek2.lattice.formats.slf import slf_text
from tonek2.lattice.lattice import Lattice
from tonek2.text.lang import EPSILON

FORMATS = ("kaldi", "kaldi-text", "slf", "k2")
_FSAS_A_FILE = 20

logger = logging.getLogger(__name__)


def write_lattices(
    lattices: Iterable[Lattice],
    out: PathLike,
    to: str,
    words: Sequence[str] | None = None,
    frame_shift: float = 0.01,
) -> None:
    """Write one file; or, for SLF and k2, many if `out` is a directory or ends in a slash."""
    if to not in FORMATS:
        raise InputError(f"unknown lattice format '{to}'; choose from {', '.join(FORMATS)}")
    many = Path(out).is_dir() or str(out).endswith("/")
    if to == "slf":
        texts = (
            (x.id, slf_text(x, x.symbols or words, _times(x, frame_shift)).encode())
            for x in lattices
        )
        for path, group in itertools.groupby(
            texts, lambda item: Path(out, f"{quote(item[0], safe='')}.slf") if many else out
        ):
            with atomic_write(path) as stream:
                stream.writelines(text for _, text in group)
        return
    table = {word: index for index, word in enumerate(words or [EPSILON])}
    numbered = (_numbered(lattice, table, fixed=bool(words)) for lattice in lattices)
    if to != "k2":
        with atomic_write(out) as stream:
            stream.writelines(archive_entry(lattice, to == "kaldi") for lattice in numbered)
    elif many:
        for number, batch in enumerate(_batches(numbered), 1):
            write_fsa_file(Path(out, f"{number}.pt"), batch)
    else:
        write_fsa_file(out, list(numbered))
    if not words and len(table) > 1:
        path = (
            Path(out, "words.txt")
            if many
            else Path("words.txt" if out == "-" else f"{out}.words.txt")
        )
        write_lines(path, (f"{word} {index}" for word, index in table.items()))
        logger.info("the words were numbered as %s lists them", path)


def _times(lattice: Lattice, frame_shift: float) -> np.ndarray | None:
    frames = lattice.frames()
    return frames * frame_shift if lattice.times is None and frames[-1] else lattice.times


def _numbered(lattice: Lattice, table: dict[str, int], fixed: bool) -> Lattice:
    """Move a lattice that has its own symbols onto the one shared table."""
    if lattice.symbols is None:
        return lattice
    if fixed and (unknown := [word for word in lattice.symbols[1:] if word not in table]):
        raise InputError(f"'{unknown[0]}', in the lattice of {lattice.id}, is not in words.txt")
    ids = np.array([0, *(table.setdefault(word, len(table)) for word in lattice.symbols[1:])])
    return replace(lattice, word=ids[lattice.word], symbols=None)


def _batches(lattices: Iterator[Lattice]) -> Iterator[list[Lattice]]:
    return iter(lambda: list(itertools.islice(lattices, _FSAS_A_FILE)), [])
