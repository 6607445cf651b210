"""What rescoring writes for one utterance."""

import json
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from tonek2.corpus.alignments import Alignment, ctm_lines
from tonek2.corpus.textgrid import Interval
from tonek2.errors import InputError
from tonek2.evaluate.details import describe
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.system import System
from tonek2.models.scorer import signal_for
from tonek2.rescore.pipeline import Job, Pipeline, Scored
from tonek2.rescore.problems import CRASHED, Problem


class Lines(NamedTuple):
    """An utterance's part of each text file in ``--out``, with its line ends."""

    text: str
    first_pass: str
    ctm: str
    details: str


class Outcome(NamedTuple):
    """`data_id` is the utterance's id in the data, if it is there."""

    id: str
    data_id: str | None
    problem: Problem | None
    has_rivals: bool
    lines: Lines
    lattice: Lattice | None


@dataclass
class OutcomeMaker:
    pipeline: Pipeline
    keep_lattices: bool

    def __call__(self, job: Job, scored: Scored) -> Outcome:
        result = self.pipeline.decide(scored)
        lattice = result.lattice
        details: dict[str, Any] = {
            "id": lattice.id,
            "reference": job.utterance and job.utterance.text,
            "first_pass": result.first_text,
            "rescored": result.text,
            "edits": list(map(asdict, result.edits)),
        }
        if isinstance(lattice, WordLattice) and scored.audio:
            scorers = self.pipeline.scorers
            words = lattice.timed_words(result.path)
            intervals = Alignment.of(words).words
            signal = signal_for(scorers[0], scored.audio)
            details |= describe(signal, lattice.timed_words(result.first_path), words, scorers)
        elif scored.problem and scored.problem.kind == CRASHED:  # aligning it might kill us too
            intervals = []
        else:
            system = self.pipeline.system
            intervals = _unscored_intervals(lattice, result.text.split(), system)
        lines = Lines(
            _line(lattice.id, result.text),
            _line(lattice.id, result.first_text),
            "".join(f"{line}\n" for line in ctm_lines(lattice.id, intervals)),
            json.dumps(details, ensure_ascii=False) + "\n",
        )
        return Outcome(
            lattice.id,
            job.utterance.id if job.utterance else None,
            scored.problem,
            len(job.lattice) > job.lattice.final,
            lines,
            lattice if self.keep_lattices else None,
        )


def _line(name: str, text: str) -> str:
    return " ".join([name, *text.strip().splitlines()]) + "\n"


def _unscored_intervals(lattice: Lattice, words: list[str], system: System) -> list[Interval]:
    """True times if only the audio was missing; else the words spread out evenly."""
    if not (words and len(lattice)):
        return []
    lm_weight = lattice.lm_weight or 1.0
    try:
        aligned = system.word_lattice(lattice, None, lm_weight)
        return Alignment.of(aligned.timed_words(aligned.best_path(aligned.cost(lm_weight)))).words
    except (LatticeMismatch, InputError):
        shift = (
            system.frame_shift or (system.transitions and system.transitions.frame_shift) or 0.01
        )
        seconds = lattice.frames()[-1] * shift if lattice.times is None else lattice.times[-1]
        edges = np.linspace(0, seconds, len(words) + 1).tolist()
        return list(map(Interval, edges, edges[1:], words))
