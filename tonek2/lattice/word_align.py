"""The one word aligner: timed phones and loosely placed word labels in, a word lattice out.

It finds where phones begin (`phone_starts`), cuts the arcs there into steps, searches the steps for
the lexicon's words (`align_kernels`), merges what that has duplicated (`merge`), and makes an arc
of each word that is left.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.lattice import paths
from tonek2.lattice.align_kernels import NONE, FoundWords, Trie, search_words
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.merge import arc_keys, merge_equal_states
from tonek2.lattice.phone_starts import (
    BLANK,
    LatticeMismatch,
    PhoneStarts,
    Transitions,
    ctc_phone_starts,
    hmm_phone_starts,
)
from tonek2.limits import MAX_ALIGNMENT_GROWTH, MAX_ALIGNMENT_TOKENS
from tonek2.ragged import Ragged, blocks, ranges
from tonek2.text.lexicons.lang import Entry, Lang
from tonek2.text.readings.pronunciation import Pronunciation, base_phone, pronounce
from tonek2.text.writing.token_text import Pieces

_FIRST_ROOM_A_STEP = 64  # partial words; enough for most lattices
_ROOM_GROWTH = 6
_EXACT_CTC_TOKENS = 500_000
_CTC_BEAM = 12.0  # for a CTC lattice that needs more; half as wide again as icefall's own
_COST_TOLERANCE = 1e-2


class _Words(NamedTuple):
    """The found words that lie on whole paths. `times` is by state, and the rest by word."""

    src: np.ndarray
    dst: np.ndarray
    entry: np.ndarray  # of the trie
    steps: Ragged
    times: np.ndarray


class WordAligner:
    """Aligns lattices of transition ids, given their `transitions`, and lattices of tokens."""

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
        self.lang = lang
        self.transitions = transitions
        # The lexicon's id for each phone: Kaldi's position-dependent forms are one phone there.
        self._base_phone = np.array([0] + [lang.phone_ids[base_phone(p)] for p in lang.phones[1:]])
        self._pieces = Pieces.of(lang.phones)
        # A token that only continues a character, or is only a space, gives the word no edge.
        self._makes_edge = np.array([False, *self._pieces.begins_character[1:]])

        lead_in: Entry = ("", ())
        self._entries = [lead_in, *(entry for entry in lang.lexicon if entry[0] in lang.word_ids)]
        self._trie = Trie.build(
            [lang.word_ids[word] for word, _ in self._entries],
            Ragged.from_rows([self._ids(phones) for _, phones in self._entries]),
        )
        self._pronunciations = np.full(len(self._entries), None)  # each is made when first met

    def align(
        self, lattice: Lattice, frame_shift: float, lm_weight: float, beam: float = np.inf
    ) -> WordLattice:
        """Give each word an arc of its own, with the times of its phones.

        Where paths differ only in the times of phones inside a word, the best one is kept.

        Args:
            lattice: connected, with frame labels.
            frame_shift: seconds a frame.
            lm_weight: decides which is best.
            beam: in the language model's units. A finite one prunes, and also keeps only the best
                time for the boundary between two words.

        Raises:
            Mismatch: rather than lose the best path or a word.
        """
        check_words(lattice, self.lang)
        steps, phone = self._steps(self._phone_starts(lattice))
        found, beam = self._search(steps, phone, steps.cost(lm_weight), beam)
        if found.final == NONE:
            raise self._unalignable("its words")
        if not steps.paths_agree_in_length():
            raise LatticeMismatch("its paths differ in length")
        seconds = steps.frames() * frame_shift
        words = _on_whole_paths(found, seconds)
        del found  # its tokens are the largest arrays here
        outline = _merged_outline(steps, words)
        aligned = self._word_arcs(
            steps, phone, seconds, outline, words.entry[outline.word], words.steps[outline.word]
        )
        aligned = replace(aligned, frame_shift=frame_shift)
        loss = _best_cost(aligned, lm_weight) - _best_cost(lattice, lm_weight)
        lost_words = set(lattice.word.tolist()).difference([0], aligned.word.tolist())
        if loss > _COST_TOLERANCE or (lost_words and beam == np.inf):
            raise self._unalignable("some of its paths")
        return aligned

    def _phone_starts(self, lattice: Lattice) -> PhoneStarts:
        if self.transitions and not lattice.ctc:
            return hmm_phone_starts(lattice, self.transitions)
        table = f"the token table of {self.lang.path}"
        starts = ctc_phone_starts(lattice, len(self.lang.phones), table)
        if lattice.emits is None and self._is_transducer(starts):
            return starts._replace(phone=starts.labels.values)
        return starts

    def _is_transducer(self, starts: PhoneStarts) -> bool:
        """Whether a token on two frames in a row is two tokens, where CTC would make it one.

        A lattice does not say. So take the best path that has such a repeat, and see which reading
        of its tokens spells its words.
        """
        lattice, labels, ctc_phone = starts
        repeating = labels.owners()[(labels.values != BLANK) & (ctc_phone == 0)]
        if not len(repeating):
            return False
        cost = lattice.cost(1.0)
        slack = paths.slack(lattice.src, lattice.dst, cost)
        arc = repeating[slack[repeating].argmin()]
        cost[arc] -= slack[arc] + 1  # so that the best path goes through it
        path = lattice.best_path(cost)
        frames = ranges(labels.starts[path], labels.lengths[path])
        path_labels = labels[path].repacked()
        states = np.arange(len(path) + 1)
        linear = lattice.take(path, states[:-1], states[1:], labels=path_labels, times=None)

        def spells_its_words(phone: np.ndarray) -> bool:
            steps, step_phone = self._steps(PhoneStarts(linear, path_labels, phone))
            return self._search(steps, step_phone, steps.cost(1.0), np.inf)[0].final != NONE

        return not spells_its_words(ctc_phone[frames]) and spells_its_words(path_labels.values)

    def _steps(self, starts: PhoneStarts) -> tuple[Lattice, np.ndarray]:
        """Cut arcs where phones begin. An arc's word and costs stay on its first step.

        Returns:
            The lattice of steps, and (steps,) the phone that each begins, or 0.
        """
        lattice, labels, phone = starts
        # Frames are counted along `labels.values`.
        start_frames = np.flatnonzero(phone)
        arc = np.searchsorted(labels.starts + labels.lengths, start_frames, side="right")
        cuts_arc = start_frames > labels.starts[arc]
        counts = 1 + np.bincount(arc[cuts_arc], minlength=len(lattice))
        steps, is_first = lattice.subdivided(counts)
        first_frames = np.repeat(labels.starts, counts)
        first_frames[~is_first] = start_frames[cuts_arc]
        cut = Ragged(labels.values, first_frames, np.diff(first_frames, append=len(phone)))
        steps = replace(steps, labels=cut).connected(0, lattice.final)
        assert steps.labels is not None
        return steps, self._base_phone[replace(steps.labels, values=phone).first()]

    def _search(
        self, steps: Lattice, phone: np.ndarray, cost: np.ndarray, beam: float
    ) -> tuple[FoundWords, float]:
        """Search with more room until it is enough. Also returns the beam that was used."""
        limit = min(MAX_ALIGNMENT_TOKENS, MAX_ALIGNMENT_GROWTH * len(steps))
        room = min(limit, _FIRST_ROOM_A_STEP * len(steps))
        while (found := search_words(steps, phone, cost, self._trie, beam, room)) is None:
            if steps.ctc and beam == np.inf and room > _EXACT_CTC_TOKENS:
                beam = _CTC_BEAM
            elif room < limit:
                room = min(limit, _ROOM_GROWTH * room)
            else:
                raise LatticeMismatch(
                    f"aligning it passes the limit of {limit:,} partial words; prune it"
                )
        return found, beam

    def _word_arcs(
        self,
        steps: Lattice,
        phone: np.ndarray,
        seconds: np.ndarray,
        outline: Lattice,
        entry: np.ndarray,
        word_steps: Ragged,
    ) -> WordLattice:
        """Fill in the `outline`'s arcs, from each one's `entry` in the trie and its steps.

        `phone` is (steps,), and `seconds` has the time of each of their states.
        """
        assert outline.times is not None
        word_steps = word_steps.repacked()
        entries, pronunciation = np.unique(entry, return_inverse=True)

        def chosen(values: np.ndarray, mask: np.ndarray) -> Ragged:
            """From (steps,) to a row a word, with the values of its steps where `mask` holds."""
            inside = mask[word_steps.values]
            return Ragged.packed(values[word_steps.values[inside]], _sums(inside, word_steps))

        phone_times = chosen(seconds[steps.src], self._makes_edge[phone])
        return WordLattice(
            id=steps.id,
            src=outline.src,
            dst=outline.dst,
            word=self._trie.entry_words[entry],
            graph=outline.graph,
            acoustic=outline.acoustic,
            labels=_frame_labels(steps, word_steps),
            times=outline.times,
            ctc=steps.ctc,
            lm_weight=steps.lm_weight,
            pronunciations=self._pronounced(entries),
            pronunciation=pronunciation,
            edges=word_edges(phone_times, outline.times[outline.src], outline.times[outline.dst]),
            tokens=chosen(phone, phone > 0) if steps.ctc else None,
        )

    def _pronounced(self, entries: np.ndarray) -> list[Pronunciation]:
        """For these of the trie's entries."""
        for entry in entries[~self._pronunciations[entries].astype(bool)]:
            word, phones = self._entries[self._trie.entry_places[entry]]
            phones = decoded_phones(phones, self.lang, self._pieces)
            self._pronunciations[entry] = pronounce(word, phones)
        return self._pronunciations[entries].tolist()

    def _ids(self, phones: tuple[str, ...]) -> list[int]:
        ids = self.lang.phone_ids
        return [ids.get(phone, 0) for phone in phones]

    def _unalignable(self, what: str) -> LatticeMismatch:
        model = f", and {self.transitions.path}" if self.transitions else ""
        return LatticeMismatch(
            f"{what} do not match their phones; check words.txt and the lexicon of "
            f"{self.lang.path}{model}"
        )


def check_words(lattice: Lattice, lang: Lang) -> None:
    for word in np.unique(lattice.word).tolist():
        if word and not (0 < word < len(lang.words) and lang.words[word]):
            raise LatticeMismatch(
                f"word id {word} is not in words.txt of {lang.path}", certain=True
            )


def decoded_phones(phones: tuple[str, ...], lang: Lang, pieces: Pieces) -> tuple[str, ...]:
    """A lexicon entry's phones as `pronounce` needs them: word pieces become their characters."""
    if not pieces.marks_spaces:
        return phones
    return pieces.spelling([lang.phone_ids[phone] for phone in phones])


def word_edges(phone_times: Ragged, start: np.ndarray, end: np.ndarray) -> Ragged:
    """`WordLattice.edges`, in seconds.

    Args:
        phone_times: a packed row a word: when each of its phones begins.
        start: (words,) used for a word with no phones.
        end: (words,).
    """
    lengths = np.maximum(phone_times.lengths, 1) + 1
    edges = Ragged.packed(np.repeat(end, lengths), lengths)
    edges.values[edges.starts] = start
    edges.values[ranges(edges.starts, phone_times.lengths)] = phone_times.values
    return edges


def _on_whole_paths(found: FoundWords, seconds: np.ndarray) -> _Words:
    kept = paths.connected_order(
        found.words["src"], found.words["dst"], len(found.boundary_states), 0, found.final
    )
    times = seconds[found.boundary_states[kept.states]]
    entry = found.words["entry"][kept.arcs]
    return _Words(kept.src, kept.dst, entry, found.steps_of(kept.arcs), times)


def _merged_outline(steps: Lattice, words: _Words) -> Lattice:
    """The states and costs of `words` after merging. An arc's `word` is its index among them.

    Before merging, a long recording's words have too many frames to hold at once.
    """
    index = np.arange(len(words.entry))
    graph, acoustic = np.empty((2, len(index)))
    keys = np.empty(len(index), np.int64)
    for block in blocks(words.steps.lengths):
        word_steps = words.steps[block].repacked()
        graph[block] = _sums(steps.graph[word_steps.values], word_steps)
        acoustic[block] = _sums(steps.acoustic[word_steps.values], word_steps)
        keys[block] = arc_keys(words.entry[block], _frame_labels(steps, word_steps))
    unmerged = Lattice(
        id=steps.id,
        src=words.src,
        dst=words.dst,
        word=index,
        graph=graph,
        acoustic=acoustic,
        times=words.times,
    )
    return merge_equal_states(unmerged, keys)


def _frame_labels(steps: Lattice, word_steps: Ragged) -> Ragged:
    """A row a word: the frame labels of its steps, end to end."""
    assert steps.labels is not None
    labels = steps.labels[word_steps.values]
    return Ragged.packed(labels.flat(), _sums(labels.lengths, word_steps))


def _sums(values: np.ndarray, rows: Ragged) -> np.ndarray:
    """(rows,) the sums of `values`, which are laid out as those of the packed `rows` are."""
    return np.bincount(rows.owners(), values, len(rows.lengths))


def _best_cost(lattice: Lattice, lm_weight: float) -> float:
    return paths.costs_from_start(lattice.src, lattice.dst, lattice.cost(lm_weight))[-1]
