"""Words in a Kaldi lattice whose phones are no entry of the lexicon.

An *open* word may lie over any phones: the OOV word where a phone language model stands behind it,
and, if the phones show where words begin and end, any word that the lexicon lacks. A *cut* word
ends a path of a decoder that reached no final state. It has only its first phones, or none, and its
label may not have come.
"""

from collections.abc import Sequence

import numpy as np

from tonek2.lattice.align_kernels import CONTINUES, OPENS, FoundWords, OpenWords, Unfinished
from tonek2.lattice.lattice import Lattice
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pronunciation import Pronunciation, base_phone, pronounce
from tonek2.text.writing.normalise import is_tag

_ROLES = {"begin": OPENS, "singleton": OPENS, "internal": CONTINUES, "end": CONTINUES}
# Where no phone says that an open word has ended, the labels that have piled up behind it do.
_MAX_WAITING_LABELS = 6


class UnlistedWords:
    """Phones are ids of phones.txt, in their position-dependent forms."""

    def __init__(self, lang: Lang) -> None:
        self._lang = lang
        self._base = [base_phone(phone) for phone in lang.phones]
        roles = [_ROLES.get(position, 0) for position in lang.positions]
        self._roles = np.array(roles or [OPENS | CONTINUES] * len(lang.phones))
        # The lexicon already has the pauses, and the one phone that the OOV word usually is.
        fillers = {
            phones[0] for word, phones in lang.lexicon if len(phones) == 1 and self._is_filler(word)
        }
        if lang.has_lexicon:
            self._roles[[phone in fillers for phone in self._base]] = 0
        self._roles[0] = 0

    def open_words(self, steps: Lattice, phone: np.ndarray) -> OpenWords | None:
        """Those among the labels of `steps`, which begin the (steps,) phones, if there are any."""
        lang = self._lang
        labels = [
            label
            for label in np.unique(steps.word[steps.word > 0]).tolist()
            if self._is_filler(lang.words[label])
            or (lang.positions and lang.words[label] not in lang.pronunciations)
        ]
        waiting = len(steps) if lang.positions else _MAX_WAITING_LABELS
        return OpenWords(np.array(labels), self._roles[phone], waiting) if labels else None

    def with_cut_words(self, found: FoundWords, phone: np.ndarray) -> FoundWords:
        """End each path that stops in the middle of a word, or with labels still waiting."""
        return found.finishing([end for end in found.unfinished() if self._is_cut(end, phone)])

    def pronunciation(self, label: int, phones: Sequence[int]) -> Pronunciation:
        """Only a whole word has syllables, and so only it is scored."""
        word = self._lang.words[label] if label else ""
        spelled = tuple(self._base[phone] for phone in phones)
        whole = self._lang.positions and phones and not self.stops_inside_word(phones)
        if whole and not self._is_filler(word):
            return pronounce(word, spelled)
        return Pronunciation(word, spelled)

    def stops_inside_word(self, phones: Sequence[int]) -> bool:
        """Whether the last of the phones says so."""
        positions = self._lang.positions
        return bool(positions and phones) and positions[phones[-1]] in ("begin", "internal")

    def _is_cut(self, end: Unfinished, phone: np.ndarray) -> bool:
        """False if the phones since the last word make a whole one, or begin another."""
        spelled = tuple(self._base[x] for x in phone[end.steps].tolist() if x)
        if not spelled:
            return bool(end.labels) and not len(end.steps)
        if not end.labels:
            return end.is_open or spelled not in self._lang.pronunciations.get("", [])
        listed = self._lang.pronunciations.get(self._lang.words[end.labels[0]], [])
        begins = any(phones[: len(spelled)] == spelled for phones in listed)
        return begins and spelled not in listed and not end.is_open

    def _is_filler(self, word: str) -> bool:
        """A pause, the OOV word or a noise."""
        return word in ("", self._lang.oov) or is_tag(word)
