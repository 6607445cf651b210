"""From a recogniser's segment and its audio to an aligned 1-best, and on to its candidates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tonek2.align.aligner import MAX_ALIGNED_SECONDS, AlignedText, AlignedWord, TextAligner
from tonek2.align.frame_scores import WORST_FRAME
from tonek2.correct.candidates import AlignedHypothesis, Candidate, OneBest, Proposer
from tonek2.correct.context import ContextStream
from tonek2.correct.hotwords import Hotwords, Terms
from tonek2.correct.rivals import gaps_below_one_best, rival_candidates
from tonek2.features.signal import Audio, Signal
from tonek2.models.scorer import Scorer
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Word, said, transcript_words
from tonek2.text.writing.characters import is_traditional
from tonek2.transcripts.segment import Hypothesis, Segment

MAX_HYPOTHESES = 100  # of a segment; later ones are not aligned
_WORST_FIT = -1.1  # where even the best hypothesis fits worse, our models do not hear this audio
_LEAST_SPEECH = 0.1  # seconds of voice


class TextDoesNotFit(Exception):
    """Ends the work on one segment, and says why."""


@dataclass(frozen=True)
class Proposers:
    """All that offers candidates, with the aligner whose times they go by.

    Attributes:
        hotwords: a proposer too, which also protects the terms that a 1-best has already.
        skip_unmatched: whether a 1-best that comes alone may leave speech or music out.
    """

    aligner: TextAligner
    proposers: Sequence[Proposer]
    hotwords: Hotwords | None = None
    skip_unmatched: bool = False

    @classmethod
    def for_scorer(
        cls,
        scorer: Scorer,
        pronouncer: Pronouncer,
        hotwords: Terms | None,
        device: str,
        context: ContextStream | None = None,
        any_length: bool = False,
    ) -> "Proposers":
        """The recogniser's own hypotheses and the user's terms, by the aligner of `scorer`."""
        aligner = TextAligner(scorer.acoustic_model, pronouncer, device)
        if hotwords is None:
            return cls(aligner, [rival_candidates])
        return cls(
            aligner, [rival_candidates], Hotwords(hotwords, scorer, aligner, context, any_length)
        )

    def one_best(
        self,
        segment: Segment,
        audio: Audio,
        text_before: str = "",
        text_after: str = "",
        lm_weight: float = 1.0,
    ) -> OneBest:
        """Align the segment's hypotheses. Raises `TextDoesNotFit` if none of them fits.

        Args:
            lm_weight: divides the acoustic part of their scores.
        """
        if not math.isfinite(segment.hypotheses[0].score or 0.0):
            raise TextDoesNotFit("the score of its first hypothesis is not a finite number")
        usable = [h for h in segment.hypotheses if math.isfinite(h.weighted(lm_weight) or 0.0)]
        usable = usable[:MAX_HYPOTHESES] or [Hypothesis(segment.text)]
        gaps = gaps_below_one_best(
            [said(hypothesis.text) for hypothesis in usable],
            [hypothesis.weighted(lm_weight) for hypothesis in usable],
        )
        signal = audio.signal(self.aligner.tracker)
        first, *rest = self._aligned([usable[index].text for index in gaps], signal)
        others = [
            AlignedHypothesis(aligned.parts, gap)
            for aligned, gap in zip(rest, list(gaps.values())[1:], strict=True)
            if aligned
        ]
        if first:
            words = first.parts
        else:
            last = others[0].words[-1]
            words = [unaligned_text(segment.text, last.timed.edges[-1], last.end)]
        traditional = is_traditional(text_before + segment.text + text_after)
        return OneBest(segment.text, words, audio, others, text_before, text_after, traditional)

    def candidates(self, one_best: OneBest) -> list[Candidate]:
        found = [candidate for propose in self.proposers for candidate in propose(one_best)]
        if self.hotwords:
            found += self.hotwords(one_best)
            found = self.hotwords.sparing_terms(one_best.text, found)
        return [x._replace(edits=tuple(map(one_best.with_times, x.edits))) for x in found]

    def _aligned(self, texts: Sequence[str], signal: Signal) -> list[AlignedText | None]:
        """None for a text that the audio has no room for. At least one of the others fits."""
        if signal.duration > MAX_ALIGNED_SECONDS:
            limit = MAX_ALIGNED_SECONDS // 60
            raise TextDoesNotFit(f"it is longer than the limit of {limit} minutes for aligning")
        # A count of words must not depend on how the recogniser spaces its text.
        sentences = [transcript_words(x, self.aligner.pronouncer, keep_words=False) for x in texts]
        skip = self.skip_unmatched and len(texts) == 1
        aligned = self.aligner.align_each(signal, sentences, skip)
        if signal.voiced.mean() * signal.duration < _LEAST_SPEECH:
            # Only an empty hypothesis fits where nobody speaks, whatever a model makes of hiss.
            aligned = [text if text and not text.words else None for text in aligned]
            fits = any(aligned)
        else:
            fits = any(text and text.fit > _WORST_FIT for text in aligned)
        if not fits:
            cause = "none of its hypotheses fits" if texts[1:] else "its text does not fit"
            raise TextDoesNotFit(f"{cause} the audio")
        return aligned


def unaligned_text(text: str, seconds: float, frames: int) -> AlignedWord:
    """A text that its audio has no room for, such as a loop, as one word that fits no frame."""
    spoken = said(text)
    timed = TimedWord(Pronunciation(spoken), (0.0, seconds))
    word = Word(text, spoken, ()) if spoken else None
    return AlignedWord(word, timed, 0, frames, WORST_FRAME * frames)
