"""Where each Mandarin corpus keeps its audio and its transcripts.

lhotse's recipes for these drop the word spaces and the pinyin, which tone models need, and fail on
releases of Common Voice without the newest columns. So the files are listed here.
"""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tonek2.corpus.data import Utterance, read_data
from tonek2.corpus.synthetic import synthesise_corpus
from tonek2.errors import InputError
from tonek2.io.text import read_fields, read_lines, read_table, read_tsv

SPLITS = ("train", "dev", "test")
_AISHELL3_SPEAKER = slice(7)  # of an utterance's name: SSB0005 of SSB00050001

logger = logging.getLogger(__name__)


class Entry(NamedTuple):
    """An utterance, and what else the corpus says of it."""

    utterance: Utterance
    pinyin: str = ""
    gender: str | None = None


Splits = dict[str, list[Entry]]  # a corpus may lack dev or test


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
            splits[split].append(Entry(utterance, gender=row.get("gender") or None))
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
            splits[split].append(Entry(_whole_file(audio, audio.stem.split("_")[0], words), pinyin))
    return splits


def _aishell(root: Path) -> Splits:
    root = _inside(root, "data_aishell")
    texts = read_table(_require(root, "transcript/aishell_transcript_v0.8.txt"))
    _refuse_packed_speakers(root / "wav")
    return {
        split: [
            Entry(_whole_file(audio, audio.parent.name, texts[audio.stem]))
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
            splits[split].append(Entry(utterance, " ".join(fields[1::2]), genders.get(speaker)))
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
                splits[split].append(Entry(utterance))
    return splits


def _synthetic(root: Path) -> Splits:
    synthesise_corpus(root)
    return _kaldi(root)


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


LAYOUTS: dict[str, Callable[[Path], Splits]] = {
    "synthetic": _synthetic,
    "commonvoice": _commonvoice,
    "thchs30": _thchs30,
    "aishell": _aishell,
    "aishell3": _aishell3,
    "kaldi": _kaldi,
}
