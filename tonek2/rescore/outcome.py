"""What rescoring writes for one utterance."""

import json
from dataclasses import asdict, dataclass, replace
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

FOLDS = ("graph", "acoustic")  # the costs that prosody can be folded into
_MID_SWEEP = (10.0, 14.0)  # LM weights


class Lines(NamedTuple):
    """An utterance's part of each text file in ``--out``, with its line ends."""

    text: str
    first_pass: str
    ctm: str
    details: str


class Outcome(NamedTuple):
    """One utterance's results.

    Attributes:
        data_id: its id in the data, if it is there.
        lm_weights: the one that it was rescored at, and the one to decode `lattice` at.
    """

    id: str
    data_id: str | None
    problem: Problem | None
    has_rivals: bool
    ends_mid_word: bool
    lm_weights: tuple[float, float]
    lines: Lines
    lattice: Lattice | None


@dataclass
class OutcomeMaker:
    pipeline: Pipeline
    keep_lattices: bool
    fold_into: str = "graph"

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
            first_pass = lattice.timed_words(result.first_path)
            details |= describe(signal, first_pass, words, result.edits, scorers)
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
        to_acoustic = self.fold_into == "acoustic"
        written = self._with_acoustic_rewards(job, scored, lattice) if to_acoustic else lattice
        return Outcome(
            lattice.id,
            job.utterance.id if job.utterance else None,
            scored.problem,
            len(job.lattice) > job.lattice.final,
            isinstance(lattice, WordLattice) and lattice.ends_mid_word,
            (lattice.lm_weight or 1.0, written.lm_weight or 1.0),
            lines,
            written if self.keep_lattices else None,
        )

    def _with_acoustic_rewards(self, job: Job, scored: Scored, weighted: Lattice) -> Lattice:
        """The first pass's graph costs, and all the rest of each arc's cost as its acoustic one.

        Kaldi's steps rebuild graph costs at will. And its scoring tries LM weights from 7 to 17, so
        the costs are scaled to be right well inside that range, whatever weight was tuned.
        """
        graph = scored.lattice.graph
        weight = float(np.clip(self.pipeline.system.lm_weight(job.lattice), *_MID_SWEEP))
        acoustic = weight * (weighted.cost(weighted.lm_weight or 1.0) - graph)
        return replace(weighted, graph=graph, acoustic=acoustic, lm_weight=weight)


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
