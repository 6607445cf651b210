"""The forced aligner for text: the times of its phones, and the readings that were spoken."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.asr.acoustic import SHIPPED_ACOUSTIC_MODEL, load_acoustic_model
from tonek2.asr.forced_graphs import HmmGraph, Path, best_path, label_phones, phone_starts
from tonek2.asr.forced_scores import SILENCE, WORST_FRAME, Sounds
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.text.pinyin import NEUTRAL, Reading, split_tone
from tonek2.text.pronouncer import Pronouncer
from tonek2.text.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Form, Word, pinyin_words, transcript_words
from tonek2.text.units import spell

MAX_ALIGNED_SECONDS = 600  # of one utterance, whose frame scores are all held in memory
# On dev, 98% of true transcripts fit better than -0.55, and no other utterance's better than -1.
WORST_TRUE_FIT = -0.8

_PAUSE_COST = -math.log(0.2)
# The weight of the model's tone scores against a reading's log prior. A neutral tone takes its
# pitch from its neighbours and is often heard as a full one, so hearing that says little.
_TONE_WEIGHT = 0.5
_TONE_WEIGHT_AGAINST_NEUTRAL = 0.1
# A foreign word lasts at least one phone for every two letters, up to eight.
_LETTERS_A_PHONE = 2
_MAX_FOREIGN_PHONES = 8

_Chain = tuple[int, ...]  # sound ids
_Choices = tuple[tuple[_Chain, float], ...]  # the chains that a word may have, with their costs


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

    def align(self, signal: Signal, text: str) -> AlignedText | None:
        """None if the text has more phones than the audio has room for."""
        return self.align_each(signal, [self.words(text)])[0]

    def words(self, text: str) -> list[Word]:
        """The words of a text in characters or in pinyin."""
        return pinyin_words(text) or transcript_words(text, self.pronouncer)

    def align_each(
        self, signal: Signal, sentences: Sequence[Sequence[Word]]
    ) -> list[AlignedText | None]:
        """Align rival sentences, from one pass of the model."""
        utterance = _Utterance(self.sounds, signal)
        return [utterance.aligned(words) for words in sentences]


class _Utterance:
    """One utterance's frame scores, and the work that its rival sentences share.

    Sentences that differ only in tones or homophones share a search, and a word that lies in the
    same frames of several is weighed once.
    """

    def __init__(self, sounds: Sounds, signal: Signal) -> None:
        self._sounds = sounds
        self._topology = sounds.model.topology
        self._scores = sounds.frame_scores(signal)
        self._choices: dict[Word, _Choices] = {}
        self._paths: dict[tuple[_Choices, ...], Path | None] = {}
        self._parts: dict[tuple[Word | None, int, bytes], AlignedWord] = {}

    def aligned(self, words: Sequence[Word]) -> AlignedText | None:
        for word in words:
            if word not in self._choices:
                self._choices[word] = self._choices_of(word)
        choices = tuple(self._choices[word] for word in words)
        if choices not in self._paths:
            self._paths[choices] = self._search(choices)
        path = self._paths[choices]
        if path is None:
            return None
        parts = self._cut(path, words)
        total = sum(part.sound_score for part in parts)
        return AlignedText(parts, total / max(1, self._scores.speech_frames))

    def _choices_of(self, word: Word) -> _Choices:
        if not word.forms:
            length = min(1 + len(word.text) // _LETTERS_A_PHONE, _MAX_FOREIGN_PHONES)
            return (((self._sounds.foreign,) * length, 0.0),)
        priors: dict[_Chain, float] = {}
        for form in word.forms:
            chain = self._chain(form)
            priors[chain] = max(priors.get(chain, 0.0), form.prior)
        return tuple((chain, round(-math.log(prior), 1)) for chain, prior in priors.items())

    def _pronounced(self, form: Form) -> Pronunciation:
        return _pronunciation(form.text, form.reading, self._sounds.units)

    def _chain(self, form: Form) -> _Chain:
        return tuple(self._sounds.sound_ids[phone] for phone in self._pronounced(form).phones)

    def _search(self, sentence: Sequence[_Choices]) -> Path | None:
        """The path's marks say which of each word's chains it took, counting from 1."""
        fewest_phones = sum(min(len(chain) for chain, _ in choices) for choices in sentence)
        if fewest_phones * self._topology.states > len(self._scores.sounds):
            return None
        graph = HmmGraph(self._topology.states)
        state = _add_pause(graph, 0, cost=0.0)
        for position, choices in enumerate(sentence, 1):
            end = graph.new_state()
            for mark, (chain, cost) in enumerate(choices, 1):
                graph.add_chain(state, end, chain, mark, cost)
            state = _add_pause(graph, end, _PAUSE_COST if position < len(sentence) else 0.0)
        return best_path(graph.compiled(state), self._scores.sounds)

    def _cut(self, path: Path, words: Sequence[Word]) -> list[AlignedWord]:
        """The path's words and pauses."""
        starts = phone_starts(path.labels, self._topology.states)
        sounds = label_phones(path.labels[starts], self._topology.states).tolist()
        edges = [*starts.tolist(), len(path.labels)]  # of each phone, in frames
        waiting = zip(words, path.marks, strict=True)
        parts = []
        phone = 0
        while phone < len(sounds):
            word = None
            chain: _Chain = (SILENCE,)
            if sounds[phone] != SILENCE:
                word, mark = next(waiting)
                chain = self._choices[word][mark - 1][0]
            own = edges[phone : phone + len(chain) + 1]
            labels = path.labels[own[0] : own[-1]]
            key = (word, own[0], labels.tobytes())
            if key not in self._parts:
                self._parts[key] = self._weighed(word, chain, own, labels)
            parts.append(self._parts[key])
            phone += len(chain)
        return parts

    def _weighed(
        self, word: Word | None, chain: _Chain, edges: list[int], labels: np.ndarray
    ) -> AlignedWord:
        """A word with these phone `edges`, in the reading whose tones fit its frames best."""
        start, end = edges[0], edges[-1]
        frames = np.arange(start, end)
        times = tuple(round(edge * self._topology.frame_shift, 3) for edge in edges)
        sound_score = float(self._scores.sounds[frames, labels].sum())
        if not (word and word.forms):
            timed = TimedWord(Pronunciation(word.text if word else ""), (times[0], times[-1]))
            return AlignedWord(word, timed, start, end, sound_score)

        tone_scores = {}
        for form in word.forms:
            if self._chain(form) == chain:
                phones = [self._sounds.phone_ids[phone] for phone in self._pronounced(form).phones]
                tonal_labels = self._sounds.tonal_labels(labels, np.repeat(phones, np.diff(edges)))
                tonal = np.maximum(self._scores.tonal[frames, tonal_labels], WORST_FRAME)
                tone_scores[form] = float(tonal.sum()) - sound_score
        likeliest = next(iter(tone_scores))
        is_neutral = any(syllable.tone == NEUTRAL for syllable in likeliest.reading)
        weight = _TONE_WEIGHT_AGAINST_NEUTRAL if is_neutral else _TONE_WEIGHT
        best = max(tone_scores, key=lambda form: weight * tone_scores[form] + math.log(form.prior))
        timed = TimedWord(self._pronounced(best), times)
        log_prior = math.log(best.prior)
        return AlignedWord(word, timed, start, end, sound_score, tone_scores[best], log_prior)


def _add_pause(graph: HmmGraph, source: int, cost: float) -> int:
    """Add optional silence after `source`, and return the state after it."""
    target = graph.new_state()
    graph.add_link(source, target)
    graph.add_chain(source, target, [SILENCE], cost=cost)
    return target


@lru_cache(maxsize=1 << 16)
def _pronunciation(word: str, reading: Reading, units: str) -> Pronunciation:
    """A reading in surface tones, spelled in the model's `units`."""
    phones: tuple[str, ...] = ()
    marks = []
    for syllable in reading:
        start = len(phones)
        phones += spell([syllable], units)
        has_initial = not split_tone(phones[start])[1]
        marks.append((start, start + has_initial, len(phones)))
    return Pronunciation(word, phones, reading, tuple(marks))
