"""Lattices to and from the dictionaries of ``k2.Fsa.as_dict``. Nothing here needs k2."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tonek2.errors import InputError
from tonek2.lattice.lattice import Lattice
from tonek2.ragged import Ragged, ranges

# An Fsa's attributes, with tensors as arrays and ragged tensors as `Ragged`.
FsaDict = dict[str, Any]

# Our own attributes. LABELS is "ctc" (the default), "transition-ids" or "words".
IDS, LABELS, VERSION = "utterance_ids", "tonek2_labels", "tonek2_version"
FORMAT_VERSION = 1


def fsa_as_dict(fsa: Any) -> FsaDict:
    def plain(value: Any) -> Any:
        if hasattr(value, "tot_size"):
            return Ragged.packed(plain(value.values), np.diff(plain(value.shape.row_splits(1))))
        return value.detach().cpu().numpy() if hasattr(value, "detach") else value

    return {name: plain(value) for name, value in fsa.as_dict().items()}


def fsa_from_dict(fsa: FsaDict) -> Any:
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
    """((arcs, 4) table of src, dst, label and score bits; where each FSA's arcs begin)."""
    cells = fsa["arcs"]
    if cells.dtype != np.int32:
        raise ValueError("its arcs are not 32-bit integers")
    if cells.ndim == 2:
        return cells.reshape(-1, 4), np.array([0, len(cells)])
    count = int(cells[0])  # an FsaVec: count, 0, state offsets, arc offsets, arcs
    offsets, table = cells[count + 3 : 2 * count + 4], cells[2 * count + 4 :].reshape(-1, 4)
    if (
        len(offsets) != count + 1
        or offsets[0]
        or (np.diff(offsets) < 0).any()
        or offsets[-1] != len(table)
    ):
        raise ValueError("its arc offsets are corrupt")
    return table, offsets


def lattices_from_dict(fsa: FsaDict, names: Sequence[str]) -> list[Lattice]:
    """Without ``lm_scores``, all of a score counts as acoustic."""
    table, offsets = arc_tables(fsa)
    kind = fsa.get(LABELS, "ctc")
    label = table[:, 2]
    scores = np.ascontiguousarray(table[:, 3]).view(np.float32).astype(np.float64)
    graph = -fsa["lm_scores"].astype(np.float64) if "lm_scores" in fsa else np.zeros(len(table))
    words = _positive(fsa.get("aux_labels", label))
    with np.errstate(invalid="ignore"):
        acoustic = -scores - graph
    whole = Lattice(
        id="",
        src=table[:, 0].astype(np.int64),
        dst=table[:, 1].astype(np.int64),
        word=np.zeros(len(table), np.int64),
        graph=graph,
        acoustic=np.where(scores == -np.inf, np.inf, acoustic) * fsa.get("lm_weight", 1.0),
        labels=None
        if kind == "words"
        else Ragged(label, np.arange(len(table)), (label >= (kind != "ctc")).astype(np.int64)),
        emits=_positive(fsa["tokens"]).lengths > 0 if kind == "ctc" and "tokens" in fsa else None,
        ctc=kind == "ctc",
        lm_weight=fsa.get("lm_weight", 1.0 if kind == "ctc" else None),
    )
    lattices = []
    for name, first, last in zip(names, offsets[:-1], offsets[1:], strict=True):
        arcs = np.arange(first, last)
        lattice = whole.take(arcs, whole.src[arcs], whole.dst[arcs], id=name)
        if lattice.labels:  # its own copy, so that it travels to a worker alone
            lattice = replace(
                lattice, labels=Ragged.packed(lattice.labels.flat(), lattice.labels.lengths)
            )
        final = lattice.dst.max(initial=0)
        if "end_times" in fsa and 0 <= lattice.dst.min(initial=0) <= final <= len(arcs):
            times = np.zeros(final + 1)
            times[lattice.dst] = fsa["end_times"][arcs]
            lattice = replace(lattice, times=times)
        lattices.append(_one_word_an_arc(lattice, words[arcs]).connected(0, final))
    return lattices


def lattices_as_dict(
    lattices: Sequence[Lattice],
    frames: bool = True,
    extra: dict[str, list[np.ndarray]] | None = None,
) -> FsaDict:
    """An FsaVec whose scores are ``lm_scores + am_scores / lm_weight``.

    With `frames`, and frame labels, one arc is one frame, as k2's decoders make it. Otherwise one
    arc is one word. `extra` holds further scores, as one array for each lattice.
    """
    extra = extra or {}
    filled = [lattice for lattice in lattices if len(lattice)]
    frames = frames and all(lattice.labels and len(lattice.labels.values) for lattice in filled)
    lm_weight = next((lattice.lm_weight for lattice in lattices if lattice.lm_weight), 1.0)
    tables, words, scores, times = [], [], [], []
    for index, lattice in enumerate(lattices):
        values = np.column_stack(
            [-lattice.graph, -lattice.acoustic, *(x[index] for x in extra.values())]
        )
        table, labels, values = (_frame_arcs if frames else _word_arcs)(lattice, values)
        tables.append(table)
        words.append(labels)
        scores.append(values)
        times.append(
            np.zeros(len(table))
            if lattice.times is None or frames
            else lattice.times[np.minimum(table[:, 1], lattice.final)]
        )
    if not lattices:
        raise InputError("there are no lattices to make an FSA of")
    values = np.concatenate(scores)
    total = (values[:, 0] + values[:, 1] / lm_weight).astype(np.float32)
    arcs = np.column_stack([np.concatenate(tables), total.view(np.int32)])
    states = np.cumsum([0, *(table[:, 1].max(initial=-1) + 1 for table in tables)])
    offsets = np.cumsum([0, *map(len, tables)])
    fsa: FsaDict = {
        "arcs": np.concatenate([[len(lattices), 0], states, offsets, arcs.ravel()]).astype(
            np.int32
        ),
        "aux_labels": np.where(arcs[:, 2] < 0, -1, np.concatenate(words)).astype(np.int32),
        IDS: [lattice.id for lattice in lattices],
        LABELS: "words"
        if not frames
        else "ctc"
        if any(x.ctc for x in filled)
        else "transition-ids",
        VERSION: FORMAT_VERSION,
    }
    if any(lattice.lm_weight for lattice in lattices):
        fsa["lm_weight"] = float(lm_weight)
    fsa |= dict(
        zip(["lm_scores", "am_scores", *extra], values.T.astype(np.float32).copy(), strict=True)
    )
    if not frames and all(lattice.times is not None for lattice in filled):
        fsa["end_times"] = np.concatenate(times).astype(np.float32)
    return fsa


def _positive(labels: Ragged | np.ndarray) -> Ragged:
    """Labels without k2's 0 and -1."""
    if not isinstance(labels, Ragged):
        return Ragged.packed(labels[labels > 0], labels > 0)
    values, rows = labels.flat(), np.repeat(np.arange(len(labels.lengths)), labels.lengths)
    return Ragged.packed(
        values[values > 0], np.bincount(rows[values > 0], minlength=len(labels.lengths))
    )


def _one_word_an_arc(lattice: Lattice, words: Ragged) -> Lattice:
    counts = np.maximum(words.lengths, 1)
    chained, first = lattice.subdivided(counts)
    word = np.zeros(len(chained), np.int64)
    word[ranges(np.flatnonzero(first), words.lengths)] = words.flat()
    labels = chained.labels and replace(chained.labels, lengths=chained.labels.lengths * first)
    return replace(chained, word=word, labels=labels, times=lattice.times if first.all() else None)


def _word_arcs(lattice: Lattice, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(table of src, dst and label; words; scores), with k2's final arc."""
    table = np.column_stack([lattice.src, lattice.dst, lattice.word])
    if len(lattice):
        table = np.vstack([table, [lattice.final, lattice.final + 1, -1]])
        values = np.vstack([values, np.zeros(values.shape[1])])
    return table, table[:, 2], values


def _frame_arcs(lattice: Lattice, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_word_arcs`, but with one frame an arc.

    k2 has no arcs without a frame, so their scores are folded into the arcs that follow. Where
    that would put two words on a frame, or one on the final arc, the arc stays, as an epsilon.
    """
    if not len(lattice):
        return _word_arcs(lattice, values)
    assert lattice.labels is not None
    final, lengths = lattice.final, np.append(lattice.labels.lengths, 1)
    dst, word = np.append(lattice.dst, final + 1), np.append(lattice.word, -1)
    leaving: list[list[tuple[int, ...]]] = [[] for _ in range(final)] + [[(len(lattice),)]]
    for arc in range(len(lattice) - 1, -1, -1):
        stays = lengths[arc] or (
            word[arc] and any(word[a] for run in leaving[dst[arc]] for a in run)
        )
        leaving[lattice.src[arc]] += [(arc, *run) for run in ([()] if stays else leaving[dst[arc]])]
    runs = Ragged.from_rows([run for found in leaving for run in found], np.int64)
    last = runs.values[runs.starts + runs.lengths - 1]
    sums = np.add.reduceat(np.vstack([values, np.zeros(values.shape[1])])[runs.values], runs.starts)
    size = len(lattice.labels.values)
    starts = np.where(lengths > 0, np.append(lattice.labels.starts, size), size + 1)
    labels = Ragged(np.append(lattice.labels.values, [-1, 0]), starts, np.maximum(lengths, 1))[last]

    src = np.repeat(np.arange(final + 1), [len(found) for found in leaving])
    folded = Lattice(
        id="",
        src=src,
        dst=dst[last],
        word=np.add.reduceat(word[runs.values], runs.starts),
        graph=sums[:, 0],
        acoustic=sums[:, 1],
    )
    chained, first = folded.subdivided(labels.lengths)
    frames = replace(chained, word=np.arange(len(chained))).connected(0, final + 1)
    run = np.repeat(np.arange(len(last)), labels.lengths)[frames.word]
    table = np.column_stack([frames.src, frames.dst, labels.flat()[frames.word]])
    return table, chained.word[frames.word], sums[run] * first[frames.word, None]
