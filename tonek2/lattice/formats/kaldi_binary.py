"""Kaldi's binary lattices: OpenFst vector FSTs of ``compactlattice44`` or ``lattice4`` arcs.

After its header, an FST is a run of 32-bit cells, which this grammar describes:

    state:           weight, its number of arcs (64 bits), arc...
    arc:             input label, output label, weight, destination
    weight:          graph cost, acoustic cost
    compact weight:  graph cost, acoustic cost, number of frames, transition id...

A state's weight is its final weight, which is infinite unless it is final. A compact arc has the
word as both labels; the other kind has a transition id, or 0, as its input label.
"""

import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from tonek2.io.kernels import kernel
from tonek2.lattice.lattice import Lattice
from tonek2.limits import MAX_AUDIO_SECONDS, MAX_LATTICE_ARCS, MAX_LATTICE_BYTES
from tonek2.ragged import Ragged, blocks, ranges

MAGIC = struct.pack("<i", 2125659606)
FINAL = -1  # as a destination: the arc is a final weight
_SIZES = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_MAX_ARC_FRAMES = 100 * MAX_AUDIO_SECONDS
_VERSION = 2
_HAS_SYMBOL_TABLES = 0b11  # among the flags
_EXPANDED_AND_MUTABLE = 0b11  # among the properties
_MAX_TYPE_NAME = 64
_MAX_PASSED_BYTES = 1 << 24  # that a reader still holds
_FIRST_LOOK = 1 << 18  # bytes; most lattices are shorter

_CELL_BYTES = 4
_INFINITY = 0x7F800000  # as a float32's bits
# Sizes, in cells.
_LABELS = 2
_COSTS = 2
_ARC_COUNT = 2
_COMPACT_WEIGHT = _COSTS + 1  # without its transition ids
_SMALLEST_STATE = _COSTS + _ARC_COUNT

# What `_scan` finds of an arc or a final weight. `costs` and `frames` say where their cells begin.
_ROW = np.dtype([(name, "i8") for name in ("src", "dst", "word", "costs", "frames", "length")])
_NEED_MORE = -1
_CORRUPT = -2


class Damaged(Exception):
    """The archive cannot be read past this point."""


class ByteReader:
    """A stream with look-ahead of any size: a lattice does not state its length."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._buffer = b""
        self._position = 0
        self.cut_short = False

    def peek(self, size: int) -> memoryview:
        """The next `size` bytes, or fewer at the end, without moving on."""
        missing = size - (len(self._buffer) - self._position)
        if missing > 0:
            pieces = [self._buffer[self._position :]]
            while missing > 0 and (piece := self._piece()):
                pieces.append(piece)
                missing -= len(piece)
            self._buffer = b"".join(pieces)
            self._position = 0
        return memoryview(self._buffer)[self._position : self._position + size]

    def read(self, size: int) -> bytes:
        data = bytes(self.peek(size))
        if len(data) < size:
            raise Damaged("it is cut short")
        self.skip(size)
        return data

    def skip(self, size: int) -> None:
        self._position += size
        if self._position > _MAX_PASSED_BYTES:
            self._buffer = self._buffer[self._position :]
            self._position = 0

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
    final = FINAL
    if len(ends) == 1 and lattice.labels and lattice.src[ends[0]] != start:
        end = ends[0]
        if not (lattice.graph[end] or lattice.acoustic[end] or lattice.labels.lengths[end]):
            final = lattice.src[end]  # its one final weight adds nothing
    lattice = lattice.connected(start, final)
    # Word alignment needs the frames in the arcs' order, and would otherwise hold a second copy.
    return replace(lattice, labels=lattice.labels and lattice.labels.repacked())


def read_binary(reader: ByteReader, name: str) -> Lattice:
    """Read the FST that comes next, from its `MAGIC` on."""
    reader.skip(len(MAGIC))
    fst_type = _string(reader)
    arc_type = _string(reader)
    if fst_type != "vector" or arc_type not in ("compactlattice44", "lattice4"):
        raise Damaged(f"it is a {fst_type!r} FST of {arc_type!r} arcs, not a Kaldi lattice")
    _, flags, _, start, states, _ = _SIZES.unpack(reader.read(_SIZES.size))
    plausible = 0 <= states <= MAX_LATTICE_ARCS and -1 <= start < max(states, 1)
    if flags & _HAS_SYMBOL_TABLES or not plausible:
        raise Damaged(f"its header is corrupt, or its {states:,} states pass the limit")
    cells, rows = _read_states(reader, states, compact=arc_type == "compactlattice44")
    costs = cells.view("<f4")
    with np.errstate(invalid="ignore"):  # a damaged cost may be a signalling NaN
        lattice = Lattice(
            id=name,
            src=rows["src"],
            dst=rows["dst"],
            word=rows["word"],
            graph=costs[rows["costs"]].astype(np.float64),
            acoustic=costs[rows["costs"] + 1].astype(np.float64),
            labels=Ragged(cells, rows["frames"], rows["length"]),
        )
    return with_final_weights(lattice, start)


def binary_parts(lattice: Lattice, labels: Ragged) -> tuple[bytes, memoryview]:
    """The header and body of a CompactLattice. Its last state is final, with weight one."""
    states = lattice.final + 1 if len(lattice) else 0
    types = b"".join(
        struct.pack("<i", len(name)) + name for name in (b"vector", b"compactlattice44")
    )
    sizes = _SIZES.pack(_VERSION, 0, _EXPANDED_AND_MUTABLE, 0 if states else -1, states, 0)

    # Where each state and each arc begins, in cells.
    state_size = _COMPACT_WEIGHT + _ARC_COUNT
    arc_sizes = _LABELS + _COMPACT_WEIGHT + labels.lengths + 1
    in_earlier_arcs = np.append(0, np.cumsum(arc_sizes))
    first_arcs = np.searchsorted(lattice.src, np.arange(states + 1))
    state = in_earlier_arcs[first_arcs[:-1]] + state_size * np.arange(states)
    arc = in_earlier_arcs[:-1] + state_size * (lattice.src + 1)
    weight = arc + _LABELS

    cells = np.zeros(in_earlier_arcs[-1] + state_size * states, "<i4")
    cells[state[:-1, None] + np.arange(_COSTS)] = _INFINITY
    cells[state + _COMPACT_WEIGHT] = np.diff(first_arcs)
    cells[arc[:, None] + np.arange(_LABELS)] = lattice.word[:, None]
    cells.view("<f4")[weight] = lattice.graph
    cells.view("<f4")[weight + 1] = lattice.acoustic
    cells[weight + _COSTS] = labels.lengths
    for rows in blocks(labels.lengths):
        block = labels[rows]
        cells[ranges(weight[rows] + _COMPACT_WEIGHT, block.lengths)] = block.flat()
    cells[arc + arc_sizes - 1] = lattice.dst
    return MAGIC + types + sizes, cells.data


def _string(reader: ByteReader) -> str:
    (size,) = struct.unpack("<i", reader.read(4))
    if not 0 <= size <= _MAX_TYPE_NAME:
        raise Damaged("its header is corrupt")
    return reader.read(size).decode("latin-1")


def _read_states(reader: ByteReader, states: int, compact: bool) -> tuple[np.ndarray, np.ndarray]:
    """The FST's cells, and its arcs and final weights as records of the type `_ROW`."""
    size = _FIRST_LOOK
    while True:
        data = reader.peek(size)
        cells = np.frombuffer(bytes(data), "<i4", len(data) // _CELL_BYTES)
        rows = np.empty(len(cells) // _SMALLEST_STATE + 1, _ROW)
        used, count = _scan(cells, states, compact, rows)
        if used >= 0:
            reader.skip(_CELL_BYTES * used)
            return cells[:used].copy(), rows[:count]
        if used == _CORRUPT:
            raise Damaged("a length or state number in it is corrupt")
        if len(data) < size:
            raise Damaged("it is cut short")
        if size >= MAX_LATTICE_BYTES:
            raise Damaged(f"it passes the limit of {MAX_LATTICE_BYTES >> 30} GiB")
        size *= 4


@kernel
def _scan(cells: Any, states: int, compact: bool, rows: Any) -> tuple[int, int]:
    """Fill `rows`. Returns the cells used, or `_NEED_MORE` or `_CORRUPT`; and the rows filled."""
    at = 0
    count = 0
    arcs_left = 0
    state = -1
    while arcs_left or state + 1 < states:
        # Next is a state or an arc. Each has a weight, and then its number of arcs or destination.
        is_arc = arcs_left > 0
        weight = at + _LABELS * is_arc
        if weight + _COMPACT_WEIGHT > len(cells):
            return _NEED_MORE, 0
        row = rows[count]
        row.costs = weight
        row.frames = weight + _COMPACT_WEIGHT if compact else at
        row.length = cells[weight + _COSTS] if compact else is_arc and cells[at] != 0
        if not 0 <= row.length <= _MAX_ARC_FRAMES:
            return _CORRUPT, 0
        after_weight = row.frames + row.length if compact else weight + _COSTS
        at = after_weight + (1 if is_arc else _ARC_COUNT)
        if at > len(cells):
            return _NEED_MORE, 0
        if is_arc:
            arcs_left -= 1
            row.word = cells[weight - 1]
            row.dst = cells[after_weight]
            if not 0 <= row.dst < states:
                return _CORRUPT, 0
        else:
            state += 1
            row.word = 0
            row.dst = FINAL
            arcs_left = cells[after_weight]
            if cells[after_weight + 1] or not 0 <= arcs_left <= MAX_LATTICE_ARCS:
                return _CORRUPT, 0
        row.src = state
        count += is_arc or cells[weight] != _INFINITY
    return at, count
