"""Text as a first pass: align each segment's answer, and let the proposers add detours."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tonek2.align.aligner import MAX_ALIGNED_SECONDS, AlignedWord, TextAligner
from tonek2.align.frame_scores import WORST_FRAME
from tonek2.align.long_recording import locate
from tonek2.align.recording import Recording
from tonek2.features.signal import Audio
from tonek2.io.audio import SAMPLE_RATE
from tonek2.lattice.formats.nbest import has_times_and_scores, ranked, timed_paths
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.system import System
from tonek2.rescore.answer import Answer, Detour, LatticeBuilder, Proposer, Rival
from tonek2.rescore.hotwords import Hotwords
from tonek2.rescore.problems import NO_FIT, Unusable
from tonek2.rescore.rivals import gaps_below_answer
from tonek2.rescore.source import Job, LatticeSource
from tonek2.rescore.wording import AnswerWording, Wording
from tonek2.streams.stream import RIVAL, Change
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Word, said, transcript_words
from tonek2.text.writing.characters import is_traditional
from tonek2.transcripts.rewording import edits_between
from tonek2.transcripts.segment import Segment

MAX_HYPOTHESES = 100  # of a segment; later ones are not aligned
_WORST_FIT = -1.1  # where even the best hypothesis fits worse, our models do not hear this audio
_LEAST_SPEECH = 0.1  # seconds of voice


@dataclass(frozen=True)
class TextSource:
    """N-best lists, or single transcripts.

    Attributes:
        by_given_times: serves where a list has times and we cannot align it. On dev, ours are
            better where we can.
        hotwords: they are proposed too, and kept where the answer has them.
        skip_unmatched: whether an answer with no rivals may leave speech or music out.
    """

    aligner: TextAligner
    proposers: Sequence[Proposer]
    by_given_times: LatticeSource
    hotwords: Hotwords | None = None
    skip_unmatched: bool = False
    is_text = True

    @property
    def system(self) -> System:
        return self.by_given_times.system

    def propose(self, job: Job, audio: Audio, lm_weight: float) -> tuple[WordLattice, Wording]:
        segments = _ranked(job, lm_weight)
        if not segments:  # a lattice, in a batch of lists
            return self.by_given_times.propose(job, audio, lm_weight)
        builder = LatticeBuilder()
        try:
            for answer, is_heard in self._answers(job, segments, audio, lm_weight):
                builder.add(answer, self._detours(answer) if is_heard else ())
        except Unusable:
            if len(segments) > 1 or not has_times_and_scores(segments[0].hypotheses):
                raise
            return self._by_given_times(job, segments[0], audio, lm_weight)
        return builder.lattice(job.lattice.id), AnswerWording(builder.text, builder.changes)

    def wording(self, job: Job, lm_weight: float) -> Wording:
        if not job.lattice.segments:
            return self.by_given_times.wording(job, lm_weight)
        return AnswerWording(_joined(_ranked(job, lm_weight)))

    def untuned_scale(self, lattice: WordLattice, lm_weight: float) -> float:
        """A list's defaults suit strong systems, and its costs hold the recogniser's confidence."""
        return 1.0

    def _detours(self, answer: Answer) -> list[Detour]:
        detours = [detour for propose in self.proposers for detour in propose(answer)]
        if self.hotwords:
            detours += self.hotwords(answer)
            detours = [detour for detour in detours if not self.hotwords.spoils(answer, detour)]
        return detours

    def _answers(
        self, job: Job, segments: Sequence[Segment], audio: Audio, lm_weight: float
    ) -> Iterator[tuple[Answer, bool]]:
        """Each segment's answer, and whether it could be aligned. At least one must be."""
        texts = [job.text_before, *(segment.text for segment in segments), job.text_after]
        traditional = is_traditional("".join(texts))
        failures = []
        for index, (start, end, own) in enumerate(self._stretches(segments, audio)):
            text = segments[index].text
            try:
                if own is None:
                    raise Unusable(NO_FIT, "nobody says its text")
                parts, rivals = self._aligned(segments[index], own, lm_weight)
            except Unusable as failure:
                failures.append(failure)
                parts, rivals = [_unaligned(text, end - start, 0)], []
            answer = Answer(
                text, parts, own or audio, rivals, start, texts[index], texts[index + 2]
            )
            yield replace(answer, traditional=traditional), parts[-1].end > 0
        if len(failures) == len(segments):
            raise failures[0]

    def _stretches(
        self, segments: Sequence[Segment], audio: Audio
    ) -> Iterator[tuple[float, float, Audio | None]]:
        """Each segment's start, end and audio; None if it is not found in the recording."""
        if len(segments) == 1:
            yield 0.0, 0.0, audio
            return
        recording = Recording([(audio.samples[None], SAMPLE_RATE)], audio.name)
        untimed = [Segment.of_text(segment.text) for segment in segments]
        spans: dict[int, tuple[float, float]] = {}
        for stretch in locate(recording, untimed, self.aligner):
            if not stretch.problem:
                spans[stretch.segment] = spans.get(stretch.segment, stretch[3:])[0], stretch.end
        end = 0.0
        for index in range(len(segments)):
            start, end = (max(end, time) for time in spans.get(index, (end, end)))
            yield start, end, recording.audio(start, end) if end - start > _LEAST_SPEECH else None

    def _aligned(
        self, segment: Segment, audio: Audio, lm_weight: float
    ) -> tuple[Sequence[AlignedWord], list[Rival]]:
        """The answer's parts, and its rivals. Raises `Unusable`."""
        signal = audio.signal(self.aligner.tracker)
        if signal.duration > MAX_ALIGNED_SECONDS:
            limit = MAX_ALIGNED_SECONDS // 60
            raise Unusable(NO_FIT, f"it is longer than the limit of {limit} minutes for aligning")
        hypotheses = [h for h in segment.hypotheses if math.isfinite(h.weighted(lm_weight) or 0.0)]
        hypotheses = hypotheses[:MAX_HYPOTHESES] or [segment.hypotheses[0]._replace(score=None)]
        sayings = [said(hypothesis.text) for hypothesis in hypotheses]
        gaps = gaps_below_answer(sayings, [h.weighted(lm_weight) for h in hypotheses])
        # The `words` stream must not depend on how the recogniser spaces its text.
        sentences = [
            transcript_words(hypotheses[index].text, self.aligner.pronouncer, keep_words=False)
            for index in gaps
        ]
        skip = self.skip_unmatched and len(sentences) == 1
        answer, *others = aligned = self.aligner.align_each(signal, sentences, skip)

        fitting = [item for item in aligned if item and item.fit > _WORST_FIT]
        if signal.voiced.mean() * signal.duration < _LEAST_SPEECH:
            # Only an empty hypothesis fits where nobody speaks, whatever a model makes of hiss.
            fitting = [item for item in aligned if item and not item.words]
            answer, *others = (item if item in fitting else None for item in aligned)
        if not fitting:
            cause = "none of its hypotheses fits" if others else "its text does not fit"
            raise Unusable(NO_FIT, f"{cause} the audio")
        rivals = [
            Rival(item.parts, gap)
            for item, gap in zip(others, list(gaps.values())[1:], strict=True)
            if item
        ]
        last = fitting[0].parts[-1]
        unaligned = [_unaligned(segment.text, last.timed.edges[-1], last.end)]
        return answer.parts if answer else unaligned, rivals

    def _by_given_times(
        self, job: Job, segment: Segment, audio: Audio, lm_weight: float
    ) -> tuple[WordLattice, Wording]:
        paths = replace(timed_paths(job.lattice.id, segment.hypotheses), lm_weight=1.0)
        lattice, _ = self.by_given_times.propose(job._replace(lattice=paths), audio, lm_weight)
        changes = [
            Change(tuple(edits_between(segment.text, rival.text)), RIVAL)
            for rival in segment.hypotheses[1:]
        ]
        return lattice, AnswerWording(segment.text, changes)


def _ranked(job: Job, lm_weight: float) -> list[Segment]:
    return [replace(s, hypotheses=ranked(s.hypotheses, lm_weight)) for s in job.lattice.segments]


def _joined(segments: Sequence[Segment]) -> str:
    return " ".join(segment.text for segment in segments if segment.text)


def _unaligned(text: str, seconds: float, frames: int) -> AlignedWord:
    """A text that its audio has no room for, such as a loop, as one word that fits no frame."""
    spoken = said(text)
    timed = TimedWord(Pronunciation(spoken), (0.0, seconds))
    word = Word(text, spoken, ()) if spoken else None
    return AlignedWord(word, timed, 0, frames, WORST_FRAME * frames)
