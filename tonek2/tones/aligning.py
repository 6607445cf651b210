"""``tonek2 align``: the times of a data directory's words, syllables and phones."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from tonek2.asr.forced import MAX_ALIGNED_SECONDS, WORST_TRUE_FIT, TextAligner
from tonek2.corpus.alignments import Alignment, ctm_lines
from tonek2.corpus.data import Utterance, read_data
from tonek2.corpus.textgrid import Interval, write_textgrid
from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write, write_lines
from tonek2.io.parallel import Workers
from tonek2.prosody.loading import load_scorer
from tonek2.prosody.scorer import Scorer
from tonek2.text.pronouncer import Pronouncer
from tonek2.tones.syllables import gives_tones, heard_syllables

_TIERS = ("words", "syllables", "phones")
_WARNINGS = 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class AlignmentSummary:
    """`problems` has the cause for each utterance that is not aligned, or aligned doubtfully."""

    utterances: int
    aligned: int
    problems: dict[str, str]

    def __str__(self) -> str:
        doubtful = len(self.problems) - (self.utterances - self.aligned)
        line = f"{self.aligned} of {self.utterances} utterances aligned"
        return line + (f", {doubtful} of them doubtfully" if doubtful else "")


def align_transcripts(
    data: PathLike,
    out: PathLike,
    *,
    acoustic_model: PathLike | None = None,
    pinyin_overrides: PathLike | None = None,
    nj: int = 1,
    scheduler: str | None = None,
) -> AlignmentSummary:
    """Align the transcripts of `data`, and write CTMs, TextGrids and pinyin into `out`.

    Every utterance gets a line in ``out/pinyin``; an empty one if it could not be aligned.
    """
    root = Path(out)
    utterances = read_data(data)
    if all(utterance.text is None for utterance in utterances.values()):
        raise InputError(f"{data}: it has no transcripts to align")
    if Path(data).resolve() == root.resolve() and (root / "pinyin").exists():
        raise InputError(f"{out}: writing there would overwrite its pinyin; choose another --out")
    task = _Aligning(
        TextAligner(acoustic_model, Pronouncer(pinyin_overrides)), load_scorer("shipped")
    )
    workers = Workers(nj, scheduler)
    results = workers.map(task, list(utterances.values()), "align", on_crash=_crashed)

    problems = {}
    aligned = 0
    with ExitStack() as stack:
        ctms = {tier: stack.enter_context(atomic_write(root / f"{tier}.ctm")) for tier in _TIERS}
        pinyin = stack.enter_context(atomic_write(root / "pinyin"))
        for utterance_id, result in zip(utterances, results, strict=True):
            name = "_".join(utterance_id.split())
            for tier, intervals in result.tiers.items():
                ctms[tier].writelines(f"{line}\n".encode() for line in ctm_lines(name, intervals))
            said = (syllable.label for syllable in result.tiers.get("syllables", []))
            pinyin.write(f"{' '.join([name, *said])}\n".encode())
            textgrid = root / "textgrids" / f"{_file_name(utterance_id)}.TextGrid"
            if result.tiers:
                aligned += 1
                write_textgrid(textgrid, result.tiers, result.duration)
            else:
                textgrid.unlink(missing_ok=True)  # an earlier run's
            if result.problem:
                problems[name] = result.problem
                if len(problems) <= _WARNINGS:
                    logger.warning("%s: %s", name, result.problem)
    write_lines(root / "problems", (f"{name} {cause}" for name, cause in problems.items()))
    return AlignmentSummary(len(utterances), aligned, problems)


class _Result(NamedTuple):
    tiers: dict[str, list[Interval]]  # none if it could not be aligned
    duration: float = 0.0
    problem: str = ""


@dataclass
class _Aligning:
    aligner: TextAligner
    scorer: Scorer

    def __call__(self, utterance: Utterance) -> _Result:
        try:
            return self._aligned(utterance)
        except InputError as error:
            return _Result({}, problem=" ".join(str(error).split()))

    def _aligned(self, utterance: Utterance) -> _Result:
        words = self.aligner.words(utterance.text or "")
        if not words:
            raise InputError("it has no transcript")
        signal = utterance.signal(self.aligner.tracker)
        if signal.duration > MAX_ALIGNED_SECONDS:
            raise InputError(f"longer than the limit of {MAX_ALIGNED_SECONDS // 60} minutes")
        aligned = self.aligner.align_each(signal, [words])[0]
        if aligned is None:
            raise InputError("its text is too long for its audio")
        if self.scorer.tracker != self.aligner.tracker:
            signal = utterance.signal(self.scorer.tracker)
        has_tones = gives_tones([word.text for word in words])
        heard = heard_syllables(signal, aligned.words, self.scorer, has_tones)
        alignment = Alignment.of(aligned.words)
        syllables = [Interval(s.start, s.end, s.pinyin) for s in heard]
        tiers = dict(zip(_TIERS, (alignment.words, syllables, alignment.phones), strict=True))
        problem = ""
        if aligned.fit < WORST_TRUE_FIT:
            problem = "aligned, but its text does not fit its audio well; is it what was said?"
        return _Result(tiers, signal.duration, problem)


def _crashed(_utterance: Utterance) -> _Result:
    return _Result({}, problem="it killed its worker, perhaps for want of memory")


def _file_name(utterance_id: str) -> str:
    """The id, with only what would make it a path escaped."""
    return "".join(quote(char, safe="") if char in "/\\%\0" else char for char in utterance_id)
