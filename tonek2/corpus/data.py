"""The utterances behind ``--data``: audio files, a Kaldi data directory, or lhotse manifests."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from tonek2.corpus.audio_files import audio_files_at, read_audio_files
from tonek2.corpus.kaldi_data import read_kaldi_data
from tonek2.corpus.utterance import SIGNAL_FIELD, Data, Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.spool import Spool

__all__ = ["SIGNAL_FIELD", "Data", "Utterance", "read_data"]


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
    return _with_spool(data)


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
