"""Writing a stream of lattices in any format."""

import itertools
import logging
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write, write_lines
from tonek2.lattice.formats.fsa_file import is_our_fsa_file, write_fsa_file
from tonek2.lattice.formats.kaldi import archive_entry
from tonek2.lattice.formats.slf import slf_text
from tonek2.lattice.lattice import Lattice, TokenLattice
from tonek2.text.lexicons.lang import EPSILON

FORMATS = ("kaldi", "kaldi-text", "slf", "k2")
_FSAS_A_FILE = 20

logger = logging.getLogger(__name__)


def write_lattices(
    lattices: Iterable[Lattice],
    out: PathLike,
    to: str,
    words: Sequence[str] | None = None,
    frame_shift: float = 0.01,
    inputs: Collection[Path] = (),
) -> None:
    """Write one file; or, for SLF and k2, many if `out` is a directory or ends in a slash.

    Reading such a directory back should give just these lattices. So once they are written, the
    other files of that format that we wrote there earlier are removed. A user's files stay.

    Args:
        to: one of `FORMATS`.
        words: words.txt. Without it, words that need numbers get new ones, in a file beside `out`.
        frame_shift: seconds, for the times in SLF of a lattice that does not know its own.
        inputs: resolved paths that are never removed.
    """
    if to not in FORMATS:
        raise InputError(f"unknown lattice format '{to}'; choose from {', '.join(FORMATS)}")
    many = names_directory(out)
    if to == "slf":
        texts = ((lattice.id, _slf_bytes(lattice, words, frame_shift)) for lattice in lattices)
        if many:
            _remove(_write_slf_files(texts, Path(out)), inputs)
        else:
            with atomic_write(out) as stream:
                stream.writelines(text for _, text in texts)
        return

    table = {word: index for index, word in enumerate(words or [EPSILON])}
    numbered = (_numbered(lattice, table, fixed=bool(words)) for lattice in lattices)
    if to != "k2":
        with atomic_write(out) as stream:
            stream.writelines(archive_entry(lattice, to == "kaldi") for lattice in numbered)
    elif many:
        _remove(_write_fsa_files(numbered, Path(out)), inputs)
    else:
        write_fsa_file(out, list(numbered))
    if not words and len(table) > 1:
        beside = "words.txt" if out == "-" else f"{out}.words.txt"
        path = Path(out, "words.txt") if many else Path(beside)
        write_lines(path, (f"{word} {index}" for word, index in table.items()))
        logger.info("the words were numbered as %s lists them", path)


def names_directory(out: PathLike) -> bool:
    return Path(out).is_dir() or str(out).endswith("/")


def _write_fsa_files(lattices: Iterator[Lattice], directory: Path) -> list[Path]:
    """Write 1.pt, 2.pt and so on. Returns the higher-numbered files of an earlier run."""
    paths = (directory / f"{number}.pt" for number in itertools.count(1))
    while batch := list(itertools.islice(lattices, _FSAS_A_FILE)):
        write_fsa_file(next(paths), batch)
    return list(filter(is_our_fsa_file, itertools.takewhile(Path.exists, paths)))


def _write_slf_files(texts: Iterable[tuple[str, bytes]], directory: Path) -> list[Path]:
    """Write a file for each utterance. Returns those that an earlier run wrote for others."""
    written = set()
    for name, group in itertools.groupby(texts, lambda item: item[0]):
        path = directory / f"{quote(name, safe='')}.slf"
        content = b"".join(text for _, text in group)
        with atomic_write(path) as stream:
            stream.write(content + _seal(path, content))
        written.add(path)
    return [path for path in directory.glob("*.slf") if path not in written and _is_sealed(path)]


def _seal(path: Path, content: bytes) -> bytes:
    """A last line that shows an SLF file to be ours, until someone edits or renames it."""
    return b"# written by tonek2 %08x\n" % zlib.crc32(path.name.encode(errors="replace") + content)


def _is_sealed(path: Path) -> bool:
    try:
        data = path.read_bytes()
    except OSError:
        return False
    content = data[: -len(_seal(path, b""))]
    return data == content + _seal(path, content)


def _remove(outdated: list[Path], inputs: Collection[Path]) -> None:
    removable = [
        path for path in outdated if not path.is_symlink() and path.resolve() not in inputs
    ]
    for path in removable:
        path.unlink(missing_ok=True)
    if removable:
        logger.warning(
            "removed %d lattice files that an earlier run wrote in %s",
            len(removable),
            removable[0].parent,
        )


def _slf_bytes(lattice: Lattice, words: Sequence[str] | None, frame_shift: float) -> bytes:
    times = lattice.times
    if times is None and (frames := lattice.frames())[-1]:
        times = frames * (lattice.frame_shift or frame_shift)
    return slf_text(lattice, lattice.symbols or words, times).encode()


def _numbered(lattice: Lattice, table: dict[str, int], fixed: bool) -> Lattice:
    """Move a lattice that has its own symbols onto `table`, which grows unless it is `fixed`."""
    if isinstance(lattice, TokenLattice):
        return lattice.as_tokens()
    if lattice.symbols is None:
        return lattice
    if fixed and (unknown := [word for word in lattice.symbols[1:] if word not in table]):
        raise InputError(f"'{unknown[0]}', in the lattice of {lattice.id}, is not in words.txt")
    ids = np.array([0, *(table.setdefault(word, len(table)) for word in lattice.symbols[1:])])
    return replace(lattice, word=ids[lattice.word], symbols=None)
