"""The text of an end-to-end model's tokens: characters, sentencepiece's pieces, or bytes.

In byte BPE, a character may span several tokens, and a token several characters. Two spellings of
bytes are in use. icefall writes each byte as one printable letter, so that 一 is ``ƋŞġ``, and
sentencepiece's byte fallback has tokens such as ``<0xE4>``.
"""

import itertools
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache

SPACE_MARK = "▁"

_PRINTABLE_ASCII = range(32, 127)
_HAN_LEAD_BYTES = range(0xE4, 0xEA)  # in UTF-8
_HAN = re.compile("[\u4e00-\u9fff]")
_FALLBACK_BYTE = re.compile("<0x([0-9A-F]{2})>")
_CHARACTER = re.compile(rb"[^ \x80-\xbf][\x80-\xbf]*")  # a lead byte, and those that continue it
_CUT_SHORT = re.compile(rb"([\xc0-\xff]|[\xe0-\xff][\x80-\xbf]|[\xf0-\xff][\x80-\xbf]{2})\Z")


class Opening(IntEnum):
    """How a token begins, which decides whether it can belong with the tokens before it."""

    SPACE = 0
    MID_CHARACTER = 1
    CHARACTER = 2


class Pieces:
    """A token table, decoded. Tokens are given by their ids.

    Attributes:
        marks_spaces: whether it is sentencepiece's. If not, each token is a word of its own.
        openings: each token's `Opening`.
        begins_character: for each token, whether any character's first byte is in it.
    """

    def __init__(self, tokens: Sequence[str]) -> None:
        everything = "".join(tokens)
        self.marks_spaces = SPACE_MARK in everything
        self._bytes_as_letters = not _HAN.search(everything) and any(
            letter in everything for letter, byte in _BYTE_OF.items() if byte in _HAN_LEAD_BYTES
        )
        self._bytes = [self._decoded(token) for token in tokens]
        self.openings = [_opening(data) for data in self._bytes]
        self.begins_character = [bool(_CHARACTER.search(data)) for data in self._bytes]

    @staticmethod
    def of(tokens: Sequence[str]) -> "Pieces":
        """As the constructor, but each table is decoded only once."""
        return _cached(tuple(tokens))

    def spelling(self, ids: Sequence[int]) -> tuple[str, ...]:
        """For each of the tokens that begins any characters, those characters in full.

        Spaces are left out, and so are bytes that make no character.
        """
        ends = list(itertools.accumulate(len(self._bytes[token]) for token in ids))
        texts = [""] * len(ids)
        for character in _CHARACTER.finditer(self._joined(ids)):
            texts[bisect_right(ends, character.start())] += character[0].decode(errors="ignore")
        return tuple(
            text for text, token in zip(texts, ids, strict=True) if self.begins_character[token]
        )

    def awaited(self, ids: Sequence[int]) -> Opening | None:
        """How the next token must begin to complete these tokens; None if they are complete."""
        data = self._joined(ids)
        if _CUT_SHORT.search(data):
            return Opening.MID_CHARACTER
        return Opening.CHARACTER if data.isspace() else None

    def is_broken(self, ids: Sequence[int]) -> bool:
        """Whether any of these tokens' bytes make no character."""
        data = self._joined(ids)
        return data.decode(errors="ignore").encode() != data

    def words(self, ids: Sequence[int]) -> list[str]:
        """The text of a whole hypothesis. Chinese is cut where its tokens are."""
        texts = self.spelling(ids)
        attached = [
            self.openings[token] != Opening.SPACE
            and not (position and self._bytes[ids[position - 1]].endswith(b" "))
            for position, token in enumerate(ids)
            if self.begins_character[token]
        ]
        return join_pieces(texts, attached)

    def _joined(self, ids: Sequence[int]) -> bytes:
        return b"".join(self._bytes[token] for token in ids)

    def _decoded(self, token: str) -> bytes:
        text = token.replace(SPACE_MARK, " ")
        if fallback := _FALLBACK_BYTE.fullmatch(text):
            return bytes.fromhex(fallback[1])
        if self._bytes_as_letters and set(text) <= _BYTE_OF.keys():
            return bytes(map(_BYTE_OF.__getitem__, text))
        return (text if self.marks_spaces else f" {text}").encode()


def join_pieces(texts: Sequence[str], attached: Sequence[bool]) -> list[str]:
    """Put foreign words together again.

    Args:
        texts: of the tokens, in order.
        attached: for each, whether no space comes before it.
    """
    words: list[str] = []
    for text, is_attached in zip(texts, attached, strict=True):
        if is_attached and words and _is_spelled_out(words[-1]) and _is_spelled_out(text):
            words[-1] += text
        elif text:
            words.append(text)
    return words


def _is_spelled_out(text: str) -> bool:
    """Whether it is in Latin letters or digits, and no special token such as ``<unk>``."""
    return text.isascii() and not text.startswith("<")


def _opening(data: bytes) -> Opening:
    if not data or data.startswith(b" "):
        return Opening.SPACE
    return Opening.CHARACTER if _CHARACTER.match(data) else Opening.MID_CHARACTER


def _letters_for_bytes() -> dict[str, int]:
    """icefall's alphabet. Printable ASCII stands for itself. The other bytes take, in turn, the
    letters from U+0100 on that sentencepiece's NFKC normalisation leaves alone."""
    letters = map(chr, itertools.count(0x100))
    spare = (letter for letter in letters if unicodedata.is_normalized("NFKC", letter))
    return {chr(byte) if byte in _PRINTABLE_ASCII else next(spare): byte for byte in range(256)}


_BYTE_OF = _letters_for_bytes()
_cached = lru_cache(maxsize=4)(Pieces)
