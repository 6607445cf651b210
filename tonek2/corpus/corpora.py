"""Mandarin corpora as lhotse manifests, with the words and pinyin that lhotse's recipes drop."""

import logging
from pathlib import Path
from typing import Any

from lhotse import (
    RecordingSet,
    SupervisionSet,
    fastcopy,
)

from tonek2.corpus.describing import recordings_of, supervision_of
from tonek2.corpus.layouts import LAYOUTS, SPLITS, Entry, Splits
from tonek2.corpus.manifests import write_manifest
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.text.readings.overrides import parse_reading
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.writing.normalise import is_han, normalise
from tonek2.text.writing.segmentation import segment

__all__ = ["SPLITS", "download_corpus", "prepare_corpus"]

_HELD_OUT_SHARE = 10  # where a split is missing, every tenth training speaker fills it
_SEGMENTED = 3  # a transcript with this many Han words between spaces is in words already

logger = logging.getLogger(__name__)


def prepare_corpus(
    name: str, corpus_dir: PathLike, output_dir: PathLike | None = None
) -> dict[str, dict[str, Any]]:
    """Return ``{split: {"recordings": ..., "supervisions": ...}}``, and save it in `output_dir`.

    A supervision's text is normalised words. ``custom["pinyin"]`` is tonal pinyin, and
    ``custom["pinyin_source"]`` is "corpus" or "guessed". Splits share no speaker unless the
    corpus's own do.

    Args:
        name: commonvoice, thchs30, aishell, aishell3 or kaldi.
        corpus_dir: where it is unpacked.
        output_dir: if given, the manifests are written there.
    """
    if name not in LAYOUTS:
        raise InputError(f"unknown corpus '{name}'; choose from {', '.join(LAYOUTS)}")
    root = Path(corpus_dir).expanduser()
    if name != "synthetic" and not root.is_dir():
        raise InputError(f"{corpus_dir}: no such corpus directory")
    splits = _with_all_splits(LAYOUTS[name](root.resolve()))
    if empty := [split for split, entries in splits.items() if not entries]:
        raise InputError(f"{corpus_dir}: found no {empty[0]} utterances of {name}")
    pronouncer = Pronouncer()
    manifests = {}
    for split, listed in splits.items():
        entries = _each_once(listed, f"{corpus_dir}, {split}")
        recordings = recordings_of(entry.utterance for entry in entries)
        supervisions = [
            _supervision(entry, recordings[entry.utterance.recording], pronouncer)
            for entry in entries
        ]
        if blank := [supervision.id for supervision in supervisions if not supervision.text]:
            logger.warning(
                "%s: %d of the %d %s utterances have an empty sentence, such as %s",
                *(corpus_dir, len(blank), len(supervisions), split, blank[0]),
            )
        manifests[split] = {
            "recordings": RecordingSet.from_recordings(recordings.values()),
            "supervisions": SupervisionSet.from_segments(supervisions),
        }
        if output_dir:
            write_manifest(Path(output_dir, f"recordings_{split}.jsonl.gz"), recordings.values())
            write_manifest(Path(output_dir, f"supervisions_{split}.jsonl.gz"), supervisions)
    return manifests


def download_corpus(name: str, target_dir: PathLike) -> Path:
    """Fetch a corpus with lhotse, and return the directory to prepare.

    Args:
        name: thchs30, aishell or aishell3.
        target_dir: where to unpack it.
    """
    from lhotse import recipes

    downloads = {
        "thchs30": recipes.download_thchs_30,
        "aishell": recipes.download_aishell,
        "aishell3": recipes.download_aishell3,
    }
    if name not in downloads:
        raise InputError(f"{name} cannot be downloaded; {', '.join(downloads)} can")
    try:
        return downloads[name](target_dir)
    except OSError as error:
        raise InputError(f"downloading {name} into {target_dir} failed: {error}") from error


def _with_all_splits(splits: Splits) -> Splits:
    for missing in [split for split in SPLITS if split not in splits]:
        train = splits["train"]
        speakers = sorted({entry.utterance.speaker for entry in train})
        held_out = set(speakers[1::_HELD_OUT_SHARE])
        logger.info("the corpus has no %s split; holding out %d speakers", missing, len(held_out))
        splits[missing] = [entry for entry in train if entry.utterance.speaker in held_out]
        splits["train"] = [entry for entry in train if entry.utterance.speaker not in held_out]
    return {split: splits[split] for split in SPLITS}


def _each_once(entries: list[Entry], where: str) -> list[Entry]:
    """In the order of their ids."""
    by_id: dict[str, Entry] = {}
    for entry in entries:
        if by_id.setdefault(entry.utterance.id, entry) is not entry:
            logger.warning("%s: %s is listed twice; the first is used", where, entry.utterance.id)
    return [by_id[name] for name in sorted(by_id)]


def _supervision(entry: Entry, recording: Any, pronouncer: Pronouncer) -> Any:
    words = _words(entry.utterance.text or "")
    reading = parse_reading(entry.pinyin.split())
    syllables = reading or [
        syllable
        for candidates in pronouncer.in_sentence(words)
        if candidates
        for syllable in candidates[0].reading
    ]
    return fastcopy(
        supervision_of(entry.utterance, recording),
        text=" ".join(words),
        language="Chinese",
        gender=entry.gender,
        custom={
            "pinyin": " ".join(map(str, syllables)),
            "pinyin_source": "corpus" if reading else "guessed",
        },
    )


def _words(text: str) -> list[str]:
    is_segmented = sum(map(is_han, text.split())) >= _SEGMENTED
    return normalise(text) if is_segmented else segment(text)
