"""``tonek2 train``: align if need be, hold speech out, train, and measure.

Each slow step keeps its result in a `WorkDirectory`, so that a run that was killed can resume.
"""

import logging
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args

import tonek2
from tonek2.align.aligner import TextAligner
from tonek2.corpus.alignments import (
    Aligned,
    alignments_from_ctms,
    alignments_from_cuts,
    alignments_from_textgrids,
)
from tonek2.corpus.data import Data, read_data
from tonek2.errors import InputError
from tonek2.io.claims import writes
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers, threads
from tonek2.io.resources import usable_cores
from tonek2.io.stored import load_arrays
from tonek2.lattice.system import System
from tonek2.models.large import LargeScorer
from tonek2.models.neural import NeuralScorer, SpanScorer
from tonek2.models.pretrained import torch_device
from tonek2.models.scorer import Scorer
from tonek2.pitch.trackers import DEFAULT_TRACKER, current_version
from tonek2.prosody.backoff import BackoffConfig, BackoffScorer
from tonek2.scorers import load_scorer, scorer_path
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import in_context
from tonek2.train.ali_dir import ali_dir_model, alignments_from_ali_dir
from tonek2.train.alignments import NO_ALIGNMENT, align_for_training, describe_left_out, timed_words
from tonek2.train.examples import Examples, load_examples
from tonek2.train.fitting import Schedule
from tonek2.train.frame_cache import EncodedSpeech, PieceMaker, cache_pieces
from tonek2.train.held_out import HELD_OUT_SHARE, TrainingReport, split_held_out, tone_accuracy
from tonek2.train.journal import audio_digest, digest, file_digest
from tonek2.train.kinds import backoff_scorer, contour_scorer, neural_scorer
from tonek2.train.large import fine_tune_large
from tonek2.train.training_cache import INDEX, TrainingCache, build_cache

SCORERS = ("backoff", "neural", "contour")
EPOCHS = 16
FINE_TUNING_EPOCHS = 4

Step = Literal["alignments", "augmented", "frames", "checkpoint"]

logger = logging.getLogger(__name__)


@writes("out", "checkpoint")
def train_scorer(
    data: PathLike,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    word_ctm: PathLike | None = None,
    phone_ctm: PathLike | None = None,
    textgrids: PathLike | None = None,
    ali_dir: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
    scorer: str = "backoff",
    tracker: str = DEFAULT_TRACKER,
    chain: str = BackoffConfig.chain,
    count_threshold: int = BackoffConfig.threshold,
    smoothing: float = BackoffConfig.smoothing,
    normalisation: str = BackoffConfig.normalisation,
    plain: bool = False,
    vectors: PathLike | None = None,
    fine_tune: PathLike | None = None,
    epochs: float | None = None,
    device: str = "cpu",
    seed: int = 0,
    nj: int = 1,
    scheduler: str | None = None,
    pinyin_overrides: PathLike | None = None,
    held_out: float = HELD_OUT_SHARE,
    training_threads: int | None = None,
    augmented: PathLike | None = None,
    checkpoint: PathLike | None = None,
) -> TrainingReport:
    """Train a ``backoff``, ``neural`` or ``contour`` scorer, and save it at `out`.

    Alignments come from `ali_dir`, the CTMs or the directory `textgrids`, or else from the lhotse
    alignment items in `data`. With none of these, the transcripts are aligned here. A call that was
    killed resumes from ``OUT.work`` when it is made again.

    Args:
        lang: needed with `ali_dir`, and for CTMs that hold ids in place of symbols.
        ali_dir: a Kaldi alignment directory, from a GMM, nnet3 or chain model.
        kaldi_model: that model, if it is not final.mdl there.
        frame_shift: seconds a frame of those alignments, if Kaldi's files do not say.
        vectors: a neural scorer, ``"shipped"`` or ``"large"``, whose syllable vectors the backoff
            models are to hear in place of duration and pitch. Its tracker is kept.
        fine_tune: a neural scorer to start from, ``"shipped"`` or ``"large"``. Its tracker is kept.
        pinyin_overrides: a file of readings that replace ours, and those of given alignments.
        held_out: the share of the utterances, but 300 at most, to measure on and not to train on.
        training_threads: for the neural scorer; by default, one for each core.
        augmented: a directory in which to keep the neural scorer's augmented copies. If it has
            them already, they are used as they are.
        checkpoint: where to keep the neural scorer's checkpoint, if not in ``OUT.work``.

    Returns:
        What was left out, and tone accuracy on the held-out speech before and after. If the new
        model is the worse one, it is still saved, with a warning.
    """
    if scorer not in SCORERS:
        raise InputError(f"unknown scorer '{scorer}'; choose from {', '.join(SCORERS)}")
    if fine_tune and scorer != "neural":
        raise InputError("--fine-tune needs --scorer neural")
    if vectors and scorer != "backoff":
        raise InputError("--vectors needs --scorer backoff")
    if ali_dir and (word_ctm or phone_ctm or textgrids or not lang):
        raise InputError("--ali-dir needs --lang, and takes the place of CTMs and TextGrids")
    if (kaldi_model or frame_shift) and not ali_dir:
        raise InputError("--kaldi-model and --frame-shift go with --ali-dir")
    if not 0 <= held_out < 1:
        raise InputError(f"--held-out must be at least 0 and less than 1, not {held_out}")
    torch_device(device)
    config = BackoffConfig(chain, count_threshold, smoothing, normalisation=normalisation)
    start = _network(fine_tune, device, "can be fine-tuned") if fine_tune else None
    network = _network(vectors, device, "has syllable vectors") if vectors else start
    tracker = network.tracker if network else _new_models_tracker(tracker, augmented)
    utterances = read_data(data)
    workers = Workers(nj, scheduler)
    work = WorkDirectory(out)

    aligned: Aligned | None
    if ali_dir:
        system = System.read(lang, kaldi_model or ali_dir_model(ali_dir), frame_shift, data)
        aligned = alignments_from_ali_dir(utterances, ali_dir, system)
    else:
        aligned = _given_alignments(utterances, lang, word_ctm, phone_ctm, textgrids)
    if aligned is None:
        aligned, left_out = _own_alignments(data, utterances, pinyin_overrides, work, workers)
    else:
        missing = len(utterances) - len(aligned)
        left_out = {NO_ALIGNMENT: missing} if missing else {}
        pronouncer = Pronouncer(pinyin_overrides)
        aligned = {name: in_context(words, pronouncer) for name, words in aligned.items()}
    logger.info("%d of %d utterances have an alignment", len(aligned), len(utterances))
    training, testing = split_held_out(aligned, held_out)
    before = tone_accuracy(start or load_scorer("shipped"), utterances, testing, workers)

    trained: Scorer
    if scorer == "backoff":
        config = config.plain() if plain else config
        trained = backoff_scorer(utterances, training, tracker, config, workers, network)
    elif scorer == "contour":
        trained = contour_scorer(utterances, training, tracker, workers)
    else:
        epochs = epochs or (FINE_TUNING_EPOCHS if start else EPOCHS)
        origin = fine_tune and file_digest(scorer_path(fine_tune))
        run = [origin, tracker, seed, epochs, _labels_digest(training)]
        schedule = Schedule(
            epochs, seed, device, checkpoint=Path(checkpoint or work.path("checkpoint", run))
        )
        cores = training_threads or usable_cores()
        if isinstance(start, LargeScorer):
            pieces = _pieces(utterances, training, start, seed, work, workers)
            with threads(cores):
                trained = fine_tune_large(start, pieces, schedule)
        else:
            assert start is None or isinstance(start, NeuralScorer)
            examples = _examples(utterances, training, tracker, seed, augmented, work, workers)
            with threads(cores):
                trained = neural_scorer(examples, tracker, schedule, start)

    trained.save(out)
    after = tone_accuracy(trained, utterances, testing, workers)
    if checkpoint:
        Path(checkpoint).unlink(missing_ok=True)
    work.remove()
    levels = trained.model_counts() if isinstance(trained, BackoffScorer) else {}
    report = TrainingReport(len(utterances), left_out, len(testing), before, after, levels)
    if report.worse:
        _warn_of_worse(out, fine_tune)
    return report


class WorkDirectory:
    """``OUT.work``, beside the model. It comes to be only when a step writes to it."""

    def __init__(self, out: PathLike) -> None:
        self.root = Path(f"{out}.work")

    def path(self, step: Step, inputs: Iterable[object]) -> Path:
        """Where `step` keeps its result for these inputs.

        Results for any others are deleted, and so is a damaged one, for the step to make again.
        """
        path = self.root / f"{step}-{digest([tonek2.__version__, *inputs])}"
        self._delete(step, but=path)
        try:
            _check(step, path)
        except InputError as error:
            logger.warning("%s; making it again", error)
            self._delete(step)
        return path

    def remove(self) -> None:
        """Delete what the steps wrote, and the directory unless something else is in it."""
        for step in get_args(Step):
            self._delete(step)
        with suppress(OSError):
            self.root.rmdir()

    def _delete(self, step: Step, but: Path | None = None) -> None:
        hexadecimal = "[0-9a-f]" * len(digest([]))
        for path in self.root.glob(f"*{step}-{hexadecimal}"):  # with any half-written checkpoint
            if path != but:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _check(step: Step, path: Path) -> None:
    """Raise InputError if the step's result is damaged. A journal mends itself."""
    if step == "checkpoint" and path.exists():
        load_arrays(path, "checkpoint")
    if step == "augmented" and (path / INDEX).exists():
        TrainingCache(path)


def _network(path: PathLike, device: str, use: str) -> SpanScorer:
    scorer = load_scorer(path, device)
    if not isinstance(scorer, SpanScorer):
        raise InputError(f"{path}: only a neural scorer {use}")
    return scorer


def _new_models_tracker(tracker: str, augmented: PathLike | None) -> str:
    """The newest version of `tracker`, unless the augmented copies were made with an older one."""
    tracker = current_version(tracker)
    if augmented and (Path(augmented) / INDEX).exists():
        cached = TrainingCache(Path(augmented)).tracker
        if current_version(cached) == tracker:
            return cached
    return tracker


def _given_alignments(
    data: Data,
    lang: PathLike | None,
    word_ctm: PathLike | None,
    phone_ctm: PathLike | None,
    textgrids: PathLike | None,
) -> Aligned | None:
    for ctm in filter(None, (word_ctm, phone_ctm)):
        if re.fullmatch(r"ali\.\d+\.gz", Path(ctm).name):
            raise InputError(f"{ctm}: it is no CTM; give its directory as --ali-dir")
    if word_ctm or phone_ctm:
        alignments = alignments_from_ctms(data, word_ctm, phone_ctm)
    elif textgrids:
        alignments = alignments_from_textgrids(data, textgrids)
    elif any(_has_alignment_items(utterance.cut) for utterance in data.values()):
        alignments = alignments_from_cuts(data)
    else:
        return None
    return timed_words(alignments, Lang.read(lang) if lang else None)


def _has_alignment_items(cut: Any) -> bool:
    return any(
        kind.rstrip("s") in ("word", "phone") and items
        for supervision in (cut.supervisions if cut else [])
        for kind, items in (supervision.alignment or {}).items()
    )


def _own_alignments(
    source: PathLike, data: Data, overrides: PathLike | None, work: WorkDirectory, workers: Workers
) -> tuple[Aligned, dict[str, int]]:
    if not any(utterance.text for utterance in data.values()):
        raise InputError(
            f"{source}: it has neither transcripts nor alignments; add its text, "
            "or give --word-ctm and --phone-ctm, --textgrids or --ali-dir"
        )
    aligner = TextAligner(pronouncer=Pronouncer(overrides))
    texts = digest(utterance.text for utterance in data.values())
    inputs = [audio_digest(data.values()), texts, overrides and file_digest(overrides)]
    aligned, left_out = align_for_training(data, aligner, work.path("alignments", inputs), workers)
    if not aligned:
        work.remove()
        raise InputError(f"{source}: no utterance could be aligned: {describe_left_out(left_out)}")
    return aligned, left_out


def _examples(
    data: Data,
    aligned: Aligned,
    tracker: str,
    seed: int,
    augmented: PathLike | None,
    work: WorkDirectory,
    workers: Workers,
) -> Examples:
    utterances = [data[name] for name in aligned]
    cache = Path(augmented or work.path("augmented", [audio_digest(utterances), tracker, seed]))
    if not (cache / INDEX).exists():
        build_cache(cache, utterances, tracker, seed, workers)
    return load_examples(cache, data, aligned, tracker, seed, workers)


def _pieces(
    data: Data,
    aligned: Aligned,
    start: LargeScorer,
    seed: int,
    work: WorkDirectory,
    workers: Workers,
) -> list[EncodedSpeech]:
    # The speakers to be learned are these ones, so their speech is not altered.
    maker = PieceMaker(start.encoder.whisper, start.tracker, seed, start.device, alter=False)
    inputs = [audio_digest(data[name] for name in aligned), _labels_digest(aligned), maker]
    return cache_pieces(work.path("frames", inputs), data, aligned, maker, workers)


def _labels_digest(aligned: Aligned) -> str:
    return digest(
        [(word.pronunciation.syllables, word.edges) for word in words] for words in aligned.values()
    )


def _warn_of_worse(out: PathLike, fine_tune: PathLike | None) -> None:
    if fine_tune:
        other = f"the model that it started from ({fine_tune})"
        advice = "keep that one, or train on more speech"
    else:
        other = "the shipped scorer"
        advice = "to improve on that one, use --fine-tune"
    logger.warning("%s hears fewer held-out tones right than %s; %s", out, other, advice)
