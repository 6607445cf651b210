"""What tuned weights gain, how much of that is tone, and how sure it is."""

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tonek2.evaluate.cer import count_errors
from tonek2.rescore.weights import Weights
from tonek2.streams.listening import TONE_STREAMS
from tonek2.tune.tuning_lattice import TuningLattice
from tonek2.tune.weight_search import search_weights

_RESAMPLES = 2000
_FEWEST_UTTERANCES = 20  # with fewer, resampling them says nothing
_WIDEST_INTERVAL = 10.0  # points of relative gain; a wider one that holds 0 tells nothing


def tuning_report(
    lattices: Sequence[TuningLattice],
    references: Mapping[str, str],
    weights: Weights,
    streams: Sequence[str],
) -> Iterator[tuple[int, str]]:
    """(logging level, line) pairs. Gains are per cent fewer errors."""

    def tuned(names: Sequence[str], on: Sequence[TuningLattice]) -> Weights:
        usable = [lattice for lattice in on if not lattice.problem]
        return search_weights(usable or on, {name: streams.index(name) for name in names})

    def errors(chosen: Weights, of: Sequence[TuningLattice], rescored: bool = True) -> np.ndarray:
        texts = ((x.id, x.best_text(chosen, streams if rescored else None)) for x in of)
        return np.array([count_errors(references[name], text).errors for name, text in texts])

    def cross_validated(names: Sequence[str]) -> np.ndarray:
        """Each half's errors under the weights of the other half."""
        even, odd = lattices[::2], lattices[1::2]
        return np.append(errors(tuned(names, odd), even), errors(tuned(names, even), odd))

    # The first pass gets a character bonus of its own, so that tones are not credited with it.
    rows = {
        "first pass": errors(weights, lattices, rescored=False).sum(),
        "with its own tuned bonus": errors(tuned([], lattices), lattices).sum(),
    }
    tones = [name for name in streams if name.split("-")[0] in TONE_STREAMS]
    if 0 < len(tones) < len(streams):
        rows["and the tone stream"] = errors(tuned(tones, lattices), lattices).sum()
    rows["and all streams"] = errors(weights, lattices).sum()
    total = sum(count_errors(references[lattice.id], "").total for lattice in lattices)
    yield logging.INFO, _table(rows, total)

    if len(lattices) < _FEWEST_UTTERANCES:
        yield logging.WARNING, _too_small(len(lattices))
    else:
        yield from _verdict(cross_validated([]), cross_validated(streams))


def _table(errors: Mapping[str, int], total: int) -> str:
    first_pass, with_bonus, *_ = errors.values()
    lines = [f"{'on the tuning set':<26}   CER  errors   gain  over the bonus"]
    for index, (name, count) in enumerate(errors.items()):
        gains = [f"{_gain(before, count):6.1f}%" for before in (first_pass, with_bonus)[:index]]
        lines.append(f"{name:<26}{100 * count / max(1, total):6.2f}{count:8d}{' '.join(gains)}")
    return "\n".join(lines)


def _verdict(before: np.ndarray, after: np.ndarray) -> Iterator[tuple[int, str]]:
    """From (utterances,) errors under weights that were not tuned on them."""
    pairs, counts = np.unique(np.column_stack([before, after]), axis=0, return_counts=True)
    draws = np.random.default_rng(0).multinomial(len(before), counts / len(before), _RESAMPLES)
    low, high = np.quantile([_gain(*sums) for sums in draws @ pairs], [0.025, 0.975])
    yield (
        logging.INFO,
        f"tuned on one half and tried on the other, the gain over the bonus is "
        f"{_gain(before.sum(), after.sum()):.1f}% (95% interval: {low:.1f}% to {high:.1f}%)",
    )
    if low <= 0 and (high - low > _WIDEST_INTERVAL or before.sum() < _FEWEST_UTTERANCES):
        yield logging.WARNING, _too_small(len(before))
    elif low <= 0:
        yield logging.WARNING, "that gain may be chance: rescoring does little for this system"


def _too_small(utterances: int) -> str:
    return (
        f"the tuning set, of {utterances} utterances, is too small to tell whether these weights "
        "help; tune on more speech, or use the default weights"
    )


def _gain(before: int, after: int) -> float:
    return 100 * (before - after) / max(1, before)
