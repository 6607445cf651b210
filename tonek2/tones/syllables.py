"""The syllables of aligned words, with the tone that was heard in each."""

from collections.abc import Sequence
from dataclasses import dataclass

from tonek2.features.signal import Signal
from tonek2.prosody.scorer import Scorer
from tonek2.text.normalise import is_han
from tonek2.text.pronunciation import TimedWord
from tonek2.text.sandhi import syllable_characters
from tonek2.text.word_batch import WordBatch


@dataclass(frozen=True)
class HeardSyllable:
    """Times are in seconds, and tones run from 1 to 5 (neutral).

    Attributes:
        pinyin: with the expected tone, or the heard one if none is expected.
        expected: the text's tone after sandhi. None without a text, or for toneless pinyin.
        posteriors: of tones 1 to 5. The expected tone has no say in them.
    """

    start: float
    end: float
    pinyin: str
    expected: int | None
    heard: int
    posteriors: list[float]
    character: str | None


def heard_syllables(
    signal: Signal, words: Sequence[TimedWord], scorer: Scorer, has_tones: bool
) -> list[HeardSyllable]:
    """`has_tones` says whether the words' tones came from the text, and so are expected."""
    batch = WordBatch.of_sequence(words)
    if not len(batch.tone):
        return []
    posteriors = scorer.heard_posteriors(signal, batch)  # (syllables, tones)
    written = [
        (syllable, characters if is_han(word.word) else None)
        for word in batch.pronunciations
        for syllable, characters in zip(
            word.syllables, syllable_characters(word.word, word.syllables), strict=True
        )
    ]
    results = []
    for i, (syllable, characters) in enumerate(written):
        heard = int(posteriors[i].argmax()) + 1
        expected = None
        if has_tones:  # where sandhi is optional, either tone is right
            expected = heard if heard == batch.other_tone[i] else int(batch.tone[i])
        results.append(
            HeardSyllable(
                round(float(batch.start[i]), 2),
                round(float(batch.end[i]), 2),
                str(syllable.with_tone(expected or heard)),
                expected,
                heard,
                [round(float(p), 4) for p in posteriors[i]],
                characters,
            )
        )
    return results


def gives_tones(words: Sequence[str]) -> bool:
    """Whether these words are characters or pinyin with tone numbers, and not toneless pinyin."""
    return any(is_han(word) or word[-1:].isdigit() for word in words)
