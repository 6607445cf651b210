"""Kaldi's binary lattices: OpenFst vector FSTs of ``compactlattice44`` or ``lattice4`` arcs."""

import struct
from typing import BinaryIO

import numpy as np

from tonek2.lattice.lattice import Lattice
from tonek2.lattice.paths import kernel
from tonek2.limits import MAX_AUDIO_SECONDS, MAX_LATTICE_ARCS, MAX_LATTICE_BYTES
from tonek2.ragged import Ragged, ranges

MAGIC = struct.pack("<i", 2125659606)
FINAL = -1  # as a destination: the arc is a final weight
_SIZES = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_MAX_ARC_FRAMES = 100 * MAX_AUDIO_SECONDS
_INFINITY = 0x7F800000
_NEED_MORE, _CORRUPT = -1, -2


class Damaged(Exception):
    """The archive cannot be read past this point."""


class ByteReader:
    """A stream with look-ahead of any size: a lattice does not state its length."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._buffer, self._position = stream, b"", 0
        self.cut_short = False

    def peek(self, size: int) -> memoryview:
        missing = size - (len(self._buffer) - self._position)
        if missing > 0:
            pieces = [self._buffer[self._position :]]
            while missing > 0 and (piece := self._piece()):
                pieces.append(piece)
                missing -= len(piece)
            self._buffer, self._position = b"".join(pieces), 0
        return memoryview(self._buffer)[self._position : self._position + size]

    def read(self, size: int) -> bytes:
        data = bytes(self.peek(size))
        if len(data) < size:
            raise Damaged("it is cut short")
        self.skip(size)
        return data

    def skip(self, size: int) -> None:
        self._position += size

    def line(self) -> bytes:
        """The next line with its newline, or nothing at the end."""
        size = 1 << 12
        while (end := self._buffer.find(b"\n", self._position)) < 0:
            if len(self.peek(size)) < size and b"\n" not in self._buffer[self._position :]:
                return self.read(len(self.peek(size)))
            size *= 4
            if size > MAX_LATTICE_BYTES:
                raise Damaged("a line has no end")
        return self.read(end + 1 - self._position)

    def _piece(self) -> bytes:
        try:
            return b"" if self.cut_short else self._stream.read1(1 << 20)  # type: ignore[attr-defined]
        except EOFError:  # truncated gzip: the lattices before the cut are still good
            self.cut_short = True
            return b""


def with_final_weights(lattice: Lattice, start: int) -> Lattice:
    """Connect a lattice whose final weights, which can carry frames, are arcs to `FINAL`."""
    ends = np.flatnonzero(lattice.dst == FINAL)
    if len(ends) == 1 and lattice.labels and lattice.src[ends[0]] != start:
        end = ends[0]
        if not (lattice.graph[end] or lattice.acoustic[end] or lattice.labels.lengths[end]):
            return lattice.connected(start, lattice.src[end])
    return lattice.connected(start, FINAL)


def read_binary(reader: ByteReader, name: str) -> Lattice:
    reader.skip(len(MAGIC))
    fst_type, arc_type = _string(reader), _string(reader)
    if fst_type != "vector" or arc_type not in ("compactlattice44", "lattice4"):
        raise Damaged(f"it is a {fst_type!r} FST of {arc_type!r} arcs, not a Kaldi lattice")
    _, flags, _, start, states, _ = _SIZES.unpack(reader.read(_SIZES.size))
    if flags & 3 or not 0 <= states <= MAX_LATTICE_ARCS or not -1 <= start < max(states, 1):
        raise Damaged(f"its header is corrupt, or its {states:,} states pass the limit")
    size = 1 << 18
    while True:
        data = reader.peek(size)
        cells = np.frombuffer(bytes(data[: len(data) // 4 * 4]), "<i4")
        used, rows = _scan(cells, states, arc_type != "lattice4")
        if used >= 0:
            break
        if used == _CORRUPT:
            raise Damaged("a length or state number in it is corrupt")
        if len(data) < size:
            raise Damaged("it is cut short")
        if size >= MAX_LATTICE_BYTES:
            raise Damaged(f"it passes the limit of {MAX_LATTICE_BYTES >> 30} GiB")
        size *= 4
    reader.skip(4 * used)
    src, dst, word, weight, label_start, length = rows.T
    with np.errstate(invalid="ignore"):
        graph, acoustic = (cells.view("<f4")[weight + i].astype(np.float64) for i in (0, 1))
    labels = Ragged(cells[:used].copy(), label_start, length)
    lattice = Lattice(
        id=name, src=src, dst=dst, word=word, graph=graph, acoustic=acoustic, labels=labels
    )
    return with_final_weights(lattice, start)


def binary_bytes(lattice: Lattice, labels: Ragged) -> bytes:
    """A CompactLattice whose last state is final, with weight one."""
    states = lattice.final + 1 if len(lattice) else 0
    header = MAGIC + b"".join(
        struct.pack("<i", len(s)) + s for s in (b"vector", b"compactlattice44")
    )
    header += _SIZES.pack(2, 0, 3, 0 if states else -1, states, 0)  # 3: expanded and mutable
    sizes = 6 + labels.lengths
    before = np.concatenate([[0], np.cumsum(sizes)])
    first_arcs = np.searchsorted(lattice.src, np.arange(states + 1))
    arc, state = (
        before[:-1] + 5 * (lattice.src + 1),
        before[first_arcs[:-1]] + 5 * np.arange(states),
    )
    cells = np.zeros(before[-1] + 5 * states, "<i4")
    cells[state[:-1]] = cells[state[:-1] + 1] = _INFINITY
    cells[state + 3] = np.diff(first_arcs)
    cells[arc] = cells[arc + 1] = lattice.word
    cells.view("<f4")[arc + 2], cells.view("<f4")[arc + 3] = lattice.graph, lattice.acoustic
    cells[arc + 4], cells[arc + sizes - 1] = labels.lengths, lattice.dst
    cells[ranges(arc + 5, labels.lengths)] = labels.flat()
    return header + cells.tobytes()


def _string(reader: ByteReader) -> str:
    (size,) = struct.unpack("<i", reader.read(4))
    if not 0 <= size <= 64:
        raise Damaged("its header is corrupt")
    return reader.read(size).decode("latin-1")


@kernel
def _scan(cells: np.ndarray, states: int, compact: bool) -> tuple[int, np.ndarray]:
    """(cells used, rows of: src, dst, word, the weight's cell, the labels' cell, their count)."""
    rows = np.empty((len(cells) // 4 + 1, 6), np.int64)
    at = count = 0
    for state in range(states):
        if at + 4 > len(cells):
            return _NEED_MORE, rows[:0]
        length = cells[at + 2] if compact else 0
        if not 0 <= length <= _MAX_ARC_FRAMES:
            return _CORRUPT, rows[:0]
        if cells[at] != _INFINITY:
            row = rows[count]
            row[0], row[1], row[2], row[3], row[4], row[5] = (
                state,
                FINAL,
                0,
                at,
                at + 2 + compact,
                length,
            )
            count += 1
        at += 4 + compact + length
        if at > len(cells):
            return _NEED_MORE, rows[:0]
        if cells[at - 1] or not 0 <= cells[at - 2] <= MAX_LATTICE_ARCS:
            return _CORRUPT, rows[:0]
        for _ in range(cells[at - 2]):
            if at + 5 > len(cells):
                return _NEED_MORE, rows[:0]
            length = cells[at + 4] if compact else int(cells[at] != 0)
            if not 0 <= length <= _MAX_ARC_FRAMES:
                return _CORRUPT, rows[:0]
            end = at + 6 + length if compact else at + 5
            if end > len(cells):
                return _NEED_MORE, rows[:0]
            if not 0 <= cells[end - 1] < states:
                return _CORRUPT, rows[:0]
            row = rows[count]
            row[0], row[1], row[2], row[3] = state, cells[end - 1], cells[at + 1], at + 2
            row[4], row[5] = at + 5 * compact, length
            count += 1
            at = end
    return at, rows[:count]
