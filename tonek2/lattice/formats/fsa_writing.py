"""Writing lattices as the dictionary of a k2 FsaVec, with an arc for each frame or each word."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.lattice.formats.fsa import FINAL_LABEL, FORMAT_VERSION, IDS, LABELS, VERSION, FsaDict
from tonek2.lattice.lattice import Lattice, TokenLattice, WordLattice
from tonek2.lattice.paths import chains, connected_order
from tonek2.ragged import Ragged, ranges

_EPSILON = 0


class _Fsa(NamedTuple):
    """One FSA's arcs, sorted by source. Its final arc is among them.

    Attributes:
        src, dst, label, word: (arcs,).
        scores: (arcs, kinds of score).
        token: (arcs,) where they were asked for.
        end_time: (arcs,) seconds, where known.
    """

    src: np.ndarray
    dst: np.ndarray
    label: np.ndarray
    word: np.ndarray
    scores: np.ndarray
    token: np.ndarray | None = None
    end_time: np.ndarray | None = None


def lattices_as_dict(
    lattices: Sequence[Lattice],
    frames: bool = True,
    extra: dict[str, list[np.ndarray]] | None = None,
    tokens: bool = False,
    epsilons: int = 0,
) -> FsaDict:
    """An FsaVec whose scores are ``lm_scores + am_scores / lm_weight``.

    An empty lattice becomes an FSA with no states, and so keeps its place.

    Args:
        frames: make an arc of each frame, as k2's decoders do, if the lattices have frame labels.
            Otherwise each word has one arc, with the word as its label and all of its scores.
        extra: further scores by name, each as an (arcs,) array for each lattice.
        tokens: for arcs of words, add ``tokens``. An arc has room for one, so a word's further
            tokens follow on arcs with no word, no score and no duration.
        epsilons: for arcs of words, how many more such arcs to put between any two words.
    """
    if not lattices:
        raise InputError("there are no lattices to make an FSA of")
    extra = extra or {}
    filled = [lattice for lattice in lattices if len(lattice)]
    frames = frames and all(lattice.labels and len(lattice.labels.values) for lattice in filled)
    fsas = []
    for index, lattice in enumerate(lattices):
        columns = [-lattice.graph, -lattice.acoustic, *(arrays[index] for arrays in extra.values())]
        scores = np.column_stack(columns)
        if not len(lattice):
            nothing = np.zeros(0, np.int64)
            token = nothing if tokens else None
            end_time = None if frames else nothing
            fsas.append(_Fsa(nothing, nothing, nothing, nothing, scores, token, end_time))
        elif frames:
            fsas.append(_frame_arcs(lattice, scores))
        else:
            fsas.append(_word_arcs(lattice, scores, tokens, epsilons))

    lm_weight = next((lattice.lm_weight for lattice in lattices if lattice.lm_weight), None)
    frame_kind = "ctc" if any(lattice.ctc for lattice in filled) else "transition-ids"
    fsa = _stacked(fsas, ["lm_scores", "am_scores", *extra], lm_weight or 1.0)
    fsa[IDS] = [lattice.id for lattice in lattices]
    fsa[LABELS] = frame_kind if frames else "words"
    fsa[VERSION] = FORMAT_VERSION
    if lm_weight:
        fsa["lm_weight"] = float(lm_weight)
    shifts = {lattice.frame_shift for lattice in filled}
    if frames and len(shifts) == 1 and (shift := shifts.pop()):
        fsa["frame_shift"] = float(shift)
    return fsa


def _stacked(fsas: list[_Fsa], score_names: list[str], lm_weight: float) -> FsaDict:
    """The tensors of an FsaVec, laid out as `fsa.arc_tables` describes."""

    def joined(field: str) -> Any:
        """A field of all the FSAs, end to end; None if any of them lacks it."""
        parts = [getattr(fsa, field) for fsa in fsas]
        return None if any(part is None for part in parts) else np.concatenate(parts)

    scores = joined("scores")
    label = joined("label")
    total = (scores[:, 0] + scores[:, 1] / lm_weight).astype(np.float32)
    table = np.column_stack([joined("src"), joined("dst"), label, total.view(np.int32)])
    state_offsets = np.cumsum([0, *(fsa.dst.max(initial=-1) + 1 for fsa in fsas)])
    arc_offsets = np.cumsum([0, *(len(fsa.dst) for fsa in fsas)])
    cells = np.concatenate([[len(fsas), 0], state_offsets, arc_offsets, table.ravel()])

    tensors = {"arcs": cells.astype(np.int32)}
    for name, values in (("aux_labels", joined("word")), ("tokens", joined("token"))):
        if values is not None:
            tensors[name] = np.where(label == FINAL_LABEL, FINAL_LABEL, values).astype(np.int32)
    tensors |= zip(score_names, scores.T.astype(np.float32).copy(), strict=True)
    if (end_time := joined("end_time")) is not None:
        tensors["end_times"] = end_time.astype(np.float32)
    return tensors


def _word_arcs(lattice: Lattice, scores: np.ndarray, with_tokens: bool, epsilons: int) -> _Fsa:
    """One arc for each of the lattice's, with its (arcs, kinds) `scores`, and empty ones too."""
    words = Ragged.packed(lattice.word, np.ones(len(lattice), np.int64))
    if isinstance(lattice, TokenLattice):
        words = _tokens(lattice)
    tokens = _tokens(lattice) if with_tokens else words

    # Lay out a chain of arcs for each arc, then one for each state, and then the final arc. A
    # state's chain runs from its entrance, which keeps its number, to its exit.
    state_count = lattice.final + 1
    entrance = np.arange(state_count)
    exit_ = entrance + state_count if epsilons else entrance
    waits = entrance if epsilons else entrance[:0]  # the states that have a chain
    final = 2 * state_count
    src = np.concatenate([exit_[lattice.src], waits, [exit_[-1]]])
    dst = np.concatenate([lattice.dst, exit_[waits], [final]])
    arc_chains = np.maximum(np.maximum(words.lengths, tokens.lengths), 1)
    counts = np.concatenate([arc_chains, np.full(len(waits), epsilons), [1]])
    src, dst = chains(src, dst, counts)
    heads = np.cumsum(arc_chains) - arc_chains

    def along_chains(rows: Ragged) -> np.ndarray:
        values = np.full(len(src), _EPSILON)
        values[ranges(heads, rows.lengths)] = rows.flat()
        values[-1] = FINAL_LABEL
        return values

    all_scores = np.zeros((len(src), scores.shape[1]))
    all_scores[heads] = scores
    end_state = np.repeat(np.concatenate([lattice.dst, waits, [lattice.final]]), counts)
    order = connected_order(src, dst, dst.max() + 1, 0, final)
    label = along_chains(words)[order.arcs]
    return _Fsa(
        order.src,
        order.dst,
        label,
        label,
        all_scores[order.arcs],
        along_chains(tokens)[order.arcs] if with_tokens else None,
        None if lattice.times is None else lattice.times[end_state[order.arcs]],
    )


def _tokens(lattice: Lattice) -> Ragged:
    """A row an arc: the tokens that begin on it."""
    if isinstance(lattice, WordLattice) and lattice.tokens is not None:
        return lattice.tokens
    if lattice.labels is not None and lattice.emits is not None:
        return replace(lattice.labels, lengths=lattice.labels.lengths * lattice.emits)
    return Ragged.packed(np.zeros(0, np.int64), np.zeros(len(lattice)))


def _frame_arcs(lattice: Lattice, scores: np.ndarray) -> _Fsa:
    """One arc a frame. An arc's word and its (arcs, kinds) `scores` go on its first frame.

    k2 has no arcs without a frame, so such an arc is folded into the arcs that follow it. Where
    that would put two words on a frame, or one on the final arc, it stays, as an epsilon.
    """
    labels = lattice.labels
    assert labels is not None
    # From here on, the final arc is one more arc, with one label.
    final = lattice.final + 1
    src = np.append(lattice.src, lattice.final)
    dst = np.append(lattice.dst, final)
    word = np.append(lattice.word, FINAL_LABEL)
    scores = np.vstack([scores, np.zeros(scores.shape[1])])
    lengths = np.append(labels.lengths, 1)
    final_place = len(labels.values)
    epsilon_place = final_place + 1
    labels = Ragged(
        np.append(labels.values, [FINAL_LABEL, _EPSILON]),
        np.where(lengths > 0, np.append(labels.starts, final_place), epsilon_place),
        np.maximum(lengths, 1),
    )

    runs = _folded_runs(src, dst, word, has_frames=lengths > 0)
    run_labels = labels[runs.last()]
    run_scores = np.add.reduceat(scores[runs.values], runs.starts)
    run_word = np.add.reduceat(word[runs.values], runs.starts)  # at most one is not 0

    src, dst = chains(src[runs.first()], dst[runs.last()], run_labels.lengths)
    order = connected_order(src, dst, dst.max() + 1, 0, final)
    run = run_labels.owners()[order.arcs]
    is_first = np.diff(run_labels.owners(), prepend=-1)[order.arcs] > 0
    return _Fsa(
        order.src,
        order.dst,
        run_labels.flat()[order.arcs],
        run_word[run] * is_first,
        run_scores[run] * is_first[:, None],
    )


def _folded_runs(
    src: np.ndarray, dst: np.ndarray, word: np.ndarray, has_frames: np.ndarray
) -> Ragged:
    """Rows of arcs that can each become one arc: any without frames, and then one that stays."""
    leaving: list[list[tuple[int, ...]]] = [[] for _ in range(dst[-1] + 1)]  # by state
    for arc in reversed(range(len(src))):
        onward = leaving[dst[arc]]
        stays = has_frames[arc] or (word[arc] and any(word[a] for run in onward for a in run))
        leaving[src[arc]] += [(arc,)] if stays else [(arc, *run) for run in onward]
    return Ragged.from_rows([run for runs in leaving for run in runs], np.int64)
