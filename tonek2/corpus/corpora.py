"""Mandarin corpora as lhotse manifests, from wherever each keeps its audio and transcripts.

lhotse's recipes for these drop the word spaces and the pinyin, which tone models need, and fail on
releases of Common Voice without the newest columns. So `LAYOUTS` lists each corpus's files itself.
"""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from lhotse import RecordingSet, SupervisionSet, fastcopy

from tonek2.corpus.data import Utterance, read_data
from tonek2.corpus.describing import recordings_of, supervision_of
from tonek2.corpus.manifests import write_manifest
from tonek2.corpus.synthetic import synthesise_corpus
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_fields, read_lines, read_table, read_tsv
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.typed_pinyin import parse_reading
from tonek2.text.writing.normalise import is_han, normalise
from tonek2.text.writing.segmentation import segment

__all__ = ["SPLITS", "download_corpus", "prepare_corpus"]

SPLITS = ("train", "dev", "test")

_HELD_OUT_SHARE = 10  # where a split is missing, every tenth training speaker fills it
_SEGMENTED = 3  # a transcript with this many Han words between spaces is in words already
_AISHELL3_SPEAKER = slice(7)  # of an utterance's name: SSB0005 of SSB00050001

logger = logging.getLogger(__name__)


class CorpusRow(NamedTuple):
    """An utterance, and what else the corpus says of it."""

    utterance: Utterance
    pinyin: str = ""
    gender: str | None = None


Splits = dict[str, list[CorpusRow]]  # a corpus may lack dev or test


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
    if empty := [split for split, rows in splits.items() if not rows]:
        raise InputError(f"{corpus_dir}: found no {empty[0]} utterances of {name}")
    pronouncer = Pronouncer()
    manifests = {}
    for split, listed in splits.items():
        rows = _each_once(listed, f"{corpus_dir}, {split}")
        recordings = recordings_of(row.utterance for row in rows)
        supervisions = [
            _supervision(row, recordings[row.utterance.recording], pronouncer) for row in rows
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
        speakers = sorted({row.utterance.speaker for row in train})
        held_out = set(speakers[1::_HELD_OUT_SHARE])
        logger.info("the corpus has no %s split; holding out %d speakers", missing, len(held_out))
        splits[missing] = [row for row in train if row.utterance.speaker in held_out]
        splits["train"] = [row for row in train if row.utterance.speaker not in held_out]
    return {split: splits[split] for split in SPLITS}


def _each_once(rows: list[CorpusRow], where: str) -> list[CorpusRow]:
    """In the order of their ids."""
    by_id: dict[str, CorpusRow] = {}
    for row in rows:
        if by_id.setdefault(row.utterance.id, row) is not row:
            logger.warning("%s: %s is listed twice; the first is used", where, row.utterance.id)
    return [by_id[name] for name in sorted(by_id)]


def _supervision(row: CorpusRow, recording: Any, pronouncer: Pronouncer) -> Any:
    words = _words(row.utterance.text or "")
    reading = parse_reading(row.pinyin.split())
    syllables = reading or [
        syllable
        for candidates in pronouncer.in_sentence(words)
        if candidates
        for syllable in candidates[0].reading
    ]
    return fastcopy(
        supervision_of(row.utterance, recording),
        text=" ".join(words),
        language="Chinese",
        gender=row.gender,
        custom={
            "pinyin": " ".join(map(str, syllables)),
            "pinyin_source": "corpus" if reading else "guessed",
        },
    )


def _words(text: str) -> list[str]:
    is_segmented = sum(map(is_han, text.split())) >= _SEGMENTED
    return normalise(text) if is_segmented else segment(text)


def _commonvoice(root: Path) -> Splits:
    root = _inside(root, "zh-CN")
    splits: Splits = {}
    for split in SPLITS:
        splits[split] = []
        table = root / f"{split}.tsv"
        for number, row in read_tsv(table, ["client_id", "path", "sentence"]):
            if not row["path"]:
                raise InputError.at(table, number, "the path is empty")
            utterance = _whole_file(root / "clips" / row["path"], row["client_id"], row["sentence"])
            splits[split].append(CorpusRow(utterance, gender=row.get("gender") or None))
    return splits


def _thchs30(root: Path) -> Splits:
    root = _inside(root, "data_thchs30")
    _require(root, "data")
    transcribed = {path.name.removesuffix(".wav.trn") for path in root.glob("data/*.wav.trn")}
    splits: Splits = {}
    for split in SPLITS:
        splits[split] = []
        for audio in _with_transcripts((root / split).rglob("*.wav"), transcribed):
            # Words, pinyin, then phones. The .trn files under train/ only point to these.
            lines = [line for _, line in read_lines(root / "data" / f"{audio.name}.trn")]
            words, pinyin, *_ = [*lines, "", ""]
            words = words.replace(" l =", "")  # a stray mark in some of the transcripts
            splits[split].append(
                CorpusRow(_whole_file(audio, audio.stem.split("_")[0], words), pinyin)
            )
    return splits


def _aishell(root: Path) -> Splits:
    root = _inside(root, "data_aishell")
    texts = read_table(_require(root, "transcript/aishell_transcript_v0.8.txt"))
    _refuse_packed_speakers(root / "wav")
    return {
        split: [
            CorpusRow(_whole_file(audio, audio.parent.name, texts[audio.stem]))
            for audio in _with_transcripts((root / "wav" / split).rglob("*.wav"), texts)
        ]
        for split in SPLITS
    }


def _aishell3(root: Path) -> Splits:
    genders = {}
    if (root / "spk-info.txt").exists():  # speaker, age group, gender, accent
        rows = (fields for _, fields in read_fields(root / "spk-info.txt"))
        genders = {fields[0]: fields[2] for fields in rows if len(fields) > 2}
    splits: Splits = {}
    for split in ("train", "test"):
        splits[split] = []
        for file, content in read_table(_require(root, f"{split}/content.txt")).items():
            speaker = file[_AISHELL3_SPEAKER]
            fields = content.split()  # each character, followed by its pinyin
            audio = root / split / "wav" / speaker / file
            utterance = _whole_file(audio, speaker, "".join(fields[::2]))
            splits[split].append(CorpusRow(utterance, " ".join(fields[1::2]), genders.get(speaker)))
    return splits


def _kaldi(root: Path) -> Splits:
    directories = {split: root / split for split in SPLITS if (root / split / "wav.scp").exists()}
    if "train" not in directories:
        directories = {"train": root}
    splits: Splits = {}
    for split, directory in directories.items():
        splits[split] = []
        for utterance in read_data(directory).values():
            if utterance.text is None:
                logger.warning(
                    "%s: %s has no transcript, so it cannot be used", directory, utterance.id
                )
            else:
                splits[split].append(CorpusRow(utterance))
    return splits


def _synthetic(root: Path) -> Splits:
    synthesise_corpus(root)
    return _kaldi(root)


LAYOUTS: dict[str, Callable[[Path], Splits]] = {
    "synthetic": _synthetic,
    "commonvoice": _commonvoice,
    "thchs30": _thchs30,
    "aishell": _aishell,
    "aishell3": _aishell3,
    "kaldi": _kaldi,
}


def _whole_file(audio: Path, speaker: str, text: str) -> Utterance:
    return Utterance(audio.stem, speaker, text, audio.stem, source=str(audio))


def _inside(root: Path, name: str) -> Path:
    """Users give the corpus's own directory, or the one that they unpacked it in."""
    return root / name if (root / name).is_dir() else root


def _require(root: Path, landmark: str) -> Path:
    if (root / landmark).exists():
        return root / landmark
    packed = sorted([*root.glob("*.tgz"), *root.glob("*.tar.gz")])
    hint = f"unpack {packed[0].name} first" if packed else "is this the corpus's top directory?"
    raise InputError(f"{root}: {landmark} is missing; {hint}")


def _refuse_packed_speakers(directory: Path) -> None:
    """AISHELL's archive holds one more archive for each speaker."""
    unpacked = {path.name for path in directory.glob("*/*")}
    archives = [*directory.glob("*.tar.gz"), *directory.glob("*.tgz")]
    if packed := sorted(path.name for path in archives if path.name.split(".")[0] not in unpacked):
        raise InputError(
            f"{directory}: {len(packed)} speakers' archives are still packed, such as {packed[0]}. "
            'Unpack them there: for f in *.tar.gz; do tar xzf "$f"; done'
        )


def _with_transcripts(files: Iterable[Path], transcribed: Iterable[str]) -> list[Path]:
    names = set(transcribed)
    audio = sorted(file for file in files if not file.name.startswith("._"))  # macOS's side files
    if left_out := [file for file in audio if file.stem not in names]:
        logger.warning("%d files have no transcript, such as %s", len(left_out), left_out[0])
    return [file for file in audio if file.stem in names]
