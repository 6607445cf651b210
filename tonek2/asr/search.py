"""k2's beam search over a batch of frame scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tonek2.asr.require import k2

IMPOSSIBLE = -1e4  # a score far outside any beam, but finite


@dataclass(frozen=True)
class Beams:
    """Widths in language model log probability; acoustic scores come already scaled."""

    search: float = 13.0
    output: float = 7.0
    max_active: int = 2000

    def widened(self) -> "Beams":
        return Beams(4 * self.search, self.output, 8 * self.max_active)


def search(graph: Any, scores: Sequence[torch.Tensor], beams: Beams) -> Any:
    """The FsaVec of lattices for (frames, labels) `scores`, in one graph or in a graph each.

    A lattice is empty where no path ended inside the beam.
    """
    width = max(item.shape[1] for item in scores)
    padded = torch.full((len(scores), max(map(len, scores)), width), IMPOSSIBLE)
    for row, item in zip(padded, scores, strict=True):
        row[: len(item), : item.shape[1]] = item
    segments = torch.tensor([[i, 0, len(item)] for i, item in enumerate(scores)], dtype=torch.int32)
    dense = k2.DenseFsaVec(padded, segments)
    return k2.intersect_dense_pruned(graph, dense, beams.search, beams.output, 30, beams.max_active)


def batches(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
