"""Lattices from any source. A file's format is recognised by its content."""

import glob
import io
import itertools
import logging
import os
import re
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.io.text import decode_lines, is_wide, likely_encodings
from tonek2.lattice.formats.fsa_file import read_fsa_file
from tonek2.lattice.formats.kaldi import read_archive, read_script
from tonek2.lattice.formats.kaldi_binary import MAGIC
from tonek2.lattice.formats.nbest import nbest_lattice
from tonek2.lattice.formats.slf import read_slf
from tonek2.lattice.lattice import Lattice
from tonek2.transcripts.json_results import read_nbest
from tonek2.transcripts.nbest_espnet import espnet_jobs, read_espnet

Sources = PathLike | Sequence[PathLike]

_SPECIFIER = re.compile(r"(?:\w{1,2},)*(ark|scp)(?:,\w{1,3})*:(.*)", re.DOTALL)
_SUFFIXES = re.compile(r"(\.(gz|slf|lat|pt|txt|jsonl?))+$")
_IN_DIRECTORY = (
    "lat.*.gz",
    "lat.gz",
    "*.slf",
    "*.slf.gz",
    "*.lat",
    "*.lat.gz",
    "*.pt",
    "*.jsonl",
    "*.jsonl.gz",
    "*.json",
)
_HEAD = 2048
_NO_LATTICES = (
    "it holds neither lattices nor n-best lists, in a format that we read. "
    "For a transcript or subtitles, use 'tonek2 correct'"
)
# A key alone on its line; then an arc or a final state, or the blank line of an empty lattice.
_KALDI_TEXT = re.compile(r"[^\s。，？！]+[ \t]*(\r\n|\n|\r|\Z)[ \t]*(-?\d+(\s|\Z)|[\r\n]|\Z)")

logger = logging.getLogger(__name__)


def read_lattices(sources: Sources) -> Iterator[Lattice]:
    """Stream files, directories, globs, ``-``, and Kaldi's ``ark:``, ``scp:`` and ``command |``."""
    espnet_read = set()  # each of a job's Nbest_recog directories stands for all of them
    for source in as_list(sources):
        kind, name = _parsed(source)
        if kind == "scp" or (not kind and name.endswith(".scp")):
            yield from read_script(name)
        elif name.endswith("|"):
            yield from _from_command(name[:-1].strip())
        else:
            for path in _files(name):
                if path not in espnet_read:
                    yield from _from_path(path)
                if Path(path).is_dir():
                    espnet_read.add(path)


def _from_path(path: str) -> Iterator[Lattice]:
    if Path(path).is_dir():
        yield from itertools.starmap(nbest_lattice, read_espnet(Path(path)))
    else:
        with open_binary(path) as stream:
            yield from _from_stream(stream, path)


def warn_of_no_lattices(sources: Sources) -> None:
    """A Kaldi job whose utterances all failed leaves an empty archive, so that is no error."""
    logger.warning("%s: no lattices are there", ", ".join(as_list(sources)))


def as_list(sources: Sources) -> list[str]:
    return [
        str(source) for source in ([sources] if isinstance(sources, str | os.PathLike) else sources)
    ]


def reads_stdin(sources: Sources) -> bool:
    return any(
        re.fullmatch(r"([\w,]+:)?\s*(-|/dev/stdin|/dev/fd/\d+)|[\w,]+:", s)
        for s in as_list(sources)
    )


def source_files(sources: Sources) -> list[Path]:
    """The files that the sources name, inside commands too."""
    names = [_parsed(source)[1] for source in as_list(sources)]
    names = [
        part for name in names for part in (name[:-1].split() if name.endswith("|") else [name])
    ]
    return [Path(path).resolve() for name in names for path in _files(name)]


def _parsed(source: str) -> tuple[str, str]:
    specifier = _SPECIFIER.fullmatch(source)
    return (specifier[1], specifier[2].strip() or "-") if specifier else ("", source)


def _files(name: str) -> list[str]:
    """Files, and ESPnet's job directories, with their numbers in numerical order."""
    matches = [name] if name == "-" or Path(name).exists() else glob.glob(name) or [name]  # noqa: PTH207
    names = {
        path for match in matches for path in (_inside(match) if Path(match).is_dir() else [match])
    }
    return sorted(names, key=lambda n: re.sub(r"\d+", lambda digits: digits[0].zfill(12), n))


def _inside(directory: str) -> list[str]:
    kinds = (list(Path(directory).glob(pattern)) for pattern in _IN_DIRECTORY)
    found = espnet_jobs(Path(directory)) or next((paths for paths in kinds if paths), [])
    if not found:
        raise InputError(f"{directory}: it holds none of {', '.join(_IN_DIRECTORY)}, 1best_recog")
    return [str(path) for path in found if not path.name.startswith(".")]


def _from_command(command: str) -> Iterator[Lattice]:
    with subprocess.Popen(command, shell=True, stdout=subprocess.PIPE) as process:
        assert process.stdout
        yield from _from_stream(process.stdout, f"'{command}'")  # type: ignore[arg-type]
    if process.returncode:
        raise InputError(f"'{command}' failed with status {process.returncode}")


def _from_stream(stream: BinaryIO, path: str) -> Iterator[Lattice]:
    try:
        head = stream.peek(_HEAD)[:_HEAD]  # type: ignore[attr-defined]
    except BROKEN_GZIP as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from error
    stem = _SUFFIXES.sub("", Path(path).name)
    encoding = "utf-8" if MAGIC in head else likely_encodings(head)[0]
    start = head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
    if head.startswith(b"PK\x03\x04"):
        yield from read_fsa_file(path, stem)
    elif head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(
            f"{path}: a bare pickle, which could run code; only torch.save's zip files are read"
        )
    elif re.match(r"{|\[\s*[\[\]{]", start):
        yield from itertools.starmap(nbest_lattice, read_nbest(stream, path, stem))
    elif re.match(r"#|\w+=", start) and MAGIC not in head:
        yield from read_slf(decode_lines(stream, path), path, stem)
    else:
        if is_wide(encoding):
            stream = io.BytesIO(stream.read().decode(encoding, "replace").encode())
        if start.startswith("WEBVTT"):  # which would pass for the key of an empty lattice
            raise InputError(f"{path}: {_NO_LATTICES}")
        is_kaldi = MAGIC in head or bool(_KALDI_TEXT.match(start))
        try:
            for lattice in read_archive(stream, path):
                is_kaldi = True
                yield lattice
        except InputError:
            if is_kaldi:
                raise
            raise InputError(f"{path}: {_NO_LATTICES}") from None
