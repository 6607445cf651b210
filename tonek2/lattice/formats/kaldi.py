"""Kaldi lattice archives, text and binary, and the scp files that index them.

In text, a lattice is its key on a line, then these lines in any order, then an empty line:

    src dst word graph,acoustic,id_id_id      an arc of a CompactLattice, with its transition ids
    src dst id word graph,acoustic            an arc of a Lattice; id 0 is no frame
    state graph,acoustic[,id_id_id]           a final state

A weight with no cost and no frames is left out. The first line's source is the start state.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.io.text import read_lines
from tonek2.lattice.formats.kaldi_binary import (
    FINAL,
    MAGIC,
    ByteReader,
    Damaged,
    binary_parts,
    read_binary,
    with_final_weights,
)
from tonek2.lattice.lattice import Lattice
from tonek2.limits import MAX_LATTICE_ARCS
from tonek2.ragged import Ragged

_BINARY_KEY = re.compile(rb"([^\s]+) (?:\0B)?(?=" + re.escape(MAGIC) + b")")
_MAX_KEY = 1024
_BINARY_MARK = b"\0B"
_MAX_NUMBER = (1 << 31) - 1


class _Line(NamedTuple):
    """An arc; or a final weight, as an arc to `FINAL`."""

    src: int
    dst: int
    word: int
    graph: float
    acoustic: float


def read_archive(stream: BinaryIO, path: PathLike) -> Iterator[Lattice]:
    """Each entry of an archive may be text or binary."""
    reader = ByteReader(stream)
    last = None
    try:
        while head := bytes(reader.peek(_MAX_KEY)):
            if head[:1].isspace():
                reader.skip(1)
                continue
            if key := _BINARY_KEY.match(head):
                reader.skip(key.end())
                lattice = read_binary(reader, _name(key[1]))
            else:
                line = reader.line()
                if b"\r" in line.rstrip() and b"\0" not in line:
                    raise Damaged("its lines end in carriage returns, where Kaldi needs newlines")
                if not line.endswith(b"\n"):
                    raise Damaged("it is cut short, or is not a lattice")
                lattice = _read_text(reader, _name(line))
            last = lattice.id
            yield lattice
        if reader.cut_short:
            raise Damaged("it is cut short")
    except (Damaged, *BROKEN_GZIP) as error:
        where = f"the last good utterance is {last}" if last else "no utterance came before"
        raise InputError(f"{path}: cannot read the next Kaldi lattice: {error}; {where}") from error


def read_script(path: PathLike) -> Iterator[Lattice]:
    """Lattices by ``key archive:offset`` or ``key file`` lines."""
    for number, line in read_lines(path):
        name, *rest = line.split(None, 1)
        if not rest:
            raise InputError.at(path, number, "expected 'utterance archive:offset'")
        place = re.fullmatch(r"(.+?)(?::(\d{1,15}))?", rest[0].strip())
        assert place
        try:
            with open_binary(place[1]) as stream:
                stream.seek(int(place[2] or 0))
                reader = ByteReader(stream)
                if reader.peek(len(_BINARY_MARK)) == _BINARY_MARK:
                    reader.skip(len(_BINARY_MARK))
                if reader.peek(len(MAGIC)) == MAGIC:
                    lattice = read_binary(reader, name)
                elif reader.line().isspace():
                    lattice = _read_text(reader, name)
                else:
                    raise Damaged("no lattice starts there")
        except (Damaged, InputError, *BROKEN_GZIP) as error:
            raise InputError.at(path, number, f"cannot read {rest[0]}: {error}") from error
        yield lattice


def archive_entry(lattice: Lattice, binary: bool = True) -> bytes:
    """One CompactLattice with its key. CTC tokens are written plus one, as 0 is Kaldi's epsilon."""
    labels = lattice.labels or Ragged.packed(np.zeros(0, np.int32), np.zeros(len(lattice)))
    if lattice.ctc:
        labels = replace(labels, values=labels.values + 1)
    key = "_".join(lattice.id.split()).encode() + b" "
    if binary:
        return b"".join([key, *binary_parts(lattice, labels)])
    lines = [
        f"{lattice.src[i]}\t{lattice.dst[i]}\t{lattice.word[i]}\t"
        f"{lattice.graph[i]:.9g},{lattice.acoustic[i]:.9g},"
        f"{'_'.join(map(str, labels.row(i).tolist()))}\n"
        for i in range(len(lattice))
    ]
    return key + "".join(["\n", *lines, f"{lattice.final}\n" * bool(lines), "\n"]).encode()


def _name(key: bytes) -> str:
    try:
        name = key.decode("utf-8-sig").strip()
    except UnicodeError:
        raise Damaged("its key is not UTF-8 text") from None
    if not name or not name.replace("\t", " ").isprintable() or len(name) > _MAX_KEY:
        raise Damaged("it has no key")
    return name


def _read_text(reader: ByteReader, name: str) -> Lattice:
    """Read the lines that follow a key."""
    rows: list[_Line] = []
    strings = []  # each line's transition ids, which are parsed all at once
    last_line = b""
    while fields := (line := reader.line()).split():
        last_line = line
        try:
            row, string = _parse_line(fields)
        except ValueError:
            shown = line.decode(errors="replace").strip()[:80]
            raise Damaged(f"{name} has a line that is no arc or final state: {shown!r}") from None
        rows.append(row)
        strings.append(string)
        if len(rows) > MAX_LATTICE_ARCS:
            raise Damaged(f"{name} passes the limit of {MAX_LATTICE_ARCS:,} arcs")
    # Kaldi ends each lattice with a blank line, but editors strip the last one.
    if not line and (reader.cut_short or not _looks_whole(rows, last_line)):
        raise Damaged(f"{name} is cut short")
    joined = b"_".join(filter(None, strings))
    if joined and (b"__" in b"_" + joined + b"_" or re.search(rb"[^\d_]|\d{10}", joined)):
        raise Damaged(f"{name} has a malformed string of transition ids")
    labels = Ragged.packed(
        np.array(joined.split(b"_") if joined else [], "S9").astype(np.int32),
        np.array([string.count(b"_") + bool(string) for string in strings]),
    )
    lattice = Lattice.from_rows(name, rows, labels=labels)
    return with_final_weights(lattice, rows[0].src if rows else 0)


def _looks_whole(rows: list[_Line], last_line: bytes) -> bool:
    """It ends in a final state; or in a whole arc, with no state still to be listed."""
    if not rows or rows[-1].dst == FINAL:
        return bool(rows)
    unlisted = {row.dst for row in rows} - {row.src for row in rows}
    return last_line.endswith(b"\n") and unlisted == {FINAL}


def _parse_line(fields: list[bytes]) -> tuple[_Line, bytes]:
    """The line, and its transition ids as they are written."""
    weight = fields.pop().split(b",") if b"," in fields[-1] else [b"0", b"0"]
    numbers = [int(field) for field in fields]
    if (
        len(weight) > 3
        or len(numbers) not in (1, 3, 4)
        or not all(0 <= n <= _MAX_NUMBER for n in numbers)
    ):
        raise ValueError
    string = weight[2] if len(weight) == 3 else b""
    if len(numbers) == 4 and len(weight) == 2 and numbers[2]:  # not compact: one transition id
        string = b"%d" % numbers[2]
    is_arc = len(numbers) > 1
    dst = numbers[1] if is_arc else FINAL
    word = numbers[-1] if is_arc else 0
    return _Line(numbers[0], dst, word, float(weight[0]), float(weight[1])), string
