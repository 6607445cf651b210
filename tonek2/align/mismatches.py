"""Where a text and its audio disagree: words that nobody says, and speech that has no text.

A first search skips whatever is plainly wrong. A word or two too many or too few can hide in a bent
alignment, and look much like an accent. So two more searches, which skip words and sound almost for
free, propose them, and the neural scorer says whether the syllables nearby are then more whole.

Music and noise around the speech can be silenced first. The models even out the channel and the
speaker's pitch over all the loud frames of an utterance. A long jingle takes those over, and then
the speech beside it cannot be made out either.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, find_objects, label
from scipy.special import logsumexp

from tonek2.align.aligner import (
    WORST_TRUE_FIT,
    AlignedWord,
    ScoredUtterance,
    TextAligner,
    unsaid_word,
)
from tonek2.align.frame_scores import FrameScores, Sounds
from tonek2.align.hmm_graph import Path
from tonek2.align.sentence_graph import SkipCosts, align_sounds, word_choices, word_phones
from tonek2.errors import InputError
from tonek2.features.signal import Audio, Signal
from tonek2.io.audio import SAMPLE_RATE
from tonek2.models.scorer import Scorer
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.transcript import Word
from tonek2.text.word_batch import WordBatch

UNSAID = "nobody says"
NO_TEXT = "speech with no text"
NO_SPEECH = "no speech can be made out"
MISFIT = "the text does not fit the audio"

_PLAIN_SKIPS = SkipCosts(sound=8.0, words=30.0)
_NOISE_SKIPS = SkipCosts(sound=8.0)
_BRIEF = 1.5  # seconds. In less, odd sound is the word itself, said slowly or in a high voice
_SPEECH_AS_NOISE = 3.0  # how many times more it costs to skip
_CLEAN_FIT = -0.25  # of a typical word. Below it, as in conversation, more evidence is asked for
_PLAIN_SPEECH = 0.5  # seconds of speech in unmatched sound, from which it is named
_MIN_SYLLABLES = 4  # fewer give too few frames to judge closely


class _Proposal(NamedTuple):
    """One kind of small mismatch. The figures were chosen on dev, to name 1% of true texts each.

    Attributes:
        skips: of the search that proposes it.
        unmatched_scale: on the scores of unmatched sound, in that search.
        weights: of the scorer's streams, against 1 for the acoustic model.
        threshold: of the weighted gain.
    """

    skips: SkipCosts
    unmatched_scale: float
    weights: tuple[float, float, float]
    threshold: float


_EXTRA_WORDS = _Proposal(SkipCosts(8.0, words=1.0, each_word=1.0), 1.0, (0.0, 2.5, 3.0), 16.0)
_EXTRA_SPEECH = _Proposal(SkipCosts(sound=3.0), 0.35, (0.0, 2.5, 1.0), 21.0)

_QUIET = (-4.5, -2.5)  # log energy against that of the words: from no speech to speech
_UNCLEAR_WORDS = 0.25  # mean clearness under words that were put on noise or music
_CLIPPED = 0.5  # seconds: a syllable cut this close can be as unclear as music

# For silencing music.
_MIN_MUSIC = 1.2  # seconds
_UNCLEAR = 0.3  # as `FrameScores.clearness`
_MOSTLY_UNCLEAR = 0.6
_MUSIC_STEP = 0.9  # seconds that are scored at a time, with as much again on each side
_MUSIC_MARGIN = 0.2  # seconds that are kept beside a word
_MUSIC_SKIPS = SkipCosts(sound=16.0)


class TextMismatch(NamedTuple):
    """`kind` is one of this module's four phrases. Times are seconds, and `text` is as written."""

    kind: str
    start: float
    end: float
    text: str = ""

    def __str__(self) -> str:
        if self.kind == UNSAID:
            return f"{UNSAID} '{_shortened(self.text)}' at {self.start:.2f} s"
        return f"{self.kind} from {self.start:.2f} to {self.end:.2f} s"


class CheckedText(NamedTuple):
    """An alignment, and what is wrong with its text.

    Attributes:
        words: one for each of the text's. Those that nobody says take no frames.
        tone_scores: (syllables, 5) the acoustic model's log score of each tone, for a frame.
        signal: what was heard: the utterance, less any music.
    """

    words: list[AlignedWord]
    mismatches: list[TextMismatch]
    tone_scores: np.ndarray
    signal: Signal


def check_text(
    signal: Signal, words: Sequence[Word], aligner: TextAligner, scorer: Scorer
) -> CheckedText:
    """Align what can be aligned, and name the rest.

    Args:
        signal: an utterance of up to a minute or so, from the aligner's tracker.
        words: its text.
        aligner: proposes mismatches.
        scorer: the shipped neural one, which judges them.
    """
    checker = _Checker(signal, words, aligner, scorer)
    if signal.audio and has_music(checker.utterance.scores, aligner.sounds):
        with suppress(InputError):  # there may be only stored features
            audio = without_music(signal.audio, words, aligner.sounds)
            checker = _Checker(audio.signal(aligner.tracker), words, aligner, scorer)
    return checker.check()


class _Checker:
    def __init__(
        self, signal: Signal, words: Sequence[Word], aligner: TextAligner, scorer: Scorer
    ) -> None:
        self._words = words
        self._sounds = aligner.sounds
        self._topology = aligner.sounds.model.topology
        self._scorer = scorer
        self._signal = signal.audio.signal(scorer.tracker) if signal.audio else signal
        self.utterance = ScoredUtterance(aligner.sounds, signal)
        self._scores = self.utterance.scores.sounds
        self._is_said = np.ones(len(words), bool)
        self._clearness = self.utterance.scores.clearness
        self._noise_skips = _NOISE_SKIPS if signal.duration > _BRIEF else None

    def check(self) -> CheckedText:
        _, parts = self._align(_PLAIN_SKIPS, self._scores)
        self._is_said[:] = [part.end > part.start for part in parts if part.word]
        if not self._is_said.any():
            return self._forced()
        strictness = _strictness(parts)
        speech = np.interp(self._level(parts), _QUIET, (0, 1)) * self._clearness
        if sum(len(word.forms[0].reading) for word in self._said() if word.forms) >= _MIN_SYLLABLES:
            self._drop_extra_words(strictness)
            extra_speech = self._extra_speech(speech, strictness)
        else:
            extra_speech = self._plain_speech(parts, speech)
        scores = self._with_unmatched(np.where(extra_speech, _EXTRA_SPEECH.unmatched_scale, 1))
        skips = _EXTRA_SPEECH.skips if extra_speech.any() else self._noise_skips
        _, parts = self._align(skips, scores)

        words = self._with_unsaid([part for part in parts if part.word])
        if overall := self._overall_problem(words):
            return self._checked(words, [TextMismatch(overall, 0.0, self._signal.duration)])
        mismatches = list(self._unsaid_runs(words))
        for part in parts:
            if part.unmatched and extra_speech[part.start : part.end].any():
                mismatches.append(TextMismatch(NO_TEXT, part.timed.edges[0], part.timed.edges[-1]))
        return self._checked(words, sorted(mismatches, key=lambda mismatch: mismatch.start))

    def _forced(self) -> CheckedText:
        """A text of which nothing was found is placed all the same, if there is room for it."""
        aligned = self.utterance.aligned(self._words, self._noise_skips)
        self._is_said[:] = aligned is not None
        words = self._with_unsaid([part for part in aligned.parts if part.word] if aligned else [])
        problem = self._overall_problem(words) or MISFIT
        return self._checked(words, [TextMismatch(problem, 0.0, self._signal.duration)])

    def _checked(self, words: list[AlignedWord], mismatches: list[TextMismatch]) -> CheckedText:
        tones = [self._sounds.tone_scores(self.utterance.scores, word.timed) for word in words]
        return CheckedText(words, mismatches, np.concatenate(tones), self._signal)

    def _drop_extra_words(self, strictness: float) -> None:
        unsaid = np.zeros(len(self._said()), bool)
        weights = np.ones(len(self._scores))
        for _, skipped in self._accepted(_EXTRA_WORDS, self._scores, weights, strictness):
            unsaid |= skipped
        self._is_said[np.flatnonzero(self._is_said)[unsaid]] = False

    def _extra_speech(self, speech: np.ndarray, strictness: float) -> np.ndarray:
        """(frames,) whether each is near speech that the text leaves out."""
        found = np.zeros(len(speech), bool)
        only_noise = self._with_unmatched(1 + _SPEECH_AS_NOISE * speech)
        for frames, _ in self._accepted(_EXTRA_SPEECH, only_noise, speech, strictness):
            found[frames] = True
        return found

    def _plain_speech(self, parts: Sequence[AlignedWord], speech: np.ndarray) -> np.ndarray:
        """As `_extra_speech`, from the first search alone."""
        found = np.zeros(len(speech), bool)
        for part in parts:
            seconds = speech[part.start : part.end].sum() * self._topology.frame_shift
            found[part.start : part.end] = part.unmatched and seconds >= _PLAIN_SPEECH
        return found

    def _said(self) -> list[Word]:
        return list(itertools.compress(self._words, self._is_said))

    def _align(self, skips: SkipCosts | None, scores: np.ndarray) -> tuple[Path, list[AlignedWord]]:
        """Of the words that are said."""
        path = self.utterance.search(self._said(), skips, scores)
        if path is None:
            raise InputError(MISFIT)
        return path, self.utterance.cut(path, self._said())

    def _with_unmatched(self, scale: np.ndarray | float) -> np.ndarray:
        scores = self._scores.copy()
        scores[:, -2 * self._topology.states :] *= np.reshape(scale, (-1, 1))
        return scores

    def _level(self, parts: Sequence[AlignedWord]) -> np.ndarray:
        """(frames,) log energy, against that of the text's speech."""
        step = round(self._topology.frame_shift / FRAME_SHIFT)
        rows = np.arange(step * len(self._scores)).clip(max=len(self._signal) - 1)
        level = logsumexp(self._signal.mel, axis=1)[rows].reshape(-1, step).mean(axis=1)
        of_words = [level[part.start : part.end] for part in parts if part.word]
        typical = np.percentile(np.concatenate(of_words), 75)
        return level - typical

    def _accepted(
        self, proposal: _Proposal, as_given: np.ndarray, weights: np.ndarray, strictness: float
    ) -> Iterator[tuple[slice, list[bool]]]:
        """Frames in which the proposal's alignment is far better, and the words it skips there.

        Args:
            proposal: what to try.
            as_given: the scores with which to align the text as it stands.
            weights: (frames,) on the acoustic model's gains.
            strictness: a factor on the proposal's threshold.
        """
        path, parts = self._align(_NOISE_SKIPS, as_given)
        scores = self._with_unmatched(proposal.unmatched_scale)
        rival, rivals = self._align(proposal.skips, scores)
        differs = rival.labels != path.labels
        if not differs.any():
            return
        every = np.arange(len(scores))
        gains = weights * (scores[every, rival.labels] - as_given[every, path.labels])
        for part in parts:
            if part.word and not part.word.forms:  # its score is only a guess
                gains[part.start : part.end] = gains[part.start : part.end].clip(max=0)
        before, after = (self._judged(each, proposal.weights) for each in (parts, rivals))
        for (frames,) in find_objects(label(binary_dilation(differs))[0]):
            gain = gains[frames].sum() + _sum_over(after, frames) - _sum_over(before, frames)
            if gain > strictness * proposal.threshold:
                pairs = zip(*([p for p in own if p.word] for own in (parts, rivals)), strict=True)
                yield (
                    frames,
                    [new.start == new.end and _overlaps(old, frames) for old, new in pairs],
                )

    def _judged(
        self, parts: Sequence[AlignedWord], weights: Sequence[float]
    ) -> list[tuple[AlignedWord, float]]:
        said = [part for part in parts if part.word and part.word.forms and part.end > part.start]
        if not said:
            return []
        batch = WordBatch.of_sequence([part.timed for part in said])
        streams = self._scorer.score(self._signal, batch, np.zeros(0))
        return list(zip(said, streams @ weights, strict=True))

    def _with_unsaid(self, said: Sequence[AlignedWord]) -> list[AlignedWord]:
        waiting = iter(said)
        words: list[AlignedWord] = []
        for word, is_said in zip(self._words, self._is_said, strict=True):
            frame = words[-1].end if words else said[0].start if said else 0
            words.append(next(waiting) if is_said else unsaid_word(word, frame, self._sounds))
        return words

    def _unsaid_runs(self, words: Sequence[AlignedWord]) -> Iterator[TextMismatch]:
        for is_unsaid, group in itertools.groupby(words, lambda word: word.start == word.end):
            if is_unsaid:
                run = list(group)
                time = run[0].timed.edges[0]
                yield TextMismatch(
                    UNSAID, time, time, "".join(p.word.written for p in run if p.word)
                )

    def _overall_problem(self, words: Sequence[AlignedWord]) -> str:
        frames = np.concatenate([np.arange(word.start, word.end) for word in words])
        is_clear = self._signal.duration < _CLIPPED or self._clearness.max() > _UNCLEAR_WORDS
        if not (is_clear and self._signal.voiced.any()):
            return NO_SPEECH
        if not len(frames):
            return MISFIT
        known = [word for word in words if word.word and word.word.forms]
        if sum(len(word.timed.pronunciation.syllables) for word in known) < _MIN_SYLLABLES:
            return ""
        if self._clearness[frames].mean() < _UNCLEAR_WORDS:
            return NO_SPEECH
        fit = sum(word.sound_score for word in known) / max(1, sum(w.end - w.start for w in known))
        return MISFIT if fit < WORST_TRUE_FIT else ""


def has_music(scores: FrameScores, sounds: Sounds) -> bool:
    """Whether much of the sound is unlike any speech."""
    frames = int(np.count_nonzero(scores.is_sound & (scores.clearness < _UNCLEAR)))
    return frames * sounds.model.topology.frame_shift > _MIN_MUSIC


def without_music(audio: Audio, words: Sequence[Word], sounds: Sounds) -> Audio:
    """The same audio, but silent in long, unclear stretches that `words` do not need."""
    shift = sounds.model.topology.frame_shift
    scores = _scored_piecewise(audio, sounds)
    sentence = [word_choices(word, sounds) for word in words]
    path = align_sounds(sentence, scores.sounds, sounds, _MUSIC_SKIPS)
    samples = audio.samples.copy()
    for _, chain, edges in word_phones(path, sentence, sounds) if path else ():
        first, last = edges[0], edges[-1]
        is_long = chain == (sounds.unmatched,) and (last - first) * shift > _MIN_MUSIC
        sound = scores.clearness[first:last][scores.is_sound[first:last]]
        if is_long and len(sound) and sound.mean() < _MOSTLY_UNCLEAR:
            start = first * shift + _MUSIC_MARGIN * (first > 0)
            end = last * shift - _MUSIC_MARGIN * (last < len(scores.sounds))
            samples[round(start * SAMPLE_RATE) : round(end * SAMPLE_RATE)] = 0
    return Audio.of(samples, SAMPLE_RATE, f"{audio.name} without music")


def _scored_piecewise(audio: Audio, sounds: Sounds) -> FrameScores:
    shift = sounds.model.topology.frame_shift
    step = round(_MUSIC_STEP / shift)
    whole = audio.signal(sounds.model.tracker)
    rows = round(shift * len(whole) / whole.duration)  # of features, in a frame
    hop = round(shift * SAMPLE_RATE)
    pieces = []
    for first in range(0, -(-len(whole) // rows), step):
        start, end = max(0, first - step), first + 2 * step
        heard = Audio.of(audio.samples[start * hop : end * hop], SAMPLE_RATE)
        scores = sounds.frame_scores(Signal(whole.features[start * rows : end * rows], audio=heard))
        own = slice(first - start, first - start + step)
        pieces.append((scores.sounds[own], scores.tonal[own], scores.is_sound[own]))
    return FrameScores(*map(np.concatenate, zip(*pieces, strict=True)))


def _strictness(parts: Sequence[AlignedWord]) -> float:
    fits = [p.sound_score / (p.end - p.start) for p in parts if p.word and p.end > p.start]
    return max(1.0, float(np.median(fits or 0)) / _CLEAN_FIT)


def _overlaps(word: AlignedWord, frames: slice) -> bool:
    return word.start < frames.stop and word.end > frames.start


def _sum_over(judged: Sequence[tuple[AlignedWord, float]], frames: slice) -> float:
    return sum(score for word, score in judged if _overlaps(word, frames))


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 40 else f"{text[:20]}…{text[-19:]}"
