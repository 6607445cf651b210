"""A list of recorded Japanese words with their accent types."""

from dataclasses import dataclass
from pathlib import Path

from tonek2.corpus.utterance import Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import parse_number, read_tsv
from tonek2.text.readings.kana import VOICED_CONSONANTS, morae

_SPLITS = ("train", "dev", "test")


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
    """One recording of a word. `listed_accent` is the dictionary's type, heard or not."""

    utterance: Utterance
    split: str
    word: AccentedWord
    listed_accent: int


def read_words(directory: PathLike) -> list[Recorded]:
    """Read words.tsv, in which every speaker must have train, dev and test words."""
    path = Path(directory).resolve() / "words.tsv"
    recorded = []
    for line, row in read_tsv(path, ["path", "speaker", "split", "kana", "accent"]):
        accent = parse_number(row["accent"], "the accent type", path, line)
        try:
            recorded.append(_recorded(row, accent, path.parent))
        except ValueError as error:
            raise InputError.at(path, line, str(error)) from None
    if not recorded:
        raise InputError(f"{path}: it lists no words")
    present = {(item.utterance.speaker, item.split) for item in recorded}
    for speaker in sorted({speaker for speaker, _ in present}):
        if missing := [split for split in _SPLITS if (speaker, split) not in present]:
            raise InputError(f"{path}: speaker '{speaker}' has no {' or '.join(missing)} words")
    return recorded


def _recorded(row: dict[str, str], number: float, root: Path) -> Recorded:
    parts = morae(row["kana"])
    accent = int(number)
    if accent != number:
        raise ValueError(f"the accent type {number:g} is not a whole number")
    if not 0 <= accent <= len(parts):
        raise ValueError(f"a word of {len(parts)} morae cannot have accent type {accent}")
    if row["split"] not in _SPLITS:
        raise ValueError(f"the split is '{row['split']}', not train, dev or test")
    # With no particle after it, an accent on the last mora sounds like type 0.
    heard = 0 if accent == len(parts) > 1 else accent
    word = AccentedWord(heard, tuple(phoneme for mora in parts for phoneme in mora), len(parts))
    name = row["path"]
    audio = root / name if (root / name).exists() else root / "clips" / name
    utterance = Utterance(name, row["speaker"], word.spelling, name, source=str(audio))
    return Recorded(utterance, row["split"], word, accent)
