"""``correct --report``: one HTML file in which to hear each change, and to accept or reject it.

The page carries the transcript's own bytes and each change's patches to them, so it saves any
format in any encoding without knowing them. Users' text reaches it only as JSON.
"""

import io
import json
from pathlib import Path
from typing import Any

import soundfile

from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.files import PathLike
from tonek2.io.parallel import progress
from tonek2.limits import MAX_REVIEW_CLIPS
from tonek2.pages.shell import to_base64, write_page
from tonek2.transcripts.findings import CONTEXT, Finding, summary_line
from tonek2.transcripts.transcript_file import TranscriptFile

_MARGIN = 1.2  # seconds heard on each side of a change
_CONTROLS = '<output id="tally"></output><button id="save" class="primary">Save</button>'
_BODY = """<noscript>This page needs JavaScript.</noscript>
<p class="keys"><kbd>↓</kbd> <kbd>↑</kbd> move and listen <kbd>Space</kbd> play
  <kbd>A</kbd> accept <kbd>R</kbd> reject <kbd>S</kbd> save</p>
<section id="changed"><h2>Changes</h2><p>These were made. Reject any that is wrong.</p></section>
<section id="doubtful"><h2>Doubtful places</h2>
  <p>These were not changed. Accept any that is right.</p></section>
<section id="left-alone"><h2>Left alone</h2><p>This text could not be checked.</p></section>
<template id="row"><article>
  <button class="play" aria-label="Play">▶</button>
  <div class="body"><p class="text" lang="zh"></p><p class="reason"></p></div>
  <div class="confidence" title="How likely the change is to be right"></div>
  <div class="choice"><button class="accept">Accept</button><button class="reject">Reject</button>
  </div>
</article></template>"""


def write_review(
    path: PathLike, transcript: TranscriptFile, findings: list[Finding], saved_as: str
) -> None:
    """Write the page.

    Args:
        path: the HTML file.
        transcript: as it was before any change.
        findings: in the transcript's order.
        saved_as: the file name that the page offers when it saves.
    """
    changes = sorted((f for f in findings if f.status != "left alone"), key=lambda f: f.status)
    heard = {id(finding) for finding in changes[:MAX_REVIEW_CLIPS]}
    data = {
        "name": Path(transcript.path).name,
        "savedAs": saved_as,
        "file": to_base64(transcript.data),
        "findings": [
            _row(transcript, finding) | {"clip": _clip(finding) if id(finding) in heard else None}
            for finding in progress(findings, "report", len(findings))
        ],
    }
    inert = json.dumps(data).replace("<", "\\u003c")  # so that no text can close the element
    body = [_BODY, f'<script type="application/json" id="data">{inert}</script>']
    summary = summary_line(transcript, findings)
    write_page(path, "Review corrections", summary, body, controls=_CONTROLS, script="review.js")


def _row(transcript: TranscriptFile, finding: Finding) -> dict[str, Any]:
    edit = finding.edit
    text = transcript.segments[finding.segment].text
    first = max(0, edit.start - CONTEXT)
    return {
        "status": finding.status,
        "segment": finding.segment,
        "utterance": transcript.names[finding.segment],
        "time": edit.start_time,
        "start": edit.start,
        "end": edit.end,
        "new": edit.new,
        "context": text[first : edit.end + CONTEXT],
        "contextStart": first,
        "continues": edit.end + CONTEXT < len(text),
        "confidence": edit.confidence,
        "reason": finding.reason,
        "patches": [(start, end, to_base64(new)) for start, end, new in finding.patches],
    }


def _clip(finding: Finding) -> str | None:
    """MP3, which every browser plays."""
    if finding.utterance is None:
        return None
    try:
        samples, rate = finding.utterance.samples()
    except InputError:
        return None
    times = (finding.edit.start_time - _MARGIN, finding.edit.end_time + _MARGIN)
    first, last = (max(0, round((time - finding.utterance.start) * rate)) for time in times)
    if not len(clip := resample(samples[first:last], rate)):
        return None
    encoded = io.BytesIO()
    soundfile.write(encoded, clip.clip(-1, 1), SAMPLE_RATE, format="MP3")
    return to_base64(encoded.getvalue())
