"""``tonek2 tones --data``: the tones of a whole corpus, and where they are most in doubt."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tonek2.align.batches import SYLLABLE_HEADER, hear_batch, read_batch, syllable_row
from tonek2.align.checker import Checker, CheckResult
from tonek2.align.mismatches import NO_TEXT, TextMismatch
from tonek2.align.recording import spooled
from tonek2.align.syllables import DEFAULT_THRESHOLD, HeardSyllable
from tonek2.corpus.utterance import Utterance
from tonek2.errors import InputError
from tonek2.io.audio import resample
from tonek2.io.claims import writes
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.io.tsv import tsv_row
from tonek2.pages.contours import MARGIN, contours, runs, suspicion
from tonek2.pages.tones import ToneSection, write_tones_page

_PAGE_PASSAGES = 40
_PAGE_PROBLEMS = 10  # of those at the most, so that a corpus of bad texts still shows its tones
_PASSAGE_SECONDS = 12.0
_UNWRITTEN_CLIPS = 3  # for one passage


@dataclass(frozen=True)
class ToneSummary:
    """What `survey_tones` found.

    Attributes:
        heard: how many of the `utterances` could be heard.
        syllables, flagged: counts over all of them.
        problems: for each one that was not heard, or whose text does not match it, the cause.
    """

    utterances: int
    heard: int
    syllables: int
    flagged: int
    problems: dict[str, str]

    def __str__(self) -> str:
        return (
            f"{self.heard} of {self.utterances} utterances heard, {len(self.problems)} with "
            f"problems; {self.flagged} of {self.syllables} syllables flagged "
            f"({self.flagged / max(1, self.syllables):.1%})"
        )


class _DoubtfulRun(NamedTuple):
    """Syllables that may go on the page. `is_whole` if the run is all of its utterance."""

    suspicion: float
    name: str
    utterance: Utterance
    run: Sequence[HeardSyllable]
    is_whole: bool
    problem: str
    unwritten: Sequence[TextMismatch] = ()


@writes(out=("syllables.tsv", "utterances.tsv", "report.html"))
def survey_tones(
    data: PathLike,
    out: PathLike,
    *,
    text: PathLike | None = None,
    model: PathLike | None = None,
    pinyin_overrides: PathLike | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    device: str = "cpu",
    nj: int = 1,
    scheduler: str | None = None,
) -> ToneSummary:
    """Hear the tones of a corpus, and write syllables.tsv, utterances.tsv and report.html.

    Args:
        data: a Kaldi data directory or lhotse manifests; with `text`, one recording.
        out: a directory.
        text: that recording's transcript, or the `Path` of a file of it, such as subtitles.
        model: a scorer's file, or ``large``. None is the shipped one.
        pinyin_overrides: a file of readings that replace ours.
        threshold: the probability of a wrong tone from which a syllable is flagged.
        device: where a large model runs.
        nj: local processes.
        scheduler: a Dask cluster's address, to work there instead.
    """
    root = Path(out)
    utterances, transcripts = read_batch(data, text)
    checker = Checker(model, None, pinyin_overrides, threshold, device)
    results = hear_batch(utterances, transcripts, checker, Workers(nj, scheduler), "tones")
    rows = []
    problems = {}
    heard = syllables = flagged = doubtful_runs = 0
    worst: dict[bool, list[_DoubtfulRun]] = {True: [], False: []}  # by whether they have a problem
    with atomic_write(root / "syllables.tsv") as table:
        table.write(f"{SYLLABLE_HEADER}\n".encode())
        for name, utterance, hearing in results:
            table.writelines(syllable_row(name, syllable) for syllable in hearing.syllables)
            flags = sum(syllable.flagged for syllable in hearing.syllables)
            heard += not hearing.failure
            syllables += len(hearing.syllables)
            flagged += flags
            if hearing.problem:
                problems[name] = hearing.problem
            score = suspicion(hearing.syllables)
            cells = [name, f"{score:.3f}", flags, len(hearing.syllables), hearing.problem]
            rows.append((-score, tsv_row([*cells, utterance.text])))
            for doubtful in _doubtful_runs(name, utterance, hearing):
                doubtful_runs += 1
                kept = worst[bool(doubtful.problem)]
                kept[:] = heapq.nlargest(_PAGE_PASSAGES, [*kept, doubtful], lambda r: r.suspicion)

    with atomic_write(root / "utterances.tsv") as table:
        table.write(tsv_row(["utterance", "doubt", "flagged", "syllables", "problem", "text"]))
        table.writelines(row for _, row in sorted(rows))
    summary = ToneSummary(len(utterances), heard, syllables, flagged, problems)
    shown = [*worst[True][:_PAGE_PROBLEMS], *worst[False]][:_PAGE_PASSAGES]
    shown.sort(key=lambda run: -run.suspicion)
    write_tones_page(
        root / "report.html", str(summary), _sections(shown), doubtful_runs - len(shown)
    )
    return summary


def _doubtful_runs(name: str, utterance: Utterance, hearing: CheckResult) -> Iterator[_DoubtfulRun]:
    if hearing.failure:
        yield _DoubtfulRun(0.0, name, utterance, [], True, hearing.failure)
    passages = list(runs(hearing.syllables, _PASSAGE_SECONDS))
    edges = [0.0, *(run[0].start for run in passages[1:]), float("inf")]
    for run, (start, end) in zip(passages, itertools.pairwise(edges), strict=False):
        mismatches = [found for found in hearing.mismatches if start <= found.start < end]
        if mismatches or any(syllable.flagged for syllable in run):
            problem = "; ".join(map(str, mismatches))
            unwritten = [found for found in mismatches if found.kind == NO_TEXT][:_UNWRITTEN_CLIPS]
            yield _DoubtfulRun(
                suspicion(run), name, utterance, run, len(passages) == 1, problem, unwritten
            )


def _sections(shown: Sequence[_DoubtfulRun]) -> Iterator[ToneSection]:
    long_ones: dict[str, Utterance] = {}
    for _, name, utterance, run, is_whole, problem, unwritten in shown:
        if not is_whole:
            utterance = long_ones[name] = long_ones.get(name) or spooled(utterance)
        text = utterance.text if is_whole else None
        text = text or "".join(s.character or f"{s.pinyin} " for s in run)
        try:
            clips = [(found.start, _samples_of(utterance, found)) for found in unwritten]
            yield ToneSection(name, text, problem, contours(utterance, run) if run else None, clips)
        except InputError as error:  # it was heard from stored features
            yield ToneSection(name, text, f"{problem} {error}", None)


def _samples_of(utterance: Utterance, found: TextMismatch) -> np.ndarray:
    end = min(found.end + MARGIN, found.start + _PASSAGE_SECONDS)
    return resample(*utterance.excerpt(max(0.0, found.start - MARGIN), end).samples())
