"""The recogniser that made some lattices, as far as turning them into word lattices needs it."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.acoustic_scale import sample, searched_lm_weight, seem_scaled
from tonek2.lattice.formats.kaldi_model import read_transitions
from tonek2.lattice.frame_shift import checked_shift
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import LatticeMismatch, Transitions
from tonek2.lattice.token_align import TokenAligner
from tonek2.lattice.word_align import WordAligner, check_words, decoded_phones
from tonek2.ragged import Ragged
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pronunciation import Pronunciation, base_phone, pronounce
from tonek2.text.writing.token_text import Pieces

_MAX_OVERRUN = 0.5  # seconds by which a lattice's own times may pass the end of its audio

logger = logging.getLogger(__name__)


@dataclass
class System:
    """What the user told us of the recogniser. A lattice with its own words and times needs none.

    Attributes:
        lang: its symbol tables and lexicon.
        transitions: its HMMs, if it is a Kaldi system.
        frame_shift: seconds a frame. By default it comes from the lattice, the HMMs or the lengths.
        searched_lm_weight: what its lattices show, where that overrules the usual weight.
        seems_scaled: whether they make the usual weight doubtful, even if they show no other.
    """

    lang: Lang | None = None
    transitions: Transitions | None = None
    frame_shift: float | None = None
    searched_lm_weight: float | None = None
    seems_scaled: bool = False

    @classmethod
    def read(
        cls,
        lang: PathLike | None,
        kaldi_model: PathLike | None = None,
        frame_shift: float | None = None,
        data: PathLike | None = None,
    ) -> "System":
        """`data` is the data directory, which may have a ``frame_shift`` file."""
        if frame_shift is not None and not 0.001 <= frame_shift <= 1:
            raise InputError(
                f"--frame-shift is in seconds, such as 0.01 or 0.04; {frame_shift:g} is wrong"
            )
        if kaldi_model and not lang:
            raise InputError("--kaldi-model needs --lang")
        tables = Lang.read(lang) if lang else None
        return cls(
            tables,
            read_transitions(kaldi_model, tables.phones, data) if kaldi_model and tables else None,
            frame_shift,
        )

    def fitted_to(self, lattices: Iterable[Lattice]) -> "System":
        """With the weight that the first lattices show, if it is unusual and none is recorded."""
        if self.transitions and self.transitions.is_recorded:
            return self
        first, usual = list(sample(lattices)), self._usual_lm_weight
        found, scaled = searched_lm_weight(first, usual), seem_scaled(first, usual)
        return replace(self, searched_lm_weight=found, seems_scaled=scaled)

    def warn_of_scale(self) -> None:
        """Say so if `fitted_to` has overruled the usual weight, or doubts it."""
        if found := self.searched_lm_weight:
            logger.warning(
                "the lattices were pruned at an LM weight of about %g, so that is used, and not "
                "the usual %g%s. Give --lm-weight if you know better",
                found,
                self._usual_lm_weight,
                ": their acoustic costs seem to be scaled already" if found == 1 else "",
            )
        elif self.seems_scaled:
            logger.warning(
                "the lattices' acoustic costs count for almost nothing at the usual LM weight of "
                "%g; if they are scaled already, give --lm-weight 1",
                self._usual_lm_weight,
            )

    def lm_weight(self, lattice: Lattice) -> float:
        """The weight that the lattice was made with, or the usual one for its kind."""
        return lattice.lm_weight or self.searched_lm_weight or self._usual_lm_weight

    @property
    def _usual_lm_weight(self) -> float:
        return self.transitions.lm_weight if self.transitions else 1.0

    def symbols(self, lattice: Lattice) -> Sequence[str]:
        """The table that the lattice's word ids index: its own, words.txt or tokens.txt."""
        if lattice.symbols is not None:
            return lattice.symbols
        if self.lang is None:
            raise InputError(f"the lattice of {lattice.id} has word ids, so --lang is needed")
        return self.lang.phones if self._has_no_words(self._as_ctc(lattice)) else self.lang.words

    def word_lattice(
        self, lattice: Lattice, duration: float | None, lm_weight: float
    ) -> WordLattice:
        """Give each arc one word, with its pronunciation and times.

        Args:
            duration: of the audio in seconds, where known.
            lm_weight: chooses among the timings of a word.

        Raises:
            Mismatch: if the lattice does not fit this system, or that duration.
        """
        if lattice.labels is not None and lattice.labels.lengths.any():
            return self._from_frames(self._as_ctc(lattice), duration, lm_weight)
        if lattice.times is None:
            raise LatticeMismatch("it has neither frames nor times", certain=True)
        if duration is not None and lattice.times.max() > duration + _MAX_OVERRUN:
            raise LatticeMismatch(
                f"it runs to {lattice.times.max():.2f} s, but its audio to {duration:.2f} s",
                certain=True,
            )
        return self._from_word_times(lattice, lattice.times)

    def _from_frames(
        self, lattice: Lattice, duration: float | None, lm_weight: float
    ) -> WordLattice:
        if self.lang is None:
            raise InputError(f"the lattice of {lattice.id} needs --lang, to find its words' times")
        if not (lattice.ctc or self.transitions):
            raise InputError(f"the lattice of {lattice.id} has transition ids; give --kaldi-model")
        shift = self.frame_shift or lattice.frame_shift
        if self.transitions and not lattice.ctc:
            shift = shift or self.transitions.frame_shift
        if duration is not None:
            shift = checked_shift(lattice, shift, duration)
        if shift is None:
            raise InputError(f"the lattice of {lattice.id} needs --frame-shift")
        aligner = self._token_aligner if self._has_no_words(lattice) else self._word_aligner
        return aligner.align(lattice, shift, lm_weight)

    def _as_ctc(self, lattice: Lattice) -> Lattice:
        """Undo what Kaldi's format does to a CTC lattice: it has each token plus one."""
        labels = lattice.labels
        if lattice.ctc or labels is None or self.transitions:
            return lattice
        if not (self.lang and self.lang.tokens_only):
            return lattice
        return replace(lattice, labels=replace(labels, values=labels.values - 1), ctc=True)

    def _has_no_words(self, lattice: Lattice) -> bool:
        """Whether the lattice's word labels are tokens, whatever else the lang directory holds."""
        lang = self.lang
        if lang is None or not lattice.words_are_tokens:
            return False
        if lang.words == lang.phones or not lattice.word.any():
            return True
        # A word may have the id of one of its own tokens by chance. Then the lexicon says so.
        return not all(
            0 < label < min(len(lang.words), len(lang.phones))
            and any(
                lang.phones[label] in phones
                for phones in lang.pronunciations.get(lang.words[label], [])
            )
            for label in np.unique(lattice.word[lattice.word != 0]).tolist()
        )

    @cached_property
    def _word_aligner(self) -> WordAligner:
        assert self.lang is not None
        return WordAligner(self.lang, self.transitions)

    @cached_property
    def _token_aligner(self) -> TokenAligner:
        assert self.lang is not None
        return TokenAligner(self.lang)

    @cached_property
    def _pieces(self) -> Pieces:
        assert self.lang is not None
        return Pieces.of(self.lang.phones)

    def _from_word_times(self, lattice: Lattice, times: np.ndarray) -> WordLattice:
        """For a lattice that has one word an arc already, and (states,) `times` in seconds."""
        symbols = self.symbols(lattice)
        if lattice.symbols is None and self.lang:
            check_words(lattice, self.lang)
        distinct: dict[tuple[int, tuple[str, ...]], int] = {}  # (word, phones) to its index
        indexes = []
        edges = []
        for arc, (word, start, end) in enumerate(
            zip(lattice.word.tolist(), times[lattice.src], times[lattice.dst], strict=True)
        ):
            if word and end < start:
                raise LatticeMismatch(f"its word {symbols[word]} ends before it starts")
            timed = lattice.phones[arc] if lattice.phones is not None and word else ()
            phones = tuple(base_phone(phone) for phone, _ in timed)
            indexes.append(distinct.setdefault((word, phones), len(distinct)))
            lengths = [seconds for _, seconds in timed]
            edges.append(start + np.cumsum([0, *lengths]) if timed else [start, end])
        return WordLattice(
            **{item.name: getattr(lattice, item.name) for item in fields(Lattice)},
            pronunciations=[
                self._pronounced(symbols[word] if word else "", phones) for word, phones in distinct
            ],
            pronunciation=np.array(indexes),
            edges=Ragged.from_rows(edges, np.float64),
        )

    def _pronounced(self, word: str, phones: tuple[str, ...]) -> Pronunciation:
        """Without phone times, the user's lexicon still gives the reading, if it has just one."""
        listed = self.lang.pronunciations.get(word, []) if self.lang and word else []
        if self.lang is None or phones or len(listed) != 1:
            return pronounce(word, phones)
        return pronounce(word, decoded_phones(listed[0], self.lang, self._pieces)).without_phones()
