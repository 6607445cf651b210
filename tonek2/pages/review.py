"""``correct --report``: one HTML file in which to hear each change, judge it, and type other text.

The page carries the transcript's own bytes, and where in them each character stands. So it saves
any format in any encoding without knowing them. Users' text reaches it only as JSON.
"""

import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.files import PathLike
from tonek2.io.parallel import progress
from tonek2.limits import MAX_REVIEW_CLIPS
from tonek2.pages.shell import packaged, to_base64, write_page
from tonek2.transcripts.document import Document
from tonek2.transcripts.findings import CONTEXT, FileSummary, Finding
from tonek2.transcripts.source_text import Run, Style
from tonek2.transcripts.splicing import steps_of

# In seconds.
_MARGIN = 1.2  # heard on each side of a change
_LONGEST_CLIP = 20.0
_SYLLABLE = 0.3
_TAIL = 0.2  # of silence, as players clip an MP3's end

_MOST_CHARACTERS = 300_000  # in a longer transcript, only segments with a finding are on the page
_CLIP_ORDER = ("changed", "doubtful", "left alone")
_CONTROLS = (
    '<output id="tally"></output><button id="undo" data-text="undo"></button>'
    '<button id="save" class="primary" data-text="save"></button><p id="notice" role="status"></p>'
)
_SCRIPTS = ("review_words.js", "review_saving.js", "review_choices.js", "review.js")


def write_review(
    path: PathLike, document: Document, findings: Sequence[Finding], saved_as: str
) -> None:
    """Write the page.

    Args:
        path: the HTML file.
        document: as it was before any change.
        findings: in the transcript's order.
        saved_as: the file name that the page offers when it saves.
    """
    shown = set(range(len(document.segments)))
    if sum(len(segment.text) for segment in document.segments) > _MOST_CHARACTERS:
        shown = {finding.segment for finding in findings}
    rows = [_row(document, finding) for finding in findings]
    proposals = json.dumps([(row["segment"], row["status"], row["steps"]) for row in rows])
    order = sorted(range(len(rows)), key=lambda number: _CLIP_ORDER.index(rows[number]["status"]))
    for number in progress(order[:MAX_REVIEW_CLIPS], "report"):
        rows[number]["clip"] = _clip(findings[number])
    data = {
        "name": Path(document.path).name,
        "savedAs": saved_as,
        # Under this the browser keeps the choices, which fit no other text or proposals.
        "key": hashlib.sha256(document.data + proposals.encode()).hexdigest(),
        "file": to_base64(document.data),
        "encoding": _encoding(document.encoding),
        "context": CONTEXT,
        "segmentCount": len(document.segments),
        "segments": {index: _segment(document, index) for index in sorted(shown)},
        "findings": rows,
    }
    inert = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")  # closes no element
    body = [packaged("review.html"), f'<script type="application/json" id="data">{inert}</script>']
    summary = str(FileSummary.of(len(document.segments), findings))
    write_page(
        path, "Review", summary, body, controls=_CONTROLS, script=_SCRIPTS, style="review.css"
    )


def _row(document: Document, finding: Finding) -> dict[str, Any]:
    edit = finding.edit
    text = document.segments[finding.segment].text
    return {
        "status": finding.status,
        "segment": finding.segment,
        "time": edit.start_time,
        "start": edit.start,
        "end": edit.end,
        "new": edit.new,
        "confidence": edit.confidence,
        "reasons": finding.reasons,
        "steps": steps_of(text, edit) if finding.is_writable else [],
    }


def _segment(document: Document, index: int) -> dict[str, Any]:
    """Its own text is the first of its `copies`, each of which has a place for each character.

    A place is 0 where a copy does not have the character, and null where it has another.
    """
    source = document.sources[index]
    characters = list(map(source.text.character, range(len(source.text.text))))

    def described(name: str, style: Style, takes_marks: bool, places: list[Any]) -> dict[str, Any]:
        in_bytes = [x and _place(document, x, style) for x in places]
        return style._asdict() | {"name": name, "takes_marks": takes_marks, "places": in_bytes}

    copies = [described("", source.text.style, True, characters)]
    for copy in source.copies:
        places = [copy.places.get(character[:2], 0) for character in characters]
        if any(place != 0 for place in places):
            copies.append(described(copy.name, copy.text.style, copy.takes_marks, places))
    return {
        "text": source.text.text,
        "name": source.name,
        "time": source.start,
        "lines": [(line.start, line.stop) for line in source.lines],
        "copies": copies,
    }


def _place(document: Document, run: Run, style: Style) -> list[Any]:
    """The first and last byte; and then a pair's own text, or the spans of a character's rest."""
    span: list[Any] = [document.in_bytes(run.start), document.in_bytes(run.end)]
    if style.is_times:
        return [*span, run.text]
    return [*span, *(list(map(document.in_bytes, rest)) for rest in run.rest)]


def _encoding(codec: str) -> dict[str, Any]:
    """Browsers write only UTF-8. For a legacy codec, its characters of two bytes, and those."""
    if codec.startswith("utf"):
        return {"name": codec}
    characters = [x for x in map(chr, range(0x80, 0x10000)) if len(x.encode(codec, "ignore")) == 2]
    text = "".join(characters)
    return {"name": codec, "characters": text, "codes": to_base64(text.encode(codec))}


def _clip(finding: Finding) -> str | None:
    """MP3, which every browser plays. It runs on past its segment, as far as the recording does."""
    whole, edit = finding.utterance, finding.edit
    if whole is None:
        return None
    end = edit.end_time
    if finding.status == "left alone":  # its times only say where it would be
        end = max(end, edit.start_time + _SYLLABLE * len(edit.old))
    start = max(0.0, edit.start_time - _MARGIN)
    end = min(end + _MARGIN, start + _LONGEST_CLIP)
    if whole.cut is None:
        heard = replace(whole, start=start, end=end)
    elif (start := max(0.0, start - whole.start)) < whole.cut.duration:
        heard = whole.excerpt(start, end - whole.start)
    else:
        return None
    try:
        clip = resample(*heard.samples())
    except InputError:
        return None
    if not len(clip):
        return None
    encoded = io.BytesIO()
    padded = np.pad(clip.clip(-1, 1), (0, round(_TAIL * SAMPLE_RATE)))
    soundfile.write(encoded, padded, SAMPLE_RATE, format="MP3")
    return to_base64(encoded.getvalue())
