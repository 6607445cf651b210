"""Scoring n-best lists: align each hypothesis, join them into a lattice, and score its arcs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tonek2.asr.forced import MAX_ALIGNED_SECONDS, AlignedText, AlignedWord, TextAligner
from tonek2.asr.forced_scores import WORST_FRAME
from tonek2.features.signal import Signal
from tonek2.lattice.formats.nbest import Hypothesis, NbestList
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.rescore.arcs import ArcScorer, Signals, Unusable
from tonek2.rescore.nbest_costs import log_probabilities, merged_gaps
from tonek2.rescore.recombine import LIST_STREAMS, RecombinedLattice, Rival, recombine
from tonek2.rescore.weights import Weights
from tonek2.text.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Word, said, transcript_words

NO_FIT = "text_does_not_fit"
MAX_HYPOTHESES = 100  # later ones are not aligned
_WORST_FIT = -1.1  # where even the best hypothesis fits worse, our models do not hear this audio

# Chosen on the dev lists of three corpora together. Other scorers' streams get `_OTHER_STREAM`.
_DEFAULT_MIX = {"tone": 1.0, "span": 0.3, "syllable": 0.22, "alignment": 0.2, "words": 3.2}
_OTHER_STREAM = 0.7


@dataclass
class ListScorer(ArcScorer):
    """Adds `LIST_STREAMS` to the scorers' own. They are 0 wherever we did not align the words."""

    @property
    def streams(self) -> list[str]:
        return [*super().streams, *LIST_STREAMS]

    def default_weights(self) -> Weights:
        shares = {name: 1 if name in LIST_STREAMS else len(self.scorers) for name in self.streams}
        return Weights(
            mix={name: _DEFAULT_MIX.get(name, _OTHER_STREAM) / n for name, n in shares.items()}
        )

    @cached_property
    def aligner(self) -> TextAligner:
        return TextAligner(pronouncer=self.pronouncer)

    def needs_spectrum(self) -> bool:
        return True

    def word_lattice(self, lattice: Lattice, signals: Signals) -> WordLattice:
        """A list's own times serve only where we cannot align it: on dev, ours are better."""
        if not isinstance(lattice, NbestList):
            return super().word_lattice(lattice, signals)
        try:
            return self._recombined(lattice, signals(self.aligner.tracker))
        except Unusable:
            if lattice.times is None:
                raise
            return super().word_lattice(lattice, signals)

    def say(self, lattice: WordLattice, lm_weight: float) -> float:
        """A list's defaults suit strong systems, and its costs hold the recogniser's confidence."""
        return 1.0

    def extra_scores(self, lattice: WordLattice) -> np.ndarray:
        if isinstance(lattice, RecombinedLattice):
            return lattice.list_scores
        return np.zeros((len(lattice), len(LIST_STREAMS)))

    def _recombined(self, nbest: NbestList, signal: Signal) -> RecombinedLattice:
        if signal.duration > MAX_ALIGNED_SECONDS:
            limit = MAX_ALIGNED_SECONDS // 60
            raise Unusable(NO_FIT, f"it is longer than the limit of {limit} minutes for aligning")
        hypotheses, scores = self._ranked(nbest)
        sayings = [said(hypothesis.text) for hypothesis in hypotheses]
        gaps = merged_gaps(sayings, log_probabilities(scores))
        # The `words` stream must not depend on how the recogniser spaces its text.
        sentences = [
            transcript_words(hypotheses[index].text, self.pronouncer, keep_words=False)
            for index in gaps
        ]
        aligned = self.aligner.align_each(signal, sentences)

        fitting = [item for item in aligned if item and item.fit > _WORST_FIT]
        if not fitting or not signal.voiced.any():
            raise Unusable(NO_FIT, "none of its hypotheses fits the audio")
        answer = aligned[0].parts if aligned[0] else [_unaligned(sentences[0], fitting[0])]
        rivals = [
            Rival(item.parts, gap)
            for item, gap in zip(aligned[1:], list(gaps.values())[1:], strict=True)
            if item
        ]
        written = {sayings[index]: hypotheses[index].text for index in gaps}
        return recombine(nbest.id, answer, rivals, written)

    def _ranked(self, nbest: NbestList) -> tuple[list[Hypothesis], np.ndarray]:
        """The hypotheses that have a score, the answer first, and their (hypotheses,) scores."""
        lm_weight = self.first_pass_lm_weight or 1.0
        scores = np.array(
            [h.lm_score + (h.score - h.lm_score) / lm_weight for h in nbest.hypotheses]
        )
        order = (
            np.arange(len(scores)) if nbest.times is None else np.argsort(-scores, kind="stable")
        )
        order = order[np.isfinite(scores[order])][:MAX_HYPOTHESES]
        return [nbest.hypotheses[index] for index in order], scores[order]


def _unaligned(words: Sequence[Word], other: AlignedText) -> AlignedWord:
    """An answer too long for its audio, such as a loop, as one word that fits no frame."""
    word = Word("".join(w.written for w in words), "".join(w.text for w in words), ())
    last = other.parts[-1]
    timed = TimedWord(Pronunciation(word.text), (0.0, last.timed.edges[-1]))
    return AlignedWord(word, timed, 0, last.end, WORST_FRAME * last.end)
