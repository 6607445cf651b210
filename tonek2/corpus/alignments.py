"""Alignments in and out: CTM files, TextGrids and lhotse alignment items.

Each may time its labels from the start of a recording. An `Alignment` times them from the start of
its own utterance.
"""

import bisect
import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tonek2.corpus.textgrid import Interval, read_textgrid
from tonek2.corpus.utterance import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import parse_number, read_fields
from tonek2.text.lexicons.lang import EPSILON, Lang, is_pause
from tonek2.text.readings.pinyin import split_tone
from tonek2.text.readings.pronunciation import TimedWord, base_phone, pronounce
from tonek2.text.writing.normalise import is_han, is_tag, normalise

__all__ = [
    "Aligned",
    "Alignment",
    "alignments_from_ctms",
    "alignments_from_cuts",
    "alignments_from_textgrids",
    "ctm_lines",
    "read_ctm",
    "with_alignment",
]

Aligned = Mapping[str, Sequence[TimedWord]]  # each utterance's words, by its id
_Parts = dict[str, list[Interval]]  # by a CTM's channel, or by a TextGrid's speaker
_Tiers = dict[str, _Parts]  # by utterance, recording or file

_TIER_NAME = re.compile(r"(?is)(?P<speaker>.*?)[ _-]{0,3}(?P<kind>word|phone)(?:me)?s?")

logger = logging.getLogger(__name__)


class Alignment(NamedTuple):
    """An utterance's words and phones, timed from its own start. Either may be empty."""

    words: list[Interval]
    phones: list[Interval]

    @classmethod
    def of(cls, words: Iterable[TimedWord]) -> "Alignment":
        alignment = cls([], [])
        for pronunciation, edges in words:
            if pronunciation.word:
                alignment.words.append(Interval(edges[0], edges[-1], pronunciation.word))
                alignment.phones.extend(map(Interval, edges, edges[1:], pronunciation.phones))
        return alignment

    def with_symbols(self, lang: Lang) -> "Alignment":
        """Look up tiers that hold ids, as Kaldi's ali-to-phones and nbest-to-ctm write them."""
        tiers = []
        for tier, symbols in zip(self, (lang.words, lang.phones), strict=True):
            if all(interval.label.isdecimal() for interval in tier):
                if beyond := [i.label for i in tier if int(i.label) >= len(symbols)]:
                    raise InputError(
                        f"id {beyond[0]} in the alignments is not in the tables of {lang.path}"
                    )
                tier = [interval._replace(label=symbols[int(interval.label)]) for interval in tier]
            tiers.append(tier)
        return Alignment(*tiers)

    def timed_words(self) -> list[TimedWord]:
        """Give each word the phones inside it. With no words, each syllable is a word."""
        phones = [
            p._replace(label=base_phone(p.label)) for p in self.phones if not is_pause(p.label)
        ]
        middles = [(phone.start + phone.end) / 2 for phone in phones]
        timed = []
        for start, end, word in self.words or _syllables(phones):
            if word != EPSILON and not is_pause(word):
                inside = phones[bisect.bisect(middles, start) : bisect.bisect(middles, end)]
                edges = (*(p.start for p in inside), inside[-1].end) if inside else (start, end)
                timed.append(TimedWord(pronounce(word, tuple(p.label for p in inside)), edges))
        return timed


def alignments_from_ctms(
    data: Data, word_ctm: PathLike | None, phone_ctm: PathLike | None
) -> dict[str, Alignment]:
    """CTMs whose keys are utterances, recordings, or the files of reco2file_and_channel.

    Args:
        data: the utterances, by id.
        word_ctm: the file of words, if there is one.
        phone_ctm: the file of phones, if there is one.
    """
    words = read_ctm_by_channel(word_ctm) if word_ctm else {}
    phones = read_ctm_by_channel(phone_ctm) if phone_ctm else {}
    return _by_utterance(data, words, phones, word_ctm or phone_ctm)


def alignments_from_textgrids(data: Data, directory: PathLike) -> dict[str, Alignment]:
    """TextGrids named after utterances or recordings, with tiers as MFA names them.

    Args:
        data: the utterances, by id.
        directory: holds the TextGrids.
    """
    words: _Tiers = {}
    phones: _Tiers = {}
    paths = sorted(p for p in Path(directory).rglob("[!.]*") if p.suffix.lower() == ".textgrid")
    if not paths:
        raise InputError(f"{directory}: there is no .TextGrid file in it")
    unusable = []
    for path in paths:
        tiers = read_textgrid(path)
        words[path.stem], phones[path.stem] = _words_and_phones(tiers)
        if not (words[path.stem] or phones[path.stem]):
            found = ", ".join(map(repr, tiers)) or "none with labels"
            unusable.append(f"{path}: it needs a 'words' or a 'phones' tier, and has {found}")
    if len(unusable) == len(paths):
        raise InputError(unusable[0])
    for problem in unusable:
        logger.warning("%s", problem)
    return _by_utterance(data, words, phones, directory)


def alignments_from_cuts(data: Data) -> dict[str, Alignment]:
    alignments = {}
    for utterance in data.values():
        for supervision in utterance.cut.supervisions if utterance.cut else []:
            tiers = {
                kind.rstrip("s"): [Interval(i.start, i.end, i.symbol) for i in items if i.symbol]
                for kind, items in (supervision.alignment or {}).items()
            }
            # lhotse counts these times from the start of the recording, even in a truncated cut.
            words = _counted_from(utterance.start, tiers.get("word", []))
            phones = _counted_from(utterance.start, tiers.get("phone", []))
            if words or phones:
                alignments[utterance.id] = Alignment(words, phones)
    if not alignments:
        raise InputError(
            "the data has no lhotse 'word' or 'phone' alignments; "
            "give --word-ctm and --phone-ctm, or --textgrids"
        )
    return alignments


def with_alignment(cut: Any, alignment: Alignment) -> Any:
    """A cut whose one supervision has ``word`` and ``phone`` alignment items.

    Args:
        cut: a lhotse cut.
        alignment: of its utterance.
    """
    from lhotse import fastcopy
    from lhotse.supervision import AlignmentItem

    items = {
        kind: [
            AlignmentItem(label, round(cut.start + start, 3), round(end - start, 3))
            for start, end, label in tier
        ]
        for kind, tier in zip(("word", "phone"), alignment, strict=True)
    }
    return fastcopy(cut, supervisions=[fastcopy(cut.supervisions[0], alignment=items)])


def read_ctm(path: PathLike) -> dict[str, list[Interval]]:
    """Each key's intervals in the order of time, whatever their channel."""
    return {
        key: sorted(interval for tier in channels.values() for interval in tier)
        for key, channels in read_ctm_by_channel(path).items()
    }


def read_ctm_by_channel(path: PathLike) -> dict[str, dict[str, list[Interval]]]:
    """``{key: {channel: intervals}}``, in the file's order.

    A line is ``key channel start duration label [confidence]``, with times in seconds.
    """
    table: dict[str, dict[str, list[Interval]]] = {}
    for number, fields in read_fields(path):
        if fields[0].startswith(";;"):
            continue
        if len(fields) < 5:
            raise InputError.at(path, number, "expected 'utterance channel start duration label'")
        key, channel, _, _, label = fields[:5]
        start = parse_number(fields[2], "the time", path, number)
        duration = parse_number(fields[3], "the time", path, number)
        if start < 0 or duration < 0:
            raise InputError.at(path, number, "a time is negative")
        interval = Interval(start, start + duration, label)
        table.setdefault(key, {}).setdefault(channel, []).append(interval)
    return table


def ctm_lines(key: str, intervals: Iterable[Interval]) -> Iterator[str]:
    """A CTM line for each interval.

    Args:
        key: the utterance or recording.
        intervals: its words or phones, in seconds.
    """
    for start, end, label in intervals:
        # From the rounded times, so that neighbours still touch.
        yield f"{key} 1 {start:.2f} {round(end, 2) - round(start, 2):.2f} {label}"


def _words_and_phones(tiers: _Parts) -> tuple[_Parts, _Parts]:
    """A TextGrid's word tiers and its phone tiers, each by speaker ("" where none is named)."""
    found: dict[str, _Parts] = {"word": {}, "phone": {}}
    for name, tier in tiers.items():
        if named := _TIER_NAME.fullmatch(name.strip()):
            found[named["kind"].lower()].setdefault(named["speaker"], []).extend(tier)
    if len(tiers) == 1 and not any(found.values()):
        (tier,) = tiers.values()
        has_characters = any(is_han(interval.label) for interval in tier)
        found["word" if has_characters else "phone"][""] = tier
    return found["word"], found["phone"]


def _by_utterance(
    data: Data, words: _Tiers, phones: _Tiers, source: object
) -> dict[str, Alignment]:
    alignments = {}
    for name, utterance in data.items():
        alignment = Alignment(_simplified(_tier_of(utterance, words)), _tier_of(utterance, phones))
        if alignment.words or alignment.phones:
            alignments[name] = alignment
    if not alignments:
        raise InputError(f"{source}: none of its utterances or recordings is in the data")
    return alignments


def _tier_of(utterance: Utterance, table: _Tiers) -> list[Interval]:
    """The utterance's own intervals, or its share of its recording's, timed from its start."""
    if utterance.id in table:
        return sorted(itertools.chain(*table[utterance.id].values()))
    if utterance.recording in table:
        intervals = _own_part(utterance, table[utterance.recording])
    elif utterance.side:
        intervals = table.get(utterance.side.file, {}).get(utterance.side.label, [])
    else:
        return []
    end = utterance.end or float("inf")
    inside = sorted(i for i in intervals if utterance.start <= (i.start + i.end) / 2 < end)
    return _counted_from(utterance.start, inside)


def _own_part(utterance: Utterance, parts: _Parts) -> list[Interval]:
    """Of a recording's intervals, those of the utterance's speaker or channel, or else all."""
    names = [utterance.speaker]
    if utterance.side:
        names.append(utterance.side.label)
    if utterance.channel is not None:
        first = 0 if "0" in parts else 1
        names += [chr(ord("A") + utterance.channel), str(first + utterance.channel)]
    name = next((name for name in names if name in parts), None)
    return list(itertools.chain(*parts.values())) if name is None else parts[name]


def _counted_from(origin: float, intervals: Iterable[Interval]) -> list[Interval]:
    return [Interval(start - origin, end - origin, label) for start, end, label in intervals]


def _simplified(words: list[Interval]) -> list[Interval]:
    return [w._replace(label="".join(normalise(w.label))) if is_han(w.label) else w for w in words]


def _syllables(phones: Sequence[Interval]) -> Iterator[Interval]:
    """Group phones into syllables, each ending at a phone with a tone, and label them in pinyin."""
    waiting: list[Interval] = []
    for phone in phones:
        waiting = [] if is_tag(phone.label) else [*waiting, phone]
        if waiting and split_tone(phone.label)[1]:
            spelled = pronounce("啊", tuple(p.label for p in waiting)).syllables
            yield Interval(waiting[0].start, phone.end, str(spelled[0]) if spelled else "<UNK>")
            waiting = []
