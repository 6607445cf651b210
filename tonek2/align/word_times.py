"""Rough times for every word of a long recording, after Moreno et al. (1998).

One pass of the acoustic model recognises syllables, and leaves its scores in a temporary file.
Where those syllables agree with the text are anchors, and the text is aligned between them.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.align.anchors import SEED, base_id, find_anchors, recognise_bases
from tonek2.align.frame_scores import Sounds
from tonek2.align.recording import Recording, RowFile
from tonek2.align.sentence_graph import SkipCosts, align_sounds, word_choices, word_phones
from tonek2.text.transcript import Word

# In seconds. The model hears a block with its margins, and evens out the channel over that much.
_BLOCK = 12.0
_MARGIN = 0.6
_WINDOW = 10.0  # between anchors, where there are more than enough
_MAX_WINDOW = 45.0  # where there are none
_MAX_WINDOW_WORDS = 200
_CUE_SLACK = 3.0
# High, since a recogniser's wrong characters are to be placed like the rest.
_SKIPS = SkipCosts(sound=12.0, words=20.0)
# With no anchor near, some of so many words would match by chance if they were cheaper to reach.
_UNANCHORED_SKIPS = SkipCosts(sound=12.0, words=50.0)
_MAX_UNANCHORED = 200  # words; a longer text with no anchor at all is of other audio


class TextToPlace(NamedTuple):
    """The words to place.

    Attributes:
        ends_clause: (words,) whether punctuation or the end of a cue follows.
        cue_times: (words, 2) the start and end of each one's cue; NaN if it has none.
    """

    words: list[Word]
    ends_clause: np.ndarray
    cue_times: np.ndarray


class WordTimes(NamedTuple):
    """What the search found.

    Attributes:
        words: (words, 2) start and end in seconds; NaN for a word that was not found.
        is_sound: (frames,) whether the model hears anything but silence.
    """

    words: np.ndarray
    is_sound: np.ndarray
    frame_shift: float


class _Anchor(NamedTuple):
    """The start of a word, where a window of the alignment ends and the next begins."""

    frame: int
    word: int


def word_times(recording: Recording, text: TextToPlace, aligner: TextAligner) -> WordTimes:
    """Find each word of `text` in `recording`."""
    alignment = _AnchoredAlignment(recording, text, aligner)
    anchors = alignment.choose_anchors()
    if len(anchors) > 2 or len(text.words) <= _MAX_UNANCHORED:
        for first, last in itertools.pairwise(anchors):
            alignment.align_between(first, last)
        if len(anchors) == 2 and np.isnan(alignment.times).all():  # the cues' times may be wrong
            alignment.align_in_windows(range(len(text.words)), 0, anchors[-1].frame)
    return WordTimes(alignment.times, alignment.is_sound, alignment.shift)


class _AnchoredAlignment:
    def __init__(self, recording: Recording, text: TextToPlace, aligner: TextAligner) -> None:
        self._text = text
        self._sounds = aligner.sounds
        topology = aligner.sounds.model.topology
        self.shift = topology.frame_shift
        self.times = np.full((len(text.words), 2), np.nan)
        self._scores = RowFile(1 + 2 * topology.states * aligner.sounds.unmatched)
        heard = [np.zeros((0, 2), int)]
        is_sound = [np.zeros(0, bool)]
        for scores in _block_scores(recording, aligner.sounds):
            bases = np.array(recognise_bases(scores, aligner.sounds), int).reshape(-1, 2)
            heard.append(bases + np.array([0, len(self._scores)]))
            is_sound.append(scores[:, 1 : 1 + 2 * topology.states].max(axis=1) < 0)
            self._scores.append(scores)
        self._heard, self._heard_frames = np.concatenate(heard).T
        self.is_sound = np.concatenate(is_sound)

    def choose_anchors(self) -> list[_Anchor]:
        """From the start to the end, by way of enough anchors to keep the windows small."""
        words = self._text.words
        readings = [word.forms[0].reading if word.forms else () for word in words]
        written = [base_id(syllable) for reading in readings for syllable in reading]
        word_of = np.repeat(np.arange(len(words)), [len(reading) for reading in readings])
        found = [_Anchor(0, 0)]
        for heard, place in find_anchors(self._heard.tolist(), written, self._guesses(word_of)):
            for step in range(1, SEED):
                anchor = _Anchor(int(self._heard_frames[heard + step]), int(word_of[place + step]))
                starts_word = anchor.word != word_of[place + step - 1]
                is_new = anchor.frame > found[-1].frame and anchor.word > found[-1].word
                if starts_word and is_new and not self._text.ends_clause[anchor.word - 1]:
                    found.append(anchor)
        found.append(_Anchor(len(self._scores), len(words)))
        kept = found[:-1][:2]
        for anchor, following in itertools.pairwise(found[2:]):
            is_far = (following.frame - kept[-1].frame) * self.shift > _WINDOW
            if is_far or following.word - kept[-1].word > _MAX_WINDOW_WORDS // 2:
                kept.append(anchor)
        return [*kept, found[-1]]

    def align_between(self, first: _Anchor, last: _Anchor) -> None:
        """Give times to the words between two anchors: near their cues' times, if those hold."""
        cue_times = self._text.cue_times
        words = range(first.word, last.word)
        is_timed = not np.isnan(cue_times[first.word : last.word]).any()
        if not (is_timed and self._is_on_time(first) and self._is_on_time(last)):
            self.align_in_windows(words, first.frame, last.frame)
            return
        cues = [list(own) for _, own in itertools.groupby(words, lambda w: tuple(cue_times[w]))]
        since = first.frame
        for cue, following in itertools.zip_longest(cues, cues[1:]):
            start, end = cue_times[cue[0]]
            stop = cue[-1] + 1
            if following and cue_times[following[0], 0] < end + 2 * _CUE_SLACK:
                end = max(end, cue_times[following[0], 1])  # it claims its own speech
                stop = following[-1] + 1
            since = max(since, round((start - _CUE_SLACK) / self.shift))
            until = round(min(last.frame, (end + _CUE_SLACK) / self.shift))
            self.align_in_windows(range(cue[0], stop), since, until)
            self.times[cue[-1] + 1 : stop] = np.nan
            since = round(np.fmax.reduce(self.times[cue, 1] / self.shift, initial=since))

    def _is_on_time(self, anchor: _Anchor) -> bool:
        if anchor.word in (0, len(self.times)):
            return True
        start, end = self._text.cue_times[anchor.word]
        return bool(start - _CUE_SLACK / 2 <= anchor.frame * self.shift <= end + _CUE_SLACK / 2)

    def align_in_windows(self, words: range, since: int, until: int) -> None:
        """Align words with the frames from `since` to `until`, a window of both at a time."""
        window = round(_MAX_WINDOW / self.shift)
        while words and until - since > window:
            ahead = words[:_MAX_WINDOW_WORDS]
            self._align(np.array(ahead), since, since + window, _UNANCHORED_SKIPS)
            since += 3 * window // 4  # what lies in the rest may go on past the window
            ends = self.times[ahead.start : ahead.stop, 1] / self.shift
            kept = np.flatnonzero(self.times[ahead.start : ahead.stop, 0] / self.shift < since)
            if len(kept):
                since = max(since, round(ends[kept[-1]]))
                words = words[kept[-1] + 1 :]
            self.times[words.start : ahead.stop] = np.nan
        middle = np.s_[_MAX_WINDOW_WORDS // 2 : -_MAX_WINDOW_WORDS // 2]
        if words and until > since:
            self._align(np.delete(words, middle), since, until, _SKIPS)

    def _align(self, words: np.ndarray, since: int, until: int, skips: SkipCosts) -> None:
        sentence = [word_choices(self._text.words[word], self._sounds) for word in words]
        before_each = self._text.ends_clause[np.append(words[0] - 1, words)]
        skips = skips._replace(breaks=frozenset(np.flatnonzero(before_each).tolist()))
        path = align_sounds(sentence, self._scores.read(since, until), self._sounds, skips)
        for position, chain, edges in word_phones(path, sentence, self._sounds) if path else ():
            if position is not None and chain:
                self.times[words[position]] = (since + np.array(edges)[[0, -1]]) * self.shift

    def _guesses(self, word_of: np.ndarray) -> np.ndarray:
        """For each recognised syllable, a written one: by the cues' times, or else pro rata."""
        starts = self._text.cue_times[word_of, 0]
        if np.isnan(starts).any():
            return np.linspace(0, len(word_of), len(self._heard))
        return np.searchsorted(starts, self._heard_frames * self.shift)


def _block_scores(recording: Recording, sounds: Sounds) -> Iterator[np.ndarray]:
    """`FrameScores.sounds` of the whole recording, a block at a time."""
    shift = sounds.model.topology.frame_shift
    block, margin = round(_BLOCK / shift), round(_MARGIN / shift)
    frames = int(recording.duration / shift)
    for first in range(0, frames, block):
        # A short last block would have too little to even out its channel by.
        heard_from = max(0, min(first, frames - block) - margin)
        audio = recording.audio(heard_from * shift, (first + block + margin) * shift)
        scores = sounds.frame_scores(audio.signal(sounds.model.tracker)).sounds
        yield scores[first - heard_from :][:block]
