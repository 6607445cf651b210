"""What `correct` did to a transcript, in words that a person can check."""

import csv
import io
import itertools
from collections.abc import Iterable

from pypinyin.contrib.tone_convert import to_tone

from tonek2.io.files import PathLike, atomic_write
from tonek2.text.readings.pinyin import Syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.findings import CONTEXT, Finding
from tonek2.transcripts.segment import Edit
from tonek2.transcripts.transcript_file import TranscriptFile

COLUMNS = "status segment utterance start end old new confidence context reason".split()

_LONGEST_WORD = 4  # characters that are looked up together
_NOTABLE = 0.5  # a stream's weighted natural log, below which it goes unmentioned
_SOURCES = {"hotword": "on your list of terms", "rival": "the recogniser's own alternative"}
_EVIDENCE = {
    "context": "the context",
    "expected": "the context",
    "changes": "the context",
    "characters": "the context",
    "reread": "the context",
    "dictionary": "the dictionary",
    "phrase": "the dictionary",
    "spelling": "its spelling elsewhere",
    "likeness": "what the recogniser heard",
    "syllable": "the sounds heard",
    "alignment": "the sounds heard",
    "span": "the sounds heard",
    "tone": "the tones heard",
}


def reason_for(text: str, edit: Edit, pronouncer: Pronouncer) -> str:
    """Why `edit` to `text`, such as "jìn dài → xìn dài; for: the context, the sounds heard"."""
    parts = [_how_it_sounds(text, edit, pronouncer), _SOURCES.get(edit.source, "")]
    if edit.origin:
        parts.append(f"as in {edit.origin}")
    evidence: dict[str, float] = {}
    for stream, part in edit.streams.items():
        name = _EVIDENCE.get(stream, stream)
        evidence[name] = evidence.get(name, 0.0) + part
    if "context" not in edit.streams:  # then that part is only the price of any change
        evidence.pop("the context", None)
    strongest = sorted(evidence, key=lambda name: -abs(evidence[name]))
    for side, sign in (("for", 1), ("against", -1)):
        if names := [name for name in strongest if sign * evidence[name] >= _NOTABLE]:
            parts.append(f"{side}: {', '.join(names)}")
    return "; ".join(filter(None, parts))


def write_changes(path: PathLike, transcript: TranscriptFile, findings: Iterable[Finding]) -> None:
    """A tab-separated table of `COLUMNS`. Segments count from 1, and times are in seconds."""
    table = io.StringIO()
    writer = csv.writer(table, "excel-tab", lineterminator="\n")
    writer.writerow(COLUMNS)
    for finding in findings:
        edit = finding.edit
        text = transcript.segments[finding.segment].text
        before, after = text[: edit.start][-CONTEXT:], text[edit.end :][:CONTEXT]
        is_change = finding.status != "left alone"
        cells = [
            finding.status,
            str(finding.segment + 1),
            transcript.names[finding.segment] or "",
            f"{edit.start_time:.2f}",
            f"{edit.end_time:.2f}",
            edit.old,
            edit.new,
            f"{edit.confidence:.2f}" if is_change else "",
            f"{before}[{edit.old}→{edit.new}]{after}" if is_change else "",
            finding.reason,
        ]
        writer.writerow(map(_inert, cells))
    with atomic_write(path) as stream:
        stream.write(table.getvalue().encode(errors="replace"))


def _inert(cell: str) -> str:
    """On one line, and not to be taken for a formula by a spreadsheet."""
    cell = " ".join(cell.split())
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell


def _how_it_sounds(text: str, edit: Edit, pronouncer: Pronouncer) -> str:
    before = _unspaced(text[: edit.start][-CONTEXT:])
    after = _unspaced(text[edit.end :][:CONTEXT])
    old, new = (
        _reading(before, _unspaced(part), after, pronouncer) for part in (edit.old, edit.new)
    )
    if not (old and new):
        return ""
    spelled = [" ".join(to_tone(str(s).removesuffix("5")) for s in side) for side in (old, new)]
    if old == new:
        return f"both are {spelled[0]}"
    in_tone_alone = [syllable.base for syllable in old] == [syllable.base for syllable in new]
    return " → ".join(spelled) + (", which differ in tone alone" if in_tone_alone else "")


def _reading(before: str, letters: str, after: str, pronouncer: Pronouncer) -> list[Syllable]:
    """Each letter as the longest word around it says it. Empty if one has no reading."""
    text = before + letters + after
    reading: list[Syllable] = []
    for index in range(len(before), len(before) + len(letters)):
        in_words = (
            candidates[0].reading[index - start]
            for size in range(_LONGEST_WORD, 0, -1)
            for start in range(max(0, index - size + 1), min(index, len(text) - size) + 1)
            if (candidates := pronouncer.listed(text[start : start + size]))
        )
        reading += itertools.islice(in_words, 1)
    return reading if len(reading) == len(letters) else []


def _unspaced(text: str) -> str:
    return "".join(text.split())
