"""What rescoring writes for one utterance."""

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tonek2.corpus.alignments import Alignment, ctm_lines
from tonek2.corpus.textgrid import Interval
from tonek2.errors import InputError
from tonek2.evaluate.details import describe
from tonek2.lattice.formats.nbest import NbestList
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import Mismatch
from tonek2.lattice.system import System
from tonek2.lattice.tools import path_words
from tonek2.rescore.arcs import CRASHED, ArcScorer, Job, Problem, Scored
from tonek2.rescore.recombine import RecombinedLattice
from tonek2.rescore.weights import Weights, stream_shares


class Lines(NamedTuple):
    """An utterance's part of each text file in ``--out``, with its line ends."""

    text: str
    first_pass: str
    ctm: str
    details: str


class Outcome(NamedTuple):
    id: str
    problem: Problem | None
    lines: Lines
    lattice: Lattice | None


def path_text(lattice: Lattice, path: np.ndarray, system: System) -> str:
    """An n-best list's text as it was written; a lattice's words with spaces between them."""
    if isinstance(lattice, NbestList | RecombinedLattice):
        return lattice.text_of(path)
    return " ".join(path_words(lattice, path, system.symbols(lattice)))


@dataclass
class OutcomeMaker:
    scorer: ArcScorer
    weights: Weights
    keep_lattices: bool

    def __call__(self, job: Job, scored: Scored) -> Outcome:
        system = self.scorer.system
        lattice, _ = scored.rescored(self.weights, stream_shares(self.weights, self.scorer.streams))
        name = "_".join(lattice.id.split())
        first_path = scored.first_pass()
        best_path = lattice.best_path(lattice.cost(lattice.lm_weight or 1.0))
        before = path_text(lattice, first_path, system)
        after = path_text(lattice, best_path, system)
        details: dict[str, Any] = {
            "id": name,
            "reference": job.utterance and job.utterance.text,
            "first_pass": before,
            "rescored": after,
        }
        if isinstance(lattice, WordLattice) and scored.signal:
            words = lattice.timed_words(best_path)
            intervals = Alignment.of(words).words
            first_words = lattice.timed_words(first_path)
            details |= describe(scored.signal, first_words, words, self.scorer.scorers)
        elif scored.problem and scored.problem.kind == CRASHED:  # aligning it might kill us too
            intervals = []
        else:
            intervals = _unscored_intervals(lattice, after.split(), system)
        lines = Lines(
            f"{name} {after}".rstrip() + "\n",
            f"{name} {before}".rstrip() + "\n",
            "".join(f"{line}\n" for line in ctm_lines(name, intervals)),
            json.dumps(details, ensure_ascii=False) + "\n",
        )
        if isinstance(lattice, RecombinedLattice):  # a word in a lattice file holds no space
            lattice = replace(lattice, symbols=lattice.spoken)
        return Outcome(lattice.id, scored.problem, lines, lattice if self.keep_lattices else None)


def _unscored_intervals(lattice: Lattice, words: list[str], system: System) -> list[Interval]:
    """True times if only the audio was missing; else the words spread out evenly."""
    if not (words and len(lattice)):
        return []
    lm_weight = lattice.lm_weight or 1.0
    try:
        aligned = system.word_lattice(lattice, None, lm_weight)
        return Alignment.of(aligned.timed_words(aligned.best_path(aligned.cost(lm_weight)))).words
    except (Mismatch, InputError):
        shift = (
            system.frame_shift or (system.transitions and system.transitions.frame_shift) or 0.01
        )
        seconds = lattice.frames()[-1] * shift if lattice.times is None else lattice.times[-1]
        edges = np.linspace(0, seconds, len(words) + 1).tolist()
        return list(map(Interval, edges, edges[1:], words))
