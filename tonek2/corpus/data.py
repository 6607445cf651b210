"""The utterances behind ``--data``: a Kaldi data directory, or lhotse manifests."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from tonek2.corpus.kaldi_data import read_kaldi_data
from tonek2.corpus.utterance import SIGNAL_FIELD, Data, Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.spool import Spool

__all__ = ["SIGNAL_FIELD", "Data", "Utterance", "read_data"]


def read_data(path: PathLike) -> Data:
    """Read a Kaldi data directory, or lhotse cuts, Shar, or recordings with their supervisions.

    Relative paths are settled here, so that the utterances can be read from any directory.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such data directory or manifest")
    if (path / "wav.scp").exists():
        data = read_kaldi_data(path)
    else:
        from tonek2.corpus.manifests import read_lhotse_data  # lhotse is slow to import

        data = read_lhotse_data(path)
    if not data:
        raise InputError(f"{path}: it holds no utterances")
    return _with_spool(data)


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
