"""The one place that decides how a word sounds."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate

from tonek2.io.files import PathLike
from tonek2.text.readings.dictionary import WeightedReading, look_up
from tonek2.text.readings.pinyin import WEAK_ER, Reading, Syllable
from tonek2.text.readings.sandhi import by_character
from tonek2.text.readings.sentence import (
    Candidates,
    WordSpan,
    is_ambiguous,
    mixed,
    ranked,
    read_sentence,
    with_taiwan_reading,
)
from tonek2.text.readings.typed_pinyin import read_overrides
from tonek2.text.writing.normalise import is_han, simplify

__all__ = ["Pronouncer", "WeightedReading"]

_SEPARATE_ER_SHARE = 0.15  # how often the 儿 of erhua is said as a syllable of its own
# Where the caller's words and our own segmentation disagree, how often the caller's are right.
_GIVEN_CHARACTER_SHARE = 0.05
_GIVEN_WORD_SHARE = 0.6


class Pronouncer:
    """Gives each plausible reading of a word with a prior, so that the audio can choose.

    Readings are in citation tones; `lexicon.spoken_forms` applies sandhi. An instance can be
    pickled, and shared between threads.

    Args:
        overrides: the user's file of ``word pinyin ...`` lines, or what `read_overrides` made of
            it. These beat all else. One of several characters also holds inside longer words and
            across tokens; one of a single character holds only where that is a word by itself.
    """

    def __init__(self, overrides: PathLike | Mapping[str, Sequence[Reading]] | None = None) -> None:
        if not isinstance(overrides, Mapping):
            overrides = read_overrides(overrides) if overrides else {}
        self._overrides = {
            word: tuple(WeightedReading(reading, 1 / len(readings)) for reading in readings)
            for word, readings in overrides.items()
        }
        self._phrase_lengths = sorted(
            {len(word) for word in overrides if len(word) > 1 and is_han(word)}, reverse=True
        )
        self._phrase_characters = {char for word in overrides if len(word) > 1 for char in word}

    def __eq__(self, other: object) -> bool:
        """So that a copy which reaches a worker finds what was cached for the last one."""
        return isinstance(other, Pronouncer) and self._overrides == other._overrides

    def __hash__(self) -> int:
        return len(self._overrides)

    def readings(self, word: str) -> tuple[WeightedReading, ...]:
        """Likeliest first, with priors that sum to 1; none for a word that is not Mandarin."""
        if overridden := self.overridden([word])[0]:
            return overridden
        return _without_context(word)

    def listed(self, word: str) -> Candidates:
        """As the user lists the word, or else the dictionary, with a syllable for each character.

        Unlike `readings`, it guesses nothing, and so is quick enough to ask of thousands of words.
        """
        if own := self._overrides.get(word):
            return tuple(WeightedReading(by_character(word, x), prior) for x, prior in own)
        return look_up(word)

    @property
    def overridden_words(self) -> list[str]:
        return list(self._overrides)

    def in_sentence(self, words: Sequence[str]) -> list[tuple[WeightedReading, ...]]:
        """The `readings` of each of a sentence's words, with priors that suit their neighbours.

        The words may be cut in any way, even into characters: 行 after 银 is hang2.
        """
        spelled = _simplified_together(words)
        pieces = read_sentence("".join(spelled))
        return [
            overridden or _in_context(word, start, pieces)
            for word, start, overridden in zip(
                spelled, _starts(spelled), self.overridden(words), strict=True
            )
        ]

    def among(self, words: Sequence[str], index: int) -> tuple[WeightedReading, ...]:
        """``in_sentence(words)[index]``, without the work for the other words.

        Args:
            words: a sentence, cut in any way.
            index: of the word that is wanted.
        """
        spelled = _simplified_together(words)
        start = _starts(spelled)[index]
        pieces = read_sentence("".join(spelled), range(start, start + len(spelled[index])))
        return self.overridden(words)[index] or _in_context(spelled[index], start, pieces)

    def depends_on_neighbours(self, before: str, word: str, after: str) -> bool:
        """A quick test, true of polyphones and of characters that join a neighbour in a word.

        Args:
            before: the word before, or "".
            word: the one that is asked about.
            after: the word after, or "".
        """
        if not is_han(word):
            return False
        return is_ambiguous(word) or any(
            _reads_otherwise(pair, index)
            for pair, index in ((before[-1:] + word[0], 1), (word[-1] + after[:1], 0))
            if len(pair) == 2
        )

    def may_override(self, word: str) -> bool:
        """A quick test, false of a word that no override touches in any sentence."""
        if not self._overrides:
            return False
        word = _simplified(word)
        return word.upper() in self._overrides or not self._phrase_characters.isdisjoint(word)

    def overridden(self, words: Sequence[str]) -> list[tuple[WeightedReading, ...]]:
        """As `in_sentence` for the words that an override touches, and nothing for the others."""
        if not self._overrides:
            return [()] * len(words)
        spelled = [_simplified(word) for word in words]
        phrases = list(self._overridden_phrases(spelled))
        result = []
        for word, start in zip(spelled, _starts(spelled), strict=True):
            end = start + len(word)
            touching = [piece for piece in phrases if piece.start < end and piece.end > start]
            is_phrase = touching and (touching[0].start, touching[0].end) == (start, end)
            if is_phrase or not touching or not is_han(word):
                result.append(self._overrides.get(word.upper(), ()))
            else:
                pieces = _overlaid(read_sentence("".join(spelled)), touching)
                result.append(_with_erhua(word, _span(pieces, start, end), separate_share=0.0))
        return result

    def _overridden_phrases(self, words: list[str]) -> Iterator[WordSpan]:
        """Where the overrides of several characters occur in the sentence, longest first."""
        text = "".join(words)
        start = 0
        while start < len(text):
            for length in self._phrase_lengths:
                phrase = text[start : start + length]
                if len(phrase) < length or phrase not in self._overrides:
                    continue
                if not _breaks_a_word(words, start, start + length):
                    candidates = tuple(
                        WeightedReading(by_character(phrase, reading), prior)
                        for reading, prior in self._overrides[phrase]
                    )
                    yield WordSpan(start, start + length, candidates)
                    start += length - 1
                    break
            start += 1


def _starts(words: Sequence[str]) -> list[int]:
    """Each word's position among the characters of the sentence."""
    return [0, *accumulate(map(len, words))][:-1]


@lru_cache(maxsize=1 << 16)
def _simplified(word: str) -> str:
    return simplify(word)


def _simplified_together(words: Sequence[str]) -> list[str]:
    """Some characters need their neighbours for it: 乾 is 干 before 燥, and itself before 隆."""
    text = simplify("".join(words))
    return [
        text[start : start + len(word)] for word, start in zip(words, _starts(words), strict=True)
    ]


@lru_cache(maxsize=1 << 17)
def _without_context(word: str) -> Candidates:
    if not is_han(word):
        return ()
    if len(word) <= 2 and (listed := look_up(word)):  # too short to be its own context
        candidates = with_taiwan_reading(_simplified(word), ranked(listed))
        return _with_erhua(word, candidates, _SEPARATE_ER_SHARE)
    return _in_context(word, 0, read_sentence(_simplified(word)))


@lru_cache(maxsize=1 << 17)
def _reads_otherwise(pair: str, index: int) -> bool:
    """Whether two characters are a word in which one of them lacks its likeliest reading."""
    alone = look_up(pair[index])
    return any(alone and r[index] != alone[0].reading[0] for r, _ in look_up(pair))


def _in_context(word: str, start: int, pieces: Sequence[WordSpan]) -> Candidates:
    """The readings of the word at position `start` of the sentence that `pieces` were read from."""
    if not is_han(word):
        return ()
    end = start + len(word)
    covering = _covering(pieces, start, end)
    candidates = _span(covering, start, end)
    is_one_piece = (covering[0].start, covering[0].end) == (start, end)
    listed = look_up(word)
    if listed and listed != candidates and not is_one_piece:
        share = _GIVEN_WORD_SHARE if len(word) > 1 else _GIVEN_CHARACTER_SHARE
        candidates = mixed(candidates, listed, share)
    return _with_erhua(word, candidates, _SEPARATE_ER_SHARE)


def _covering(pieces: Sequence[WordSpan], start: int, end: int) -> Sequence[WordSpan]:
    """The pieces that hold the characters from `start` up to `end`."""
    first = bisect_right(pieces, start, key=lambda piece: piece.end)
    last = bisect_right(pieces, end - 1, key=lambda piece: piece.end)
    return pieces[first : last + 1]


def _span(pieces: Sequence[WordSpan], start: int, end: int) -> Candidates:
    """The readings of the characters from `start` up to `end`; none if one has no reading."""
    candidates: Candidates = (WeightedReading((), 1.0),)
    for piece in _covering(pieces, start, end):
        inside = slice(max(start - piece.start, 0), end - piece.start)
        candidates = ranked(
            (head + tail[inside], head_prior * tail_prior)
            for head, head_prior in candidates
            for tail, tail_prior in piece.candidates
        )
    return candidates


def _overlaid(pieces: Sequence[WordSpan], phrases: Sequence[WordSpan]) -> list[WordSpan]:
    """`phrases`, and what they leave of `pieces`."""
    overlaid = list(phrases)
    gap_starts = [0, *(phrase.end for phrase in phrases)]
    gap_ends = [*(phrase.start for phrase in phrases), pieces[-1].end]
    for gap_start, gap_end in zip(gap_starts, gap_ends, strict=True):
        for piece in _covering(pieces, gap_start, gap_end):
            start = max(piece.start, gap_start)
            end = min(piece.end, gap_end)
            if start < end:
                overlaid.append(WordSpan(start, end, _span([piece], start, end)))
    return sorted(overlaid)


def _breaks_a_word(words: Sequence[str], start: int, end: int) -> bool:
    """Whether the span takes only one end of a dictionary word, as 六安 does in 十六 安培."""
    for word, first in zip(words, _starts(words), strict=True):
        last = first + len(word)
        if (first < start < last < end or start < first < end < last) and look_up(word):
            return True
    return False


def _with_erhua(word: str, candidates: Candidates, separate_share: float) -> Candidates:
    """Fold each 儿 that is ``er5`` into the syllable before, and offer it unfolded as er2 too."""
    if "儿" not in _simplified(word)[1:]:
        return candidates
    weighted = []
    for reading, prior in candidates:
        folded: list[Syllable] = []
        separate: list[Syllable] = []
        for char, syllable in zip(_simplified(word), reading, strict=True):
            if char == "儿" and syllable == WEAK_ER and folded and _takes_erhua(folded[-1]):
                folded[-1] = folded[-1]._replace(erhua=True)
                separate.append(syllable.with_tone(2))
            else:
                folded.append(syllable)
                separate.append(syllable)
        weighted.append((tuple(folded), prior * (1 - separate_share)))
        weighted.append((tuple(separate), prior * separate_share))
    return ranked(weighted)


def _takes_erhua(syllable: Syllable) -> bool:
    return not syllable.erhua and syllable.final != "er"
