"""ARPA n-gram models, trained by kaldingram and compiled by kaldilm."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_path, write_lines
from tonek2.io.text import read_fields


def train_arpa(text: PathLike, arpa: PathLike, order: int, prune: float) -> None:
    """Train a Kneser-Ney model on segmented UTF-8 text, and prune it by relative entropy.

    Args:
        text: a sentence a line, with spaces between words.
        arpa: the file to write.
        order: the length of the longest n-gram.
        prune: the threshold of relative entropy.
    """
    with atomic_path(arpa) as result, _scratch_beside(result) as scratch:
        full = Path(scratch, "full.arpa") if prune else result
        _run("kaldingram.train", text, "--ngram-order", order, "--text", text, "--lm", full)
        if prune:
            _run("kaldingram.prune", text, "--threshold", prune, "--lm", full, "--write-lm", result)


def arpa_vocabulary(arpa: PathLike) -> list[str]:
    """The words of the unigram section."""
    words = []
    inside = False
    for _, fields in read_fields(arpa):
        if fields[0].startswith("\\"):
            if inside:
                break
            inside = fields[0] == "\\1-grams:"
        elif inside and len(fields) > 1:
            words.append(fields[1])
    if not words:
        raise InputError(f"{arpa}: not an ARPA file: it has no \\1-grams: section")
    return words


def arpa_as_fst(arpa: PathLike, words: Sequence[str]) -> str:
    """G in OpenFst's text form, with #0 on its backoff arcs.

    Args:
        arpa: the language model's file.
        words: the symbol table, in the order of its ids.
    """
    with tempfile.TemporaryDirectory() as scratch:
        symbols = Path(scratch, "words.txt")
        write_lines(symbols, (f"{word} {index}" for index, word in enumerate(words)))
        return _run("kaldilm", arpa, "--disambig-symbol=#0", f"--read-symbol-table={symbols}", arpa)


def _scratch_beside(path: Path) -> "tempfile.TemporaryDirectory[str]":
    """An unpruned model can be too large for /tmp."""
    return tempfile.TemporaryDirectory(prefix=".partial.", dir=path.parent)


def _run(module: str, source: PathLike, *arguments: object) -> str:
    """In a process of its own: kaldilm aborts on bad input, and kaldingram keeps gigabytes."""
    result = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=os.environ | {"PYTHONUTF8": "1"},
    )
    if result.returncode:
        raise InputError(f"{source}: {module} failed on it: {result.stderr.strip()[-300:]}")
    return result.stdout
