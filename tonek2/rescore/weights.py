"""The weights of ``cost = graph + acoustic / A - B * prosody - G * characters``."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.stored import blaming, load_record, save_record


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Attributes:
    lm_weight: A. None means the weight that the lattices were made with.
    prosody_weight: B.
    char_bonus: G.
    mix: prosody is the sum of the scorers' streams, each times its entry here.
    first_pass_lm_weight: A for the first pass that results are compared with; by default the same.
    """

    lm_weight: float | None = None
    prosody_weight: float = 1.0
    char_bonus: float = 0.0
    mix: dict[str, float] = field(default_factory=dict)
    first_pass_lm_weight: float | None = None

    def __post_init__(self) -> None:
        scales = [
            weight for weight in (self.lm_weight, self.first_pass_lm_weight) if weight is not None
        ]
        if not all(
            map(math.isfinite, [self.prosody_weight, self.char_bonus, *self.mix.values(), *scales])
        ):
            raise InputError("every weight must be a finite number")
        if min(scales, default=1) <= 0:
            raise InputError("the language model weight must be above 0")

    @classmethod
    def load(cls, path: PathLike) -> "Weights":
        record = load_record(path, "weights")
        with blaming(path):
            try:
                return cls(**record)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        save_record(path, "weights", asdict(self))

    def _overridden(
        self, lm_weight: float | None, prosody_weight: float | None, char_bonus: float | None
    ) -> "Weights":
        """The bonus offsets the prosody scores' mean, so it follows B unless it is given too."""
        weights = self
        if lm_weight is not None:
            weights = replace(weights, lm_weight=lm_weight, first_pass_lm_weight=None)
        if prosody_weight is not None:
            share = prosody_weight / self.prosody_weight if self.prosody_weight else 1.0
            weights = replace(
                weights, prosody_weight=prosody_weight, char_bonus=self.char_bonus * share
            )
        return weights if char_bonus is None else replace(weights, char_bonus=char_bonus)

    def _mix_of(self, streams: Sequence[str]) -> np.ndarray:
        if self.mix and self.mix.keys() != set(streams):
            raise InputError(
                f"the weights are for scores {sorted(self.mix)}, "
                f"but the models give {sorted(streams)}; "
                "give --model as it was given to 'tonek2 tune'"
            )
        return np.array([self.mix.get(stream, 1.0) for stream in streams])
