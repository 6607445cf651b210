"""A recogniser's timed words: editing them, cutting them into cues, and writing them out."""

import html
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tonek2.corpus.textgrid import Interval
from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.transcripts.segment import Edit

Words = list[Interval]

_SUBTITLES = (".srt", ".vtt")
_LONGEST_CUE = 20  # characters, which fill one line of subtitles
_PAUSE_BETWEEN_CUES = 0.5  # seconds
_BALANCE = 0.01  # seconds of pause that a cut gives up to lie one character nearer the middle


def edited(words: Words, edits: Iterable[Edit]) -> Words:
    """With `edits` made, which count in their text without spaces. Words keep their times."""
    cells = [character for word in words for character in word.label]
    for edit in edits:
        if len(edit.new) == len(edit.old):
            cells[edit.start : edit.end] = edit.new
        elif edit.old:
            cells[edit.start : edit.end] = [edit.new, *[""] * (len(edit.old) - 1)]
        elif edit.start:
            cells[edit.start - 1] += edit.new
        else:
            cells[0] = edit.new + cells[0]
    rest = iter(cells)
    changed = (word._replace(label="".join(next(rest) for _ in word.label)) for word in words)
    return [word for word in changed if word.label]


def cues(words: Words) -> Iterator[Words]:
    """Cut at every long pause, and then at the best ones until each cue fits a line."""
    first = 0
    for end in range(1, len(words) + 1):
        if end == len(words) or words[end].start - words[end - 1].end >= _PAUSE_BETWEEN_CUES:
            yield from _short_cues(words[first:end])
            first = end


def check_room(out: PathLike, recordings: int) -> None:
    if recordings > 1 and Path(out).suffix.lower() in _SUBTITLES:
        raise InputError(
            f"{out}: subtitles are for one recording, and {recordings} were given; "
            "give one at a time, or write .json"
        )


def write_transcripts(out: PathLike, transcripts: Mapping[str, Words]) -> None:
    """In the format that the name's ending asks for, or else as 'name word word ...'."""
    suffix = Path(out).suffix.lower()
    if suffix in _SUBTITLES:
        (words,) = transcripts.values()
        write_lines(out, _subtitle_lines(words, is_vtt=suffix == ".vtt"))
    elif suffix == ".json":
        results = [_as_whisper_writes(name, words) for name, words in transcripts.items()]
        whole = results if len(results) > 1 else results[0]
        write_lines(out, [json.dumps(whole, ensure_ascii=False, indent=1)])
    else:
        lines = ([name, *(word.label for word in words)] for name, words in transcripts.items())
        write_lines(out, map(" ".join, lines))


def _short_cues(words: Words) -> Iterator[Words]:
    length = len(_text(words))
    if length <= _LONGEST_CUE or len(words) == 1:
        yield words
        return
    before = list(itertools.accumulate(len(word.label) for word in words))

    def merit(cut: int) -> float:
        pause = words[cut].start - words[cut - 1].end
        return pause - _BALANCE * abs(before[cut - 1] - length / 2)

    best = max(range(1, len(words)), key=merit)
    yield from _short_cues(words[:best])
    yield from _short_cues(words[best:])


def _subtitle_lines(words: Words, is_vtt: bool) -> Iterator[str]:
    if is_vtt:
        yield "WEBVTT\n"
    for number, cue in enumerate(cues(words), 1):
        times = f"{_clock(cue[0].start)} --> {_clock(cue[-1].end)}"
        if is_vtt:
            yield f"{times}\n{html.escape(_text(cue), quote=False)}\n"
        else:
            yield f"{number}\n{times.replace('.', ',')}\n{_text(cue)}\n"


def _as_whisper_writes(name: str, words: Words) -> dict[str, Any]:
    def times(first: Interval, last: Interval) -> dict[str, float]:
        return {"start": round(first.start, 2), "end": round(last.end, 2)}

    segments = [
        times(cue[0], cue[-1])
        | {"text": _text(cue), "words": [{"word": word.label} | times(word, word) for word in cue]}
        for cue in cues(words)
    ]
    return {"id": name, "text": _text(words), "segments": segments}


def _text(words: Words) -> str:
    return "".join(word.label for word in words)


def _clock(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
