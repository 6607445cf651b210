"""A recipe's data: preparing a corpus's manifests, adding features, and reading them back.

The features are filter banks and pitch, stored as lhotse stores them.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lhotse import Features, LilcomChunkyWriter, fastcopy

from tonek2.corpus.alignments import Aligned, alignments_from_cuts
from tonek2.corpus.corpora import prepare_corpus
from tonek2.corpus.data import SIGNAL_FIELD, Data, Utterance, read_data
from tonek2.corpus.describing import cuts_of
from tonek2.corpus.manifests import write_manifest
from tonek2.errors import InputError
from tonek2.features.extractors import FbankPitch, signal_extractor
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import DEFAULT_TRACKER, current_version
from tonek2.train.alignments import timed_words

_DOWNLOADED_INTO = {"thchs30": "thchs", "aishell": "aishell"}  # lhotse's subdirectories

logger = logging.getLogger(__name__)


def prepare_data(corpus: str, corpus_dir: str | None, out: Path) -> None:
    """Write recordings_SPLIT.jsonl.gz and supervisions_SPLIT.jsonl.gz for train, dev and test."""
    if corpus == "synthetic":
        source = out / "synthetic"
    elif corpus_dir:
        source = Path(corpus_dir)
    else:
        raise InputError(f"--corpus {corpus} needs --corpus-dir")
    if corpus in _DOWNLOADED_INTO and (source / _DOWNLOADED_INTO[corpus]).is_dir():
        source /= _DOWNLOADED_INTO[corpus]
    for split, manifests in prepare_corpus(corpus, source, out).items():
        segments = manifests["supervisions"]
        hours = sum(segment.duration for segment in segments) / 3600
        speakers = len({segment.speaker for segment in segments})
        logger.info(
            "%s: %d utterances, %.2f hours, %d speakers", split, len(segments), hours, speakers
        )


def make_fbank_pitch(data: Sequence[PathLike], out: Path, tracker: str, workers: Workers) -> None:
    """Write cuts_NAME.jsonl.gz and features_NAME.lca for each data set."""
    tracker = current_version(tracker)
    out.mkdir(parents=True, exist_ok=True)
    for name, utterances in read_sets(data).items():
        matrices = workers.map(_Extraction(tracker), utterances, f"features of {name}")
        with LilcomChunkyWriter(out.resolve() / f"features_{name}") as writer:
            cuts = (
                _with_features(cut, matrix, tracker, writer)
                for cut, matrix in zip(cuts_of(utterances), matrices, strict=True)
            )
            write_manifest(out / f"cuts_{name}.jsonl.gz", cuts)


def read_sets(paths: Sequence[PathLike]) -> dict[str, list[Utterance]]:
    """Each data set's utterances, by its name: ``dev`` for data/dev or cuts_dev.jsonl.gz."""
    sets = {}
    for path in paths:
        name = Path(path).resolve().name
        if not Path(path).is_dir():
            name = re.sub(r"^.*(cuts|recordings|supervisions)_|(\.\w+)?(\.gz)?$", "", name)
        if name in sets:
            raise InputError(f"{path}: another --data is called '{name}' too; give it alone")
        sets[name] = list(read_data(path).values())
    return sets


def read_aligned(path: PathLike) -> tuple[Data, Aligned]:
    """Cuts with lhotse alignment items, as `tonek2 align-si` writes them."""
    data = read_data(path)
    return data, timed_words(alignments_from_cuts(data))


def transcripts(data: Data) -> dict[str, str]:
    return {name: utterance.text or "" for name, utterance in data.items()}


def tracker_of(utterances: Sequence[Utterance]) -> str:
    """The tracker of their stored features. With any other, those would be computed again."""
    for utterance in utterances:
        if stored := (getattr(utterance.cut, "custom", None) or {}).get(SIGNAL_FIELD):
            return stored
    return current_version(DEFAULT_TRACKER)


@dataclass(frozen=True)
class _Extraction:
    tracker: str

    def __call__(self, utterance: Utterance) -> np.ndarray | str:
        """(frames, features), or why there are none."""
        try:
            matrix = signal_extractor(self.tracker).extract(*utterance.samples())
        except InputError as error:
            return str(error)
        return matrix if len(matrix) else "it is shorter than one frame"


def _with_features(cut: Any, matrix: np.ndarray | str, tracker: str, writer: Any) -> Any:
    if isinstance(matrix, str):
        logger.warning("%s has no features: %s", cut.id, matrix)
        return cut
    features = Features(
        type=FbankPitch.name,
        num_frames=matrix.shape[0],
        num_features=matrix.shape[1],
        frame_shift=FRAME_SHIFT,
        sampling_rate=cut.sampling_rate,
        start=cut.start,
        duration=cut.duration,
        storage_type=writer.name,
        storage_path=writer.storage_path,
        storage_key=writer.write(cut.id, matrix),
        recording_id=cut.recording_id,
        channels=cut.channel,
    )
    return fastcopy(cut, features=features, custom=(cut.custom or {}) | {SIGNAL_FIELD: tracker})
