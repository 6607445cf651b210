"""The syllables of aligned words: the tone that was heard in each, and whether it is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_softmax, softmax

from tonek2.align.aligner import AlignedWord
from tonek2.align.mismatches import CheckedText
from tonek2.features.signal import Signal
from tonek2.models.scorer import Scorer
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.readings.dictionary import look_up
from tonek2.text.readings.pinyin import NEUTRAL, TONES
from tonek2.text.readings.sandhi import syllable_characters
from tonek2.text.transcript import Word, character_offsets
from tonek2.text.word_batch import WordBatch
from tonek2.text.writing.normalise import is_han

DEFAULT_THRESHOLD = 0.3

# These were fitted on natives' dev sets, with tones changed in the text. The probability is that
# of a speaker who gets one tone in `1 / _ERROR_RATE` wrong, as the rated learners do.
_ERROR_RATE = 1 / 16
_SLOPE, _BIAS = 1.2, -1.45  # from the log odds below, to a log likelihood ratio
_ALIGNER_SHARE = 0.25  # of the log posteriors; the rest is the scorer's
_LENGTH_WEIGHT = 0.5  # on the log of the voiced time: even natives' short tones miss their targets
_VOICED_FRAMES = (2, 10, 25)  # the least that counts, the usual, and the most
_NEUTRAL_WEIGHT = 0.3  # a full tone that sounds neutral is more often unstressed than wrong
_FLOOR = 1e-4
_RAREST_CITATION = 0.02


@dataclass(frozen=True, slots=True)
class HeardSyllable:
    """Times are in seconds, and tones run from 1 to 5 (neutral).

    Attributes:
        pinyin: with the expected tone, or the heard one if none is expected.
        expected: the text's tone after sandhi. None without a text, or for toneless pinyin.
        heard: the likeliest of `posteriors`.
        posteriors: of tones 1 to 5. The expected tone has no say in them.
        flagged: whether `error_probability` reaches the threshold.
        error_probability: that the tone is none that the text allows. None if none is expected.
        has_pitch: if not, `heard` is only a guess, and the syllable is never flagged. One that
            nobody says has no pitch either, and ends where it starts.
        offset: of its first character in the text as written, from 0. None without a text.
        cue: which of the subtitles' cues, or of a file's lines, that text is, from 0.
    """

    start: float
    end: float
    pinyin: str
    expected: int | None
    heard: int
    posteriors: list[float]
    character: str | None
    flagged: bool = False
    error_probability: float | None = None
    has_pitch: bool = True
    offset: int | None = None
    cue: int = 0


def heard_syllables(
    signal: Signal, checked: CheckedText, scorer: Scorer, threshold: float | None
) -> list[HeardSyllable]:
    """Judge every syllable of an utterance.

    Args:
        signal: from the scorer's tracker.
        checked: its alignment.
        scorer: hears the tones.
        threshold: the error probability from which a syllable is flagged. None if the words were
            recognised, so that no tone is expected.
    """
    batch = WordBatch.of_sequence([word.timed for word in checked.words])
    if not len(batch.tone):
        return []
    posteriors = scorer.heard_posteriors(signal, batch)  # (syllables, tones)
    voiced_before = np.append(0, np.cumsum(signal.voiced))
    frames = np.rint(np.array([batch.middle, batch.end]) / FRAME_SHIFT).astype(int)
    voiced = np.diff(voiced_before[frames.clip(0, len(signal))], axis=0)[0]
    allowed = np.concatenate([_allowed_tones(word) for word in checked.words])
    for tones in (batch.tone, batch.other_tone):
        allowed[np.arange(len(tones)), tones - 1] = 1
    errors = error_probabilities(posteriors, checked.tone_scores, allowed, voiced)

    results = []
    for i, (word, characters, offset) in enumerate(_as_written(checked.words)):
        heard = int(posteriors[i].argmax()) + 1
        expected = error = None
        flagged = False
        if threshold is not None and gives_tones(word):
            # Where sandhi is optional, either tone is right.
            expected = heard if heard == batch.other_tone[i] else int(batch.tone[i])
            error = round(float(errors[i]), 4)
            flagged = bool(voiced[i]) and error >= threshold
        syllable = batch.pronunciations[batch.owner[i]].syllables[batch.position[i]]
        results.append(
            HeardSyllable(
                round(float(batch.start[i]), 2),
                round(float(batch.end[i]), 2),
                str(syllable.with_tone(expected or heard)),
                expected,
                heard,
                [round(float(p), 4) for p in posteriors[i]],
                characters,
                flagged=flagged,
                error_probability=error,
                has_pitch=bool(voiced[i]),
                offset=offset,
            )
        )
    return results


def unheard(words: Sequence[AlignedWord]) -> Iterator[HeardSyllable]:
    """The syllables of words that have no audio, in which every tone is as likely as another."""
    syllables = (s for word in words for s in word.timed.pronunciation.syllables)
    for syllable, (word, characters, offset) in zip(syllables, _as_written(words), strict=True):
        expected = syllable.tone if gives_tones(word) else None
        even = [1 / TONES] * TONES
        yield HeardSyllable(
            0.0, 0.0, str(syllable), expected, 1, even, characters, has_pitch=False, offset=offset
        )


def error_probabilities(
    posteriors: np.ndarray, aligner_scores: np.ndarray, allowed: np.ndarray, voiced: np.ndarray
) -> np.ndarray:
    """(syllables,) the probability that each was said in a tone that is not allowed.

    Args:
        posteriors: (syllables, tones) the scorer's.
        aligner_scores: (syllables, tones) the acoustic model's log scores.
        allowed: (syllables, tones) from 0 for a wrong tone to 1 for a right one.
        voiced: (syllables,) how many frames of each final have a pitch.
    """
    by_scorer = (1 - _ALIGNER_SHARE) * np.log(posteriors + _FLOOR**2)
    heard = softmax(by_scorer + _ALIGNER_SHARE * log_softmax(aligner_scores, axis=1), axis=1)
    wrong = (1 - allowed) * np.where(np.arange(1, TONES + 1) == NEUTRAL, _NEUTRAL_WEIGHT, 1)
    log_odds = np.log(((heard * wrong).sum(1) + _FLOOR) / ((heard * allowed).sum(1) + _FLOOR))
    least, usual, most = _VOICED_FRAMES
    log_odds += _LENGTH_WEIGHT * np.log(voiced.clip(least, most) / usual)
    errors = expit(_SLOPE * log_odds + _BIAS + np.log(_ERROR_RATE / (1 - _ERROR_RATE)))
    return np.where(voiced > 0, errors, errors.clip(max=_ERROR_RATE))


def gives_tones(word: Word) -> bool:
    """Whether it is characters or pinyin with a tone, and not toneless pinyin."""
    return not word.text.islower() or word.text[-1].isdigit()


def _allowed_tones(aligned: AlignedWord) -> np.ndarray:
    """(syllables, tones): those of every reading with the same sounds, as far as it is usual.

    A neutral tone may also be said in the character's own tone, as it is in Taiwan and with care.
    """
    said = aligned.timed.pronunciation
    bases = [syllable.base for syllable in said.syllables]
    allowed = np.zeros((len(bases), TONES))
    for form in aligned.word.forms if aligned.word else ():
        if [syllable.base for syllable in form.reading] == bases:
            allowed[np.arange(len(bases)), [s.tone - 1 for s in form.reading]] += form.prior
    allowed = np.minimum(1, 2 * allowed / allowed.sum(axis=1, keepdims=True))
    characters = syllable_characters(said.word, said.syllables)
    for row, syllable, written in zip(allowed, said.syllables, characters, strict=True):
        if syllable.tone == NEUTRAL and is_han(written):
            for (own,), prior in look_up(written[0]):
                if own[:2] == syllable[:2] and prior > _RAREST_CITATION:
                    row[own.tone - 1] = 1
    return allowed


def _as_written(words: Sequence[AlignedWord]) -> Iterator[tuple[Word, str | None, int]]:
    """For each syllable: its word, its characters, and their offset in the words' written text."""
    start = 0
    for aligned in words:
        assert aligned.word
        said = aligned.timed.pronunciation
        offsets = character_offsets(aligned.word, len(said.word))
        position = 0
        for characters in syllable_characters(said.word, said.syllables):
            offset = start + offsets[min(position, len(offsets) - 1)]
            yield aligned.word, characters if is_han(said.word) else None, offset
            position += len(characters)
        start += len(aligned.word.written)
