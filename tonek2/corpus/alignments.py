"""Alignments in and out: CTM files, TextGrids and lhotse alignment items."""

import bisect
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tonek2.corpus.data import Data
from tonek2.corpus.textgrid import Interval, read_textgrid
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import parse_number, read_fields
from tonek2.text.lang import EPSILON, Lang, is_pause
from tonek2.text.normalise import is_han, is_tag, normalise
from tonek2.text.pinyin import split_tone
from tonek2.text.pronunciation import TimedWord, base_phone, pronounce

Aligned = Mapping[str, Sequence[TimedWord]]  # each utterance's words, by its id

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


def read_ctm(path: PathLike) -> dict[str, list[Interval]]:
    """Read ``key channel start duration label [confidence]`` lines."""
    table: dict[str, list[Interval]] = defaultdict(list)
    for number, fields in read_fields(path):
        if fields[0].startswith(";;"):
            continue
        if len(fields) < 5:
            raise InputError.at(path, number, "expected 'utterance channel start duration label'")
        start, duration = (parse_number(text, "the time", path, number) for text in fields[2:4])
        if start < 0 or duration < 0:
            raise InputError.at(path, number, "a time is negative")
        table[fields[0]].append(Interval(start, start + duration, fields[4]))
    return {key: sorted(intervals) for key, intervals in table.items()}


def ctm_lines(key: str, intervals: Iterable[Interval]) -> Iterator[str]:
    for start, end, label in intervals:
        yield f"{key} 1 {start:.2f} {round(end, 2) - round(start, 2):.2f} {label}"


def alignments_from_ctms(
    data: Data, word_ctm: PathLike | None, phone_ctm: PathLike | None
) -> dict[str, Alignment]:
    words, phones = (read_ctm(path) if path else {} for path in (word_ctm, phone_ctm))
    return _by_utterance(data, words, phones, word_ctm or phone_ctm)


def alignments_from_textgrids(data: Data, directory: PathLike) -> dict[str, Alignment]:
    """TextGrids named after utterances or recordings, with tiers as MFA names them."""
    words: dict[str, list[Interval]] = {}
    phones: dict[str, list[Interval]] = {}
    for path in sorted(Path(directory).rglob("*")):
        if path.suffix.lower() != ".textgrid":
            continue
        tiers = read_textgrid(path)
        for table, kind in (words, "word"), (phones, "phone"):
            chosen = (
                tier for name, tier in tiers.items() if name.lower().rstrip("s").endswith(kind)
            )
            table[path.stem] = sorted(itertools.chain.from_iterable(chosen))
        if not (words[path.stem] or phones[path.stem]):
            logger.warning("%s has no intervals in a 'words' or 'phones' tier", path)
    return _by_utterance(data, words, phones, directory)


def alignments_from_cuts(data: Data) -> dict[str, Alignment]:
    alignments = {}
    for utterance in data.values():
        for supervision in utterance.cut.supervisions if utterance.cut else []:
            items = {kind.rstrip("s"): tier for kind, tier in (supervision.alignment or {}).items()}
            # lhotse counts these times from the start of the recording, even in a truncated cut.
            words, phones = (
                [
                    Interval(i.start - utterance.start, i.end - utterance.start, i.symbol)
                    for i in items.get(kind, [])
                    if i.symbol
                ]
                for kind in ("word", "phone")
            )
            if words or phones:
                alignments[utterance.id] = Alignment(words, phones)
    if not alignments:
        raise InputError(
            "the data has no lhotse 'word' or 'phone' alignments; "
            "give --word-ctm and --phone-ctm, or --textgrids"
        )
    return alignments


def with_alignment(cut: Any, alignment: Alignment) -> Any:
    """A cut whose one supervision has ``word`` and ``phone`` alignment items."""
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


def _by_utterance(
    data: Data, words: dict[str, list[Interval]], phones: dict[str, list[Interval]], source: object
) -> dict[str, Alignment]:
    def tier(table: dict[str, list[Interval]], name: str) -> list[Interval]:
        utterance = data[name]
        if name in table:
            return table[name]
        start, end = utterance.start, utterance.end or float("inf")
        inside = (
            i for i in table.get(utterance.recording, []) if start <= (i.start + i.end) / 2 < end
        )
        return [Interval(i.start - start, i.end - start, i.label) for i in inside]

    alignments = {
        name: Alignment(_simplified(tier(words, name)), tier(phones, name)) for name in data
    }
    alignments = {name: alignment for name, alignment in alignments.items() if any(alignment)}
    if not alignments:
        raise InputError(f"{source}: none of its utterances or recordings is in the data")
    return alignments


def _simplified(words: list[Interval]) -> list[Interval]:
    return [w._replace(label="".join(normalise(w.label))) if is_han(w.label) else w for w in words]


def _syllables(phones: Sequence[Interval]) -> Iterator[Interval]:
    waiting: list[Interval] = []
    for phone in phones:
        waiting = [] if is_tag(phone.label) else [*waiting, phone]
        if waiting and split_tone(phone.label)[1]:
            spelled = pronounce("啊", tuple(p.label for p in waiting)).syllables
            yield Interval(waiting[0].start, phone.end, str(spelled[0]) if spelled else "<UNK>")
            waiting = []
