"""Filter bank and pitch features, stored as lhotse stores them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lhotse import Features, LilcomChunkyWriter, fastcopy

from tonek2.corpus.data import SIGNAL_FIELD, Utterance
from tonek2.corpus.describing import cuts_of
from tonek2.corpus.manifests import write_manifest
from tonek2.errors import InputError
from tonek2.features.extractors import FbankPitch, signal_extractor
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import current_version
from tonek2.recipe.steps.data import read_sets

logger = logging.getLogger(__name__)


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
