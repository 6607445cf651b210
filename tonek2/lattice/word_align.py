"""The one word aligner: timed phones and loosely placed word labels in, a word lattice out."""

from dataclasses import replace

import numpy as np

from tonek2.errors import InputError
from tonek2.lattice import align_kernels, paths
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.merge import merge_equal_states
from tonek2.lattice.phone_starts import Mismatch, Transitions, ctc_phone_starts, hmm_phone_starts
from tonek2.limits import MAX_ALIGNMENT_GROWTH, MAX_ALIGNMENT_TOKENS
from tonek2.ragged import Ragged, ranges
from tonek2.text.lang import Entry, Lang
from tonek2.text.pronunciation import base_phone, pronounce

_EXACT_CTC_TOKENS = 500_000
_CTC_BEAM = 12.0  # for a CTC lattice that needs more; half as wide again as icefall's own


class WordAligner:
    """Aligns lattices of transition ids, given their `transitions`, and lattices of CTC tokens."""

    def __init__(self, lang: Lang, transitions: Transitions | None = None) -> None:
        if not (lang.phones and any(word for word, _ in lang.lexicon)):
            raise InputError(
                f"{lang.path}: aligning words needs phones.txt or tokens.txt, and a lexicon "
                "(phones/align_lexicon.txt, lexicon.txt or lexiconp.txt)"
            )
        if transitions and transitions.phone.max() >= len(lang.phones):
            raise InputError(
                f"{transitions.path} has phone {transitions.phone.max()}, which the phone table "
                f"of {lang.path} lacks: they are from different systems"
            )
        self.lang, self.transitions = lang, transitions
        self._base = np.array([0] + [lang.phone_ids[base_phone(p)] for p in lang.phones[1:]])
        self._entries: list[Entry] = [("", ())]
        self._entries += [entry for entry in lang.lexicon if entry[0] in lang.word_ids]
        self._trie = self._build_trie()

    def align(
        self, lattice: Lattice, frame_shift: float, lm_weight: float, beam: float = np.inf
    ) -> WordLattice:
        """Raises Mismatch rather than lose the best path or a word.

        Where paths differ only in the times of phones inside a word, the best one is kept. A
        finite `beam` prunes, and does the same for the time between two words.
        """
        check_words(lattice, self.lang)
        if lattice.ctc or self.transitions is None:
            table = f"the token table of {self.lang.path}"
            packed, starts = ctc_phone_starts(lattice, len(self.lang.phones), table)
        else:
            packed, starts = hmm_phone_starts(lattice, self.transitions)
        steps, phone = _one_phone_a_step(packed, self._base[starts])
        found, beam = self._search(steps, phone, steps.cost(lm_weight), beam)
        aligned = merge_equal_states(self._words(steps, phone, found, frame_shift))
        best = [x.cost(lm_weight)[x.best_path(x.cost(lm_weight))].sum() for x in (lattice, aligned)]
        lost_words = beam == np.inf and len(np.setdiff1d(lattice.word, np.append(aligned.word, 0)))
        if best[1] > best[0] + 1e-2 or lost_words:
            raise self._unalignable("some of its paths")
        return aligned

    def _words(
        self, steps: Lattice, phone: np.ndarray, searched: tuple, frame_shift: float
    ) -> WordLattice:
        assert steps.labels is not None
        frames = steps.frames()
        if (frames[steps.dst] - frames[steps.src] != steps.labels.lengths).any():
            raise Mismatch("its paths differ in length")
        tokens, found, boundary_states, final = searched
        src, dst = found[:, 0].astype(np.int64), found[:, 1].astype(np.int64)
        kept, order, _ = paths.connected_order(src, dst, len(boundary_states), 0, final)
        rank = np.empty(len(boundary_states), np.int64)
        rank[order] = np.arange(len(order))
        src, dst, times = (
            rank[src[kept]],
            rank[dst[kept]],
            frames[boundary_states[order]] * frame_shift,
        )

        inside, sizes = align_kernels.steps_of_words(tokens, found[kept, 3])
        owner = np.repeat(np.arange(len(kept)), sizes)
        graph, acoustic, lengths = (
            np.bincount(owner, values[inside], len(kept))
            for values in (steps.graph, steps.acoustic, steps.labels.lengths)
        )
        opens = phone[inside] > 0
        counts = np.bincount(owner[opens], minlength=len(kept))
        edges = Ragged.packed(
            np.repeat(times[dst], np.maximum(counts, 1) + 1), np.maximum(counts, 1) + 1
        )
        edges.values[edges.starts] = times[src]
        edges.values[ranges(edges.starts, counts)] = frames[steps.src[inside[opens]]] * frame_shift
        entries, pronunciation = np.unique(found[kept, 2], return_inverse=True)
        return WordLattice(
            id=steps.id,
            src=src,
            dst=dst,
            word=self._trie[-1][found[kept, 2]],
            graph=graph,
            acoustic=acoustic,
            labels=Ragged.packed(steps.labels[inside].flat(), lengths),
            times=times,
            ctc=steps.ctc,
            lm_weight=steps.lm_weight,
            pronunciations=[pronounce(*self._entries[entry]) for entry in entries],
            pronunciation=pronunciation,
            edges=edges,
        )

    def _search(
        self, steps: Lattice, phone: np.ndarray, cost: np.ndarray, beam: float
    ) -> tuple[tuple, float]:
        in_lattice = np.zeros(len(self.lang.words), bool)
        in_lattice[steps.word] = True
        limit = min(MAX_ALIGNMENT_TOKENS, MAX_ALIGNMENT_GROWTH * len(steps))
        capacity = min(limit, 64 * len(steps))  # untouched memory costs nothing
        while True:
            result = align_kernels.search_words(
                steps.src,
                steps.dst,
                phone,
                steps.word,
                cost,
                self._trie,
                in_lattice,
                beam,
                capacity,
            )
            if result[-1] >= 0:
                return result, beam
            if result[-1] == -1:
                raise self._unalignable("its words")
            if steps.ctc and beam == np.inf and capacity > _EXACT_CTC_TOKENS:
                beam = _CTC_BEAM
                continue
            if capacity == limit:
                raise Mismatch(f"aligning it passes the limit of {limit:,} partial words; prune it")
            capacity = min(limit, 6 * capacity)

    def _unalignable(self, what: str) -> Mismatch:
        model = f", and {self.transitions.path}" if self.transitions else ""
        return Mismatch(
            f"{what} do not match their phones; check words.txt and the lexicon of "
            f"{self.lang.path}{model}"
        )

    def _build_trie(self) -> tuple[np.ndarray, ...]:
        children: dict[tuple[int, int], int] = {}
        ends = [align_kernels.LEAD_IN]
        for _, phones in self._entries[1:]:
            node = align_kernels.ROOT
            for phone in phones:
                node = children.setdefault(
                    (node, self.lang.phone_ids.get(phone, 0)), len(children) + 2
                )
            ends.append(node)
        parents, phone_ids, nodes = np.array(
            sorted((*key, node) for key, node in children.items())
        ).T.copy()
        return (
            np.searchsorted(parents, np.arange(len(children) + 3)),
            phone_ids,
            nodes,
            *paths.group_by(np.array(ends), len(children) + 2),
            np.array([self.lang.word_ids[word] for word, _ in self._entries]),
        )


def check_words(lattice: Lattice, lang: Lang) -> None:
    for word in np.unique(lattice.word).tolist():
        if word and not (0 < word < len(lang.words) and lang.words[word]):
            raise Mismatch(f"word id {word} is not in words.txt of {lang.path}", certain=True)


def _one_phone_a_step(lattice: Lattice, starts: np.ndarray) -> tuple[Lattice, np.ndarray]:
    """Cut arcs where phones begin. An arc's word and costs stay on its first step."""
    labels = lattice.labels
    assert labels is not None
    positions = np.flatnonzero(starts)
    owner = np.searchsorted(labels.starts + labels.lengths, positions, side="right")
    inner = positions > labels.starts[owner]
    counts = 1 + np.bincount(owner[inner], minlength=len(lattice))
    steps, first = lattice.subdivided(counts)
    offsets = np.repeat(labels.starts, counts)
    offsets[~first] = positions[inner]
    cut = Ragged(labels.values, offsets, np.diff(offsets, append=len(starts)))
    steps = replace(steps, labels=cut).connected(0, lattice.final)
    assert steps.labels is not None
    return steps, np.append(starts, 0)[steps.labels.starts] * (steps.labels.lengths > 0)
