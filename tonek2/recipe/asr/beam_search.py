"""k2's beam search over a batch of frame scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from tonek2.recipe.asr.require import k2

Item = TypeVar("Item")

IMPOSSIBLE = -1e4  # a score far outside any beam, but finite
_MIN_ACTIVE = 30


@dataclass(frozen=True)
class Beams:
    """Widths in language model log probability; acoustic scores come already scaled."""

    search: float = 13.0
    output: float = 7.0  # Kaldi's lattice beam
    max_active: int = 2000  # states a frame. k2 steers toward it, and may overshoot.

    def widened(self, search: float = 4, max_active: int = 8) -> "Beams":
        """By these factors, for a second try at an utterance that lost every path."""
        return Beams(search * self.search, self.output, max_active * self.max_active)


def search(graph: Any, scores: Sequence[torch.Tensor], beams: Beams) -> Any:
    """Intersect frame scores with a graph.

    Args:
        graph: an arc-sorted k2 FsaVec: one graph for all utterances, or one for each.
        scores: for each utterance, (frames, labels) log likelihoods. Higher is better.

    Returns:
        An FsaVec of lattices, whose every arc is one frame.

    Caution:
        A lattice is empty where no path ended inside the beam, and k2's `shortest_path` can
        crash when all are.
    """
    frames = max(len(item) for item in scores)
    labels = max(item.shape[1] for item in scores)
    padded = torch.full((len(scores), frames, labels), IMPOSSIBLE)
    for row, item in zip(padded, scores, strict=True):
        row[: len(item), : item.shape[1]] = item
    # k2's supervision segments are rows of (utterance, first frame, frames).
    segments = torch.tensor([[i, 0, len(item)] for i, item in enumerate(scores)], dtype=torch.int32)
    dense = k2.DenseFsaVec(padded, segments)
    return k2.intersect_dense_pruned(
        graph, dense, beams.search, beams.output, _MIN_ACTIVE, beams.max_active
    )


def batches(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
