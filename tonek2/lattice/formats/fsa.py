"""Reading lattices from the dictionaries of ``k2.Fsa.as_dict``. Only `fsa_from_dict` needs k2.

An FSA's score is a log probability, the negative of our cost. Its last state is final, and the arcs
into that state have the label -1. In a decoder's lattice, each other arc is one frame.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tonek2.lattice.lattice import Lattice
from tonek2.lattice.phone_starts import BLANK
from tonek2.ragged import Ragged, ranges

# An Fsa's attributes, with tensors as arrays and ragged tensors as `Ragged`.
FsaDict = dict[str, Any]

FINAL_LABEL = -1
ARC_CELLS = 4  # source, destination, label, and the bits of a float32 score

# Our own attributes.
IDS = "utterance_ids"
LABELS = "tonek2_labels"  # what the labels are: "ctc" (the default), "transition-ids" or "words"
VERSION = "tonek2_version"
FORMAT_VERSION = 1


def fsa_as_dict(fsa: Any) -> FsaDict:
    """From a ``k2.Fsa`` on any device."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tot_size"):
            return Ragged.packed(plain(value.values), np.diff(plain(value.shape.row_splits(1))))
        return value.detach().cpu().numpy() if hasattr(value, "detach") else value

    return {name: plain(value) for name, value in fsa.as_dict().items()}


def fsa_from_dict(fsa: FsaDict) -> Any:
    """A ``k2.Fsa`` on the CPU."""
    import k2
    import torch

    def native(value: Any) -> Any:
        if isinstance(value, Ragged):
            splits = torch.tensor(np.append(0, np.cumsum(value.lengths)), dtype=torch.int32)
            shape = k2.ragged.create_ragged_shape2(splits, None, int(splits[-1]))
            return k2.RaggedTensor(shape, torch.tensor(value.flat(), dtype=torch.int32))
        return torch.tensor(value) if isinstance(value, np.ndarray) else value

    return k2.Fsa.from_dict({name: native(value) for name, value in fsa.items()})


def arc_tables(fsa: FsaDict) -> tuple[np.ndarray, np.ndarray]:
    """The (arcs, `ARC_CELLS`) table of all FSAs, and the (FSAs + 1,) offsets of each one's arcs.

    A single FSA is stored as its table. A vector of them is flat: their number, a 0, the offsets of
    their states, the offsets of their arcs, and then the table.
    """
    cells = fsa["arcs"]
    if cells.dtype != np.int32:
        raise ValueError("its arcs are not 32-bit integers")
    if cells.ndim == 2:
        return cells.reshape(-1, ARC_CELLS), np.array([0, len(cells)])
    boundaries = int(cells[0]) + 1
    _, _, offsets, table = np.split(cells, np.cumsum([2, boundaries, boundaries]))
    table = table.reshape(-1, ARC_CELLS)
    if (
        len(offsets) != boundaries
        or offsets[0]
        or (np.diff(offsets) < 0).any()
        or offsets[-1] != len(table)
    ):
        raise ValueError("its arc offsets are corrupt")
    return table, offsets


def lattices_from_dict(fsa: FsaDict, names: Sequence[str]) -> list[Lattice]:
    """A connected lattice for each FSA, under these utterance ids.

    Without ``lm_scores``, all of a score counts as acoustic. ``aux_labels`` may be ragged.
    """
    table, offsets = arc_tables(fsa)
    every_arc = _arcs(fsa, table)
    words = _positive(fsa.get("aux_labels", table[:, 2]))
    lattices = []
    for name, first, last in zip(names, offsets[:-1], offsets[1:], strict=True):
        arcs = np.arange(first, last)
        _, dst, label, _ = table[arcs].T
        if len(arcs) and FINAL_LABEL not in label:
            lattices.append(Lattice.empty(name, "no path of its FSA reaches the final state"))
            continue
        final = dst[label == FINAL_LABEL].max(initial=0)
        lattice = every_arc.take(arcs, every_arc.src[arcs], every_arc.dst[arcs], id=name)
        if lattice.labels:  # its own copy, so that it travels to a worker alone
            lattice = replace(lattice, labels=lattice.labels.repacked())
        if "end_times" in fsa and 0 <= dst.min(initial=0) <= dst.max(initial=0) <= len(arcs):
            times = np.zeros(dst.max(initial=0) + 1)
            times[dst] = fsa["end_times"][arcs]
            lattice = replace(lattice, times=times)
        lattice = _one_word_an_arc(lattice, words[arcs]).connected(0, final)
        lattices.append(_without_false_frames(lattice))
    return lattices


def _arcs(fsa: FsaDict, table: np.ndarray) -> Lattice:
    """The arcs of all the FSAs together, as yet without their words."""
    kind = fsa.get(LABELS, "ctc")
    is_ctc = kind == "ctc"
    src, dst, label, score_bits = table.T
    scores = np.ascontiguousarray(score_bits).view(np.float32).astype(np.float64)
    graph = -fsa["lm_scores"].astype(np.float64) if "lm_scores" in fsa else np.zeros(len(table))
    with np.errstate(invalid="ignore"):
        acoustic = np.where(scores == -np.inf, np.inf, -scores - graph)
    # Label 0 is a blank frame to CTC, but an epsilon among transition ids.
    has_frame = label >= BLANK if is_ctc else label > 0
    frames = Ragged(label, np.arange(len(table)), has_frame.astype(np.int64))
    frame_shift = float(fsa["frame_shift"]) if "frame_shift" in fsa else None
    if frame_shift is not None and not 0.001 <= frame_shift <= 1:
        raise ValueError(f"its frame_shift is {frame_shift:g}, but must be in seconds, as 0.04 is")
    return Lattice(
        id="",
        src=src.astype(np.int64),
        dst=dst.astype(np.int64),
        word=np.zeros(len(table), np.int64),
        graph=graph,
        acoustic=acoustic * fsa.get("lm_weight", 1.0),
        labels=None if kind == "words" else frames,
        emits=_positive(fsa["tokens"]).lengths > 0 if is_ctc and "tokens" in fsa else None,
        ctc=is_ctc,
        lm_weight=fsa.get("lm_weight", 1.0 if is_ctc else None),
        frame_shift=frame_shift,
    )


def _positive(labels: Ragged | np.ndarray) -> Ragged:
    """A row an arc: its labels without k2's 0 and -1."""
    if not isinstance(labels, Ragged):
        return Ragged.packed(labels[labels > 0], labels > 0)
    values = labels.flat()
    counts = np.bincount(labels.owners()[values > 0], minlength=len(labels.lengths))
    return Ragged.packed(values[values > 0], counts)


def _one_word_an_arc(lattice: Lattice, words: Ragged) -> Lattice:
    """Put a row of `words` on each arc. Further words go on new arcs that have no frames."""
    chained, first = lattice.subdivided(np.maximum(words.lengths, 1))
    word = np.zeros(len(chained), np.int64)
    word[ranges(np.flatnonzero(first), words.lengths)] = words.flat()
    labels = chained.labels and replace(chained.labels, lengths=chained.labels.lengths * first)
    return replace(chained, word=word, labels=labels, times=lattice.times if first.all() else None)


def _without_false_frames(lattice: Lattice) -> Lattice:
    """Take the frames off the arcs that ``k2.invert`` has added.

    icefall's whole-lattice rescoring inverts a lattice. Where an arc had several words, or a final
    arc had one, k2 adds an arc for each. It has label 0, and so looks like a blank frame; but it
    has a word, and no acoustic score at all.
    """
    labels = lattice.labels
    if not lattice.ctc or labels is None:
        return lattice
    added = (labels.first(FINAL_LABEL) == BLANK) & (lattice.word > 0) & (lattice.acoustic == 0)
    if not added.any():
        return lattice
    corrected = replace(lattice, labels=replace(labels, lengths=labels.lengths * ~added))
    return corrected if corrected.paths_agree_in_length() else lattice
