"""The recogniser that made some lattices, as far as turning them into word lattices needs it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.formats.kaldi_model import read_transitions
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import Mismatch, Transitions
from tonek2.lattice.word_align import WordAligner, check_words
from tonek2.ragged import Ragged
from tonek2.text.lang import Lang
from tonek2.text.pronunciation import Pronunciation, base_phone, pronounce

_COMMON_SHIFTS = np.array([0.01, 0.02, 0.03, 0.04, 0.06, 0.08])
_SLACK_FRAMES, _SLACK_SECONDS, _SLACK_SHARE = 4, 0.08, 0.01  # front ends lose frames at the edges


@dataclass
class System:
    lang: Lang | None = None
    transitions: Transitions | None = None
    frame_shift: float | None = None

    @classmethod
    def read(
        cls,
        lang: PathLike | None,
        kaldi_model: PathLike | None = None,
        frame_shift: float | None = None,
    ) -> "System":
        if frame_shift is not None and not 0.001 <= frame_shift <= 1:
            raise InputError(
                f"--frame-shift is in seconds, such as 0.01 or 0.04; {frame_shift:g} is wrong"
            )
        if kaldi_model and not lang:
            raise InputError("--kaldi-model needs --lang")
        tables = Lang.read(lang) if lang else None
        return cls(
            tables,
            read_transitions(kaldi_model, tables.phones) if kaldi_model and tables else None,
            frame_shift,
        )

    def lm_weight(self, lattice: Lattice) -> float:
        """The weight that the lattice was made with, or the usual one for its kind."""
        return lattice.lm_weight or (self.transitions.lm_weight if self.transitions else 1.0)

    def symbols(self, lattice: Lattice) -> Sequence[str]:
        if lattice.symbols is None and self.lang is None:
            raise InputError(f"the lattice of {lattice.id} has word ids, so --lang is needed")
        return lattice.symbols or (self.lang.words if self.lang else [])

    def word_lattice(
        self, lattice: Lattice, duration: float | None, lm_weight: float
    ) -> WordLattice:
        """Raises Mismatch if the lattice does not fit this system, or audio of that `duration`."""
        if frames := int(lattice.frames()[-1]):
            if self.lang is None:
                raise InputError(
                    f"the lattice of {lattice.id} needs --lang, to find its words' times"
                )
            if not (lattice.ctc or self.transitions):
                if not self.lang.tokens_only:
                    raise InputError(
                        f"the lattice of {lattice.id} has transition ids; give --kaldi-model"
                    )
                assert lattice.labels is not None  # CTC in Kaldi's format has each token plus one
                lattice = replace(
                    lattice,
                    labels=replace(lattice.labels, values=lattice.labels.values - 1),
                    ctc=True,
                )
            return self._aligner.align(lattice, self._shift(lattice, frames, duration), lm_weight)
        if lattice.times is None:
            raise Mismatch("it has neither frames nor times", certain=True)
        if duration is not None and lattice.times.max() > duration + 0.5:
            raise Mismatch(
                f"it runs to {lattice.times.max():.2f} s, but its audio to {duration:.2f} s",
                certain=True,
            )
        return self._from_word_times(lattice, lattice.times)

    @cached_property
    def _aligner(self) -> WordAligner:
        assert self.lang is not None
        return WordAligner(self.lang, self.transitions)

    def _shift(self, lattice: Lattice, frames: int, duration: float | None) -> float:
        shift = self.frame_shift or (
            self.transitions.frame_shift if self.transitions and not lattice.ctc else None
        )
        if duration is None:
            if shift is None:
                raise InputError(f"the lattice of {lattice.id} needs --frame-shift")
            return shift
        slack = _SLACK_SECONDS + _SLACK_SHARE * duration
        fitting = float(_COMMON_SHIFTS[np.abs((frames + 1) * _COMMON_SHIFTS - duration).argmin()])
        shift = shift or fitting
        if abs(frames * shift - duration) > slack + _SLACK_FRAMES * min(shift, fitting):
            raise Mismatch(
                f"its {frames} frames at a frame shift of {shift:g} s last {frames * shift:.2f} s, "
                f"but its audio lasts {duration:.2f} s; check --frame-shift "
                f"({duration / frames:.3f} would fit) and the audio",
                certain=True,
            )
        return shift

    def _from_word_times(self, lattice: Lattice, times: np.ndarray) -> WordLattice:
        symbols = self.symbols(lattice)
        if lattice.symbols is None and self.lang:
            check_words(lattice, self.lang)
        known: dict[tuple[int, tuple[str, ...]], int] = {}
        indexes, edges = [], []
        for arc, (word, start, end) in enumerate(
            zip(lattice.word.tolist(), times[lattice.src], times[lattice.dst], strict=True)
        ):
            if word and end < start:
                raise Mismatch(f"its word {symbols[word]} ends before it starts")
            timed = lattice.phones[arc] if lattice.phones is not None and word else ()
            indexes.append(
                known.setdefault((word, tuple(base_phone(phone) for phone, _ in timed)), len(known))
            )
            edges.append(
                start + np.cumsum([0, *(seconds for _, seconds in timed)])
                if timed
                else [start, end]
            )
        return WordLattice(
            **{item.name: getattr(lattice, item.name) for item in fields(Lattice)},
            pronunciations=[
                self._pronounced(symbols[word] if word else "", phones) for word, phones in known
            ],
            pronunciation=np.array(indexes),
            edges=Ragged.from_rows(edges, np.float64),
        )

    def _pronounced(self, word: str, phones: tuple[str, ...]) -> Pronunciation:
        """Without phone times, the user's lexicon still gives the reading, if it has just one."""
        listed = self.lang.pronunciations.get(word, []) if self.lang and word else []
        if phones or len(listed) != 1:
            return pronounce(word, phones)
        return pronounce(word, listed[0]).without_phones()
