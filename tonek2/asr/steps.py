"""Searching several frames in one step. An HMM may then change state only where a step begins."""

from dataclasses import replace

import numpy as np
import torch

from tonek2.lattice.lattice import Lattice
from tonek2.ragged import Ragged


def step_lengths(marks: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Each step's frames. One begins at every mark, and none over i exceeds ``longest[i]``."""
    ends = np.union1d(marks, len(longest))
    lengths, frame = [], 0
    for end in ends[ends <= len(longest)].tolist():
        while frame < end:
            parts = -((frame - end) // int(longest[frame : frame + longest[frame]].min()))
            lengths.append((end - frame) // parts)
            frame += lengths[-1]
    return np.array(lengths, np.int64)


def step_scores(scores: torch.Tensor, lengths: np.ndarray) -> torch.Tensor:
    """(steps, labels): a label's score on the step's first frame, and its self-loop's after."""
    sizes = torch.from_numpy(lengths)
    merged = scores[sizes.cumsum(0) - sizes]
    loops = merged.new_zeros(len(sizes), scores.shape[1] // 2)
    loops.index_add_(0, torch.repeat_interleave(sizes), scores[:, 2::2])
    merged[:, 1::2] += loops - merged[:, 2::2]
    merged[:, 2::2] = loops
    return merged


def with_frame_labels(lattice: Lattice, lengths: np.ndarray) -> Lattice:
    """A lattice that has one label a step, with one label a frame instead."""
    assert lattice.labels is not None
    labelled = lattice.labels.lengths > 0
    counts = np.zeros(len(lattice), np.int64)
    counts[labelled] = lengths[lattice.frames()[lattice.src[labelled]]]
    first = lattice.labels.flat()
    labels = Ragged.packed(np.repeat(first + first % 2, counts[labelled]), counts)
    labels.values[labels.starts[labelled]] = first
    return replace(lattice, labels=labels)
