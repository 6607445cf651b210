"""Transcripts with a segment on each line: plain, named, timed, or icefall's."""

import itertools
import re

from tonek2.text.writing.normalise import HAN
from tonek2.transcripts.copies import TIME_PAIRS, TimesCopy
from tonek2.transcripts.source_text import PLAIN, Run, SourceText, Style, joined
from tonek2.transcripts.splicing import SourceSegment

CLOCK = r"(?:\d{1,4}[:：]){1,2}\d{1,2}(?:[.,:]\d{1,9})?"

_LINE = re.compile(r"\ufeff*([^\r\n]*)(?:\r{0,2}\n|\r|\Z)")
# Never spoken: a speaker's label, Tencent's times, SenseVoice's <|zh|>, and a terminal's colours.
_LABELS = re.compile(
    r"^\s*(?:[\[(]{1,2}speaker[ _]?[\w?]{1,4}[\])]{1,2}:?|(?:speaker|说话人|发言人) ?\d{1,3}[:：])"
    r"|\[\d+:[\d:.]+, ?\d+:[\d:.]+\]|<\|[^<>|]{0,40}\|>|\x1b\[[0-9;]{0,20}m",
    re.IGNORECASE,
)
_MARGINS = re.compile(r"^\s+|(?<!\s)\s+$")
_SPACED_OUT = re.compile(r"\S(?: +\S){3,}")
_SPACED_OUT_HAN = re.compile(rf"(?!.*[{HAN}]{{2}}).*?(?:[{HAN}] +){{3}}[{HAN}]", re.DOTALL)
_SPACES = re.compile(" +")
_SPACES_BY_HAN = re.compile(f"(?<=[{HAN}]) +|(?<! ) +(?=[{HAN}])")
_ANY_HAN = re.compile(f"[{HAN}]")
_SECONDS = r"\d{1,9}(?:\.\d{1,20})?"
_TIME = rf"({CLOCK}|{_SECONDS})s?"
# As Whisper, whisper.cpp, faster-whisper and sherpa-onnx print them; Audacity's labels; LRC.
_DECIMAL = rf"({CLOCK}|\d{{1,9}}\.\d{{1,20}})s?"
_TO = r" *(?:-{1,3}>?|[~–—→]) *"
_TIMED = re.compile(
    rf" *[\[(【] *{_TIME}(?:{_TO}|, *){_TIME} *[\])】][:：]?|({_SECONDS})\t({_SECONDS})\t"
    rf"| *{_DECIMAL}(?:{_TO}|\s+){_DECIMAL}(?:[:：]|\s|$)"
    rf"| *[\[(【]({CLOCK})[\])】](?:\[{CLOCK}\])*[:：]?| *({CLOCK})(?:\s+[-|]|\s)"
)
_WORD_TIMES = re.compile(rf"<{CLOCK}>|\[{CLOCK}\]")
_LRC_TAG = re.compile(r"\s*\[[A-Za-z#]+:.*\]\s*")
# Minutes have a speaker and a time above each paragraph, or before it.
_SPEAKER = r"[^\W\d_][^，。？！,?!:：\[(（]{0,19}?"
_WHEN = rf"[\[(（]?(?:\d{{4}}[-/]\d\d?[-/]\d\d? )?({CLOCK})(?:(?:{_TO}|,){CLOCK})?[\])）]?"
_HEADING = re.compile(
    rf"\s*(?:(?:{_SPEAKER}[:：]?(?:\s+|(?=[\[(（])))?{_WHEN}(?:[:：](?!\d)|\s*$)"
    rf"|{_WHEN}\s+(?:[^\W\d_]{{1,3}} ?\d{{0,2}}|[A-Za-z][ -~]{{0,19}})[:：]?\s*$)"
)
_HEADED_SHARE = 0.2  # of the lines
_LATEST_OPENING = 120  # seconds
_RECOGS = re.compile(r"(\S.*?):\s+(\w+)=(.*)")
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")
_NAME = re.compile(r"\s*(\S+)")
_ASCII_NAME = re.compile(r"[!-~]+")
_NUMBERED_NAME = re.compile(r"[^，。？！、]*(?:_[^，。？！、_]*|\d)")
_MOST = 0.9


def split_lines(source: str) -> list[Run]:
    """Every line, blank ones too, without its end."""
    return [Run(*found.span(1), found[1]) for found in _LINE.finditer(source)]


def rest_of(line: Run, skipped: int) -> Run:
    return Run(line.start + skipped, line.end, line.text[skipped:])


def spoken_text(text: SourceText) -> SourceText:
    """Without labels and margins, and without the spaces that some put after every character."""
    text = text.without(_LABELS).without(_MARGINS)
    if is_spaced_out(text.text):
        spaces = _SPACES if _SPACED_OUT.fullmatch(text.text) else _SPACES_BY_HAN
        return SourceText(text.without(spaces).runs, text.style._replace(gap=" "))
    return text


def is_spaced_out(text: str) -> bool:
    """Whether every character has spaces around it, or at least every Chinese one."""
    return bool(_SPACED_OUT.fullmatch(text) or _SPACED_OUT_HAN.match(text)) and has_han(text)


def has_han(text: str) -> bool:
    return bool(_ANY_HAN.search(text))


def han_count(text: str) -> int:
    return len(_ANY_HAN.findall(text))


def parse_time(text: str) -> float | None:
    """Seconds from 1:02:03,5, 02:03.5 or 3.5. None if it is no time."""
    text = text.strip()
    if not re.fullmatch(f"{CLOCK}|{_SECONDS}", text):
        return None
    fields = re.split("[:：]", text.replace(",", "."))
    if len(fields) == 4:  # a colon before the milliseconds
        fields[2:] = [".".join(fields[2:])]
    return sum(float(field) * 60**power for power, field in enumerate(reversed(fields)))


def read_plain(lines: list[Run]) -> list[SourceSegment]:
    return [SourceSegment(text_of(line)) for line in lines if line.text.strip()]


def read_named(lines: list[Run], source: str) -> list[SourceSegment]:
    """Kaldi's ``utterance text``. FunASR's client adds each character's times."""
    segments = []
    for line in lines:
        if not (name := _NAME.match(line.text)):
            continue
        rest = rest_of(line, name.end())
        size = rest.text.find("[[")
        if times := size >= 0 and TIME_PAIRS.match(source, rest.start + size, rest.end):
            rest = Run(rest.start, rest.start + size, rest.text[:size])
        text = text_of(rest)
        copies = [TimesCopy([text], source, times.span(), "the times")] if times else []
        segments.append(SourceSegment(text, name=name[1], copies=list(copies)))
    return segments


def has_names(lines: list[Run]) -> bool:
    """Whether the lines begin with what looks like an utterance's name, and not with speech."""
    rows = [fields for line in lines if (fields := line.text.split(None, 1))]
    named = sum(
        bool(_ASCII_NAME.fullmatch(name) or (text and _NUMBERED_NAME.fullmatch(name[-80:])))
        for name, *text in rows
    )
    speakers = [name for name, *_ in rows if name.endswith((":", "：", "]"))]
    return named >= _MOST * len(rows) and len(set(speakers)) == len(speakers)


def read_timed(lines: list[Run]) -> list[SourceSegment]:
    """Lines that begin with a time or two, if most do. What is no speech among them is a log."""
    segments: list[SourceSegment] = []
    timed = untimed = 0  # Han characters
    for line in lines:
        count = han_count(line.text)
        if found := _TIMED.match(line.text):
            start, end, *_ = *map(parse_time, filter(None, found.groups())), None
            text = SourceText([rest_of(line, found.end())]).without(_WORD_TIMES)
            segments.append(SourceSegment(spoken_text(text), start, end))
            timed += count
        elif 2 * count > len(line.text.strip()) and not _LRC_TAG.fullmatch(line.text):
            untimed += count
            if segments:  # a line that was wrapped
                segments[-1].text = joined([segments[-1].text, text_of(line)])
    return segments if timed >= untimed and (timed or not has_names(lines)) else []


def read_minutes(lines: list[Run]) -> list[SourceSegment]:
    """Paragraphs under headings such as ``说话人 1 00:04``. Above the first is a title."""
    lines = [line for line in lines if line.text.strip()]
    headings = [_HEADING.match(line.text) for line in lines]
    times = [parse_time(found[1] or found[2]) or 0.0 for found in headings if found]
    # A sentence may end in a time too. But speakers come again, and a recording starts at 0.
    speakers = [re.sub(r"[\W\d]", "", found[0]) for found in headings if found]
    if len(set(speakers)) == len(speakers) and min(times, default=0) > _LATEST_OPENING:
        return []
    is_first = bool(headings and headings[0])
    if len(times) < max(2 - is_first, _HEADED_SHARE * len(lines)) or times != sorted(times):
        return []
    segments = []
    starts, start = iter(times), None
    for line, heading in zip(lines, headings, strict=True):
        start = next(starts) if heading else start
        text = text_of(rest_of(line, heading.end() if heading else 0))
        if start is not None and text.text:
            segments.append(SourceSegment(text, start))
    said = sum(len(segment.text.text) for segment in segments)
    above = itertools.takewhile(lambda pair: not pair[1], zip(lines, headings, strict=True))
    return segments if len(times) > 2 or said > sum(len(line.text) for line, _ in above) else []


def read_recogs(lines: list[Run]) -> list[SourceSegment]:
    """icefall's ``utterance:\\tref=[...]`` and ``utterance:\\thyp=[...]``."""
    rows = [(line, _RECOGS.fullmatch(line.text)) for line in lines if line.text.strip()]
    fields = [(found[1], found[2], rest_of(line, found.start(3))) for line, found in rows if found]
    if len(fields) < _MOST * len(rows):
        return []
    references = {name: tokens_apart(_tokens(rest)) for name, kind, rest in fields if kind == "ref"}
    return [
        SourceSegment(_tokens(rest), name=name, reference=references.get(name))
        for name, kind, rest in fields
        if kind == "hyp"
    ]


def tokens_apart(text: SourceText) -> str:
    """With a space wherever the file has a gap, so that single letters make no word."""
    return " ".join(text.text) if text.style.gap else text.text


def _tokens(printed: Run) -> SourceText:
    """A list of characters or of words, or else a string."""
    if not printed.text.startswith("["):
        return text_of(printed)
    style = Style(reserved="'\"\\")
    spans = [found.span(found.lastindex or 0) for found in _QUOTED.finditer(printed.text)]
    runs = [Run(printed.start + a, printed.start + b, printed.text[a:b]) for a, b in spans]
    if all(len(run.text) == 1 for run in runs):
        return SourceText(runs, style._replace(gap="', '"))
    return joined([SourceText([run], style) for run in runs])


def text_of(run: Run, style: Style = PLAIN) -> SourceText:
    return spoken_text(SourceText([run], style))
