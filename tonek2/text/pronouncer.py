"""The one place that decides how a word sounds."""

from collections.abc import Sequence
from typing import NamedTuple

from tonek2.io.files import PathLike
from tonek2.text.readings import Reading, guess_readings, read_overrides


class Candidate(NamedTuple):
    """One way to say a word, in citation tones, and the probability of it."""

    reading: Reading
    prior: float


class Pronouncer:
    """Gives each plausible reading of a word. The user's `overrides` file beats all else."""

    def __init__(self, overrides: PathLike | None = None) -> None:
        self._overrides = read_overrides(overrides) if overrides else {}

    def readings(self, word: str) -> tuple[Candidate, ...]:
        """Likeliest first, with priors that sum to 1; none for a word that is not Mandarin."""
        readings = self._overrides.get(word) or guess_readings(word)
        return tuple(Candidate(reading, 1 / len(readings)) for reading in readings)

    def in_sentence(self, words: Sequence[str]) -> list[tuple[Candidate, ...]]:
        """The readings of each of a sentence's normalised words."""
        return [self.readings(word) for word in words]
