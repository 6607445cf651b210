"""An audio file, or a folder of them, as a corpus. A transcript may lie beside each."""

import logging
from collections import Counter
from pathlib import Path

from tonek2.corpus.utterance import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.text import read_text

_AUDIO_SUFFIXES = frozenset(
    ".wav .flac .mp3 .ogg .oga .opus .m4a .m4b .aac .amr .wma .aif .aiff .au .caf .sph .ape .wv "
    ".w64 .ac3 .mka .webm .mp4 .m4v .mov .mkv .avi .flv .3gp .wmv .mpg .mpeg".split()
)
_TRANSCRIPT_SUFFIXES = (".txt", ".TXT", ".lab")

logger = logging.getLogger(__name__)


def audio_files_at(path: Path) -> list[Path]:
    """By their suffixes. Hidden files, such as the ._a.wav that macOS leaves, are passed over.

    Args:
        path: a file, or a folder, which is searched to any depth.
    """
    if not path.is_dir():
        return [path] if path.suffix.lower() in _AUDIO_SUFFIXES else []
    return sorted(
        file
        for file in path.rglob("*")
        if file.suffix.lower() in _AUDIO_SUFFIXES
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
        and not file.is_dir()
    )


def read_audio_files(files: list[Path], folder: Path) -> Data:
    """Each file is an utterance, and a speaker of its own.

    Args:
        files: from `audio_files_at`.
        folder: that they are in. Files that share a name are named by their paths from it.
    """
    return {
        name: Utterance(name, name, _transcript(file), name, source=str(file.absolute()))
        for name, file in zip(_names(files, folder), files, strict=True)
    }


def _names(files: list[Path], folder: Path) -> list[str]:
    """The shortest kind of name that tells all the files apart: a, or day1-a, or day1-a.wav."""
    paths = [file.relative_to(folder) for file in files]
    for kind in (
        [path.stem for path in paths],
        ["-".join(path.with_suffix("").parts) for path in paths],
        ["-".join(path.parts) for path in paths],
    ):
        # An id is one word of UTF-8, which a file's name need not be.
        names = ["_".join(name.encode(errors="backslashreplace").decode().split()) for name in kind]
        commonest, count = Counter(names).most_common(1)[0]
        if count == 1 and all(names):
            return names
    raise InputError(f"{folder}: {count} audio files would be named '{commonest}'; rename one")


def _transcript(audio: Path) -> str | None:
    for suffix in _TRANSCRIPT_SUFFIXES:
        if (path := audio.with_suffix(suffix)).is_file():
            try:
                return " ".join(read_text(path).split())
            except InputError as error:
                logger.warning("%s; %s is taken to have no transcript", error, audio.name)
    return None
