"""Searching several frames in one step. An HMM may then change state only where a step begins."""

import math
from dataclasses import replace

import numpy as np
import torch

from tonek2.lattice.lattice import Lattice
from tonek2.models.topology import ENTRY_LABELS, LOOP_LABELS, loop_label, state_of
from tonek2.ragged import Ragged


def step_lengths(marks: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Divide an utterance into steps, as evenly as their limits allow.

    Args:
        marks: the frames at which a step must begin.
        longest: (frames,) the most frames that a step over each frame may have.

    Returns:
        (steps,) the frames in each.
    """
    ends = np.union1d(marks, len(longest))
    lengths = []
    frame = 0
    for end in ends[ends <= len(longest)].tolist():
        while frame < end:
            limit = int(longest[frame : frame + longest[frame]].min())
            steps_left = math.ceil((end - frame) / limit)
            lengths.append((end - frame) // steps_left)
            frame += lengths[-1]
    return np.array(lengths, np.int64)


def step_scores(scores: torch.Tensor, lengths: np.ndarray) -> torch.Tensor:
    """(frames, labels) -> (steps, labels).

    A label scores as it does on the step's first frame, and as its state's self-loop on the rest.
    """
    sizes = torch.from_numpy(lengths)
    merged = scores[sizes.cumsum(0) - sizes]
    step_of_frame = torch.repeat_interleave(sizes)
    all_loops = merged.new_zeros(merged[:, LOOP_LABELS].shape)
    all_loops.index_add_(0, step_of_frame, scores[:, LOOP_LABELS])
    merged[:, ENTRY_LABELS] += all_loops - merged[:, LOOP_LABELS]
    merged[:, LOOP_LABELS] = all_loops
    return merged


def with_frame_labels(lattice: Lattice, lengths: np.ndarray) -> Lattice:
    """Turn a lattice with one label a step into one with one label a frame."""
    assert lattice.labels is not None
    labelled = lattice.labels.lengths > 0
    step_of_state = lattice.frames()
    frames = np.zeros(len(lattice), np.int64)
    frames[labelled] = lengths[step_of_state[lattice.src[labelled]]]
    first_labels = lattice.labels.flat()
    loops = loop_label(state_of(first_labels))
    labels = Ragged.packed(np.repeat(loops, frames[labelled]), frames)
    labels.values[labels.starts[labelled]] = first_labels
    return replace(lattice, labels=labels)
