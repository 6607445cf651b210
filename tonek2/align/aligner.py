"""The forced aligner for text: the times of its phones, and the readings that were spoken."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tonek2.align.frame_scores import WORST_FRAME, Sounds
from tonek2.align.hmm_graph import Path
from tonek2.align.sentence_graph import (
    Chain,
    PronunciationVariants,
    SkipCosts,
    align_sounds,
    pronounced,
    sound_chain,
    word_choices,
    word_phones,
)
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.models.acoustic import SHIPPED_ACOUSTIC_MODEL, load_acoustic_model
from tonek2.text.readings.pinyin import NEUTRAL
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Word, pinyin_words, transcript_words

MAX_ALIGNED_SECONDS = 600  # of one utterance, whose frame scores are all held in memory
# On dev, 98% of true transcripts fit better than -0.55, and no other utterance's better than -1.
WORST_TRUE_FIT = -0.8

_SKIPPING_SOUND = SkipCosts(sound=6.0)
# The weight of the model's tone scores against a reading's log prior. A neutral tone takes its
# pitch from its neighbours and is often heard as a full one, so hearing that says little.
_TONE_WEIGHT = 0.5
_TONE_WEIGHT_AGAINST_NEUTRAL = 0.1


class AlignedWord(NamedTuple):
    """A word of the text, or a pause if `word` is None. Scores are natural logs, and at most 0.

    Attributes:
        start, end: the acoustic model's frames, `end` being one past the last.
        sound_score: of its sounds, against the best sound of each frame.
        tone_score: of its tones, against the best tones for those sounds.
        log_prior: of the reading that was chosen.
        unmatched: whether this is no pause, but sound that the text leaves out.
    """

    word: Word | None
    timed: TimedWord
    start: int
    end: int
    sound_score: float
    tone_score: float = 0.0
    log_prior: float = 0.0
    unmatched: bool = False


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
    """Aligns text as people write it. It holds no state between calls, and needs no k2.

    Args:
        acoustic_model: a file, or ``large``. None is the small shipped one.
        pronouncer: gives the words' readings.
        device: where a large model runs.
    """

    def __init__(
        self,
        acoustic_model: PathLike | None = None,
        pronouncer: Pronouncer | None = None,
        device: str = "cpu",
    ) -> None:
        path = acoustic_model or SHIPPED_ACOUSTIC_MODEL
        self.sounds = Sounds(load_acoustic_model(path, device), path)
        self.pronouncer = pronouncer or Pronouncer()
        self.tracker = self.sounds.model.tracker

    def align(self, signal: Signal, text: str) -> AlignedText | None:
        """None if the text has more phones than the audio has room for."""
        return self.align_each(signal, [self.words(text)])[0]

    def words(self, text: str) -> list[Word]:
        """The words of a text in characters or in pinyin."""
        return pinyin_words(text) or transcript_words(text, self.pronouncer)

    def align_each(
        self, signal: Signal, sentences: Sequence[Sequence[Word]], skip_unmatched: bool = False
    ) -> list[AlignedText | None]:
        """Align rival sentences, from one pass of the model.

        Args:
            signal: the utterance.
            sentences: the words of each rival.
            skip_unmatched: let music, noise and speech that a sentence leaves out lie between its
                words, at a small cost a frame. Otherwise the words must stretch over them.
        """
        utterance = ScoredUtterance(self.sounds, signal)
        skips = _SKIPPING_SOUND if skip_unmatched else None
        return [utterance.aligned(words, skips) for words in sentences]


class ScoredUtterance:
    """One utterance's frame scores, and the work that its rival sentences share.

    Sentences that differ only in tones or homophones share a search, and a word that lies in the
    same frames of several is weighed once.
    """

    def __init__(self, sounds: Sounds, signal: Signal) -> None:
        self._sounds = sounds
        self._topology = sounds.model.topology
        self.scores = sounds.frame_scores(signal)
        self._choices: dict[Word, PronunciationVariants] = {}
        self._paths: dict[
            tuple[tuple[PronunciationVariants, ...], SkipCosts | None], Path | None
        ] = {}
        self._parts: dict[tuple[Word | None, int, bytes], AlignedWord] = {}

    def aligned(self, words: Sequence[Word], skips: SkipCosts | None) -> AlignedText | None:
        key = (self._choices_of(words), skips)
        if key not in self._paths:
            self._paths[key] = self.search(words, skips, self.scores.sounds)
        path = self._paths[key]
        if path is None:
            return None
        parts = self.cut(path, words)
        total = sum(part.sound_score for part in parts)
        return AlignedText(parts, total / max(1, self.scores.speech_frames))

    def search(
        self, words: Sequence[Word], skips: SkipCosts | None, scores: np.ndarray
    ) -> Path | None:
        """The best path through `scores`, which are laid out as `FrameScores.sounds`."""
        return align_sounds(self._choices_of(words), scores, self._sounds, skips)

    def cut(self, path: Path, words: Sequence[Word]) -> list[AlignedWord]:
        """The path's words and pauses. A word that it skips takes no frames."""
        parts = []
        for position, chain, edges in word_phones(path, self._choices_of(words), self._sounds):
            word = None if position is None else words[position]
            labels = path.labels[edges[0] : edges[-1]]
            key = (word, edges[0], labels.tobytes())
            if word and not chain:
                parts.append(unsaid_word(word, edges[0], self._sounds))
                continue
            if key not in self._parts:
                self._parts[key] = self._weighed(word, chain, edges, labels)
            parts.append(self._parts[key])
        return parts

    def _choices_of(self, words: Sequence[Word]) -> tuple[PronunciationVariants, ...]:
        for word in words:
            if word not in self._choices:
                self._choices[word] = word_choices(word, self._sounds)
        return tuple(self._choices[word] for word in words)

    def _weighed(
        self, word: Word | None, chain: Chain, edges: list[int], labels: np.ndarray
    ) -> AlignedWord:
        """A word with these phone `edges`, in the reading whose tones fit its frames best."""
        start, end = edges[0], edges[-1]
        frames = np.arange(start, end)
        times = tuple(round(edge * self._topology.frame_shift, 3) for edge in edges)
        sound_score = float(self.scores.sounds[frames, labels].sum())
        if not (word and word.forms):
            timed = TimedWord(Pronunciation(word.text if word else ""), (times[0], times[-1]))
            unmatched = chain == (self._sounds.unmatched,)
            return AlignedWord(word, timed, start, end, sound_score, unmatched=unmatched)

        tone_scores = {}
        for form in word.forms:
            if sound_chain(form, self._sounds) == chain:
                spelled = pronounced(form, self._sounds).phones
                phones = [self._sounds.phone_ids[phone] for phone in spelled]
                tonal_labels = self._sounds.tonal_labels(labels, np.repeat(phones, np.diff(edges)))
                tonal = np.maximum(self.scores.tonal[frames, tonal_labels], WORST_FRAME)
                tone_scores[form] = float(tonal.sum()) - sound_score
        likeliest = next(iter(tone_scores))
        is_neutral = any(syllable.tone == NEUTRAL for syllable in likeliest.reading)
        weight = _TONE_WEIGHT_AGAINST_NEUTRAL if is_neutral else _TONE_WEIGHT
        best = max(tone_scores, key=lambda form: weight * tone_scores[form] + math.log(form.prior))
        timed = TimedWord(pronounced(best, self._sounds), times)
        log_prior = math.log(best.prior)
        return AlignedWord(word, timed, start, end, sound_score, tone_scores[best], log_prior)


def unsaid_word(word: Word, frame: int, sounds: Sounds) -> AlignedWord:
    """A word that takes no time, at the place where it would be."""
    said = pronounced(word.forms[0], sounds) if word.forms else Pronunciation(word.text)
    time = round(frame * sounds.model.topology.frame_shift, 3)
    timed = TimedWord(said, (time,) * (1 + max(1, len(said.phones))))
    return AlignedWord(word, timed, frame, frame, 0.0)
