"""Rescoring n-best lists.

A list is text, so its candidates are found as `correct` finds them. But `rescore` writes a lattice,
whose best path must be its result, and `tune` searches that lattice. So the candidates are laid out
as one, and from there on a list goes the way of any lattice.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from tonek2.align.long_recording import stretches_of
from tonek2.corpus.utterance import utterance_in_memory
from tonek2.correct.candidates import RIVAL, Candidate, OneBest
from tonek2.correct.context import NO_LANGUAGE_MODEL, ContextStream
from tonek2.correct.hotwords import Terms
from tonek2.correct.proposing import Proposers, TextDoesNotFit, unaligned_text
from tonek2.features.signal import Audio
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import PathLike
from tonek2.lattice.formats.nbest import NbestLattice, has_times_and_scores, ranked, timed_paths
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.system import System
from tonek2.models.scorer import Scorer, stream_names
from tonek2.rescore.candidate_lattice import NO_CANDIDATE, CandidateLattice, LatticeBuilder
from tonek2.rescore.differences import Difference
from tonek2.rescore.pipeline import Job, Pipeline, Result, Scored
from tonek2.rescore.problems import NO_FIT, Unusable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.writing.characters import is_traditional
from tonek2.transcripts.rewording import edits_between, without_stray_marks
from tonek2.transcripts.segment import Segment, apply_edits
from tonek2.weights import nbest_weights


@dataclass(frozen=True, kw_only=True)
class ListPipeline(Pipeline):
    """After the scorers' streams come these, where the weights have a use for them.

    - ``alignment``: how well a word's sounds fit its frames.
    - ``words``: -1 for each, which favours characters that join into a word of the dictionary.
    - Those of the `context`, if there is one.

    A lattice that lies among the lists is rescored as a lattice, and these are then 0.
    """

    proposers: Proposers

    def decide(self, scored: Scored) -> Result:
        result = super().decide(scored)
        if not isinstance(scored.lattice, CandidateLattice):
            return result
        edits = without_stray_marks(result.first_text, result.edits)
        return result._replace(text=apply_edits(result.first_text, edits), edits=edits)

    def _other_streams(self) -> list[tuple[str, ...]]:
        mix = self.weights.mix
        offered = [("alignment",), ("words",), *([self.context.names] if self.context else [])]
        return [names for names in offered if not mix or any(map(mix.get, names))]

    def _other_names(self) -> Sequence[str]:
        return [name for names in self._other_streams() for name in names]

    def _needed_streams(self) -> list[str]:
        return stream_names(self.scorers)

    def _other_columns(
        self, job: Job, lattice: WordLattice, audio: Audio, heard: np.ndarray
    ) -> list[np.ndarray]:
        return [self._columns(names, lattice, audio) for names in self._other_streams()]

    def _columns(self, names: tuple[str, ...], lattice: WordLattice, audio: Audio) -> np.ndarray:
        if isinstance(lattice, CandidateLattice):
            if self.context and names == self.context.names:
                one_best = OneBest(lattice.text, (), audio)
                return lattice.on_arcs(self.context.gains(one_best, lattice.candidates))
            if lattice.fit is not None:  # a recogniser's own tokens are no words
                column = lattice.fit if names == ("alignment",) else -1.0 * (lattice.word != 0)
                return column[:, None]
        return np.zeros((len(lattice), len(names)))

    def _word_lattice(self, job: Job, audio: Audio) -> WordLattice:
        if not isinstance(job.lattice, NbestLattice):
            return super()._word_lattice(job, audio)
        lm_weight = self._lm_weight(job)
        segments = _ranked(job.lattice, lm_weight)
        try:
            return self._by_our_alignment(job.lattice.id, segments, audio, lm_weight)
        except TextDoesNotFit as problem:
            # On dev, our times are better than a recogniser's, wherever we can align at all.
            if len(segments) == 1 and has_times_and_scores(segments[0].hypotheses):
                return self._by_given_times(job, segments[0], audio)
            raise Unusable(NO_FIT, str(problem)) from None

    def _by_our_alignment(
        self, name: str, segments: Sequence[Segment], audio: Audio, lm_weight: float
    ) -> CandidateLattice:
        """A segment that does not fit keeps its text. Raises `TextDoesNotFit` if none does."""
        texts = ["", *(segment.text for segment in segments), ""]
        traditional = is_traditional("".join(texts))
        builder = LatticeBuilder()
        problems = []
        for index, (start, end, own) in enumerate(self._audio_of_each(segments, audio)):
            before, text, after = texts[index : index + 3]
            try:
                if own is None:
                    raise TextDoesNotFit("nobody says its text")
                one_best = self.proposers.one_best(segments[index], own, before, after, lm_weight)
            except TextDoesNotFit as problem:
                problems.append(problem)
                builder.add(OneBest(text, [unaligned_text(text, end - start, 0)], audio), [], start)
            else:
                one_best = replace(one_best, traditional=traditional)
                builder.add(one_best, self.proposers.candidates(one_best), start)
        if len(problems) == len(segments):
            raise problems[0]
        return builder.lattice(name)

    def _audio_of_each(
        self, segments: Sequence[Segment], audio: Audio
    ) -> Iterator[tuple[float, float, Audio | None]]:
        """Each segment's start, end and audio; None if it is not found in the utterance."""
        if len(segments) == 1:
            yield 0.0, 0.0, audio
            return
        whole = utterance_in_memory(audio.samples, SAMPLE_RATE)
        untimed = [Segment.of_text(segment.text) for segment in segments]
        heard = [x for x in stretches_of(whole, untimed, self.proposers.aligner) if x.utterance]
        starts = {stretch.segment: stretch.start for stretch in reversed(heard)}
        ends = {stretch.segment: stretch.end for stretch in heard}
        end = 0.0
        for index in range(len(segments)):
            start, end = max(end, starts.get(index, end)), max(end, ends.get(index, end))
            yield start, end, whole.excerpt(start, end).audio() if start < end else None

    def _by_given_times(self, job: Job, segment: Segment, audio: Audio) -> CandidateLattice:
        """Each of the other hypotheses, whole, is a candidate."""
        paths = replace(timed_paths(job.lattice.id, segment.hypotheses), lm_weight=1.0)
        words = super()._word_lattice(job._replace(lattice=paths), audio)
        assert paths.rival is not None
        return CandidateLattice(
            **{item.name: getattr(words, item.name) for item in fields(WordLattice)},
            text=segment.text,
            candidates=[
                Candidate(tuple(edits_between(segment.text, rival.text)), RIVAL)
                for rival in segment.hypotheses[1:]
            ],
            candidate=paths.rival,
        )

    def _untuned_scale(self, lattice: WordLattice, lm_weight: float) -> float:
        """A list's defaults suit strong systems, and its costs hold the recogniser's confidence."""
        return 1.0

    def _rewards(self, scored: Scored) -> np.ndarray:
        rewards, lattice = super()._rewards(scored), scored.lattice
        if isinstance(lattice, CandidateLattice) and self.weights.prosody_weight:
            rewards += lattice.on_arcs(np.array([x.prior for x in lattice.candidates]))
        return rewards

    def _compared(
        self, scored: Scored, first_path: np.ndarray, path: np.ndarray
    ) -> tuple[str, list[Difference]]:
        """The text is as the recogniser wrote it, and a path makes its candidates' edits."""
        lattice = scored.lattice
        if isinstance(lattice, NbestLattice):  # it could not be scored
            texts = (segment.text for segment in _ranked(lattice, scored.first_pass_lm_weight))
            return " ".join(filter(None, texts)), []
        if not isinstance(lattice, CandidateLattice):
            return super()._compared(scored, first_path, path)
        differences = []
        for number in lattice.candidate[path][lattice.candidate[path] != NO_CANDIDATE]:
            candidate = lattice.candidates[number]
            edits = [replace(edit, source=candidate.source) for edit in candidate.edits]
            differences.append(Difference(edits, first_path, lattice.path_with_only(number)))
        return lattice.text, differences


def list_pipeline(
    system: System,
    scorers: Sequence[Scorer],
    pinyin_overrides: PathLike | None = None,
    hotwords: Terms | None = None,
    device: str = "cpu",
    language_model: PathLike | None = None,
) -> ListPipeline:
    """With every stream at its default weight. A large scorer brings BERT unless told not to."""
    pronouncer = Pronouncer(pinyin_overrides)
    asked = language_model != NO_LANGUAGE_MODEL if language_model else None
    weights = nbest_weights(scorers, with_context=asked)
    return ListPipeline(
        system,
        scorers,
        scorers[0],
        pronouncer,
        weights,
        proposers=Proposers.for_scorer(scorers[0], pronouncer, hotwords, device),
        context=ContextStream.fetched(language_model, device) if "context" in weights.mix else None,
    )


def _ranked(lattice: NbestLattice, lm_weight: float) -> list[Segment]:
    return [replace(s, hypotheses=ranked(s.hypotheses, lm_weight)) for s in lattice.segments]
