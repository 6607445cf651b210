"""The streams' weights for correcting. They depend on one another, so each set was fitted whole.

benchmarks/correct.py fits them again, on the dev sets of several recognisers together.
"""

from tonek2.rescore.pipeline import Pipeline
from tonek2.weights import Weights

_NAMES = "tone syllable likeness changes characters dictionary phrase context expected reread"
# By (whether the scorer is a large one, whether there is a language model).
_FITTED = {
    (False, False): (0.54, 0.42, 0.96, 2.62, 0.11, 0.46, 1.88, 0.0, 0.0, 0.0),
    (False, True): (0.51, 0.35, 0.96, -1.16, -1.25, 0.06, 1.57, 0.26, 0.27, 0.15),
    (True, False): (0.62, 0.5, 0.62, 2.66, 0.17, 0.46, 1.9, 0.0, 0.0, 0.0),
    (True, True): (0.53, 0.42, 0.77, -0.97, -1.3, 0.06, 1.93, 0.29, 0.25, 0.14),
}


def default_weights(pipeline: Pipeline) -> Weights:
    """A stream that no set has, as one that judges only a recogniser's rivals, keeps its own."""
    is_large = any(scorer.acoustic_model for scorer in pipeline.scorers)
    row = _FITTED[is_large, "context" in pipeline.streams]
    fitted = dict(zip(_NAMES.split(), row, strict=True))
    return Weights(mix={name: fitted.get(name, own) for name, own in pipeline.weights.mix.items()})
