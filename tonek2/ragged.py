"""Rows of unequal length, held in one flat array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_LARGEST_KEY = 1 << 62  # well inside int64
_VALUES_A_BLOCK = 1 << 19


@dataclass(frozen=True)
class Ragged:
    """Row i is ``values[starts[i] : starts[i] + lengths[i]]``.

    Caution:
        Choosing rows copies no values. So rows may overlap or be out of order, and `values` may
        hold numbers that are in no row: use `flat` or `repacked` before working on all of them.

    Attributes:
        values: (values,).
        starts, lengths: (rows,) integers.
    """

    values: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def packed(cls, values: np.ndarray, lengths: np.ndarray) -> "Ragged":
        """From `values` that are the rows end to end."""
        lengths = np.asarray(lengths, np.int64)
        return cls(values, np.cumsum(lengths) - lengths, lengths)

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[float]], dtype: type = np.int32) -> "Ragged":
        values: np.ndarray = np.array([value for row in rows for value in row], dtype)
        return cls.packed(values, np.array([len(row) for row in rows]))

    def row(self, index: int) -> np.ndarray:
        return self.values[self.starts[index] : self.starts[index] + self.lengths[index]]

    def __getitem__(self, rows: np.ndarray | slice) -> "Ragged":
        """The rows with these indexes, or where this mask is true."""
        return Ragged(self.values, self.starts[rows], self.lengths[rows])

    def flat(self) -> np.ndarray:
        """A copy of the rows, end to end."""
        if self.lengths.sum() <= _VALUES_A_BLOCK:
            return self.values[ranges(self.starts, self.lengths)]
        # An index for every value would take several times the memory of the result.
        flat = np.empty(self.lengths.sum(), self.values.dtype)
        end = 0
        for rows in blocks(self.lengths):
            values = self.values[ranges(self.starts[rows], self.lengths[rows])]
            flat[end : end + len(values)] = values
            end += len(values)
        return flat

    def repacked(self) -> "Ragged":
        """The same rows, with a `values` of their own that holds them end to end."""
        return Ragged.packed(self.flat(), self.lengths)

    def owners(self) -> np.ndarray:
        """The row of each value of `flat`."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def first(self, default: int = 0) -> np.ndarray:
        """(rows,) each row's first value, or `default` for an empty row."""
        return self._at(self.starts, default)

    def last(self, default: int = 0) -> np.ndarray:
        """(rows,) each row's last value, or `default` for an empty row."""
        return self._at(self.starts + self.lengths - 1, default)

    def _at(self, positions: np.ndarray, default: int) -> np.ndarray:
        filled = self.lengths > 0
        chosen = np.full(len(filled), default, self.values.dtype)
        chosen[filled] = self.values[positions[filled]]
        return chosen


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``start, start + 1, ...`` for each start and length, end to end.

    ``ranges([10, 4], [3, 2])`` is ``[10, 11, 12, 4, 5]``.
    """
    places_in_result = lengths.cumsum() - lengths
    indexes = (starts - places_in_result).repeat(lengths)
    indexes += np.arange(len(indexes))
    return indexes


def blocks(lengths: np.ndarray) -> Iterator[slice]:
    """Cut rows of these (rows,) lengths into runs that have about half a million values each."""
    block = lengths.cumsum() // _VALUES_A_BLOCK
    edges = [0, *(np.flatnonzero(np.diff(block)) + 1).tolist(), len(lengths)]
    return map(slice, edges, edges[1:])


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct rows of a (rows, columns) table of integers.

    ``np.unique(axis=0)`` does the same, twenty times slower.

    Returns:
        (distinct rows,) where each first occurs, and (rows,) which of those each row equals.
    """
    # Each row becomes one number, with a column as each of its digits.
    key = np.zeros(len(table), np.int64)
    for column in table.T:
        digits = column - column.min(initial=0)
        base = int(digits.max(initial=0)) + 1
        if (int(key.max(initial=0)) + 1) * base >= _LARGEST_KEY:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + digits
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    return first, inverse
