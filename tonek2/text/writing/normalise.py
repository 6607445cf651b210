"""Transcripts as people and recognisers write them, turned into what was said."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

from tonek2.text.writing.characters import HAN, is_han, simplified_forms, simplify
from tonek2.text.writing.number_phrases import read_phrase

__all__ = [
    "SpokenSpan",
    "cut_into_pieces",
    "is_han",
    "is_tag",
    "join_spaced_digits",
    "join_spelled_letters",
    "normalise",
    "scoring_units",
    "simplify",
    "spoken_pieces",
    "units_of",
]

LIKELY_FORMS = 4  # of a number, in `spoken_pieces`

_EVENTS = "笑|笑声|音乐|掌声|鼓掌|噪音|噪声|咳嗽|静音|(?i:music|laughter|laughs|applause|noise)"
# A sound that is not a word: <UNK>, [noise], [笑声], {breath}, !SIL, (音乐).
_SOUND_TAG = (
    rf"<[A-Za-z_/][\w/ -]{{0,40}}>|<[{HAN}]{{1,4}}>"
    rf"|\[[A-Za-z_][\w -]{{0,40}}\]|\[[{HAN}*+]{{1,5}}\]"
    rf"|\{{[A-Za-z_]+\}}|!(?:SIL|NULL|SENT_START|SENT_END)|[(【](?:{_EVENTS})[)】]"
)
# No sound at all: Whisper's and SenseVoice's <|zh|>, the prosodic breaks #1 to #4, and what
# HTML and terminals leave behind.
_MARK = r"<\|[^<>|]{0,40}\|>|#[1-4](?![0-9])|&(?:nbsp|amp|quot|apos|lt|gt);|\x1b\[[0-9;]*m"
_TAG = re.compile(f"(?P<mark>{_MARK})|{_SOUND_TAG}")

_LETTER = rf"[^\W_0-9{HAN}]"
_WORD = re.compile(f"{_LETTER}+(?:'[A-Za-z]+)?")
_WORD_WITH_DIGITS = re.compile(rf"{_LETTER}[^\W_{HAN}]*(?:'[A-Za-z]+)?")
_TONAL_PINYIN = re.compile(
    "(?i:(?:[zcs]h|[b-df-hj-np-tw-z]|(?=[aeo]))[aeiouvü]{1,3}(?:ng?)?r?[0-5])(?![A-Za-z0-9])"
)
_PARTED = re.compile(rf"(?:[^\W_{HAN}]|'){{2}}")  # characters that a space would keep apart
_ANY_HAN = re.compile(f"[{HAN}]")
_HAN_RUN = re.compile(f"[{HAN}]+")
_PLAIN = re.compile("[\u4e00-\u9fff ，。、；：？！“”《》·]*")  # as most text is
_UNIT = re.compile(f"[{HAN}]|[^{HAN}]+")

# White space, SentencePiece's word mark, zero-width characters and variation selectors.
_BLANK = r"\s\u2581\u00ad\u200b-\u200f\u2060\ufe00-\ufe0f\ufeff\U000e0100-\U000e01ef"
_CHARACTER = re.compile(rf"[^{_BLANK}][\u0300-\u036f\u3099\u309a\uff9e\uff9f]*")  # with its accents
_SPACED_DIGITS = re.compile(rf"(?<=\d)[{_BLANK}]+(?=\d)")
# Where NFKC will not do: 100，200 is two numbers, whereas 100,200 is one.
_OWN_FOLDS = {"，": "，", "’": "'"}
# Nor is 10² the same as 102. Each raised character gets a ^ before it.
_OWN_FOLDS |= {
    raised: f"^{plain}" for raised, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-", strict=True)
}


class SpokenSpan(NamedTuple):
    """A stretch of text, and the ways to say it, likeliest first.

    By `kind`:
        han: one Han character, said as its simplified form.
        number: a phrase such as 2019-03-05, 15% or ¥30, said in Han characters.
        word: a word in another script, said as itself in upper case.
        tag: a sound that is not a word, such as <UNK> or [笑声]. It has no spoken form.
        silent: spaces, punctuation and marks such as <|zh|>. It has no spoken form.
    """

    written: str
    spoken: tuple[str, ...]
    kind: Literal["han", "number", "word", "tag", "silent"]


def is_tag(word: str) -> bool:
    """True of ``<UNK>``, ``[NOISE]``, ``!SIL``, ``<|zh|>`` and the like."""
    return bool(_TAG.fullmatch(word))


def spoken_pieces(text: str) -> list[SpokenSpan]:
    """Cut text into pieces whose `written` parts join back to it, with only their likely forms."""
    return [_with_likely_forms(piece) for piece in cut_into_pieces(text)]


def normalise(text: str) -> list[str]:
    """Split at spaces and punctuation into runs of simplified Han, upper-case words and tags.

    A number takes its likeliest form. Digits that end a word stay in it: MP3, ni3.
    """
    if _PLAIN.fullmatch(text):
        return _plain_runs(text)
    tokens = []
    pieces = cut_into_pieces(text, digits_in_words=True)
    said = (_fold(p.written) if p.kind == "tag" else "".join(p.spoken[:1]) for p in pieces)
    for han, run in itertools.groupby(said, is_han):
        words = [word.upper().replace(" ", "") for word in run if word]
        tokens += ["".join(words)] if han else words
    return tokens


def scoring_units(text: str) -> list[str]:
    """What CER counts: each Han character and each foreign word. Tags do not count.

    A number takes its likeliest form here; `evaluate.matching` also tries its others.
    """
    if _PLAIN.fullmatch(text):
        return list("".join(_plain_runs(text)))
    pieces = cut_into_pieces(join_spaced_digits(text))
    units = [unit for piece in pieces if piece.spoken for unit in units_of(piece.spoken[0])]
    return join_spelled_letters(units) if _ANY_HAN.search(text) else units


def units_of(form: str) -> list[str]:
    """The Han characters of one of a piece's spoken forms, or the word that it is."""
    return _UNIT.findall(form)


def join_spaced_digits(text: str) -> str:
    """Undo a tokeniser's spaces inside numbers: 2 0 1 7 is 2017."""
    return _SPACED_DIGITS.sub("", text)


def join_spelled_letters(units: list[str]) -> list[str]:
    """Make one word of the letters A P P, which others write APP."""
    joined = []
    for letters, run in itertools.groupby(units, lambda unit: len(unit) == 1 and unit.isascii()):
        words = list(run)
        joined += ["".join(words)] if letters else words
    return joined


def cut_into_pieces(text: str, digits_in_words: bool = False) -> list[SpokenSpan]:
    """`spoken_pieces` with every ordinary form, and both uses of a character such as 乾.

    Args:
        text: as it was written.
        digits_in_words: keep the 3 of MP3 in its word, and do not read it as a number.
    """
    compact, starts, ends = _compact(text)
    characters = simplified_forms(compact)
    simple = "".join(forms[0] for forms in characters)
    pieces = []
    done = 0  # how much of `text` is in pieces
    for first, end, piece in _scan(simple, characters, digits_in_words):
        if starts[first] > done:
            pieces.append(SpokenSpan(text[done : starts[first]], (), "silent"))
            done = starts[first]
        # Where one written character gives several pieces (㈱), the first of them has it.
        pieces.append(SpokenSpan(text[done : ends[end - 1]], piece.spoken, piece.kind))
        done = ends[end - 1]
    if done < len(text):
        pieces.append(SpokenSpan(text[done:], (), "silent"))
    return pieces


def _plain_runs(text: str) -> list[str]:
    """The simplified Han runs of a text that has nothing else to say, without cutting it up."""
    words = text.split()
    simple = iter(simplify("".join(words)))
    spaced = " ".join("".join(itertools.islice(simple, len(word))) for word in words)
    return _HAN_RUN.findall(spaced)


def _compact(text: str) -> tuple[str, list[int], list[int]]:
    """The text in half-width forms, and where in `text` each of its characters starts and ends.

    Only the spaces that part two words or two numbers are kept, so that no pattern has to allow
    for them: 15 % is 15%.
    """
    characters: list[str] = []
    starts: list[int] = []
    ends: list[int] = []
    for found in _CHARACTER.finditer(text):
        folded = _fold(found[0])
        if ends and found.start() > ends[-1] and _PARTED.match(characters[-1] + folded):
            characters.append(" ")
            starts.append(ends[-1])
            ends.append(found.start())
        characters += folded
        starts += [found.start()] * len(folded)
        ends += [found.end()] * len(folded)
    return "".join(characters), starts, ends


def _fold(text: str) -> str:
    return _OWN_FOLDS.get(text) or unicodedata.normalize("NFKC", text)


def _scan(
    text: str, characters: list[tuple[str, ...]], digits_in_words: bool
) -> Iterator[tuple[int, int, SpokenSpan]]:
    """(start, end, piece) for all of a compact text that is not silent."""
    mandarin = bool(_ANY_HAN.search(text))
    start = 0
    while start < len(text):
        end = start + 1
        if _ANY_HAN.match(text, start):
            yield start, end, SpokenSpan(text[start], characters[start], "han")
        elif tag := _TAG.match(text, start):
            end = tag.end()
            if not tag["mark"]:
                yield start, end, SpokenSpan(tag[0], (), "tag")
        elif phrase := read_phrase(text, start):
            end, forms = phrase
            yield start, end, SpokenSpan(text[start:end], tuple(forms), "number")
        elif word := _word_at(text, start, digits_in_words, mandarin):
            end = word.end()
            yield start, end, SpokenSpan(word[0], (word[0].upper(),), "word")
        start = end


def _word_at(text: str, start: int, digits_in_words: bool, mandarin: bool) -> re.Match[str] | None:
    if digits_in_words:
        return _WORD_WITH_DIGITS.match(text, start)
    # In a transcript in pinyin, the 3 of ni3 is not said; that of MP3 is.
    return (None if mandarin else _TONAL_PINYIN.match(text, start)) or _WORD.match(text, start)


def _with_likely_forms(piece: SpokenSpan) -> SpokenSpan:
    if piece.kind != "number":
        return piece if len(piece.spoken) < 2 else piece._replace(spoken=piece.spoken[:1])
    if not piece.spoken[0]:  # the dash of F-16
        return SpokenSpan(piece.written, (), "silent")
    if not is_han(piece.spoken[0]):  # the G of 5G
        return SpokenSpan(piece.written, piece.spoken[:1], "word")
    return piece._replace(spoken=tuple(filter(is_han, piece.spoken))[:LIKELY_FORMS])
