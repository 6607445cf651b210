"""Candidates that add or drop syllables. They cannot keep the 1-best's times, and get new ones."""

from collections.abc import Iterator, Sequence

from tonek2.align.aligner import AlignedWord, TextAligner
from tonek2.correct.candidates import Candidate, OneBest
from tonek2.text.transcript import said, transcript_words
from tonek2.transcripts.segment import Edit, apply_edits

FILLERS = frozenset("啊呀哇呐吧吗嘛呢哦噢喔嗯呃哎唉诶欸哈啦啰喽咯哟呗嘞呵嘿儿")

_FILLER_WORDS = ("那个", "这个", "就是", "然后", "就是说", "那么")
_LONGEST_REPEAT = 6  # characters


def realigned(
    aligner: TextAligner, one_best: OneBest, candidates: Sequence[Candidate]
) -> Iterator[Candidate]:
    """The candidates, each with its words. Those that have none are aligned, or else left out."""
    yield from (candidate for candidate in candidates if candidate.words)
    waiting = [
        candidate
        for candidate in candidates
        if not candidate.words
        and not any(is_a_matter_of_style(one_best.text, edit) for edit in candidate.edits)
    ]
    if not waiting:
        return
    texts = (apply_edits(one_best.text, candidate.edits) for candidate in waiting)
    sentences = [transcript_words(text, aligner.pronouncer, keep_words=False) for text in texts]
    skips = any(word.unmatched for word in one_best.words)
    aligned = aligner.align_each(one_best.audio.signal(aligner.tracker), sentences, skips)
    for candidate, text in zip(waiting, aligned, strict=True):
        if text and text.words:
            first = _shared(one_best.words, text.parts)
            last = _shared(one_best.words[first:][::-1], text.parts[first:][::-1])
            span = range(first, len(one_best.words) - last)
            yield candidate._replace(span=span, words=text.parts[first : len(text.parts) - last])


def is_a_matter_of_style(text: str, edit: Edit) -> bool:
    """Whether it adds or drops a filler, a repeat or 儿. Who leaves those out usually means to."""
    old, new = said(edit.old), said(edit.new)
    if len(old) == len(new):
        return False
    shorter, longer = sorted((old, new), key=len)
    if sum(map(FILLERS.__contains__, longer)) > sum(map(FILLERS.__contains__, shorter)):
        return True
    if any(longer.count(word) > shorter.count(word) for word in _FILLER_WORDS):
        return True
    before = said(text[: edit.start][-2 * _LONGEST_REPEAT :])
    after = said(text[edit.end :][: 2 * _LONGEST_REPEAT])
    return _repeats(before + longer + after) > _repeats(before + shorter + after)


def _repeats(characters: str) -> int:
    """How many of its stretches are followed by themselves."""
    return sum(
        characters.startswith(characters[start : start + size], start + size)
        for size in range(1, _LONGEST_REPEAT + 1)
        for start in range(len(characters) - size)
    )


def _shared(one: Sequence[AlignedWord], other: Sequence[AlignedWord]) -> int:
    """How many words they begin with in common, short of the last of either."""
    most = min(len(one), len(other)) - 1
    return next((index for index in range(most) if one[index] != other[index]), most)
