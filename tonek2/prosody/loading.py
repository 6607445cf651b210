"""Loading a scorer of any kind, and the models that ship in the package."""

from pathlib import Path

from tonek2.io.files import PathLike
from tonek2.io.stored import load_arrays, reporting_damage
from tonek2.prosody.backoff import BackoffScorer
from tonek2.prosody.contour import ContourScorer
from tonek2.prosody.neural import NeuralScorer
from tonek2.prosody.scorer import Scorer

SHIPPED = Path(__file__).parent.parent / "models"
SHIPPED_SCORER = SHIPPED / "scorer.safetensors"
SHIPPED_BACKOFF = SHIPPED / "backoff.safetensors"

_NAMED = {"shipped": SHIPPED_SCORER, "shipped-backoff": SHIPPED_BACKOFF}
_RESTORERS = {
    "backoff-scorer": BackoffScorer.restore,
    "contour-scorer": ContourScorer.restore,
    "neural-scorer": NeuralScorer.restore,
}


def scorer_path(path: PathLike) -> PathLike:
    return _NAMED.get(path, path) if isinstance(path, str) else path


def load_scorer(path: PathLike) -> Scorer:
    """Open a scorer's file, or one of the package's own by its name, such as ``shipped``."""
    settings, arrays = load_arrays(scorer_path(path), *_RESTORERS)
    with reporting_damage(path):
        return _RESTORERS[settings["format"]](settings, arrays)  # type: ignore[operator]
