"""Files of ``torch.save(fsa.as_dict())``, read without running anything that they name.

``torch.load`` would run it; even with ``weights_only`` it can be made to before torch 2.6.
"""

import collections
import pickle
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.stored import reporting_damage
from tonek2.io.text import read_fields
from tonek2.lattice.formats import fsa
from tonek2.lattice.formats.fsa_writing import lattices_as_dict
from tonek2.lattice.lattice import Lattice
from tonek2.limits import MAX_LATTICE_BYTES
from tonek2.ragged import Ragged

_MAX_FILE_BYTES = 8 * MAX_LATTICE_BYTES  # a file holds a batch
_WRITTEN = {
    "arcs", "aux_labels", "lm_scores", "am_scores", "end_times", "lm_weight", "frame_shift",
    fsa.IDS, fsa.LABELS, fsa.VERSION,
}  # fmt: skip
_STORAGES = {  # torch's storage classes, as numpy's types
    "Int": "<i4",
    "Long": "<i8",
    "Float": "<f4",
    "Double": "<f8",
    "Half": "<f2",
    "Bool": "?",
}


def read_fsa_file(path: PathLike, stem: str) -> list[Lattice]:
    """Utterance ids come from the FSA's ``utterance_ids``, a ``.ids`` file beside it, or `stem`."""
    stored = _load(path)
    with reporting_damage(path):
        if stored.get(fsa.VERSION, 1) > fsa.FORMAT_VERSION:
            raise InputError(
                f"{path}: version {stored[fsa.VERSION]} is newer than this tonek2 reads; "
                "upgrade tonek2"
            )
        parts: fsa.FsaDict = {
            name: value.ragged if isinstance(value, _RaggedTensor) else value
            for name, value in stored.items()
        }
        count = len(fsa.arc_tables(parts)[1]) - 1
        names = parts.get(fsa.IDS) or (
            [stem] if count == 1 else [f"{stem}-{i}" for i in range(count)]
        )
        if (listed := Path(path).with_suffix(".ids")).exists():
            names = [fields[0] for _, fields in read_fields(listed)]
        if len(names) != count:
            raise InputError(f"{path}: it has {count} lattices, but {len(names)} utterance ids")
        return fsa.lattices_from_dict(parts, [str(name) for name in names])


def write_fsa_file(path: PathLike, lattices: Sequence[Lattice]) -> None:
    """``k2.Fsa.from_dict(torch.load(path))`` reads it. Writing it does not need k2."""
    import torch

    def native(value: Any) -> Any:
        return torch.from_numpy(value) if isinstance(value, np.ndarray) else value

    tensors = {name: native(value) for name, value in lattices_as_dict(lattices).items()}
    with atomic_write(path) as stream:
        torch.save(tensors, stream)


def is_our_fsa_file(path: PathLike) -> bool:
    """Whether `write_fsa_file` wrote it. A user may save `rescore_fsa`'s result; that is theirs."""
    try:
        stored = _load(path)
    except InputError:
        return False
    return fsa.VERSION in stored and stored.keys() <= _WRITTEN


def _load(path: PathLike) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            stored = _Unpickler(archive).load()
    except Exception as error:  # a pickle can fail in any way
        raise InputError(f"{path}: not a saved k2 FSA: {error}") from error
    if not isinstance(stored, dict) or "arcs" not in stored:
        raise InputError(f"{path}: not a saved k2 FSA: it has no arcs")
    return stored


class _RaggedTensor:
    """Stands for ``k2.RaggedTensor``, whose state is its row splits, their name, and its values."""

    def __setstate__(self, state: tuple[np.ndarray, str, np.ndarray]) -> None:
        splits, _, values = state
        if splits[0] or splits[-1] != len(values) or (np.diff(splits) < 0).any():
            raise ValueError("a ragged tensor is corrupt")
        self.ragged = Ragged.packed(values, np.diff(splits))


class _Ignored:
    """Stands for an attached symbol table, which we take from the lang directory instead."""

    def __setstate__(self, state: object) -> None:
        pass


class _Unpickler(pickle.Unpickler):
    """Builds arrays in place of tensors, and refuses every class that an FSA does not need."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        if sum(item.file_size for item in archive.infolist()) > _MAX_FILE_BYTES:
            raise ValueError(f"it passes the limit of {_MAX_FILE_BYTES >> 30} GiB")
        name = next((name for name in archive.namelist() if name.endswith("/data.pkl")), "data.pkl")
        super().__init__(archive.open(name))
        self._archive = archive
        self._root = name.removesuffix(".pkl")  # the directory of the tensors' storages

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.removesuffix("Storage") in _STORAGES:
            return _STORAGES[name.removesuffix("Storage")]
        allowed = {
            # A new function each time, as a pickle may set attributes on what it is given.
            ("torch._utils", "_rebuild_tensor_v2"): lambda *arguments: _tensor(*arguments[:4]),
            ("collections", "OrderedDict"): collections.OrderedDict,
            ("_k2.ragged", "RaggedTensor"): type("RaggedTensor", (_RaggedTensor,), {}),
            ("k2.symbol_table", "SymbolTable"): type("SymbolTable", (_Ignored,), {}),
        }
        if (module, name) not in allowed:
            raise pickle.UnpicklingError(f"it asks to run {module}.{name}, which is refused")
        return allowed[module, name]

    def persistent_load(self, saved: Any) -> np.ndarray:
        _, dtype, key, _, _ = saved
        if dtype not in _STORAGES.values():
            raise pickle.UnpicklingError("a tensor has an unknown type")
        return np.frombuffer(self._archive.read(f"{self._root}/{key}"), dtype)


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]
) -> np.ndarray:
    """A tensor's view of its storage, copied. `offset` and `strides` count elements."""
    if np.prod(shape, dtype=object) > len(storage):
        raise ValueError("a tensor is larger than its storage")
    size = storage.itemsize
    # The constructor checks that the view stays inside the buffer.
    return np.ndarray(
        shape, storage.dtype, storage, offset * size, [s * size for s in strides]
    ).copy()
