"""The streams' weights for correcting. They depend on one another, so each set was fitted whole.

benchmarks/correct.py fits them again, on the dev sets of several recognisers together.
"""

from tonek2.rescore.pipeline import Pipeline
from tonek2.rescore.weights import Weights

_NAMES = "tone syllable likeness changes characters dictionary phrase context expected reread"
# By (whether the scorer is a large one, whether there is a language model).
# With no language model, the large scorer has the small one's: it was not fitted so.
_FITTED = {
    (False, False): (0.54, 0.42, 0.95, 2.58, 0.08, 0.49, 1.0, 0.0, 0.0, 0.0),
    (False, True): (0.52, 0.35, 1.03, -1.54, -1.71, 0.1, 1.5, 0.28, 0.31, 0.16),
    (True, False): (0.54, 0.42, 0.95, 2.58, 0.08, 0.49, 1.0, 0.0, 0.0, 0.0),
    (True, True): (0.47, 0.38, 0.75, -1.48, -1.87, 0.1, 1.5, 0.26, 0.29, 0.16),
}


def default_weights(pipeline: Pipeline) -> Weights:
    """A stream that no set has, as one that judges only a recogniser's rivals, keeps its own."""
    is_large = any(scorer.acoustic_model for scorer in pipeline.scorers)
    row = _FITTED[is_large, "context" in pipeline.streams]
    fitted = dict(zip(_NAMES.split(), row, strict=True))
    return Weights(mix={name: fitted.get(name, own) for name, own in pipeline.weights.mix.items()})
