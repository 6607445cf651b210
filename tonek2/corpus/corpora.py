"""Mandarin corpora as lhotse manifests, with the words and pinyin that lhotse's recipes drop."""

import logging
import shlex
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lhotse import AudioSource, Recording, RecordingSet, SupervisionSegment, SupervisionSet, recipes

from tonek2.corpus.data import read_data
from tonek2.corpus.manifests import write_manifest
from tonek2.corpus.synthetic import synthesise_corpus
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_lines, read_table, read_tsv
from tonek2.text.normalise import is_han, normalise
from tonek2.text.readings import guess_readings, parse_reading
from tonek2.text.segment import segment

SPLITS = ("train", "dev", "test")
_HELD_OUT_SHARE = 10  # where a split is missing, every tenth training speaker fills it

Split = tuple[list[Any], list[Any]]  # recordings, supervisions
logger = logging.getLogger(__name__)


def prepare_corpus(
    name: str, corpus_dir: PathLike, output_dir: PathLike | None = None
) -> dict[str, dict[str, Any]]:
    """Return ``{split: {"recordings": ..., "supervisions": ...}}``, and save it in `output_dir`.

    A supervision's text is normalised words. ``custom["pinyin"]`` is tonal pinyin, and
    ``custom["pinyin_source"]`` is "corpus" or "guessed". Splits share no speaker unless the
    corpus's own do.
    """
    if name not in _READERS:
        raise InputError(f"unknown corpus '{name}'; choose from {', '.join(_READERS)}")
    if name != "synthetic" and not Path(corpus_dir).is_dir():
        raise InputError(f"{corpus_dir}: no such corpus directory")
    manifests = {}
    for split, (recordings, supervisions) in _complete(
        _READERS[name](Path(corpus_dir).resolve())
    ).items():
        if not supervisions:
            raise InputError(f"{corpus_dir}: found no {split} utterances of {name}")
        supervisions = sorted(map(_with_words, supervisions), key=lambda s: s.id)
        used = {s.recording_id for s in supervisions}
        recordings = sorted((r for r in recordings if r.id in used), key=lambda r: r.id)
        manifests[split] = {
            "recordings": RecordingSet.from_recordings(recordings),
            "supervisions": SupervisionSet.from_segments(supervisions),
        }
        if output_dir:
            write_manifest(Path(output_dir, f"recordings_{split}.jsonl.gz"), recordings)
            write_manifest(Path(output_dir, f"supervisions_{split}.jsonl.gz"), supervisions)
    return manifests


def download_corpus(name: str, target_dir: PathLike) -> Path:
    """Fetch a corpus with lhotse, and return the directory to prepare."""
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


def _commonvoice(root: Path) -> dict[str, Split]:
    # lhotse's own reader fails on releases without the `accents` and `variant` columns.
    root = root / "zh-CN" if (root / "zh-CN").is_dir() else root
    splits: dict[str, Split] = {}
    for split in SPLITS:
        recordings, supervisions = splits[split] = [], []
        for _, row in read_tsv(root / f"{split}.tsv", ["client_id", "path", "sentence"]):
            recording = _recording(Path(row["path"]).stem, str(root / "clips" / row["path"]))
            recordings.append(recording)
            supervisions.append(
                _supervision(recording.id, recording, row["sentence"], row["client_id"])
            )
            supervisions[-1].gender = row.get("gender") or None
    return splits


def _thchs30(root: Path) -> dict[str, Split]:
    root = root.parent if root.name == "data_thchs30" else root
    splits = _from_lhotse(recipes.prepare_thchs_30, root, "data_thchs30/data")
    for _, supervisions in splits.values():
        for supervision in supervisions:
            lines = [
                line for _, line in read_lines(root / f"data_thchs30/data/{supervision.id}.wav.trn")
            ]
            supervision.custom = {"pinyin": lines[1] if len(lines) > 1 else ""}
    return splits


def _aishell(root: Path) -> dict[str, Split]:
    root = root.parent if root.name == "data_aishell" else root
    transcript = "data_aishell/transcript/aishell_transcript_v0.8.txt"
    splits = _from_lhotse(recipes.prepare_aishell, root, transcript)
    spaced = read_table(root / transcript)
    for _, supervisions in splits.values():
        for supervision in supervisions:
            supervision.text = spaced.get(supervision.id, supervision.text)
    return splits


def _aishell3(root: Path) -> dict[str, Split]:
    splits = _from_lhotse(recipes.prepare_aishell3, root, "train/content.txt")
    for split, (_, supervisions) in splits.items():
        content = read_table(root / split / "content.txt")
        for supervision in supervisions:
            supervision.custom = {
                "pinyin": " ".join(content[f"{supervision.id}.wav"].split()[1::2])
            }
    return splits


def _kaldi(root: Path) -> dict[str, Split]:
    directories = {split: root / split for split in SPLITS if (root / split / "wav.scp").exists()}
    splits: dict[str, Split] = {}
    for split, directory in (directories if "train" in directories else {"train": root}).items():
        recordings: dict[str, Any] = {}
        supervisions = []
        for utterance in read_data(directory).values():
            if utterance.text is None:
                logger.warning(
                    "%s: %s has no transcript, so it cannot be used", directory, utterance.id
                )
                continue
            if utterance.recording not in recordings:
                whole = replace(utterance, start=0.0, end=None)
                recordings[utterance.recording] = _recording(
                    utterance.recording, utterance.source or "", whole.samples
                )
            recording = recordings[utterance.recording]
            supervision = _supervision(utterance.id, recording, utterance.text, utterance.speaker)
            end = min(utterance.end or recording.duration, recording.duration)
            if end > utterance.start:
                supervision.start, supervision.duration = (
                    utterance.start,
                    round(end - utterance.start, 6),
                )
            supervisions.append(supervision)
        splits[split] = list(recordings.values()), supervisions
    return splits


def _synthetic(root: Path) -> dict[str, Split]:
    synthesise_corpus(root)
    return _kaldi(root)


def _from_lhotse(prepare: Callable[[Path], Any], root: Path, landmark: str) -> dict[str, Split]:
    if not (root / landmark).exists():
        raise InputError(f"{root}: {landmark} is missing; is this the corpus's top directory?")
    try:
        manifests = prepare(root)
    except (AssertionError, ValueError, RuntimeError) as error:
        raise InputError(f"{root}: lhotse could not prepare it: {error}") from error
    splits = {}
    for split, pair in manifests.items():
        # By type, not key: the AISHELL-3 recipe swaps the two.
        recordings, supervisions = sorted(
            pair.values(), key=lambda m: isinstance(m, SupervisionSet)
        )
        splits[split] = list(recordings), list(supervisions)
    return splits


def _recording(name: str, source: str, load: Callable[[], Any] | None = None) -> Any:
    """A recording that cannot be read stays in the corpus, so that its words count as errors."""
    piped = source.endswith("|")
    try:
        if not (piped and load):
            return Recording.from_file(source, name)
        samples, rate = load()
        count = len(samples)
    except Exception:  # each of lhotse's audio backends raises its own kinds
        logger.warning("%s: cannot read the audio of %s", shlex.quote(source), name)
        count, rate = 16_000, 16_000
    origin = AudioSource("command" if piped else "file", [0], source.rstrip("| "))
    return Recording(name, [origin], rate, count, count / rate)


def _supervision(name: str, recording: Any, text: str, speaker: str) -> Any:
    return SupervisionSegment(
        name, recording.id, 0.0, recording.duration, 0, text, "Chinese", speaker
    )


def _with_words(supervision: Any) -> Any:
    tokens = normalise(supervision.text)
    spaced = sum(map(is_han, supervision.text.split())) > 2
    words = tokens if spaced else segment(supervision.text)
    reading = parse_reading((supervision.custom or {}).get("pinyin", "").split())
    guessed: Iterable[Any] = (s for word in words for r in guess_readings(word)[:1] for s in r)
    custom = {
        "pinyin": " ".join(map(str, reading or guessed)),
        "pinyin_source": "corpus" if reading else "guessed",
    }
    return replace(supervision, text=" ".join(words), custom=custom)


def _complete(splits: dict[str, Split]) -> dict[str, Split]:
    for missing in [split for split in SPLITS if split not in splits]:
        recordings, supervisions = splits["train"]
        held_out = set(sorted({s.speaker for s in supervisions})[1::_HELD_OUT_SHARE])
        logger.info("the corpus has no %s split; holding out %d speakers", missing, len(held_out))
        splits[missing] = recordings, [s for s in supervisions if s.speaker in held_out]
        splits["train"] = recordings, [s for s in supervisions if s.speaker not in held_out]
    return {split: splits[split] for split in SPLITS}


_READERS: dict[str, Callable[[Path], dict[str, Split]]] = {
    "synthetic": _synthetic,
    "commonvoice": _commonvoice,
    "thchs30": _thchs30,
    "aishell": _aishell,
    "aishell3": _aishell3,
    "kaldi": _kaldi,
}
