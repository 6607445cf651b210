"""``tonek2 rescore``: lattices in; text, a CTM, rescored lattices and a summary out."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

from tonek2.corpus.data import read_data
from tonek2.correct.hotwords import Terms
from tonek2.errors import InputError
from tonek2.evaluate.details import DETAILS, SUMMARY
from tonek2.io.claims import protect, writes
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.io.stored import save_record
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import Sources, as_list, source_files
from tonek2.lattice.system import System
from tonek2.lattice.writing import write_lattices
from tonek2.rescore.batch import Batch
from tonek2.rescore.outcome import FOLDS, Lines, OutcomeMaker
from tonek2.rescore.problems import Tally
from tonek2.rescore.summary import Summary, references_of
from tonek2.scorers import Models, load_scorers
from tonek2.weights import Weights

TEXT_FILES = Lines("text", "text.first_pass", "ctm", DETAILS)
KALDI_LATTICES = "lat.1.gz"
_LATTICE_FILES = {"kaldi": KALDI_LATTICES, "slf": "lattices.slf.gz", "k2": "lattices/"}

logger = logging.getLogger(__name__)


@writes("save_adapted", out=(*TEXT_FILES, SUMMARY, KALDI_LATTICES, _LATTICE_FILES["slf"]))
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
    fold_into: str = "graph",
    shard: tuple[int, int] = (1, 1),
    job: int | None = None,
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
        fold_into: which of their costs takes the prosody: "graph", or "acoustic", where Kaldi's
            language model rescoring leaves it alone.
        shard: (K, N) takes every N-th lattice, from the K-th on.
        job: takes only this job's lat.JOB.gz of the Kaldi decode directory `lattices`.
        nj: how many local processes work.
        scheduler: the address of a Dask cluster, to work there instead.
        device: where the large models run, such as "cuda".
    """
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"there is no shard {shard[0]} of {shard[1]}; shards count from 1")
    if fold_into not in FOLDS:
        raise InputError(f"--fold-into takes {' or '.join(FOLDS)}, and not '{fold_into}'")
    root = Path(out)
    _refuse_overwriting(root, data, lattices)
    utterances = read_data(data)
    system = System.read(lang, kaldi_model, frame_shift, data)
    batch = Batch(utterances, lattices, Workers(nj, scheduler), shard)
    if job is not None:
        batch = replace(batch, lattices=_archive_of(job, lattices), part_of=lattices)
    pipeline = batch.pipeline(
        system, load_scorers(model, device), pinyin_overrides, hotwords, device, language_model
    )
    pipeline = pipeline.with_weights(weights, lm_weight, prosody_weight, char_bonus)
    if not pipeline.weights.lm_weight:
        pipeline.system.warn_of_scale()
    if fold_into == "acoustic" and system.lang and system.lang.lacks_tones:
        logger.warning(
            "the phones of %s have no tones, so steps/lmrescore.sh would undo this rescoring at "
            "its default mode, which finds the words again from their phones; give it --mode 1",
            system.lang.path,
        )
    if adapt or save_adapted:
        from tonek2.rescore.adapt import adapted  # training's libraries are slow to import

        pipeline = adapted(pipeline, batch, save_adapted)

    tally = Tally()
    changed = without_rivals = end_mid_word = 0
    lm_weights: Counter[tuple[float, float]] = Counter()
    without_lattice = set(utterances) if shard[1] == 1 and job is None else set()
    with ExitStack() as stack:
        files = [stack.enter_context(atomic_write(root / name)) for name in TEXT_FILES]

        def rescored_lattices() -> Iterator[Lattice]:
            """Writes each utterance's lines as its lattice goes by."""
            nonlocal changed, without_rivals, end_mid_word
            finish = OutcomeMaker(pipeline, keep_lattices, fold_into)
            for outcome in batch.map(pipeline, finish, "rescore"):
                tally.add(outcome.id, outcome.problem)
                changed += outcome.lines.text != outcome.lines.first_pass
                without_rivals += not (outcome.has_rivals or outcome.problem)
                end_mid_word += outcome.ends_mid_word
                lm_weights[outcome.lm_weights] += not outcome.problem
                without_lattice.discard(outcome.data_id or "")
                for stream, text in zip(files, outcome.lines, strict=True):
                    stream.write(text.encode())
                if outcome.lattice is not None:
                    yield outcome.lattice
            tally.finish()

        written = _write_like_input(rescored_lattices(), root, system, keep_lattices)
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
        end_mid_word,
    )
    used, decode_at = max(lm_weights, key=lm_weights.__getitem__, default=(None, None))
    record = summary.record() | {
        "references_without_lattice": references_of(utterances, without_lattice),
        "weights": asdict(replace(pipeline.weights, lm_weight=pipeline.weights.lm_weight or used)),
        "folded_into": fold_into,
        "decode_at_lm_weight": decode_at,
        "problems": {name: problem.message for name, problem in tally.problems.items()},
    }
    save_record(root / SUMMARY, "rescoring-summary", record)
    return summary


def _archive_of(job: int, lattices: Sources) -> Path:
    directory, *others = as_list(lattices)
    if others or not Path(directory).is_dir():
        raise InputError("with --job, --lattices names one Kaldi decode directory")
    return Path(directory, f"lat.{job}.gz")


def _refuse_overwriting(root: Path, data: PathLike, lattices: Sources) -> None:
    """Beyond the inputs themselves: the directories in which our files would pass for theirs."""
    files = source_files(lattices)
    protect(files, "--lattices")
    decode_directories = {path.parent for path in files if path.match("lat.*.gz")}
    is_first_pass = (root / "num_jobs").exists() and not (root / SUMMARY).exists()
    if (
        root.resolve() in {Path(data).resolve(), *decode_directories}
        or (root / _LATTICE_FILES["k2"]).resolve() in {path.parent for path in files}
        or (is_first_pass and (root / KALDI_LATTICES).exists())
    ):
        raise InputError(
            f"{root}: writing there would overwrite the data's or the first pass's files; "
            "choose another --out"
        )


def _write_like_input(
    lattices: Iterator[Lattice], root: Path, system: System, keep_lattices: bool
) -> str | None:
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
    if keep_lattices and system.transitions:  # Kaldi's next step needs the file, however empty
        write_lattices(seen, root / KALDI_LATTICES, "kaldi")
        return "kaldi"
    return None


def _family(lattice: Lattice, system: System) -> str:
    if lattice.ctc and lattice.labels:
        return "k2"
    return "slf" if lattice.symbols else "kaldi" if system.transitions else "k2"
