"""``tonek2 rescore``: lattices in; text, a CTM, rescored lattices and a summary out."""

import itertools
import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tonek2.corpus.alignments import Alignment, ctm_lines
from tonek2.corpus.data import read_data
from tonek2.corpus.textgrid import Interval
from tonek2.errors import InputError
from tonek2.evaluate.details import DETAILS, SUMMARY, describe
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.io.stored import save_record
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import Mismatch
from tonek2.lattice.reading import Sources, source_files
from tonek2.lattice.system import System
from tonek2.lattice.tools import path_words
from tonek2.lattice.writing import write_lattices
from tonek2.prosody.scorer import Scorer
from tonek2.rescore.arcs import ArcScorer, Job, Problem
from tonek2.rescore.batch import Batch, Models, Tally, load_scorers
from tonek2.rescore.weights import Weights

_LATTICE_FILES = {"kaldi": "lat.1.gz", "slf": "lattices.slf.gz", "k2": "lattices/"}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Summary:
    """`kept_first_pass` counts, by cause, the utterances that could not be rescored."""

    utterances: int
    rescored: int
    changed: int
    kept_first_pass: dict[str, int]
    without_lattice: int  # utterances of the data that no lattice was given for

    def __str__(self) -> str:
        causes = ", ".join(
            f"{count} {kind.replace('_', ' ')}" for kind, count in self.kept_first_pass.items()
        )
        line = f"{self.utterances} utterances: {self.rescored} rescored, {self.changed} changed"
        line += (
            f"; {self.utterances - self.rescored} kept their first pass ({causes})"
            if causes
            else ""
        )
        return line + (
            f"; {self.without_lattice} more in the data have no lattice"
            if self.without_lattice
            else ""
        )


def rescore_lattices(
    data: PathLike,
    lattices: Sources,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
    model: Models = None,
    weights: Weights | PathLike | None = None,
    lm_weight: float | None = None,
    prosody_weight: float | None = None,
    char_bonus: float | None = None,
    keep_lattices: bool = True,
    shard: tuple[int, int] = (1, 1),
    nj: int = 1,
    scheduler: str | None = None,
) -> Summary:
    """Rescore into the directory `out`. Every lattice gets a line in ``out/text``.

    `shard` is (K, N): take every N-th lattice, from the K-th on.
    """
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"there is no shard {shard[0]} of {shard[1]}; shards count from 1")
    utterances, system = read_data(data), System.read(lang, kaldi_model, frame_shift)
    scorer, chosen = weighted_scorer(
        system, load_scorers(model), weights, lm_weight, prosody_weight, char_bonus
    )
    batch = Batch(utterances, lattices, Workers(nj, scheduler), shard)
    tally, root = Tally(), Path(out)
    outputs = {(root / name).resolve() for name in _LATTICE_FILES.values()}
    inputs = {
        place
        for path in source_files(lattices)
        for place in (path, path.parent if path.suffix == ".pt" else path)
    }
    if Path(data).resolve() == root.resolve() or outputs & inputs:
        raise InputError(f"{out}: writing there would overwrite an input; choose another --out")
    changed = found = 0

    with ExitStack() as stack:
        files = [
            stack.enter_context(atomic_write(root / name))
            for name in ("text", "text.first_pass", "ctm", DETAILS)
        ]

        def recorded() -> Iterator[Lattice]:
            nonlocal changed, found
            for outcome in batch.map(scorer, _Rescoring(scorer, chosen, keep_lattices), "rescore"):
                tally.add(outcome.id, outcome.problem)
                changed += outcome.lines[0] != outcome.lines[1]
                found += outcome.id in utterances
                for stream, text in zip(files, outcome.lines, strict=True):
                    stream.write(text.encode())
                if outcome.lattice is not None:
                    yield outcome.lattice
            tally.finish()

        _write_like_input(recorded(), root, system)

    absent = len(utterances) - found if shard[1] == 1 else 0
    summary = Summary(tally.seen, tally.seen - len(tally.problems), changed, tally.counts(), absent)
    problems = {name: problem.message for name, problem in tally.problems.items()}
    save_record(
        root / SUMMARY,
        "rescoring-summary",
        asdict(summary) | {"weights": asdict(chosen), "problems": problems},
    )
    return summary


def weighted_scorer(
    system: System,
    scorers: Sequence[Scorer],
    weights: Weights | PathLike | None,
    *overrides: float | None,
) -> tuple[ArcScorer, Weights]:
    """`overrides` are A, B and G."""
    scorer = ArcScorer(system, scorers)
    if weights is None:
        weights = scorer.default_weights()
    chosen = (weights if isinstance(weights, Weights) else Weights.load(weights))._overridden(
        *overrides
    )
    chosen._mix_of(scorer.streams)
    scorer.first_pass_lm_weight = chosen.first_pass_lm_weight or chosen.lm_weight
    return scorer, chosen


class _Outcome(NamedTuple):
    id: str
    problem: Problem | None
    lines: list[str]  # for text, text.first_pass, the CTM and the details
    lattice: Lattice | None


@dataclass
class _Rescoring:
    scorer: ArcScorer
    weights: Weights
    keep_lattices: bool

    def __call__(self, job: Job) -> _Outcome:
        scored = self.scorer(job)
        lattice, _ = scored.rescored(self.weights, self.weights._mix_of(self.scorer.streams))
        paths = lattice.best_path(lattice.cost(lattice.lm_weight or 1.0)), scored.first_pass()
        symbols, name = self.scorer.system.symbols(lattice), "_".join(lattice.id.split())
        after, before = (path_words(lattice, path, symbols) for path in paths)
        details: dict[str, Any] = {"id": name, "reference": job.utterance and job.utterance.text}
        details |= {"first_pass": " ".join(before), "rescored": " ".join(after)}
        ctm = ""
        if isinstance(lattice, WordLattice) and scored.signal:
            timed = [lattice.timed_words(path) for path in paths]
            ctm = "".join(f"{line}\n" for line in ctm_lines(name, Alignment.of(timed[0]).words))
            details |= describe(scored.signal, timed[1], timed[0], self.scorer.scorers)
        elif after:
            ctm = self._unaligned_ctm(name, lattice, after)
        lines = [" ".join([name, *words]) + "\n" for words in (after, before)]
        lines += [ctm, json.dumps(details, ensure_ascii=False) + "\n"]
        return _Outcome(lattice.id, scored.problem, lines, lattice if self.keep_lattices else None)

    def _unaligned_ctm(self, name: str, lattice: Lattice, words: list[str]) -> str:
        """True times if only the audio was missing; else the words spread out evenly."""
        system = self.scorer.system
        try:
            aligned = system.word_lattice(lattice, None, lattice.lm_weight or 1.0)
            intervals = Alignment.of(
                aligned.timed_words(aligned.best_path(aligned.cost(lattice.lm_weight or 1.0)))
            ).words
        except (Mismatch, InputError):
            shift = system.frame_shift or (
                system.transitions.frame_shift if system.transitions else 0.01
            )
            seconds = lattice.frames()[-1] * shift if lattice.times is None else lattice.times[-1]
            edges = np.linspace(0, seconds, len(words) + 1).tolist()
            intervals = list(map(Interval, edges, edges[1:], words))
        return "".join(f"{line}\n" for line in ctm_lines(name, intervals))


def _write_like_input(lattices: Iterator[Lattice], root: Path, system: System) -> None:
    seen = []
    for lattice in lattices:  # an empty lattice does not show its kind
        seen.append(lattice)
        if len(lattice):
            to = "slf" if lattice.symbols else "kaldi" if system.transitions else "k2"
            words = system.lang.words if system.lang else None
            write_lattices(
                itertools.chain(seen, lattices), f"{root}/{_LATTICE_FILES[to]}", to, words
            )
