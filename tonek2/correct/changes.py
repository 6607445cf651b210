"""What `correct` did to a transcript, in words that a person can check."""

import itertools
from collections.abc import Iterable

from pypinyin.contrib.tone_convert import to_tone

from tonek2.io.files import PathLike, atomic_write
from tonek2.io.tsv import tsv_row
from tonek2.text.readings.pinyin import Syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.document import Document
from tonek2.transcripts.findings import CONTEXT, Finding, Phrase
from tonek2.transcripts.segment import Edit

COLUMNS = "status segment utterance start end old new confidence context reason origin".split()

_LONGEST_WORD = 4  # characters that are looked up together
_NOTABLE = 0.5  # a stream's weighted natural log, below which it goes unmentioned
_SOURCES = {
    "hotword": Phrase("on your list of terms", "在您的词表中"),
    "gap": Phrase("another number of syllables was heard", "听到的音节数不同"),
    "rival": Phrase("the recogniser's own alternative", "识别器的备选结果"),
}
_CONTEXT = Phrase("the context", "上下文")
_STREAMS = {
    _CONTEXT: "context expected changes characters reread neighbours filled filling emptying",
    Phrase("the dictionary", "词典"): "dictionary phrase",
    Phrase("its spelling elsewhere", "别处的写法"): "spelling",
    Phrase("what the recogniser heard", "识别器听到的音"): "likeness",
    Phrase("the sounds heard", "听到的音"): "syllable alignment span",
    Phrase("your documents", "您的文档"): (
        "passage resemblance copied replaced added dropped agreed"
    ),
    Phrase("the tones heard", "听到的声调"): "tone",
}
_EVIDENCE = {name: phrase for phrase, names in _STREAMS.items() for name in names.split()}
_CAUSES = {
    "nobody says this text": "录音中没有找到这段话",
    "it has no audio": "没有对应的音频",
    "it is Japanese": "这是日语",
    "it is of another recording": "属于另一段录音",
    "the data has no such utterance": "数据中没有这条语音",
    "its text does not fit the audio": "文字与音频对不上",
    "none of its hypotheses fits the audio": "各候选结果都与音频对不上",
    "the segment is empty": "这一段是空的",
    "the file's format gives one of its characters another meaning": "该字符在此格式中另有含义",
    "the file's times cannot be matched to its characters": "文件中的时间与字对应不上",
    "it would leave an empty line, which ends a cue": "空行会截断字幕",
}


def reasons_for(text: str, edit: Edit, pronouncer: Pronouncer) -> list[Phrase]:
    """Why `edit` to `text`, such as "jìn dài → xìn dài" and "for: the context"."""
    reasons = [_how_it_sounds(text, edit, pronouncer), _SOURCES.get(edit.source)]
    if edit.origin:
        reasons.append(Phrase(f"as in {edit.origin}", f"见 {edit.origin}"))
    evidence: dict[Phrase, float] = {}
    for stream, part in edit.streams.items():
        name = _EVIDENCE.get(stream, Phrase(stream, stream))
        evidence[name] = evidence.get(name, 0.0) + part
    if "context" not in edit.streams:  # then that part is only the price of any change
        evidence.pop(_CONTEXT, None)
    strongest = sorted(evidence, key=lambda name: -abs(evidence[name]))
    for side, sign in ((Phrase("for: ", "支持："), 1), (Phrase("against: ", "反对："), -1)):
        if names := [name for name in strongest if sign * evidence[name] >= _NOTABLE]:
            english, chinese = zip(*names, strict=True)
            reasons.append(Phrase(side[0] + ", ".join(english), side[1] + "、".join(chinese)))
    return list(filter(None, reasons))


def cause(problem: str) -> Phrase:
    """Why text was left alone, or a change was not written. A rare cause stays in English."""
    return Phrase(problem, _CAUSES.get(problem, problem))


def write_changes(path: PathLike, document: Document, findings: Iterable[Finding]) -> None:
    """A tab-separated table of `COLUMNS`. Segments count from 1, and times are in seconds."""
    with atomic_write(path) as stream:
        stream.write(tsv_row(COLUMNS))
        stream.writelines(tsv_row(_cells(document, finding)) for finding in findings)


def _cells(document: Document, finding: Finding) -> list[str]:
    edit = finding.edit
    text = document.segments[finding.segment].text
    before, after = text[: edit.start][-CONTEXT:], text[edit.end :][:CONTEXT]
    is_change = finding.status != "left alone"
    return [
        finding.status,
        str(finding.segment + 1),
        document.names[finding.segment] or "",
        f"{edit.start_time:.2f}",
        f"{edit.end_time:.2f}",
        edit.old,
        edit.new,
        f"{edit.confidence:.2f}" if is_change else "",
        f"{before}[{edit.old}→{edit.new}]{after}" if is_change else "",
        finding.reason,
        edit.origin,
    ]


def _how_it_sounds(text: str, edit: Edit, pronouncer: Pronouncer) -> Phrase | None:
    before = _unspaced(text[: edit.start][-CONTEXT:])
    after = _unspaced(text[edit.end :][:CONTEXT])
    old, new = (
        _reading(before, _unspaced(part), after, pronouncer) for part in (edit.old, edit.new)
    )
    if not (old and new):
        return None
    spelled = [" ".join(to_tone(str(s).removesuffix("5")) for s in side) for side in (old, new)]
    if old == new:
        return Phrase(f"both are {spelled[0]}", f"都读 {spelled[0]}")
    both = " → ".join(spelled)
    if [syllable.base for syllable in old] == [syllable.base for syllable in new]:
        return Phrase(f"{both}, which differ in tone alone", f"{both}，只有声调不同")
    return Phrase(both, both)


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
