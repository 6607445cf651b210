"""The forced aligner for text: the times of its phones, and the readings that were spoken."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.asr.acoustic import SHIPPED_ACOUSTIC_MODEL, load_acoustic_model
from tonek2.asr.forced_graphs import HmmGraph, Path, best_path, phone_starts
from tonek2.asr.forced_scores import SILENCE, WORST_FRAME, FrameScores, Sounds
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.text.pinyin import split_tone
from tonek2.text.pronouncer import Pronouncer
from tonek2.text.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Form, Word, pinyin_words, transcript_words
from tonek2.text.units import spell

_PAUSE_COST = -math.log(0.2)
_TONE_WEIGHT = 0.5  # of the model's tone scores, against a reading's log prior
_LETTERS_A_PHONE, _MAX_FOREIGN_PHONES = 2, 8  # a foreign word's shortest length

MAX_ALIGNED_SECONDS = 600  # of one utterance, whose frame scores are all held in memory
# On dev, 98% of true transcripts fit better than -0.55, and no other utterance's better than -1.
WORST_TRUE_FIT = -0.8

_Chain = tuple[int, ...]  # sound ids


class AlignedWord(NamedTuple):
    """A word of the text, or a pause if `word` is None. Scores are natural logs, and at most 0.

    Attributes:
        start, end: the acoustic model's frames, `end` being one past the last.
        sound_score: of its sounds, against the best sound of each frame.
        tone_score: of its tones, against the best tones for those sounds.
        log_prior: of the reading that was chosen.
    """

    word: Word | None
    timed: TimedWord
    start: int
    end: int
    sound_score: float
    tone_score: float = 0.0
    log_prior: float = 0.0


class AlignedText(NamedTuple):
    """Words and pauses that cover the whole utterance.

    Attributes:
        fit: the sound scores, for each frame of speech. Near 0 where the text is what was said.
    """

    parts: list[AlignedWord]
    fit: float

    @property
    def words(self) -> list[TimedWord]:
        return [part.timed for part in self.parts if part.word]


class TextAligner:
    """Aligns text as people write it. It holds no state between calls, and needs no k2."""

    def __init__(
        self, acoustic_model: PathLike | None = None, pronouncer: Pronouncer | None = None
    ) -> None:
        path = acoustic_model or SHIPPED_ACOUSTIC_MODEL
        self.sounds = Sounds(load_acoustic_model(path), path)
        self.pronouncer = pronouncer or Pronouncer()
        self.tracker = self.sounds.model.tracker
        self.topology = self.sounds.model.topology

    def align(self, signal: Signal, text: str) -> AlignedText | None:
        """None if the text has more phones than the audio has room for."""
        return self.align_each(signal, [self.words(text)])[0]

    def words(self, text: str) -> list[Word]:
        """The words of a text in characters or in pinyin."""
        return pinyin_words(text) or transcript_words(text, self.pronouncer)

    def align_each(
        self, signal: Signal, sentences: Sequence[Sequence[Word]]
    ) -> list[AlignedText | None]:
        """Align rival sentences, from one pass of the model.

        Those that differ only in tones or homophones share one search.
        """
        scores = self.sounds.frame_scores(signal)
        paths: dict[object, Path | None] = {}
        results = []
        for words in sentences:
            choices = tuple(self._chains(word) for word in words)
            if choices not in paths:
                paths[choices] = self._search(choices, scores)
            path = paths[choices]
            results.append(path and self._read(path, words, choices, scores))
        return results

    def _chains(self, word: Word) -> tuple[tuple[_Chain, float], ...]:
        """Each distinct sequence of sounds that the word may have, with its cost."""
        if not word.forms:
            length = min(1 + len(word.text) // _LETTERS_A_PHONE, _MAX_FOREIGN_PHONES)
            return (((self.sounds.foreign,) * length, 0.0),)
        priors: dict[_Chain, float] = {}
        for form in word.forms:
            chain = self._chain(form)
            priors[chain] = max(priors.get(chain, 0.0), form.prior)
        return tuple((chain, -math.log(prior)) for chain, prior in priors.items())

    def _chain(self, form: Form) -> _Chain:
        return tuple(
            self.sounds.sound_ids[p] for p in _pronunciation(form, self.sounds.units).phones
        )

    def _search(
        self, choices: Sequence[Sequence[tuple[_Chain, float]]], scores: FrameScores
    ) -> Path | None:
        """The path's marks say which of each word's chains it took, counting from 1."""
        fewest_phones = sum(min(len(chain) for chain, _ in chains) for chains in choices)
        if fewest_phones * self.topology.states > len(scores.sounds):
            return None
        graph = HmmGraph(self.topology.states)
        state = self._add_pause(graph, 0, cost=0.0)
        for position, chains in enumerate(choices, 1):
            end = graph.new_state()
            for mark, (chain, cost) in enumerate(chains, 1):
                graph.add_chain(state, end, chain, mark, cost)
            state = self._add_pause(graph, end, _PAUSE_COST if position < len(choices) else 0.0)
        return best_path(graph.compiled(state), scores.sounds)

    def _add_pause(self, graph: HmmGraph, source: int, cost: float) -> int:
        """Add optional silence after `source`, and return the state after it."""
        target = graph.new_state()
        graph.add_link(source, target)
        graph.add_chain(source, target, [SILENCE], cost=cost)
        return target

    def _read(
        self,
        path: Path,
        words: Sequence[Word],
        choices: Sequence[Sequence[tuple[_Chain, float]]],
        scores: FrameScores,
    ) -> AlignedText:
        """Cut the path into its words and pauses."""
        frames = np.arange(len(path.labels))
        score_before = np.append(0.0, np.cumsum(scores.sounds[frames, path.labels], dtype=float))
        edges = [*phone_starts(path.labels, self.topology.states).tolist(), len(frames)]
        silence_label = self.topology.entry_label(np.array(SILENCE))
        waiting = zip(words, choices, path.marks, strict=True)
        parts = []
        phone = 0
        while phone < len(edges) - 1:
            word = None
            chain: _Chain = (SILENCE,)
            if path.labels[edges[phone]] != silence_label:
                word, chains, mark = next(waiting)
                chain = chains[mark - 1][0]
            own = edges[phone : phone + len(chain) + 1]
            phone += len(chain)
            times = tuple(round(frame * self.topology.frame_shift, 3) for frame in own)
            part = AlignedWord(
                word,
                TimedWord(Pronunciation(word.text if word else ""), (times[0], times[-1])),
                own[0],
                own[-1],
                float(score_before[own[-1]] - score_before[own[0]]),
            )
            if word and word.forms:
                form, tone_score = self._spoken_form(word, chain, own, path, scores)
                part = part._replace(
                    timed=TimedWord(_pronunciation(form, self.sounds.units), times),
                    tone_score=tone_score,
                    log_prior=math.log(form.prior),
                )
            parts.append(part)
        return AlignedText(parts, float(score_before[-1]) / max(1, scores.speech_frames))

    def _spoken_form(
        self, word: Word, chain: _Chain, edges: list[int], path: Path, scores: FrameScores
    ) -> tuple[Form, float]:
        """Of the forms with these sounds, the one whose tones fit best, and its tone score."""
        frames = np.arange(edges[0], edges[-1])
        labels = path.labels[frames]
        lengths = [end - start for start, end in itertools.pairwise(edges)]
        toneless = scores.sounds[frames, labels]
        tone_scores = {}
        for form in word.forms:
            if self._chain(form) == chain:
                phones = _pronunciation(form, self.sounds.units).phones
                by_frame = np.repeat([self.sounds.phone_ids[phone] for phone in phones], lengths)
                tonal = scores.tonal[frames, self.sounds.tonal_labels(labels, by_frame)]
                tone_scores[form] = float((np.maximum(tonal, WORST_FRAME) - toneless).sum())
        best = max(tone_scores, key=lambda f: _TONE_WEIGHT * tone_scores[f] + math.log(f.prior))
        return best, tone_scores[best]


@lru_cache(maxsize=1 << 16)
def _pronunciation(form: Form, units: str) -> Pronunciation:
    """The form, spelled in the model's `units`."""
    phones: tuple[str, ...] = ()
    marks = []
    for syllable in form.reading:
        start = len(phones)
        phones += spell([syllable], units)
        has_initial = not split_tone(phones[start])[1]
        marks.append((start, start + has_initial, len(phones)))
    return Pronunciation(form.text, phones, form.reading, tuple(marks))
