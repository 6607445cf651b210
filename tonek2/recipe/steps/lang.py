"""The pronouncing dictionary, the lang directory and the language model."""

import logging
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from tonek2.corpus.data import Utterance, read_data
from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.io.parallel import Workers
from tonek2.io.text import read_fields, read_lines
from tonek2.text.lexicons.lang import EPSILON, UNKNOWN, Entry, Lang
from tonek2.text.lexicons.ngram import arpa_vocabulary
from tonek2.text.lexicons.units import SILENCE, inventory
from tonek2.text.lexicons.vocabulary import Readings, build_lang, choose_readings, spoken_forms
from tonek2.text.readings.pinyin import Reading
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import citation_tones
from tonek2.text.readings.typed_pinyin import fits, parse_reading, read_overrides
from tonek2.text.writing.normalise import is_han
from tonek2.text.writing.segmentation import into_vocabulary, segment

_LEXICON = "lexicon.txt"
_RESERVED_WORDS = (EPSILON, "#0", "<s>", "</s>")

logger = logging.getLogger(__name__)


def prepare_dict(
    data: PathLike,
    out: Path,
    *,
    lm_text: PathLike | None,
    arpa: PathLike | None,
    pinyin_overrides: PathLike | None,
    vocabulary: int,
    units: str,
    workers: Workers,
) -> None:
    """Write lexicon.txt, pinyin.tsv, and lm_text.txt: all the text, in the lexicon's words."""
    overrides = read_overrides(pinyin_overrides) if pinyin_overrides else {}
    training = list(read_data(data).values())
    segmented = out / ".partial.segmented.txt"  # on disk, as the text may not fit in memory
    write_lines(segmented, _sentences(training, lm_text, workers))
    counts = Counter(word for _, words in read_fields(segmented) for word in words if is_han(word))
    if arpa:  # its words are the vocabulary, with the characters of the text to fall back on
        characters = Counter(char for word in counts.elements() for char in word)
        counts = characters + Counter(filter(is_han, arpa_vocabulary(arpa)))
        vocabulary = len(counts)
    pronouncer = Pronouncer(overrides)
    attested = (pair for utterance in training for pair in _attested(utterance, pronouncer))
    readings = choose_readings(counts, vocabulary, attested, overrides)
    if not readings:
        segmented.unlink()
        raise InputError(f"{data}: its transcripts hold no Mandarin words")
    lexicon = build_lang(readings, units).lexicon
    write_lines(out / _LEXICON, (" ".join([word, *phones]) for word, phones in lexicon if word))
    write_lines(out / "pinyin.tsv", _pinyin_lines(readings))
    write_lines(out / "lm_text.txt", _in_vocabulary(segmented, readings))
    segmented.unlink()
    logger.info("%d words, from %d running words", len(readings), counts.total())


def prepare_lang(lexicon: Path, out: Path, units: str | None) -> None:
    """Write the symbol tables and phones/. Without `units`, the phones are the lexicon's own."""
    entries = _read_lexicon(lexicon, inventory(units) if units else None)
    if all(word != UNKNOWN for word, _ in entries):
        entries.insert(0, (UNKNOWN, (SILENCE,)))
    used = {phone for _, phones in entries for phone in phones}
    phones = inventory(units) if units else [SILENCE, *sorted(used - {SILENCE})]
    lang = Lang.from_lexicon(entries, phones)
    if lexicon.resolve() != (out / _LEXICON).resolve():
        lang.write(out)
        return
    with tempfile.TemporaryDirectory(prefix=".partial.", dir=out) as scratch:
        lang.write(scratch)
        Path(scratch, _LEXICON).unlink()  # the user's own stays just as they saved it
        (out / "phones").mkdir(exist_ok=True)
        for path in list(Path(scratch).rglob("*.txt")):
            path.replace(out / path.relative_to(scratch))


def copy_arpa(arpa: PathLike, out: PathLike) -> None:
    """As plain UTF-8, which kaldilm needs."""
    arpa_vocabulary(arpa)  # refuses what is no ARPA file
    write_lines(out, (line for _, line in read_lines(arpa)))


def read_pinyin_table(path: PathLike) -> Readings:
    """Each word's readings as spoken, from pinyin.tsv."""
    readings: Readings = {}
    for number, line in read_lines(path):
        word, *columns = line.split("\t")
        reading = parse_reading(columns[1].split()) if len(columns) == 2 else None
        if not reading:
            raise InputError.at(path, number, "expected a word, and its pinyin in two columns")
        readings.setdefault(word, []).append(reading)
    return readings


def _read_lexicon(path: Path, known_phones: Sequence[str] | None) -> list[Entry]:
    known = set(known_phones or ())
    entries = []
    for number, (word, *phones) in read_fields(path):
        if word in _RESERVED_WORDS:
            raise InputError.at(path, number, f"'{word}' is reserved, and cannot be a word")
        if not phones:
            raise InputError.at(path, number, f"'{word}' has no pronunciation")
        if known and (unknown := [phone for phone in phones if phone not in known]):
            raise InputError.at(
                path, number, f"'{unknown[0]}' is not a phone; spell '{word}' as the others are"
            )
        entries.append((word, tuple(phones)))
    if not entries:
        raise InputError(f"{path}: the lexicon is empty")
    return entries


def _sentences(
    training: Sequence[Utterance], lm_text: PathLike | None, workers: Workers
) -> Iterator[str]:
    for utterance in training:
        text = utterance.text or ""
        is_prepared = "pinyin_source" in _custom_fields(utterance)  # by prepare-data
        yield text if is_prepared else " ".join(segment(text))
    if lm_text:
        total = sum(1 for _ in read_lines(lm_text)) if Path(lm_text).is_file() else None
        lines = (line for _, line in read_lines(lm_text))
        yield from map(" ".join, workers.map(segment, lines, "segment", total, chunk=500))


def _pinyin_lines(readings: Readings) -> Iterator[str]:
    """A word, its citation tones, and its tones as spoken."""
    for word in readings:
        for reading in readings[word]:
            citation = " ".join(map(str, citation_tones(word, reading)))
            for form in spoken_forms(word, [reading]):
                yield "\t".join([word, citation, " ".join(map(str, form))])


def _in_vocabulary(segmented: Path, readings: Readings) -> Iterator[str]:
    seen = set()
    for _, words in read_fields(segmented):
        pieces = [piece for word in words for piece in into_vocabulary(word, readings)]
        seen.update(pieces)
        yield " ".join(piece if piece in readings else UNKNOWN for piece in pieces)
    yield from (word for word in readings if word not in seen)  # so that every word can be decoded


def _custom_fields(utterance: Utterance) -> dict[str, str]:
    segments = getattr(utterance.cut, "supervisions", [])
    return (segments[0].custom if segments else None) or {}


def _attested(utterance: Utterance, pronouncer: Pronouncer) -> list[tuple[str, Reading]]:
    """Each word with its share of the corpus's own pinyin, if the two line up."""
    custom = _custom_fields(utterance)
    if custom.get("pinyin_source") != "corpus":
        return []
    left = parse_reading(custom["pinyin"].split()) or ()
    pairs = []
    for word in (utterance.text or "").split():
        size = next((n for n in range(1, len(word) + 1) if left and fits(word, left[:n])), 0)
        if not size:
            return []
        reading = left[:size]
        left = left[size:]
        # Third-tone sandhi with the next word belongs to the sentence, not to this word.
        as_third = reading[-1].with_tone(3)
        listed = pronouncer.readings(word)
        if reading[-1].tone == 2 and any(known.reading[-1] == as_third for known in listed):
            reading = (*reading[:-1], as_third)
        pairs.append((word, reading if len(word) > 1 else citation_tones(word, reading)))
    return [] if left else pairs
