"""Reading a list of hotwords, as people and other tools write them.

胜太路 sheng4 tai4 lu4     a term, with its pinyin if wished
阿里巴巴 20                the weights of other tools' lists are ignored
华威桥、庄智渊 候若洪       several terms
装置员 => 庄智渊           what the recogniser writes, and the term; also with ->, → or =
候若洪 | 后若红 | 侯若红    the same, with the term first
"""

import itertools
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from os import PathLike as FilePath
from pathlib import Path

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_lines
from tonek2.limits import MAX_HOTWORDS, MAX_TRANSCRIPT_BYTES
from tonek2.text.readings.dictionary import look_up
from tonek2.text.readings.pinyin import NEUTRAL, Reading
from tonek2.text.readings.sandhi import by_character
from tonek2.text.readings.typed_pinyin import parse_reading, parse_typed_pinyin
from tonek2.text.writing.characters import HAN, is_han, simplify

Terms = PathLike | Iterable[str]

LONGEST_TERM = 30  # letters

_WARNINGS = 5
_HAN = re.compile(f"[{HAN}]")
_ARROW = re.compile(r"[-=]*[=>→⇒]>*")
_SEPARATOR = re.compile(r"[,、;。/\t]")
# A number after a term, and any part of speech after that, as in jieba's lists.
_NUMBER = r"(?:[\s,]+:?|:)[-+]?[\d.]+(?: [a-z]{1,4})?"
_WEIGHT = re.compile(rf"{_NUMBER}(?=\s*(?:[,、;/\t|]|\Z))|(?<=\w\w){_NUMBER}(?=\s+\S\S)")
_SPELLED = re.compile(r"[A-Z\d]{1,4}")


logger = logging.getLogger(__name__)


@dataclass
class Term:
    """What a list says of one term.

    Attributes:
        written: with any marks and spaces that it has.
        origin: the file and the line that have it.
        readings: those that the user gave, with a syllable for each letter.
        aliases: what the recogniser writes for it.
    """

    written: str
    origin: str
    readings: list[Reading] = field(default_factory=list)
    aliases: list[str] = field(default_factory=list)


def read_hotwords(terms: Terms) -> dict[str, Term]:
    """From a file or its lines. Terms and aliases are simplified, and have no marks or spaces."""
    if not isinstance(terms, FilePath | Iterable):
        raise InputError("the hotwords must be a file, or a list of terms")
    name: PathLike = terms if isinstance(terms, str | FilePath) else "the hotwords"
    lines = (
        read_lines(terms, MAX_TRANSCRIPT_BYTES)
        if isinstance(terms, str | FilePath)
        else enumerate(terms, 1)
    )
    file = Path(terms).name if isinstance(terms, str | FilePath) else "hotwords"
    found: dict[str, Term] = {}
    unused = []
    for number, line in lines:
        if not isinstance(line, str):
            raise InputError.at(name, number, "a term must be a string")
        try:
            for written, reading, aliases in _entries(line):
                text = _letters(written)
                if not (2 <= len(text) <= LONGEST_TERM and (aliases or _HAN.search(text))):
                    unused.append(f"'{text[:20]}'")
                    continue
                term = found.setdefault(text, Term(written, f"{file}:{number}"))
                term.readings += [reading] * bool(reading)
                term.aliases += aliases
        except InputError as error:
            raise InputError.at(name, number, str(error)) from None
        if len(found) > MAX_HOTWORDS:
            raise InputError(f"{name}: it has more than the limit of {MAX_HOTWORDS:,} terms")
    if not (found or unused):
        logger.warning("%s: it has no terms", name)
    if unused:
        logger.warning(
            "%s: %d terms are not used, as one is 2 to %d characters, with Chinese among them: %s",
            *(name, len(unused), LONGEST_TERM, ", ".join(unused[:_WARNINGS])),
        )
    return found


def _entries(line: str) -> Iterator[tuple[str, Reading, list[str]]]:
    """Each term of a line, with its reading and its aliases, if it has any."""
    if is_han(line):  # as most are
        yield line, (), []
        return
    line = _WEIGHT.sub(" ", unicodedata.normalize("NFKC", line).partition("#")[0])
    for rule in re.split("[;,、]", line) if len(_ARROW.findall(line)) > 1 else [line]:
        *wrong, right = _ARROW.split(rule, 1)
        first, *others = right.split("|")
        # The same marks also stand between a term and its pinyin.
        if wrong and _is_pinyin_of(wrong[0], first):
            first, wrong = f"{wrong[0]} {first}", []
        elif others and _is_pinyin_of(first, others[0]):
            first += f" {others.pop(0)}"
        aliases = [_letters(x) for side in wrong + others for x in re.split("[|,、;/]", side)]
        aliases = [alias for alias in aliases if 2 <= len(alias) <= LONGEST_TERM]
        terms = list(_terms(first))
        if aliases and terms and not terms[0][1]:  # a rule has one term, which may have spaces
            terms = [(first.strip(), ())]
        for index, (text, reading) in enumerate(terms):
            yield text, reading, [] if index else aliases


def _terms(text: str) -> Iterator[tuple[str, Reading]]:
    words = [word for cell in _SEPARATOR.split(text) for word in _words(cell)]
    for index, word in enumerate(words):
        before, after = words[index - 1] if index else "", "".join(words[index + 1 : index + 2])
        # After a line's only term, lower case is meant as pinyin, however badly it is spelled.
        is_only = len(words) == 2 and bool(_HAN.search(words[0])) and words[1].islower()
        if _is_pinyin_of(word, after) or (is_only and after and not _HAN.search(after)):
            yield word, _reading(_letters(word), after)
        elif not (_is_pinyin_of(before, word) or (is_only and index and not _HAN.search(word))):
            yield word, ()


def _words(cell: str) -> Iterator[str]:
    """Spaces part terms, but not 语 音 识 别, 京东 E 卡, 卡尔 · 马克思 or pinyin."""
    tokens = [token for token in re.sub(r"\s*[·•・]\s*", "", cell).split() if _letters(token)]
    is_one = sum(len(_HAN.findall(token)) > 1 for token in tokens) <= 1
    for is_term, run in itertools.groupby(tokens, _belongs_in_a_term):
        words = list(run)
        yield from words if is_term and not is_one else [" ".join(words)]


def _belongs_in_a_term(token: str) -> bool:
    """Capitals are spelled out, unless they are pinyin."""
    is_spelled = _SPELLED.fullmatch(token) and (len(token) < 3 or not parse_typed_pinyin(token))
    return bool(_HAN.search(token) or is_spelled)


def _letters(text: str) -> str:
    return simplify("".join(filter(str.isalnum, text)))


def _is_pinyin_of(term: str, text: str) -> bool:
    """Pinyin with tones is, whatever its length. Without them, it may be an English word."""
    syllables = _syllables(text) if _HAN.search(term) and not _HAN.search(text) else ()
    has_tones = not text.isascii() or any(map(str.isdigit, text))
    return bool(syllables) and (has_tones or len(syllables) == len(_letters(term)))


def _syllables(pinyin: str) -> Reading:
    typed = itertools.chain(*parse_typed_pinyin(pinyin) or [])
    return tuple(typed) or parse_reading(pinyin.split()) or ()


def _reading(term: str, pinyin: str) -> Reading:
    if not (reading := _syllables(pinyin)):
        raise InputError(f"'{pinyin}' is not pinyin")
    reading = by_character(term, reading)
    if len(reading) != len(term):
        raise InputError(f"{term} cannot have {len(reading)} syllables")
    # Pinyin without tones says only which sounds: the tones are then the dictionary's.
    toned = []
    for character, syllable in zip(term, reading, strict=True):
        listed = [x[0].tone for x, _ in look_up(character) if x[0][:2] == syllable[:2]]
        toned.append(syllable.with_tone(syllable.tone or (*listed, NEUTRAL)[0]))
    return tuple(toned)
