"""Timed words from a Kaldi alignment directory.

An alignment has only transition ids. With its transcript's words before them it is a lattice of one
path, which is word-aligned as any other is.
"""

import itertools
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_text
from tonek2.lattice.formats.kaldi_alignments import read_alignments
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.system import System
from tonek2.ragged import Ragged
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pronunciation import TimedWord

_CHECKED_LENGTHS = 20  # utterances: enough to show a wrong frame shift
_WARNINGS = 10

logger = logging.getLogger(__name__)


def alignments_from_ali_dir(data: Data, directory: PathLike, system: System) -> Aligned:
    """The utterances whose alignments fit their text. If most do not, the inputs are wrong."""
    aligned: dict[str, list[TimedWord]] = {}
    misfits = {}
    for name, ids in itertools.chain.from_iterable(map(read_alignments, _archives(directory))):
        if (utterance := data.get(name)) and utterance.text and len(ids):
            try:
                aligned[name] = _timed_words(
                    utterance, ids, system, len(aligned) < _CHECKED_LENGTHS
                )
            except LatticeMismatch as mismatch:
                misfits[name] = str(mismatch)
            if len(misfits) > _CHECKED_LENGTHS + 10 * len(aligned):
                break
    if len(misfits) > len(aligned):
        name, cause = next(iter(misfits.items()))
        raise InputError(
            f"{directory}: {len(misfits)} of {len(misfits) + len(aligned)} alignments do not fit "
            f"the data's text and the other inputs. That of {name}: {cause}"
        )
    if not aligned:
        raise InputError(f"{directory}: none of its utterances is in the data, with a transcript")
    for name, cause in itertools.islice(misfits.items(), _WARNINGS):
        logger.warning("not using %s: %s", name, cause)
    return {name: aligned[name] for name in data if name in aligned}


def ali_dir_model(directory: PathLike) -> Path:
    """Where Kaldi's steps leave the model that made the alignments."""
    next(_archives(directory))
    if not (model := Path(directory, "final.mdl")).exists():
        raise InputError(f"{directory}: it has no final.mdl; give --kaldi-model")
    return model


def _archives(directory: PathLike) -> Iterator[Path]:
    """By num_jobs if it is there, since a run with more jobs may have left others."""
    root = Path(directory)
    found = sorted(root.glob("ali.*.gz"))
    if not found:
        raise InputError(f"{root}: --ali-dir needs a directory that holds ali.1.gz")
    if (root / "num_jobs").exists() and (jobs := read_text(root / "num_jobs").strip()).isdecimal():
        return (root / f"ali.{job}.gz" for job in range(1, max(1, int(jobs)) + 1))
    return iter(found)


def _timed_words(
    utterance: Utterance, ids: np.ndarray, system: System, check_length: bool
) -> list[TimedWord]:
    assert system.lang is not None
    labels = [*(_word_id(word, system.lang) for word in (utterance.text or "").split()), 0]
    states = np.arange(len(labels) + 1)
    path = Lattice(
        id=utterance.id,
        src=states[:-1],
        dst=states[1:],
        word=np.array(labels),
        graph=np.zeros(len(labels)),
        acoustic=np.zeros(len(labels)),
        labels=Ragged.packed(ids, len(ids) * (states[1:] == len(labels))),
    )
    duration = None
    with suppress(InputError):  # audio that cannot be read is reported when it is listened to
        duration = utterance.seconds() if check_length else None
    words = system.word_lattice(path, duration, 1.0)
    if words.ends_mid_word:
        raise LatticeMismatch("its text and its phones end at different words")
    return [x for x in words.timed_words(words.best_path(words.graph)) if x.pronunciation.word]


def _word_id(word: str, lang: Lang) -> int:
    if word not in lang.word_ids and not (lang.oov and lang.oov in lang.word_ids):
        raise LatticeMismatch(f"'{word}' is not in words.txt of {lang.path}, which has no OOV word")
    return lang.word_ids[word if word in lang.word_ids else lang.oov]
