"""Looking words up. Merging the dictionaries takes seconds, so the result is kept on disk."""

import hashlib
import logging
import tempfile
import threading
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from tonek2.io.caches import cache_file
from tonek2.text.readings import dictionary_sources, pinyin
from tonek2.text.readings.pinyin import NEUTRAL, Reading, Syllable, parse_syllable
from tonek2.text.writing import characters
from tonek2.text.writing.normalise import simplify

logger = logging.getLogger(__name__)

_LAST_LINE = "end\t"  # a file without it was cut short
_loading = threading.Lock()


class WeightedReading(NamedTuple):
    """One way to say a word, in citation tones, and the probability of it."""

    reading: Reading
    prior: float


@lru_cache(maxsize=1 << 17)
def look_up(word: str) -> tuple[WeightedReading, ...]:
    """A word's readings in present use, likeliest first; none if no dictionary lists it.

    Caution:
        A reading has one syllable for each character: the 儿 of erhua is still ``er5``.
    """
    listed = _listed(simplify(word)) or _listed(word)
    return tuple(c for c in listed if c.prior and len(c.reading) == len(word))


@lru_cache(maxsize=1 << 15)
def character_readings(char: str) -> tuple[Syllable, ...]:
    """Every reading that a dictionary lists, likeliest first, obsolete ones included."""
    listed = (*_listed(simplify(char)), *_listed(char))
    return tuple(dict.fromkeys(candidate.reading[0] for candidate in listed))


@lru_cache(maxsize=1 << 15)
def surname_readings(char: str) -> tuple[WeightedReading, ...]:
    """A polyphone's readings as a surname; none for any other character."""
    if len(character_readings(char)) < 2:
        return ()
    return tuple(_listed(dictionary_sources.surname_key(char)))


@lru_cache(maxsize=1 << 15)
def taiwan_syllable(char: str, mainland: Syllable) -> Syllable:
    """How Taiwan says a character, which is most often as the mainland does.

    Args:
        char: a simplified character.
        mainland: its reading in the word at hand.
    """
    forms = [mainland]
    if mainland.tone == NEUTRAL:  # Taiwan has few neutral tones: 休息 ends in xi2
        forms = [full for full in character_readings(char) if full.base == mainland.base]
    listed = [c for form in forms for c in _listed(dictionary_sources.taiwan_key(char, form))]
    return listed[0].reading[0] if listed else mainland


def listed_spellings() -> Iterator[tuple[str, list[str]]]:
    """Every word, with the pinyin of its likeliest reading, unparsed and so quick to go through."""
    with _loading:
        entries = _entries()
    for word, entry in entries.items():
        yield word, entry.partition("|")[0].split()[:-1]


def is_yet_to_be_kept() -> bool:
    """Whether no run has merged the dictionaries, though there is a place for the result."""
    try:
        return not _cache_path().exists()
    except OSError:
        return False


def _listed(word: str) -> list[WeightedReading]:
    with _loading:
        entry = _entries().get(word)
    if not entry:
        return []
    candidates = []
    for text in entry.split("|"):
        *spellings, prior = text.split()
        reading = tuple(filter(None, map(parse_syllable, spellings)))
        candidates.append(WeightedReading(reading, float(prior)))
    return candidates


@cache
def _entries() -> dict[str, str]:
    """Each word's entry, such as ``peng2 you5 0.88|peng2 you3 0.12``, to be parsed on demand."""
    try:
        lines = _cache_path().read_text("utf-8").splitlines()
    except (OSError, UnicodeError):
        lines = []
    if lines[-1:] != [_LAST_LINE]:
        logger.info("merging the dictionaries of readings, which is done only once")
        lines = [*map(_line, dictionary_sources.build_table().items()), _LAST_LINE]
        _keep(lines)
    return dict(line.split("\t") for line in lines)


def _line(item: tuple[str, dict[Reading, float]]) -> str:
    word, priors = item
    ranked = sorted(priors, key=priors.__getitem__, reverse=True)
    entries = [f"{' '.join(map(_spelling, r))} {priors[r]:.3g}" for r in ranked]
    return f"{word}\t{'|'.join(entries)}"


@cache
def _spelling(syllable: Syllable) -> str:
    return str(syllable)


def _cache_path() -> Path:
    """Named after the merging code and its sources, so that a stale file is never read."""
    digest = hashlib.sha256()
    for module in (dictionary_sources, pinyin, characters):
        digest.update(Path(str(module.__file__)).read_bytes())
    digest.update(
        repr([file.stat().st_size for file in dictionary_sources.source_files()]).encode()
    )
    return cache_file(f"readings.v1.{digest.hexdigest()[:12]}.tsv")


def _keep(lines: list[str]) -> None:
    try:
        path = _cache_path()
        # A scratch directory of its own, as parallel jobs may all write this file at once.
        with tempfile.TemporaryDirectory(dir=path.parent) as directory:
            scratch = Path(directory) / path.name
            scratch.write_text("\n".join(lines), "utf-8")
            scratch.replace(path)
    except OSError as error:
        logger.debug("the table of readings will be built again by each run: %s", error)
