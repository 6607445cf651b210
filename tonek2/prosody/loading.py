"""Loading a scorer of any kind, and the models that ship in the package."""

from pathlib import Path

from tonek2.io.files import PathLike
from tonek2.io.stored import blaming, load_arrays
from tonek2.prosody.backoff import BackoffScorer
from tonek2.prosody.contour import ContourScorer
from tonek2.prosody.neural import NeuralScorer
from tonek2.prosody.scorer import Scorer

SHIPPED = Path(__file__).parent.parent / "models"
SHIPPED_SCORER = SHIPPED / "scorer.safetensors"
SHIPPED_ALIGNER = SHIPPED / "acoustic.safetensors"

_RESTORERS = {
    "backoff-scorer": BackoffScorer.restore,
    "contour-scorer": ContourScorer.restore,
    "neural-scorer": NeuralScorer.restore,
}


def load_scorer(path: PathLike) -> Scorer:
    """The name ``shipped`` stands for the package's own neural scorer."""
    settings, arrays = load_arrays(SHIPPED_SCORER if path == "shipped" else path, *_RESTORERS)
    with blaming(path):
        return _RESTORERS[settings["format"]](settings, arrays)  # type: ignore[operator]
