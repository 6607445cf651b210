"""Rows of unequal length, held flat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ragged:
    """Row i is ``values[starts[i] : starts[i] + lengths[i]]``. Choosing rows copies no values."""

    values: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def packed(cls, values: np.ndarray, lengths: np.ndarray) -> "Ragged":
        lengths = np.asarray(lengths, np.int64)
        return cls(values, np.cumsum(lengths) - lengths, lengths)

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[float]], dtype: type = np.int32) -> "Ragged":
        values: np.ndarray = np.array([value for row in rows for value in row], dtype)
        return cls.packed(values, np.array([len(row) for row in rows]))

    def row(self, index: int) -> np.ndarray:
        return self.values[self.starts[index] : self.starts[index] + self.lengths[index]]

    def __getitem__(self, rows: np.ndarray) -> "Ragged":
        return Ragged(self.values, self.starts[rows], self.lengths[rows])

    def flat(self) -> np.ndarray:
        return self.values[ranges(self.starts, self.lengths)]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``start, start + 1, ...`` for each start and length, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(one position of each distinct integer row, which of these each row equals).

    ``np.unique(axis=0)`` does the same, twenty times slower.
    """
    key = np.zeros(len(table), np.int64)
    for column in table.T:
        column = column - column.min(initial=0)
        if (int(key.max(initial=0)) + 1) * (int(column.max(initial=0)) + 1) >= 1 << 62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (column.max(initial=0) + 1) + column
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    return first, inverse
