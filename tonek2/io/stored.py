"""Our own stored files. Each names its kind and its format version; none is a pickle."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write, write_json
from tonek2.io.text import parse_json, read_json

Arrays = dict[str, np.ndarray]

FORMAT_VERSIONS = {
    "backoff-scorer": 1,
    "vector-backoff-scorer": 1,
    "neural-scorer": 1,
    "contour-scorer": 2,  # 2 has margins
    "gmm-acoustic-model": 2,  # 2 may have a projection
    "neural-acoustic-model": 1,
    "checkpoint": 1,
    "training-cache": 2,  # 2 has a file for each utterance
    "cached-frames": 1,
    "large-model": 1,
    "large-acoustic-model": 1,
    "encoder-frames": 1,
    "graph": 1,
    "weights": 1,
    "rescoring-summary": 1,
}


def save_arrays(path: PathLike, kind: str, settings: dict[str, Any], arrays: Arrays) -> None:
    header = json.dumps(_stamp(kind) | settings, ensure_ascii=False, sort_keys=True)
    contiguous = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    with atomic_write(path) as stream:
        stream.write(safetensors.numpy.save(contiguous, metadata={"tonek2": header}))


def load_arrays(path: PathLike, *kinds: str) -> tuple[dict[str, Any], Arrays]:
    """Return (settings, arrays) of a file that must be one of `kinds`."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such model file")
    try:
        with safetensors.safe_open(str(path), "np") as stored:
            settings = parse_json((stored.metadata() or {})["tonek2"], path)
            _check_stamp(path, settings, kinds)
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not a tonek2 model file, or damaged ({error})") from error
    for name, array in arrays.items():
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"{path}: damaged: '{name}' holds numbers that are not finite")
    return settings, arrays


def with_prefix(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays of one part of a model, by their names within it."""
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def save_record(path: PathLike, kind: str, record: dict[str, Any]) -> None:
    write_json(path, _stamp(kind) | record)


def load_record(path: PathLike, kind: str) -> dict[str, Any]:
    record = read_json(path)
    _check_stamp(path, record, (kind,))
    return {key: value for key, value in record.items() if key not in ("format", "version")}


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """While a file's object is rebuilt, make any missing or misshapen part an InputError."""
    try:
        yield
    except InputError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path}: damaged ({type(error).__name__}: {error})") from error


def _stamp(kind: str) -> dict[str, Any]:
    return {"format": kind, "version": FORMAT_VERSIONS[kind]}


def _check_stamp(path: PathLike, record: Any, kinds: tuple[str, ...]) -> None:
    kind = record.get("format") if isinstance(record, dict) else None
    if kind not in kinds:
        raise InputError(f"{path}: its format is {kind!r}, but {' or '.join(kinds)} is needed")
    version = record.get("version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: damaged: it has no format version")
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path}: {kind} version {version} is newer than this tonek2 reads "
            f"(version {FORMAT_VERSIONS[kind]}); upgrade tonek2"
        )
