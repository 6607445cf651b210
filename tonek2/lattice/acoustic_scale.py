"""Finding the language model weight that lattices were made with, where no file says it.

A decoder keeps the arcs within a beam of the best path, at its own weight. There, the arcs' slack
crowds up against the beam and stops. At any other weight, it trails off.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tonek2.lattice import paths
from tonek2.lattice.lattice import Lattice

_SAMPLE_LATTICES = 30
_SAMPLE_ARCS = 30_000
_FEWEST_RIVAL_ARCS = 100
_STEPS_AN_OCTAVE = 4
_OCTAVES = 5  # tried on each side of the usual weight
# Decoders search at a little under the weight that scores best, so only a gross error counts.
_TOLERATED_FACTOR = 2.0
_CLEAR_DIP = 0.88  # of the spread at the usual weight, and of that as far beyond the found one
_NEAR_ONE = 1.3  # as a factor
_LEAST_SAY = 0.1  # acoustic slack over graph slack, which real lattices have at 0.3 or more
_NO_SLACK = 1e-6


def sample(lattices: Iterable[Lattice]) -> Iterator[Lattice]:
    """As many of the first as `searched_lm_weight` needs. It takes no more from an iterator."""
    arcs = 0
    for count, lattice in enumerate(lattices, 1):
        yield lattice
        arcs += len(lattice)
        if count == _SAMPLE_LATTICES or arcs >= _SAMPLE_ARCS or lattice.lm_weight:
            return


def searched_lm_weight(lattices: Sequence[Lattice], usual: float) -> float | None:
    """The weight that the lattices were pruned at, if it is clearly not about the `usual` one."""
    if not (lattices := _evidence(lattices)):
        return None
    middle = _OCTAVES * _STEPS_AN_OCTAVE
    weights = usual * 2 ** (np.arange(-middle, middle + 1) / _STEPS_AN_OCTAVE)
    spreads = np.array([_spread(lattices, weight) for weight in weights])
    best = int(spreads.argmin())
    if 1 / _TOLERATED_FACTOR <= weights[best] / usual <= _TOLERATED_FACTOR:
        return None
    # A true dip has two sides. Where one cost drowns the other, the spread only levels off.
    beyond = _spread(lattices, weights[best] ** 2 / usual)
    if spreads[best] > _CLEAR_DIP * min(spreads[middle], beyond):
        return None
    is_one = 1 / _NEAR_ONE < weights[best] < _NEAR_ONE  # the costs were scaled already
    return 1.0 if is_one else float(f"{weights[best]:.2g}")


def seem_scaled(lattices: Sequence[Lattice], usual: float) -> bool:
    """Whether the acoustic costs would have next to no say at the `usual` weight.

    Language model rescoring blurs the beam's edge, but leaves this. It is too rough to go by.
    """
    if usual == 1 or not (lattices := _evidence(lattices)):
        return False
    acoustic = np.median(_slack(lattices, [x.acoustic / usual for x in lattices]))
    return bool(acoustic < _LEAST_SAY * np.median(_slack(lattices, [x.graph for x in lattices])))


def _evidence(lattices: Sequence[Lattice]) -> list[Lattice]:
    """Those with both costs and no weight of their own; none if they have too few rivals."""
    usable = [x for x in lattices if x.graph.any() and x.acoustic.any() and not x.lm_weight]
    return usable if sum(len(x) - x.final + 1 for x in usable) >= _FEWEST_RIVAL_ARCS else []


def _slack(lattices: Sequence[Lattice], costs: Sequence[np.ndarray]) -> np.ndarray:
    """Of all the arcs that are on no best path. It is never empty."""
    pairs = zip(lattices, costs, strict=True)
    slack = np.concatenate([paths.slack(x.src, x.dst, cost) for x, cost in pairs])
    return np.append(slack[slack > _NO_SLACK], _NO_SLACK)


def _spread(lattices: Sequence[Lattice], lm_weight: float) -> float:
    """How far the greatest slack lies above the typical one, as a ratio."""
    slack = _slack(lattices, [x.cost(lm_weight) for x in lattices])
    typical, greatest = np.quantile(slack, [0.5, 0.97])
    return float(greatest / typical)
