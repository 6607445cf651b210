"""Finding the pretrained models that the large models stand on, and running them quickly."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import nn

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.models.quantised import Int8Linear, has_fast_int8

_FILES = ["*.json", "*.txt", "model.safetensors"]  # not the same weights in three other formats
_NEEDED = ("config.json", "model.safetensors")
_MEGABYTES = {
    "openai/whisper-small": 970,
    "openai/whisper-base": 290,
    "google-bert/bert-base-chinese": 410,
}
# oneDNN compiles kernels for each length of input, and two caches each keep a thousand of them.
# For Whisper and BERT, that comes to more than half a gigabyte.
_KERNEL_CACHES = ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY")
_KERNELS_KEPT = 96

logger = logging.getLogger(__name__)


def large_is_installed() -> bool:
    return find_spec("transformers") is not None


def require_large() -> None:
    if not large_is_installed():
        raise InputError("the large models need an extra; in our source: pip install '.[large]'")


def pretrained_folder(
    name_or_folder: PathLike, revision: str | None = None, variable: str | None = None
) -> Path:
    """The folder of a pretrained model. The network is used only if there is no copy here.

    Args:
        name_or_folder: a folder of the user's, or the model's name on the Hugging Face hub.
        revision: the commit on the hub.
        variable: the environment variable through which users name a folder, for the message.
    """
    require_large()
    for cache in _KERNEL_CACHES:  # now, as they are read when the first network runs
        os.environ.setdefault(cache, str(_KERNELS_KEPT))
    name = str(name_or_folder)
    folder = Path(name).expanduser()
    if folder.exists() or folder.is_absolute() or name.startswith(".") or name.count("/") != 1:
        if missing := _missing(folder):
            raise InputError(f"{folder}: not the folder of a pretrained model: it has no {missing}")
        return folder
    return _cached(name, revision) or _downloaded(name, revision, variable)


def fast_on_cpu(module: nn.Module) -> nn.Module:
    """Put the linear layers of `module` in 8 bits, in place, on a CPU where that is quicker.

    The module is then for inference alone, and cannot be pickled or moved to another device.
    Apply this to a transformer's layers, and not to an output layer that shares its weights.
    """
    if has_fast_int8():
        for name, child in module.named_children():
            if not isinstance(child, nn.Linear):
                fast_on_cpu(child)
            elif child.weight.device.type == "cpu":
                setattr(module, name, Int8Linear(child))
    return module


def _missing(folder: Path) -> str | None:
    return next((name for name in _NEEDED if not (folder / name).is_file()), None)


def _cached(name: str, revision: str | None) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    try:
        weights = try_to_load_from_cache(name, "model.safetensors", revision=revision)
    except ValueError as error:
        raise InputError(f"{name}: neither a folder nor the name of a model") from error
    if isinstance(weights, str) and not _missing(Path(weights).parent):
        return Path(weights).parent
    return None


def _downloaded(name: str, revision: str | None, variable: str | None) -> Path:
    from huggingface_hub import constants, snapshot_download

    size = f" ({_MEGABYTES[name]} MB)" if name in _MEGABYTES else ""
    logger.warning("downloading %s%s into %s, once", name, size, constants.HF_HUB_CACHE)
    try:
        folder = Path(snapshot_download(name, revision=revision, allow_patterns=_FILES))
        if missing := _missing(folder):
            raise FileNotFoundError(missing)
    except Exception as error:  # the hub's versions raise those of different HTTP libraries
        advice = f"set {variable} to its folder" if variable else "name its folder"
        raise InputError(
            f"{name} is not on this machine, and could not be downloaded "
            f"({type(error).__name__}); go online, or copy it here and {advice}"
        ) from error
    return folder


def torch_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from error
