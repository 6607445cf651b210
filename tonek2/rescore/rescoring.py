"""``tonek2 rescore``: lattices in; text, a CTM, rescored lattices and a summary out."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

from tonek2.corpus.data import read_data
from tonek2.correct.hotwords import Terms
from tonek2.errors import InputError
from tonek2.evaluate.details import DETAILS, SUMMARY
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.io.stored import save_record
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import Sources, source_files
from tonek2.lattice.system import System
from tonek2.lattice.writing import write_lattices
from tonek2.rescore.batch import Batch
from tonek2.rescore.outcome import Lines, OutcomeMaker
from tonek2.rescore.problems import Tally
from tonek2.scorers import Models, load_scorers
from tonek2.weights import Weights

_TEXT_FILES = Lines("text", "text.first_pass", "ctm", DETAILS)
_LATTICE_FILES = {"kaldi": "lat.1.gz", "slf": "lattices.slf.gz", "k2": "lattices/"}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Summary:
    """How many utterances met each fate.

    Attributes:
        kept_first_pass: those that could not be rescored, by cause.
        without_lattice: those of the data that no lattice was given for.
        commonest_cause: of keeping the first pass, with an example; "" if none kept it.
        without_rivals: those that were rescored, but had only one text or path to choose.
    """

    utterances: int
    rescored: int
    changed: int
    kept_first_pass: dict[str, int]
    without_lattice: int
    commonest_cause: str = ""
    without_rivals: int = 0

    def __str__(self) -> str:
        parts = [f"{self.utterances} utterances: {self.rescored} rescored, {self.changed} changed"]
        if self.kept_first_pass:
            causes = (f"{n} {kind.replace('_', ' ')}" for kind, n in self.kept_first_pass.items())
            kept = self.utterances - self.rescored
            parts.append(f"{kept} kept their first pass ({', '.join(causes)})")
        if self.without_rivals > self.rescored / 2:
            parts.append(
                f"{self.without_rivals} had no rivals, so there was nothing to choose among "
                "('tonek2 correct' proposes its own)"
            )
        if self.without_lattice:
            parts.append(f"{self.without_lattice} more in the data have no lattice")
        return "; ".join(parts)


def rescore_lattices(
    data: PathLike,
    lattices: Sources,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
    model: Models = None,
    language_model: PathLike | None = None,
    weights: Weights | PathLike | None = None,
    lm_weight: float | None = None,
    prosody_weight: float | None = None,
    char_bonus: float | None = None,
    pinyin_overrides: PathLike | None = None,
    hotwords: Terms | None = None,
    adapt: bool = False,
    save_adapted: PathLike | None = None,
    keep_lattices: bool = True,
    shard: tuple[int, int] = (1, 1),
    nj: int = 1,
    scheduler: str | None = None,
    device: str = "cpu",
) -> Summary:
    """Rescore lattices or n-best lists into the directory `out`. Each gets a line in its ``text``.

    Args:
        data: a Kaldi data directory, lhotse manifests, or audio files.
        lattices: files, directories, globs, ``-`` or Kaldi specifiers, in any format that we read.
        out: for the text, a CTM, the rescored lattices, each utterance's details and a summary.
        lang: the recogniser's lang directory, for lattices that hold word ids.
        kaldi_model: its final.mdl, for lattices that hold transition ids.
        frame_shift: seconds a frame of the lattices. By default it is found from them.
        model: one or more scorers: a file, "shipped" (the default), "shipped-backoff" or "large".
        language_model: a Chinese BERT to read the close rivals with: "default", its folder, or
            its name on the hub. For n-best lists "large" brings it, unless this is "none".
        weights: from `tune_weights`, or their file. The next three arguments override them.
        lm_weight: divides the acoustic costs.
        prosody_weight: the factor on all streams. 0 gives back the first pass.
        char_bonus: the reward for each character.
        pinyin_overrides: a file of words with their readings, which replace ours.
        hotwords: a file of names and terms, one a line, or those lines. For n-best lists.
        adapt: first fine-tune the neural scorer on the first pass's confident words.
        save_adapted: adapt, and write the adapted model to this file.
        keep_lattices: whether to write the rescored lattices.
        shard: (K, N) takes every N-th lattice, from the K-th on.
        nj: how many local processes work.
        scheduler: the address of a Dask cluster, to work there instead.
        device: where the large models run, such as "cuda".
    """
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"there is no shard {shard[0]} of {shard[1]}; shards count from 1")
    root = Path(out)
    utterances = read_data(data)
    system = System.read(lang, kaldi_model, frame_shift)
    _refuse_overwriting(root, data, lattices)
    batch = Batch(utterances, lattices, Workers(nj, scheduler), shard)
    pipeline = batch.pipeline(
        system, load_scorers(model, device), pinyin_overrides, hotwords, device, language_model
    )
    pipeline = pipeline.with_weights(weights, lm_weight, prosody_weight, char_bonus)
    if adapt or save_adapted:
        from tonek2.rescore.adapt import adapted  # training's libraries are slow to import

        pipeline = adapted(pipeline, batch, save_adapted)

    tally = Tally()
    changed = without_rivals = 0
    without_lattice = set(utterances) if shard[1] == 1 else set()
    with ExitStack() as stack:
        files = [stack.enter_context(atomic_write(root / name)) for name in _TEXT_FILES]

        def rescored_lattices() -> Iterator[Lattice]:
            """Writes each utterance's lines as its lattice goes by."""
            nonlocal changed, without_rivals
            finish = OutcomeMaker(pipeline, keep_lattices)
            for outcome in batch.map(pipeline, finish, "rescore"):
                tally.add(outcome.id, outcome.problem)
                changed += outcome.lines.text != outcome.lines.first_pass
                without_rivals += not (outcome.has_rivals or outcome.problem)
                without_lattice.discard(outcome.data_id or "")
                for stream, text in zip(files, outcome.lines, strict=True):
                    stream.write(text.encode())
                if outcome.lattice is not None:
                    yield outcome.lattice
            tally.finish()

        written = _write_like_input(rescored_lattices(), root, system)
    for family, name in _LATTICE_FILES.items():
        if family != written and (root / name).exists():
            logger.warning("%s is not from this run, and was left as it is", root / name)

    summary = Summary(
        tally.seen,
        tally.seen - len(tally.problems),
        changed,
        tally.counts(),
        len(without_lattice),
        tally.commonest_cause(),
        without_rivals,
    )
    problems = {name: problem.message for name, problem in tally.problems.items()}
    record = asdict(summary) | {"weights": asdict(pipeline.weights), "problems": problems}
    del record["commonest_cause"]  # `problems` has every cause
    save_record(root / SUMMARY, "rescoring-summary", record)
    return summary


def _refuse_overwriting(root: Path, data: PathLike, lattices: Sources) -> None:
    outputs = {(root / name).resolve() for name in (*_TEXT_FILES, *_LATTICE_FILES.values())}
    files = source_files(lattices)
    inputs = {*files, *(path.parent for path in files if path.suffix == ".pt")}
    if Path(data).resolve() == root.resolve() or outputs & inputs:
        raise InputError(f"{root}: writing there would overwrite an input; choose another --out")


def _write_like_input(lattices: Iterator[Lattice], root: Path, system: System) -> str | None:
    """Use up the lattices, and return the family of formats that they came and were written in."""
    seen = []
    for lattice in lattices:
        seen.append(lattice)
        if len(lattice):  # an empty lattice does not show its family
            to = _family(lattice, system)
            words = system.lang.words if system.lang else None
            path = f"{root}/{_LATTICE_FILES[to]}"
            write_lattices(itertools.chain(seen, lattices), path, to, words)
            return to
    return None


def _family(lattice: Lattice, system: System) -> str:
    if lattice.ctc and lattice.labels:
        return "k2"
    return "slf" if lattice.symbols else "kaldi" if system.transitions else "k2"
