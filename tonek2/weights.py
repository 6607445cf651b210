"""The weights of ``cost = graph + acoustic / A - B * prosody - G * characters``.

Streams' weights depend on one another, so the defaults for text are named sets, each fitted whole.
They are ordinary weights files, in models/weights/. benchmarks/correct.py fits those for
correcting, on the dev sets of several recognisers together.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.stored import load_record, reporting_damage, save_record
from tonek2.models.scorer import Scorer, stream_names

_SETS = Path(__file__).parent / "models" / "weights"
_UNLISTED_WEIGHT = 0.7  # on text, of a scorer's stream that no set names
_LIST_STREAMS = ("alignment", "words")  # a list's weights serve for lattices too, without these
_CONTEXT_STREAMS = ("context", "expected")


@dataclass(frozen=True, kw_only=True)
class Weights:
    """How much each score counts. `tune_weights` finds them, and rescoring takes them.

    Attributes:
        lm_weight: A. None means the weight that the lattices were made with.
        prosody_weight: B.
        char_bonus: G.
        mix: prosody is the sum of the streams, each times its entry here. Only the streams that
            it names are computed. An empty mix counts every stream once.
        first_pass_lm_weight: A for the first pass that results are compared with; by default
            the same.
    """

    lm_weight: float | None = None
    prosody_weight: float = 1.0
    char_bonus: float = 0.0
    mix: dict[str, float] = field(default_factory=dict)
    first_pass_lm_weight: float | None = None

    def __post_init__(self) -> None:
        lm_weights = [w for w in (self.lm_weight, self.first_pass_lm_weight) if w is not None]
        numbers = [self.prosody_weight, self.char_bonus, *self.mix.values(), *lm_weights]
        if not all(map(math.isfinite, numbers)):
            raise InputError("every weight must be a finite number")
        if min(lm_weights, default=1) <= 0:
            raise InputError("the language model weight must be above 0")

    @classmethod
    def load(cls, path: PathLike) -> "Weights":
        record = load_record(path, "weights")
        known = [item.name for item in fields(cls)]
        if unknown := sorted(record.keys() - known):
            raise InputError(f"{path}: '{unknown[0]}' is no weight; there are {', '.join(known)}")
        with reporting_damage(path):
            try:
                return cls(**record)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        save_record(path, "weights", asdict(self))


def as_weights(weights: Weights | PathLike) -> Weights:
    return weights if isinstance(weights, Weights) else Weights.load(weights)


def overridden(
    weights: Weights,
    lm_weight: float | None = None,
    prosody_weight: float | None = None,
    char_bonus: float | None = None,
) -> Weights:
    """The weights with those of A, B and G that the user gave.

    The bonus offsets the prosody scores' mean, so it follows B. And A was tuned along with
    prosody, so B = 0 takes the first pass's own A: that is then exactly the first pass.
    """
    if prosody_weight == 0:
        own = weights.first_pass_lm_weight or weights.lm_weight
        weights = replace(weights, lm_weight=own, prosody_weight=0.0, char_bonus=0.0)
    elif prosody_weight is not None:
        share = prosody_weight / weights.prosody_weight if weights.prosody_weight else 1.0
        bonus = weights.char_bonus * share
        weights = replace(weights, prosody_weight=prosody_weight, char_bonus=bonus)
    if lm_weight is not None:
        weights = replace(weights, lm_weight=lm_weight, first_pass_lm_weight=None)
    return weights if char_bonus is None else replace(weights, char_bonus=char_bonus)


def stream_weights(weights: Weights, streams: Sequence[str]) -> np.ndarray:
    """(streams,) the factor on each. A mix that names any leaves the others out."""
    shares = [weights.mix.get(name, 0.0 if weights.mix else 1.0) for name in streams]
    return weights.prosody_weight * np.array(shares)


def check_streams(weights: Weights, streams: Collection[str], needed: Collection[str]) -> None:
    """The weights must name the `needed` streams, and none but `streams`."""
    if weights.mix and not set(needed) <= weights.mix.keys() <= {*streams, *_LIST_STREAMS}:
        raise InputError(
            f"the weights are for scores {sorted(weights.mix)}, but the models give "
            f"{sorted(streams)}; give --model and --language-model as they were given to "
            "'tonek2 tune'"
        )


def lattice_weights(scorers: Sequence[Scorer], with_context: bool = False) -> Weights:
    """Each scorer brings its own, and several share them equally."""
    own = [weight / len(scorers) for scorer in scorers for weight in scorer.default_weights]
    read = Weights.load(_SETS / "lattice-bert.json").mix if with_context else {}
    return Weights(mix=dict(zip(stream_names(scorers), own, strict=True)) | read)


def nbest_weights(scorers: Sequence[Scorer], with_context: bool | None = None) -> Weights:
    """For n-best lists. Beside the scorers' streams, they name the others that are to run.

    By default, those of a large scorer bring the language model's.
    """
    fitted = _named_set("nbest", scorers)
    mix = {x: fitted.get(x, _UNLISTED_WEIGHT) / len(scorers) for x in stream_names(scorers)}
    mix |= {name: fitted[name] for name in _LIST_STREAMS}
    if "context" in fitted if with_context is None else with_context:
        read = Weights.load(_SETS / "nbest-large.json").mix
        mix |= {name: read[name] for name in _CONTEXT_STREAMS}
    return Weights(mix=mix)


def correcting_weights(scorers: Sequence[Scorer], other_streams: Sequence[str]) -> Weights:
    """The set that has these streams. Those that judge only a list's rivals count as for lists."""
    fitted = _named_set("correct", scorers, "-bert" if "context" in other_streams else "")
    mix = nbest_weights(scorers).mix | fitted
    return Weights(mix={name: mix[name] for name in (*stream_names(scorers), *other_streams)})


def _named_set(task: str, scorers: Sequence[Scorer], suffix: str = "") -> dict[str, float]:
    """Among several scorers, a large one decides."""
    names = {scorer.weight_set for scorer in scorers}
    name = "large" if "large" in names else names.pop()
    return Weights.load(_SETS / f"{task}-{name}{suffix}.json").mix
