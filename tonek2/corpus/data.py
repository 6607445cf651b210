"""The utterances behind ``--data``: a Kaldi data directory, lhotse manifests, or audio files.

Audio files are read here, each with the transcript that may lie beside it. The others have readers
of their own.
"""

import logging
import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tonek2.corpus.kaldi_data import read_kaldi_data
from tonek2.corpus.utterance import SIGNAL_FIELD, Data, Utterance
from tonek2.errors import InputError
from tonek2.io.audio_sources import command_of, file_of
from tonek2.io.claims import protect
from tonek2.io.files import PathLike
from tonek2.io.paths import as_utf8
from tonek2.io.spool import Spool
from tonek2.io.text import read_text

__all__ = ["SIGNAL_FIELD", "Data", "Utterance", "read_data"]

_AUDIO_SUFFIXES = frozenset(
    ".wav .flac .mp3 .ogg .oga .opus .m4a .m4b .aac .amr .wma .aif .aiff .au .caf .sph .ape .wv "
    ".w64 .ac3 .mka .webm .mp4 .m4v .mov .mkv .avi .flv .3gp .wmv .mpg .mpeg".split()
)
_TRANSCRIPT_SUFFIXES = (".txt", ".TXT", ".lab")
_KALDI_FILES = "wav.scp text pinyin segments utt2spk spk2utt reco2file_and_channel".split()

logger = logging.getLogger(__name__)


def read_data(path: PathLike) -> Data:
    """The utterances by id. Their paths are made absolute, to be read from any directory.

    Args:
        path: a Kaldi data directory; lhotse cuts, Shar, or recordings with their supervisions; or
            an audio file or a folder of them.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such data directory or manifest, nor audio file")
    if (path / "wav.scp").exists():
        data = read_kaldi_data(path)
    elif not _has_manifests(path) and (files := audio_files_at(path)):
        data = read_audio_files(files, path if path.is_dir() else path.parent)
    else:
        from tonek2.corpus.manifests import read_lhotse_data  # lhotse is slow to import

        data = read_lhotse_data(path)
    if not data:
        raise InputError(f"{path}: it holds no utterances")
    protect(_files_of(path, data), "the data's")
    return _with_spool(data)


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


def _files_of(path: Path, data: Data) -> Iterator[PathLike]:
    """What no output may replace: the tables or manifests, and the audio that they name."""
    is_kaldi = (path / "wav.scp").exists()
    if is_kaldi:
        yield from (path / name for name in _KALDI_FILES)
    seen: set[object] = set()
    for utterance in data.values():
        if utterance.cut is not None and path not in seen:
            seen.add(path)
            yield from (*path.glob("*.jsonl*"), *path.glob("*.tar"))
        recording = getattr(utterance.cut, "recording", None)
        sources = [part.source for part in recording.sources] if recording else [utterance.source]
        for source in sources:
            if not isinstance(source, str) or source in seen:
                continue
            seen.add(source)
            yield file_of(source)
            if recording or command_of(source) is not None:
                with suppress(ValueError):  # of a command's quotes
                    words = shlex.split(source.removesuffix("|")) if " " in source else []
                    yield from (Path(utterance.reader.directory or "", word) for word in words)
            elif not is_kaldi:
                yield from (Path(source).with_suffix(suffix) for suffix in _TRANSCRIPT_SUFFIXES)


def _has_manifests(path: Path) -> bool:
    """A recogniser's JSON beside my_recordings.wav is no manifest, though it is named like one."""
    found = [*path.glob("*cuts*.json*"), *path.glob("*recordings*.json*")]
    return not all(map(_is_beside_audio, found))


def _is_beside_audio(file: Path) -> bool:
    namesakes = (other for other in file.parent.iterdir() if other.stem == file.stem)
    return any(other.is_file() and audio_files_at(other) for other in namesakes)


def _with_spool(data: Data) -> Data:
    """Let the utterances that share a recording share the work of piping or decoding it."""
    uses = Counter(utterance.source or utterance.recording for utterance in data.values())
    if len(uses) == len(data):
        return data
    try:
        spool = Spool()
    except OSError:  # with nowhere to write, it is only slower
        return data
    return {
        name: replace(utterance, reader=replace(utterance.reader, spool=spool))
        if uses[utterance.source or utterance.recording] > 1
        else utterance
        for name, utterance in data.items()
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
        names = ["_".join(as_utf8(name).split()) for name in kind]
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
