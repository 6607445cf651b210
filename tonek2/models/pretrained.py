"""Finding the pretrained models that the large models stand on, and running them quickly."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from http import HTTPStatus
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import nn

from tonek2.errors import InputError
from tonek2.installation import transformers_remedy
from tonek2.io.claims import protect
from tonek2.io.files import PathLike
from tonek2.models.quantised import Int8Linear, has_fast_int8

SAFE_WEIGHTS = "model.safetensors"

# A model needs one file of each of these groups.
_CONFIG = ("config.json",)
_WEIGHTS = (SAFE_WEIGHTS, "pytorch_model.bin")
_VOCABULARY = ("vocab.txt", "tokenizer.json")
_TOKENIZER_SETTINGS = ("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json")
_RENAMED = {"bert-base-chinese": "google-bert/bert-base-chinese"}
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
    if failure := _transformers_failure():
        raise InputError(
            f"the large models cannot run: transformers {metadata.version('transformers')} does "
            f"not work with torch {torch.__version__} ({failure}). "
            f"To mend it: {transformers_remedy()}"
        )


def pretrained_folder(
    name_or_folder: PathLike,
    revision: str | None = None,
    variable: str | None = None,
    reads_text: bool = True,
) -> Path:
    """The folder of a pretrained model. The network is used only if there is no whole copy here.

    Args:
        name_or_folder: a folder of the user's, or the model's name on the Hugging Face hub.
        revision: the commit on the hub.
        variable: the environment variable through which users name a folder, for the message.
        reads_text: whether it needs its vocabulary.
    """
    require_large()
    for kernels in _KERNEL_CACHES:  # now, as they are read when the first network runs
        os.environ.setdefault(kernels, str(_KERNELS_KEPT))
    needs: list[tuple[str, ...]] = [_CONFIG]
    needs += [_WEIGHTS, _VOCABULARY] if reads_text else [(SAFE_WEIGHTS,)]
    name = str(name_or_folder)
    folder = Path(name).expanduser()
    if folder.exists() or folder.is_absolute() or name.startswith(".") or name.count("/") > 1:
        if missing := _missing(folder, needs):
            raise InputError(f"{folder}: not the folder of a pretrained model: it has no {missing}")
        protect(folder / file for group in needs for file in group)
        return folder
    name = _RENAMED.get(name, name)
    return _cached(name, revision, needs) or _downloaded(name, revision, needs, variable)


def damaged(folder: Path, cause: str) -> InputError:
    """The error for a model whose files cannot be read, which says how to get good ones."""
    repository = folder.parent.parent
    if folder.parent.name == "snapshots" and repository.name.startswith("models--"):
        # A snapshot holds only links, which the hub would make again to the same damaged files.
        return InputError(
            f"{folder}: damaged ({cause}); delete the whole folder {repository}, "
            "and it will be downloaded again"
        )
    return InputError(f"{folder}: damaged ({cause}); copy the model there again")


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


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


@cache
def _transformers_failure() -> str:
    try:
        if not importlib.import_module("transformers").is_torch_available():
            return "it needs a newer one"
        importlib.import_module("transformers.modeling_utils")
    except Exception as error:  # whatever it takes from torch that is not there
        return first_line(error)
    return ""


def _missing(folder: Path, needs: list[tuple[str, ...]]) -> str | None:
    absent = (group for group in needs if not any((folder / file).is_file() for file in group))
    return next(map(" or ".join, absent), None)


def _cached(name: str, revision: str | None, needs: list[tuple[str, ...]]) -> Path | None:
    from huggingface_hub import try_to_load_from_cache
    from huggingface_hub.utils import validate_repo_id

    try:
        validate_repo_id(name)
    except ValueError as error:
        raise InputError(f"{name}: neither a folder nor the name of a model") from error
    config = try_to_load_from_cache(name, *_CONFIG, revision=revision)
    if isinstance(config, str) and not _missing(Path(config).parent, needs):
        return Path(config).parent
    return None


def _downloaded(
    name: str, revision: str | None, needs: list[tuple[str, ...]], variable: str | None
) -> Path:
    from huggingface_hub import constants

    size = f" ({_MEGABYTES[name]} MB)" if name in _MEGABYTES else ""
    logger.warning("downloading %s%s into %s, once", name, size, constants.HF_HUB_CACHE)
    try:
        with _over_plain_http():
            folder = _fetch(name, revision, needs)
    except Exception as error:  # the hub's versions raise those of different HTTP libraries
        advice = f"set {variable} to its folder" if variable else "name its folder"
        raise InputError(
            f"{name} is not on this machine, and could not be downloaded from {constants.ENDPOINT} "
            f"({getattr(error, 'strerror', None) or type(error).__name__}). Check its name; set "
            f"HF_ENDPOINT to a mirror of the hub; or copy it here and {advice}"
        ) from error
    if missing := _missing(folder, needs):
        raise InputError(f"{name}: it cannot be used, as it has no {missing}")
    return folder


def _fetch(name: str, revision: str | None, needs: list[tuple[str, ...]]) -> Path:
    """File by file, since `snapshot_download` waits for ever on a hub that does not answer."""
    from huggingface_hub import constants, get_session, hf_hub_download, hf_hub_url

    def fetched(file: str) -> bool:
        try:
            hf_hub_download(name, file, revision=revision)
        except Exception as error:
            if not _is_absent(error):
                raise
            return False
        return True

    # This tries once, where a download would go on trying for minutes.
    address = hf_hub_url(name, *_CONFIG, revision=revision)
    get_session().head(address, timeout=constants.HF_HUB_ETAG_TIMEOUT)
    folder = Path(hf_hub_download(name, *_CONFIG, revision=revision)).parent
    for file in (*_VOCABULARY, *_TOKENIZER_SETTINGS) if _VOCABULARY in needs else ():
        fetched(file)
    # These come last, so that a download which is cut short never looks whole.
    any(fetched(file) for group in needs if SAFE_WEIGHTS in group for file in group)
    return folder


def _is_absent(error: BaseException | None) -> bool:
    """By the status alone: a mirror's 404 may lack the header that the hub's client goes by."""
    if error is None:
        return False
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status == HTTPStatus.NOT_FOUND or _is_absent(error.__cause__)


@contextmanager
def _over_plain_http() -> Iterator[None]:
    """Xet goes to hosts of its own, past any mirror and the hub's timeouts."""
    from huggingface_hub import constants

    before = getattr(constants, "HF_HUB_DISABLE_XET", False)
    constants.HF_HUB_DISABLE_XET = before or "HF_HUB_DISABLE_XET" not in os.environ
    try:
        yield
    finally:
        constants.HF_HUB_DISABLE_XET = before


def torch_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {name} cannot be used: {first_line(error)}") from error
