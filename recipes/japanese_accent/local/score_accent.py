#!/usr/bin/env python3
"""Accent types from pitch templates, and words from the combined score."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from word_list import CORPUS_DIR, by_speaker

from tonek2.cli.common import Command
from tonek2.cli.steps import OUT_DIR
from tonek2.corpus.data import Utterance
from tonek2.corpus.japanese import AccentedWord, Recorded
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.parallel import progress
from tonek2.io.text import read_json
from tonek2.pitch.lag_window import lag_window_pitch, reliability_threshold
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import track_pitch
from tonek2.prosody.accent import average_templates, pattern_distance, pitch_pattern
from tonek2.recipe.results import Row, row, write_rows

HELD_OUT = ("dev", "test")
GROUPS = "01N"  # the paper reports accent types 2 and up together
# The likelihood is a frame's, and the distance is in squared log pitch, so alpha lies close to 1.
ALPHAS = [1 - 1 / (1 + 2.0**power) for power in range(11)]

Template = tuple[Any, ...]  # (accent type, is type 1 with a voiced onset), then perhaps the morae
TemplateOf = Callable[[AccentedWord], Template]


def by_type(word: AccentedWord) -> Template:
    """The paper's templates: one an accent type, and two for type 1."""
    return word.accent, word.accent == 1 and word.voiced_onset


def by_type_and_length(word: AccentedWord) -> Template:
    """Ours: type 2 falls late in a word of three morae, but early in one of six."""
    return *by_type(word), word.morae


def group_of(accent: int) -> int:
    return min(accent, len(GROUPS) - 1)


def samples_of(utterance: Utterance) -> np.ndarray:
    try:
        return resample(*utterance.samples())
    except InputError:  # decoding has warned of it, and it counts as an error
        return np.zeros(SAMPLE_RATE // 100, np.float32)


def pitch_patterns(items: list[Recorded], decoded: dict[str, Any]) -> dict[Recorded, np.ndarray]:
    """The pattern of each of one speaker's words. RAPT sets their range and their threshold."""
    audio = {item: samples_of(item.utterance) for item in progress(items, "audio", len(items))}
    training = [item for item in items if item.split == "train"]
    rapt_f0 = np.concatenate([track_pitch(audio[item], SAMPLE_RATE).f0 for item in training])
    low, high = np.quantile(rapt_f0[rapt_f0 > 0], [0.02, 0.98]) * [0.85, 1.2]  # Hz, with a margin
    tracks = {item: lag_window_pitch(samples, low, high) for item, samples in audio.items()}
    training_peaks = np.concatenate([tracks[item][1] for item in training])
    threshold = reliability_threshold(training_peaks, rapt_f0 > 0)
    patterns = {}
    for item, (f0, peaks) in tracks.items():
        start, end = (round(time / FRAME_SHIFT) for time in decoded[item.utterance.id]["span"])
        patterns[item] = pitch_pattern(f0[start:end], peaks[start:end] >= threshold)
    return patterns


class Speaker:
    """One speaker's templates, and each held-out word's distance to every one of them."""

    def __init__(
        self,
        name: str,
        items: list[Recorded],
        decoded: dict[str, Any],
        homophones: dict[str, list[AccentedWord]],
    ) -> None:
        self.name = name
        self.decoded = decoded
        self.homophones = homophones
        self.held_out = {s: [item for item in items if item.split == s] for s in HELD_OUT}
        patterns = pitch_patterns(items, decoded)
        training = [item for item in items if item.split == "train"]
        templates: dict[Hashable, np.ndarray] = {}
        for template_of in (by_type, by_type_and_length):
            templates |= average_templates(
                [patterns[item] for item in training], [template_of(item.word) for item in training]
            )
        if not templates:
            raise InputError(
                f"speaker '{name}' has too few training words with pitch to make a template"
            )
        self.distances: dict[Recorded, dict[Any, float]] = {
            item: {key: pattern_distance(patterns[item], shape) for key, shape in templates.items()}
            for item in items
            if item.split != "train"
        }

    def accent_rows(self) -> Iterator[Row]:
        systems = {"the paper's templates": False, "templates of the recognised length": True}
        for split, items in self.held_out.items():
            for system, by_length in systems.items():
                heard = np.array([self._group_heard(item, by_length) for item in items])
                spoken = np.array([group_of(item.word.accent) for item in items])
                listed = np.array([group_of(item.listed_accent) for item in items])
                confusion = np.zeros((len(GROUPS), len(GROUPS)), int)  # (spoken, heard)
                np.add.at(confusion, (spoken, heard), 1)
                yield row(
                    f"{self.name}: accent type, {system}",
                    split,
                    errors=(heard != spoken).sum(),
                    total=len(items),
                    confusion=dict(zip(GROUPS, confusion.tolist(), strict=True)),
                    errors_as_listed=int((heard != listed).sum()),
                )

    def word_rows(self) -> Iterator[Row]:
        systems: dict[str, tuple[TemplateOf, Sequence[float]]] = {
            "no pitch": (by_type, [0.0]),
            "the paper's templates": (by_type, ALPHAS),
            "templates by length": (by_type_and_length, ALPHAS),
        }
        for system, (template_of, alphas) in systems.items():
            on_dev = [self._word_errors("dev", template_of, alpha) for alpha in alphas]
            # Dev is small, so each alpha is judged together with its neighbours.
            smoothed = np.convolve(np.pad(on_dev, 1, "edge"), [0.25, 0.5, 0.25], "valid")
            alpha = alphas[int(smoothed.argmin())]
            for split, items in self.held_out.items():
                errors = self._word_errors(split, template_of, alpha)
                name = f"{self.name}: words, {system}"
                yield row(name, split, errors, len(items), alpha=round(alpha, 4))

    def _group_heard(self, item: Recorded, by_length: bool) -> int:
        distances = self.distances[item]
        templates = [key for key in distances if len(key) == len(by_type(item.word))]
        if by_length and (word := self._recognised(item, by_type, alpha=0.0)):
            templates = [key for key in distances if key[2:] == (word.morae,)] or templates
        accent, *_ = min(templates, key=distances.__getitem__)
        return group_of(accent)

    def _word_errors(self, split: str, template_of: TemplateOf, alpha: float) -> int:
        items = self.held_out[split]
        return sum(self._recognised(item, template_of, alpha) != item.word for item in items)

    def _recognised(
        self, item: Recorded, template_of: TemplateOf, alpha: float
    ) -> AccentedWord | None:
        likelihoods = self.decoded[item.utterance.id]["words"]
        start, end = self.decoded[item.utterance.id]["span"]
        frames = max(1.0, (end - start) / FRAME_SHIFT)
        distances = self.distances[item]

        def combined(word: AccentedWord) -> float:
            """Equation 2. A word with no template of its own falls back on a coarser one."""
            fallback = distances.get(by_type(word), max(distances.values()))
            distance = distances.get(template_of(word), fallback)
            return (1 - alpha) * likelihoods[word.spelling] / frames - alpha * distance

        # Sorted, so that type 0, the commonest, wins a tie.
        words = sorted(word for spelling in likelihoods for word in self.homophones[spelling])
        return max(words, key=combined, default=None)


@click.command(cls=Command)
@CORPUS_DIR
@click.option("--likelihoods", required=True, metavar="FILE", help="From decode_words.py.")
@OUT_DIR
def main(corpus_dir: str, likelihoods: str, out: Path) -> None:
    """Count each speaker's errors in accent type and in words. Writes results.json."""
    decoded = read_json(likelihoods)
    speakers = by_speaker(corpus_dir)
    recorded = [item for items in speakers.values() for item in items]
    if missing := [item.utterance.id for item in recorded if item.utterance.id not in decoded]:
        raise InputError(f"{likelihoods}: it lacks {missing[0]}; decode this corpus again")
    homophones: dict[str, list[AccentedWord]] = defaultdict(list)
    for word in {item.word for item in recorded}:
        homophones[word.spelling].append(word)
    rows: list[Row] = []
    for name, items in speakers.items():
        speaker = Speaker(name, items, decoded, homophones)
        rows += [*speaker.accent_rows(), *speaker.word_rows()]
    write_rows(out, rows)


if __name__ == "__main__":
    main()
