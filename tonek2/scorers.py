"""Loading a scorer of any kind, and the models that ship in the package."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, load_arrays, reporting_damage, with_prefix
from tonek2.lattice.reading import as_list
from tonek2.models.frame_network import SHIPPED_LARGE
from tonek2.models.large import LargeScorer
from tonek2.models.neural import NeuralScorer, SpanScorer
from tonek2.models.scorer import Scorer
from tonek2.prosody.backoff import NETWORK_PREFIX, BackoffScorer
from tonek2.prosody.contour import ContourScorer

Models = PathLike | Sequence[PathLike] | None

SHIPPED = Path(__file__).parent / "models"
SHIPPED_SCORER = SHIPPED / "scorer.safetensors"
SHIPPED_BACKOFF = SHIPPED / "backoff.safetensors"

_NAMED = {"shipped": SHIPPED_SCORER, "shipped-backoff": SHIPPED_BACKOFF, "large": SHIPPED_LARGE}
_FORMATS = (
    "backoff-scorer",
    "contour-scorer",
    "neural-scorer",
    "large-model",
    "vector-backoff-scorer",
)


def scorer_path(path: PathLike) -> PathLike:
    return _NAMED.get(path, path) if isinstance(path, str) else path


def load_scorers(models: Models, device: str = "cpu") -> list[Scorer]:
    """One or several; by default the shipped one."""
    return [load_scorer(path, device) for path in as_list(models or ["shipped"])]


def load_scorer(path: PathLike, device: str = "cpu") -> Scorer:
    """Open a scorer's file, or one of the package's own by its name: ``shipped`` or ``large``.

    Args:
        device: where a large model's encoder runs. The others always run on the CPU.
    """
    settings, arrays = load_arrays(scorer_path(path), *_FORMATS)
    with reporting_damage(path):
        scorer = _restore(settings, arrays, device)
    if isinstance(scorer, LargeScorer):
        scorer.acoustic_model = "large" if path == "large" else Path(path).absolute()
    return scorer


def _restore(settings: dict[str, Any], arrays: Arrays, device: str) -> Scorer:
    match settings["format"]:
        case "backoff-scorer":
            return BackoffScorer.restore(settings, arrays)
        case "contour-scorer":
            return ContourScorer.restore(settings, arrays)
        case "vector-backoff-scorer":
            network = _network(settings["network"], with_prefix(arrays, NETWORK_PREFIX), device)
            return BackoffScorer.restore(settings, arrays, network)
    return _network(settings, arrays, device)


def _network(settings: dict[str, Any], arrays: Arrays, device: str) -> SpanScorer:
    if settings["format"] == "large-model":
        return LargeScorer.restore(settings, arrays, device)
    return NeuralScorer.restore(settings, arrays)
