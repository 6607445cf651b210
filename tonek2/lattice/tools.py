"""The ``tonek2 lattice`` commands."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tonek2.errors import InputError
from tonek2.io.claims import claim
from tonek2.io.files import PathLike
from tonek2.lattice.acoustic_scale import sample
from tonek2.lattice.lattice import Lattice, TokenLattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.reading import Sources, read_lattices, source_files, warn_of_no_lattices
from tonek2.lattice.system import System
from tonek2.lattice.writing import names_directory, write_lattices
from tonek2.text.lexicons.lang import read_symbols
from tonek2.text.writing.token_text import Pieces, join_pieces

logger = logging.getLogger(__name__)


def best_paths(
    lattices: Sources, *, words: PathLike | None = None, lm_weight: float | None = None
) -> Iterator[tuple[str, list[str]]]:
    """Yield (utterance, words) under ``graph + acoustic / lm_weight``.

    `lm_weight` defaults to the one in the lattice, else 1. Without `words`, ids stay ids.
    """
    if lm_weight is not None and not 0 < lm_weight < np.inf:
        raise InputError(f"--lm-weight must be above 0, not {lm_weight:g}")
    table = read_symbols(words) if words else None
    for lattice in _reported(lattices):
        path = lattice.best_path(lattice.cost(lm_weight or lattice.lm_weight or 1.0))
        symbols = lattice.symbols or table
        if (
            symbols
            and len(lattice)
            and not 0 <= lattice.word.min() <= lattice.word.max() < len(symbols)
        ):
            raise InputError(
                f"{words}: it has no word {lattice.word.max()}, "
                f"which the lattice of {lattice.id} uses"
            )
        yield lattice.id, path_words(lattice, path, symbols or [])


def convert_lattices(
    lattices: Sources,
    out: PathLike,
    to: str,
    *,
    words: PathLike | None = None,
    lang: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
) -> None:
    """Convert to ``kaldi``, ``kaldi-text``, ``slf`` or ``k2``. Graph and acoustic stay apart.

    With `lang`, lattices are word-aligned first, which SLF needs if its times are to be true. In a
    directory, the lattices of that format that an earlier run wrote there are replaced.
    """
    inputs = {"lattices": source_files(lattices), "words": words, "kaldi_model": kaldi_model}
    many = to in ("slf", "k2") and names_directory(out)
    with claim(inputs, {} if many else {"out": out}, {out: ()} if many else {}):
        system = System.read(lang, kaldi_model, frame_shift)
        table = read_symbols(words) if words else system.lang and system.lang.words
        converted = _aligned(_reported(lattices), system, to) if lang else _reported(lattices)
        shift = frame_shift or (system.transitions.frame_shift if system.transitions else 0.01)
        write_lattices(converted, out, to, table or None, shift, inputs=source_files(lattices))


def _aligned(lattices: Iterator[Lattice], system: System, to: str) -> Iterator[Lattice]:
    first = list(sample(lattices))
    system = system.fitted_to(first)
    system.warn_of_scale()
    for lattice in itertools.chain(first, lattices):
        if lattice.frames()[-1]:
            try:
                weight = system.lm_weight(lattice)
                lattice = replace(system.word_lattice(lattice, None, weight), lm_weight=weight)
            except LatticeMismatch as mismatch:
                if mismatch.certain:
                    raise InputError(f"the lattice of {lattice.id}: {mismatch}") from None
                logger.warning("%s stays unaligned: %s", lattice.id, mismatch)
                if to == "slf" and lattice.words_are_tokens:
                    lattice = replace(lattice, symbols=system.symbols(lattice))
        yield lattice


def path_words(lattice: Lattice, path: np.ndarray, symbols: Sequence[str]) -> list[str]:
    """The text on the arcs `path`. Pieces are decoded; an id not in `symbols` stays a number."""
    ids = lattice.word[path].tolist()
    if isinstance(lattice, TokenLattice):
        return join_pieces([symbols[i] for i in ids], lattice.attached[path].tolist())
    ids = [i for i in ids if i]
    if lattice.words_are_tokens and all(0 < i < len(symbols) for i in ids):
        return Pieces.of(symbols).words(ids)
    return [symbols[i] if 0 < i < len(symbols) else str(i) for i in ids]


def _reported(sources: Sources) -> Iterator[Lattice]:
    lattice = None
    for lattice in read_lattices(sources):
        if not len(lattice):
            logger.warning("%s: %s", lattice.id, lattice.problem or "its lattice is empty")
        yield lattice
    if lattice is None:
        warn_of_no_lattices(sources)
