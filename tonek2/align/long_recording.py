"""Cutting a recording of any length, and its transcript, into short stretches that match."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.align.recording import MAX_STRETCH_SECONDS, Recording
from tonek2.align.word_times import TextToPlace, WordTimes, word_times
from tonek2.corpus.utterance import Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.text.transcript import Word
from tonek2.transcripts.segment import Segment

UNSAID = "nobody says this text"
NO_WORDS = "it has no words"

# An utterance with more audio or more text than this is heard a stretch at a time.
LONG_SECONDS = 60.0
LONG_TEXT = 2000  # characters
_SHORTEST_STRETCH = 0.1  # seconds
_CUT_AFTER = (
    4.0,
    20.0,
)  # seconds into a stretch that is too long, between which the best cut is taken
_LONG_GAP = 3.0  # seconds between two words, which part their stretches
_PADDING = 0.25  # seconds of the pause on each side
# Words that were not found, in a clause that was, are taken for a recogniser's errors.
_MAX_MISHEARD = 6  # syllables
_MAX_SWALLOWED = 3  # syllables, where there is no time for them
_FAST_SYLLABLE, _SLOW_SYLLABLE = 0.07, 0.3  # seconds

# Text is read a sentence at a time; without sentences, a clause or 300 characters at a time.
_SENTENCE = re.compile(
    r".{1,300}?(?:[。！？!?\n]+|\Z)|.{1,300}[，；、：]|.{1,300}\s|.{1,300}", re.DOTALL
)
_SENTENCE_END = re.compile(r"[。！？!?\n]")
_CLAUSE_END = re.compile(r"[。！？!?\n，；：、,;:.…—]\W*\Z")
_LOOP = re.compile(r"(.{1,12}?)\1{9,}", re.DOTALL)  # of words


class Pause(NamedTuple):
    """From `start` to `end` seconds, which may be equal, before `offset` in a stretch's text."""

    offset: int
    start: float
    end: float


class Stretch(NamedTuple):
    """The `text` that begins at offset `first` of a segment is said from `start` to `end` seconds.

    Attributes:
        segment: its index among those that were given.
        problem: empty, or why the text has no audio. The times then only say where it would be.
        whole: the utterance that it is a part of, once `stretches_of` has given it any.
        utterance: holds just its own audio, if it has no problem.
        pauses: after each of its words, if they were located.
        runs_on: the next stretch goes on with its sentence, and the two are to be heard as one.
    """

    segment: int
    first: int
    text: str
    start: float
    end: float
    problem: str = ""
    whole: Utterance | None = None
    utterance: Utterance | None = None
    pauses: tuple[Pause, ...] = ()
    runs_on: bool = False

    @classmethod
    def unheard(cls, index: int, segment: Segment, problem: str) -> "Stretch":
        start = segment.start or 0.0
        return cls(index, 0, segment.text, start, segment.end or start, problem)

    @property
    def last(self) -> int:
        return self.first + len(self.text)

    def heard(self, start: float, end: float) -> "Stretch":
        """The same text, with the audio from `start` to `end` seconds into the recording."""
        assert self.whole
        own = self.whole.excerpt(start - self.whole.start, end - self.whole.start)
        return self._replace(start=start, end=end, utterance=own)


def stretches_of(
    utterance: Utterance,
    segments: Sequence[Segment],
    aligner: TextAligner,
    recording: Recording | None = None,
) -> list[Stretch]:
    """The stretches in which to hear an utterance. Their times count from its recording's start.

    A short utterance with one segment is one stretch. In any other the text is located, and
    segments without words are left out.

    Args:
        recording: the utterance's samples, if they have been decoded. The text is then located
            however short it is.
    """
    if recording is None and len(segments) == 1 and not _is_long(utterance, segments[0].text):
        start, end = utterance.start, utterance.end or utterance.start
        return [Stretch(0, 0, segments[0].text, start, end, "", utterance, utterance)]
    stretches = []
    for found in locate(recording or Recording.of_utterance(utterance), segments, aligner):
        since = utterance.start
        start, end = since + found.start, since + found.end
        pauses = tuple(Pause(offset, since + a, since + b) for offset, a, b in found.pauses)
        stretch = found._replace(start=start, end=end, whole=utterance, pauses=pauses)
        if not found.problem and found.end - found.start >= _SHORTEST_STRETCH:
            stretches.append(stretch.heard(start, end))
        elif found.problem != NO_WORDS:
            stretches.append(stretch._replace(problem=found.problem or "it has no audio"))
    return stretches


def locate(
    source: PathLike | Recording, segments: Sequence[Segment], aligner: TextAligner
) -> Iterator[Stretch]:
    """Find when each part of a transcript is said, in time linear in the recording's length.

    Args:
        source: an audio or video file. To read the stretches' audio afterwards, pass a
            `Recording`, which decodes the file only once.
        segments: cues, whose times may be loose or wrong, or text with no times.
        aligner: whose acoustic model listens.

    Yields:
        Stretches of at most about 30 s, which cover every segment's text in order.
    """
    recording = source if isinstance(source, Recording) else Recording.of_file(source)
    order = list(range(len(segments)))
    if all(segment.start is not None for segment in segments):
        order.sort(key=lambda index: segments[index].start or 0.0)
    words_of = {index: list(_words(segments[index].text, aligner)) for index in order}
    script = _script([(segments[index], words) for index, words in words_of.items()])
    cutter = _Cutter(script, _word_times(recording, script, aligner)) if script.words else None
    counts = (len(words) for words in words_of.values())
    first_words = dict(zip(order, itertools.accumulate(counts, initial=0), strict=False))

    for index, segment in enumerate(segments):
        if not (cutter and words_of[index]):
            yield Stretch.unheard(index, segment, NO_WORDS)
            continue
        first = 0
        for words in cutter.cut(first_words[index], len(words_of[index])):
            last = first + sum(len(script.words[word].written) for word in words)
            text = segment.text[first:last]
            yield Stretch(index, first, text, *cutter.place(words), pauses=cutter.pauses(words))
            first = last


def _is_long(utterance: Utterance, text: str) -> bool:
    try:
        return len(text) > LONG_TEXT or utterance.seconds() > LONG_SECONDS
    except InputError:  # whoever reads the audio reports that
        return False


def _words(text: str, aligner: TextAligner) -> Iterator[Word]:
    """Their `written` forms join back into the text, if it has any words."""
    words: list[Word] = []
    leading = ""
    for sentence in _SENTENCE.findall(text):
        if found := aligner.words(sentence):
            yield from words
            words = [found[0]._replace(written=leading + found[0].written), *found[1:]]
            leading = ""
        elif words:
            words[-1] = words[-1]._replace(written=words[-1].written + sentence)
        else:
            leading += sentence
    yield from words


def _script(cues: Sequence[tuple[Segment, list[Word]]]) -> TextToPlace:
    words = [word for _, own in cues for word in own]
    ends_clause = [
        place == len(own) or bool(_CLAUSE_END.search(word.written[-8:]))
        for _, own in cues
        for place, word in enumerate(own, 1)
    ]
    times = [(segment.start, segment.end) for segment, own in cues for _ in own]
    return TextToPlace(words, np.array(ends_clause, bool), np.array(times, float).reshape(-1, 2))


def _word_times(recording: Recording, script: TextToPlace, aligner: TextAligner) -> WordTimes:
    """A recogniser in a loop writes one phrase over and over, which can hide all that is said."""
    found = word_times(recording, script, aligner)
    symbols: dict[str, str] = {}
    spelled = "".join(symbols.setdefault(word.text, chr(len(symbols))) for word in script.words)
    is_sought = np.ones(len(spelled), bool)
    for loop in _LOOP.finditer(spelled):
        is_sought[slice(*loop.span())] = False
    if is_sought.all() or 2 * np.isnan(found.words[is_sought, 0]).sum() <= is_sought.sum():
        return found
    words = list(itertools.compress(script.words, is_sought))
    ends_clause = script.ends_clause | np.append(~is_sought[1:], False)
    sought = TextToPlace(words, ends_clause[is_sought], script.cue_times[is_sought])
    times = np.full((len(spelled), 2), np.nan)
    times[is_sought] = word_times(recording, sought, aligner).words
    return found._replace(words=times)


class _Cutter:
    """Groups timed words into stretches."""

    def __init__(self, script: TextToPlace, found: WordTimes) -> None:
        self._script = script
        self._is_sound = found.is_sound
        self._shift = found.frame_shift
        self._starts, self._ends = found.words.T
        self._keep_misheard()
        self._is_said = ~np.isnan(self._starts)
        self._before, self._after = self._room()

    def cut(self, first: int, count: int) -> Iterator[range]:
        """The words of each stretch, among those of one segment."""
        end = first + count
        for word in range(first + 1, end + 1):
            if (
                word == end
                or self._is_said[word] != self._is_said[word - 1]
                or self._starts[word] - self._ends[word - 1] > _LONG_GAP
            ):
                yield from self._shortened(range(first, word))
                first = word

    def place(self, words: range) -> tuple[float, float, str]:
        """(start, end, problem) of a stretch."""
        before, after = float(self._before[words[0]]), float(self._after[words[-1]])
        if not self._is_said[words[0]]:
            cue = self._script.cue_times[words[0]]
            start, end = (before, after) if np.isnan(cue[0]) else cue.clip(before, after)
            return round(float(start), 2), round(float(np.fmax(start, end)), 2), UNSAID
        start, end = float(self._starts[words[0]]), float(self._ends[words[-1]])
        start -= self._padding(start, before if before else -start)
        end += self._padding(end, after)
        return round(start, 2), round(end, 2), ""

    def pauses(self, words: range) -> tuple[Pause, ...]:
        if not self._is_said[words[0]]:
            return ()
        offsets = itertools.accumulate(len(self._script.words[word].written) for word in words)
        return tuple(map(Pause, offsets, self._ends[words].tolist(), self._after[words].tolist()))

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        """For each word, when the last said before it ends, and when the next said starts."""
        duration = len(self._is_sound) * self._shift
        before = np.fmax.accumulate(np.append(0.0, self._ends[:-1]))
        after = np.fmin.accumulate(np.append(self._starts[1:], duration)[::-1])[::-1]
        return before, after

    def _keep_misheard(self) -> None:
        """Give a few missing words the time beside the rest of their clause, if there is any."""
        _, after = self._room()
        ends_clause = self._script.ends_clause
        clauses = np.cumsum(ends_clause) - ends_clause
        missing = np.isnan(self._starts)
        start = 0.0  # the end of the last word that has times
        for (is_missing, _), group in itertools.groupby(
            range(len(missing)), lambda word: (missing[word], clauses[word])
        ):
            words = list(group)
            first, last = words[0], words[-1]
            follows, precedes = not ends_clause[first - 1], not ends_clause[last]
            if first and not np.isnan(self._ends[first - 1]):
                start = self._ends[first - 1]
            syllables = sum(_syllables(self._script.words[word]) for word in words)
            if not is_missing or syllables > _MAX_MISHEARD or not (follows or precedes):
                continue
            end = after[last]
            longest = syllables * _SLOW_SYLLABLE
            if follows and (not precedes or end - start > longest + _LONG_GAP):
                end = self._last_sound(start, min(end, start + longest))
            elif not follows:
                start = self._last_sound(end, max(start, end - longest))
            if end - start < syllables * _FAST_SYLLABLE and syllables > _MAX_SWALLOWED:
                continue
            edges = np.linspace(start, end, len(words) + 1)
            self._starts[words], self._ends[words] = edges[:-1], edges[1:]

    def _frames(self, origin: float, limit: float) -> np.ndarray:
        """`is_sound` from one time to another, which may be earlier."""
        first, last = sorted(max(0, round(time / self._shift)) for time in (origin, limit))
        return self._is_sound[first:last][:: 1 if limit > origin else -1]

    def _last_sound(self, origin: float, limit: float) -> float:
        """How far sound goes on from `origin` towards `limit`, up to the first real pause."""
        frames = self._frames(origin, limit)
        reach = 0
        for frame in np.flatnonzero(frames).tolist():
            if (frame - reach) * self._shift > _PADDING:
                break
            reach = frame + 1
        return origin + np.sign(limit - origin) * reach * self._shift

    def _padding(self, edge: float, neighbour: float) -> float:
        """Seconds to add to an edge: never more than half way to other speech."""
        room = min(abs(neighbour - edge), 2 * _PADDING)
        frames = self._frames(edge, edge + np.sign(neighbour - edge) * room)
        onsets = np.flatnonzero(frames[1:] & ~frames[:-1]) + 1
        return float(min([room, *(onsets * self._shift)])) / 2

    def _shortened(self, words: range) -> Iterator[range]:
        """Cut a long run at its best pauses, and at punctuation where it has any."""
        while self._ends[words[-1]] - self._starts[words[0]] > MAX_STRETCH_SECONDS and words[1:]:
            ends = self._ends[words.start : words.stop - 1]
            earliest, latest = np.searchsorted(ends, self._starts[words[0]] + np.array(_CUT_AFTER))
            candidates = words[min(earliest, max(0, latest - 1)) : max(1, latest)]
            last = max(candidates, key=self._merit_of_a_cut)
            yield range(words.start, last + 1)
            words = range(last + 1, words.stop)
        yield words

    def _merit_of_a_cut(self, after: int) -> float:
        pause = min(self._starts[after + 1] - self._ends[after], 1.0)
        ends_sentence = bool(_SENTENCE_END.search(self._script.words[after].written))
        return float(pause + 0.3 * self._script.ends_clause[after] + 0.5 * ends_sentence)


def _syllables(word: Word) -> int:
    return len(word.forms[0].reading) if word.forms else 1 + len(word.text) // 4
