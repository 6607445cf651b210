"""Accent types from pitch templates, and words from the combined score."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.corpus.japanese import AccentedWord, Recorded
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.text import read_json
from tonek2.pitch.lag_window import lag_window_pitch, reliability_threshold
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import track_pitch
from tonek2.prosody.accent import average_templates, pattern_distance, pitch_pattern
from tonek2.recipe.japanese_words import by_speaker
from tonek2.recipe.stages import Experiment, Row
from tonek2.recipe.tables import row

_GROUPS = "01N"
# The likelihood is a frame's, and the distance is in squared log pitch, so alpha lies close to 1.
_ALPHAS = 1 - 1 / (1 + 2.0 ** np.arange(0, 11))

_Classes = Callable[[AccentedWord], tuple[Hashable, ...]]


def _by_type(word: AccentedWord) -> tuple[Hashable, ...]:
    """The paper's templates: one an accent type, and two for type 1."""
    return word.accent, word.accent == 1 and word.voiced_onset


def _by_type_and_length(word: AccentedWord) -> tuple[Hashable, ...]:
    """Ours: type 2 falls late in a word of three morae, but early in one of six."""
    return *_by_type(word), word.morae


def run(experiment: Experiment, directory: Path) -> list[Row]:
    decoded, speakers = (
        read_json(experiment.root / "decode" / "likelihoods.json"),
        by_speaker(experiment),
    )
    vocabulary: dict[str, list[AccentedWord]] = defaultdict(list)
    for word in sorted(
        {item.word for _, items in speakers for item in items}
    ):  # type 0, the commonest, wins ties
        vocabulary[word.spelling].append(word)
    rows: list[Row] = []
    for speaker, items in speakers:
        patterns = {}
        for item, (f0, reliable) in zip(items, _tracks(experiment, items), strict=True):
            span = slice(*(round(t / FRAME_SHIFT) for t in decoded[item.utterance.id]["span"]))
            patterns[item] = pitch_pattern(f0[span], reliable[span])
        measures = _Speaker(speaker, patterns, decoded, vocabulary)
        rows += [*measures.accent_rows(), *measures.word_rows()]
    return rows


def _tracks(experiment: Experiment, items: list[Recorded]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each word's (F0, reliable frames). RAPT sets the speaker's range and threshold."""
    audio = list(experiment.workers.map(_samples, [item.utterance for item in items], "audio"))
    training = [index for index, item in enumerate(items) if item.split == "train"]
    known = np.concatenate([track_pitch(audio[index], SAMPLE_RATE).f0 for index in training])
    low, high = np.quantile(known[known > 0], [0.02, 0.98]) * [0.85, 1.2]
    lagged = [lag_window_pitch(samples, low, high) for samples in audio]
    threshold = reliability_threshold(np.concatenate([lagged[i][1] for i in training]), known > 0)
    return [(f0, reliability >= threshold) for f0, reliability in lagged]


class _Speaker:
    def __init__(
        self,
        name: str,
        patterns: dict[Recorded, np.ndarray],
        decoded: dict[str, Any],
        vocabulary: dict[str, list[AccentedWord]],
    ) -> None:
        self.name, self.decoded, self.vocabulary = name, decoded, vocabulary
        training = [item for item in patterns if item.split == "train"]
        templates: dict[Hashable, np.ndarray] = {}
        for classes in (_by_type, _by_type_and_length):
            templates |= average_templates(
                [patterns[item] for item in training], [classes(item.word) for item in training]
            )
        if not templates:
            raise InputError(
                f"speaker '{name}' has too few training words with pitch to make a template"
            )
        self.distances: dict[Recorded, dict[Any, float]] = {
            item: {key: pattern_distance(pattern, template) for key, template in templates.items()}
            for item, pattern in patterns.items()
            if item.split != "train"
        }

    def accent_rows(self) -> Iterator[Row]:
        for split in ("dev", "test"):
            items = [item for item in self.distances if item.split == split]
            for system, known_length in (
                ("the paper's templates", False),
                ("templates of the recognised length", True),
            ):
                heard = [self._accent_heard(item, known_length) for item in items]
                confusion = np.zeros((3, 3), int)
                np.add.at(confusion, ([min(item.word.accent, 2) for item in items], heard), 1)
                as_listed = sum(
                    min(item.listed_accent, 2) != group
                    for item, group in zip(items, heard, strict=True)
                )
                matrix = dict(zip(_GROUPS, confusion.tolist(), strict=True))
                errors = len(items) - confusion.trace()
                yield row(
                    f"{self.name}: accent type, {system}",
                    split,
                    errors,
                    len(items),
                    confusion=matrix,
                    errors_as_listed=as_listed,
                )

    def word_rows(self) -> Iterator[Row]:
        systems: dict[str, tuple[_Classes, Any]] = {
            "no pitch": (_by_type, [0.0]),
            "the paper's templates": (_by_type, _ALPHAS),
            "templates by length": (_by_type_and_length, _ALPHAS),
        }
        for system, (classes, alphas) in systems.items():
            errors = {
                split: [self._word_errors(split, classes, alpha) for alpha in alphas]
                for split in ("dev", "test")
            }
            smoothed = np.convolve(np.pad(errors["dev"], 1, "edge"), [0.25, 0.5, 0.25], "valid")
            best = int(smoothed.argmin())
            for split, counts in errors.items():
                total = sum(item.split == split for item in self.distances)
                yield row(
                    f"{self.name}: words, {system}",
                    split,
                    counts[best],
                    total,
                    alpha=round(float(alphas[best]), 4),
                )

    def _accent_heard(self, item: Recorded, known_length: bool) -> int:
        distances = {key: value for key, value in self.distances[item].items() if len(key) == 2}
        if known_length and (word := self._recognised(item, _by_type, 0.0)):
            distances = {
                key: value
                for key, value in self.distances[item].items()
                if key[2:] == (word.morae,)
            } or distances
        return min(min(distances, key=distances.__getitem__)[0], 2)

    def _word_errors(self, split: str, classes: _Classes, alpha: float) -> int:
        return sum(
            self._recognised(item, classes, alpha) != item.word
            for item in self.distances
            if item.split == split
        )

    def _recognised(self, item: Recorded, classes: _Classes, alpha: float) -> AccentedWord | None:
        result, distances = self.decoded[item.utterance.id], self.distances[item]
        frames = max(1.0, (result["span"][1] - result["span"][0]) / FRAME_SHIFT)

        def combined(word: AccentedWord) -> float:
            """Equation 2."""
            distance = distances.get(
                classes(word), distances.get(_by_type(word), max(distances.values()))
            )
            return (1 - alpha) * result["words"][word.spelling] / frames - alpha * distance

        return max(
            sorted(word for spelling in result["words"] for word in self.vocabulary[spelling]),
            key=combined,
            default=None,
        )


def _samples(utterance: Utterance) -> np.ndarray:
    try:
        return resample(*utterance.samples())
    except InputError:  # decoding has warned of it, and it counts as an error
        return np.zeros(SAMPLE_RATE // 100, np.float32)
