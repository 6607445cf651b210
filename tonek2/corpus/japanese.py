"""A list of recorded Japanese words with their accent types."""

from dataclasses import dataclass
from pathlib import Path

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_tsv
from tonek2.text.kana import VOICED_CONSONANTS, morae


@dataclass(frozen=True, order=True)
class AccentedWord:
    """What can be heard of a word. Homophones with the same accent are equal."""

    accent: int  # the mora after which pitch falls; 0 if it does not, within the word
    phonemes: tuple[str, ...]
    morae: int

    @property
    def spelling(self) -> str:
        return "-".join(self.phonemes)

    @property
    def voiced_onset(self) -> bool:
        return self.phonemes[0] in VOICED_CONSONANTS


@dataclass(frozen=True)
class Recorded:
    utterance: Utterance
    split: str
    word: AccentedWord
    listed_accent: int


def read_words(directory: PathLike) -> list[Recorded]:
    """Read words.tsv. With no particle after it, an accent on the last mora sounds like type 0."""
    root, recorded = Path(directory).resolve(), []
    path = root / "words.tsv"
    for number, row in read_tsv(path, ["path", "speaker", "split", "kana", "accent"]):
        try:
            parts, accent = morae(row["kana"]), int(row["accent"])
            if not 0 <= accent <= len(parts):
                raise ValueError(f"a word of {len(parts)} morae cannot have accent type {accent}")
            if row["split"] not in ("train", "dev", "test"):
                raise ValueError(f"the split is '{row['split']}', not train, dev or test")
        except ValueError as error:
            raise InputError.at(path, number, str(error)) from None
        heard = 0 if accent == len(parts) > 1 else accent
        word = AccentedWord(heard, tuple(phoneme for mora in parts for phoneme in mora), len(parts))
        audio = (
            root / row["path"] if (root / row["path"]).exists() else root / "clips" / row["path"]
        )
        utterance = Utterance(
            row["path"], row["speaker"], word.spelling, row["path"], source=str(audio)
        )
        recorded.append(Recorded(utterance, row["split"], word, accent))
    for speaker in sorted({item.utterance.speaker for item in recorded}):
        if missing := {"train", "dev", "test"} - {
            item.split for item in recorded if item.utterance.speaker == speaker
        }:
            raise InputError(
                f"{path}: speaker '{speaker}' has no {' or '.join(sorted(missing))} words"
            )
    if not recorded:
        raise InputError(f"{path}: it lists no words")
    return recorded
