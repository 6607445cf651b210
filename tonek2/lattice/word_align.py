"""The one word aligner: timed phones and loosely placed word labels in, a word lattice out.

It finds where phones begin (`phone_starts`), cuts the arcs there into steps, searches the steps for
the lexicon's words (`align_kernels`), merges what that has duplicated (`merge`), and makes an arc
of each word that is left. Where the lexicon does not account for all of a Kaldi lattice, `unlisted`
has the other words that it may hold.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.lattice import paths
from tonek2.lattice.align_kernels import NONE, FoundWords, OpenWords, Trie, search_words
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
from tonek2.lattice.unlisted import UnlistedWords
from tonek2.limits import MAX_ALIGNMENT_GROWTH, MAX_ALIGNMENT_TOKENS
from tonek2.ragged import Ragged, blocks, ranges
from tonek2.text.lexicons.lang import Entry, Lang
from tonek2.text.lexicons.syllabify import agrees
from tonek2.text.readings.pronunciation import Pronunciation, base_phone, pronounce
from tonek2.text.writing.normalise import is_han
from tonek2.text.writing.token_text import Pieces

_FIRST_ROOM_A_STEP = 64  # partial words; enough for most lattices
_ROOM_GROWTH = 6
_EXACT_CTC_TOKENS = 500_000
_CTC_BEAM = 12.0  # for a CTC lattice that needs more; half as wide again as icefall's own
_COST_TOLERANCE = 1e-2
_FEWEST_WORDS_TO_JUDGE = 3


class _Words(NamedTuple):
    """The found words that lie on whole paths. `times` is by state, and the rest by word."""

    src: np.ndarray
    dst: np.ndarray
    entry: np.ndarray  # of the trie, or past its last
    label: np.ndarray
    steps: Ragged
    times: np.ndarray
    has_cut_words: bool = False

    def step_count(self) -> int:
        """How many of the lattice's steps they cover."""
        return int(np.count_nonzero(np.bincount(self.steps.values)))


class WordAligner:
    """Aligns lattices of transition ids, given their `transitions`, and lattices of tokens."""

    def __init__(self, lang: Lang, transitions: Transitions | None = None) -> None:
        if not (lang.phones and lang.lexicon and (lang.has_lexicon or lang.positions)):
            raise InputError(
                f"{lang.path}: aligning words needs phones.txt or tokens.txt, and a lexicon "
                "(phones/align_lexicon.txt, lexicon.txt or lexiconp.txt) or "
                "phones/word_boundary.int"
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
        if not lang.has_lexicon:  # it lists only pauses, and sil_S is a word's phone
            self._base_phone = np.arange(len(lang.phones))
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
        words, beam = self._words(steps, phone, frame_shift, lm_weight, beam)
        if words is None:
            raise self._unalignable("its words")
        if not steps.paths_agree_in_length():
            raise LatticeMismatch("its paths differ in length")
        aligned = self._word_arcs(steps, phone, steps.frames() * frame_shift, words)
        aligned = replace(aligned, frame_shift=frame_shift)
        loss = _best_cost(aligned, lm_weight) - _best_cost(lattice, lm_weight)
        lost_words = set(lattice.word.tolist()).difference([0], aligned.word.tolist())
        if loss > _COST_TOLERANCE or (lost_words and beam == np.inf):
            raise self._unalignable("some of its paths")
        if not self.lang.has_lexicon and not _sounds_like_its_words(aligned, lm_weight):
            raise self._unalignable("its words")
        return aligned

    def _words(
        self, steps: Lattice, phone: np.ndarray, frame_shift: float, lm_weight: float, beam: float
    ) -> tuple[_Words | None, float]:
        """The lexicon's words, with open and cut ones only where they account for more steps.

        Also returns the beam that was used.
        """
        cost = steps.cost(lm_weight)
        seconds = steps.frames() * frame_shift
        found, beam = self._search(steps, phone, cost, beam)
        best = _on_whole_paths(found, seconds)
        covered = best.step_count() if best else 0
        if steps.ctc or beam < np.inf or covered == len(steps):
            return best, beam
        if open_words := self._unlisted.open_words(steps, phone):
            with suppress(LatticeMismatch):  # it may pass the limit where the lexicon alone did not
                found, _ = self._search(steps, phone, cost, beam, open_words)
            if (words := _on_whole_paths(found, seconds)) and words.step_count() > covered:
                best, covered = words, words.step_count()
        if covered < len(steps):
            words = _on_whole_paths(self._unlisted.with_cut_words(found, phone), seconds)
            if words and words.step_count() > covered:
                best = words._replace(has_cut_words=True)
        return best, beam

    @cached_property
    def _unlisted(self) -> UnlistedWords:
        return UnlistedWords(self.lang)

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
        return steps, replace(steps.labels, values=phone).first()

    def _search(
        self,
        steps: Lattice,
        phone: np.ndarray,
        cost: np.ndarray,
        beam: float,
        open_words: OpenWords | None = None,
    ) -> tuple[FoundWords, float]:
        """Search with more room until it is enough. Also returns the beam that was used."""
        limit = min(MAX_ALIGNMENT_TOKENS, MAX_ALIGNMENT_GROWTH * len(steps))
        room = min(limit, _FIRST_ROOM_A_STEP * len(steps))
        phone = self._base_phone[phone]
        while not (found := search_words(steps, phone, cost, self._trie, beam, room, open_words)):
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
        self, steps: Lattice, phone: np.ndarray, seconds: np.ndarray, words: _Words
    ) -> WordLattice:
        """Merge the `words`, and make an arc of each that is left.

        `phone` is (steps,), and `seconds` has the time of each of their states.
        """
        outline = _merged_outline(steps, words)
        assert outline.times is not None
        entry, label = words.entry[outline.word], words.label[outline.word]
        word_steps = words.steps[outline.word].repacked()

        def chosen(values: np.ndarray, mask: np.ndarray) -> Ragged:
            """From (steps,) to a row a word, with the values of its steps where `mask` holds."""
            inside = mask[word_steps.values]
            return Ragged.packed(values[word_steps.values[inside]], _sums(inside, word_steps))

        phone_times = chosen(seconds[steps.src], self._makes_edge[phone])
        is_listed = entry < len(self._entries)
        pronunciation = np.empty(len(entry), np.int64)
        entries, pronunciation[is_listed] = np.unique(entry[is_listed], return_inverse=True)
        pronunciations = self._pronounced(entries)
        ends_mid_word = words.has_cut_words
        if not is_listed.all():
            phones = chosen(phone, phone > 0)
            known: dict[tuple[int, tuple[int, ...]], int] = {}
            for arc in np.flatnonzero(~is_listed).tolist():
                key = (int(label[arc]), tuple(phones.row(arc).tolist()))
                pronunciation[arc] = known.setdefault(key, len(entries) + len(known))
            pronunciations += [self._unlisted.pronunciation(*key) for key in known]
            ends_mid_word |= any(self._unlisted.stops_inside_word(row) for _, row in known)
        return WordLattice(
            id=steps.id,
            src=outline.src,
            dst=outline.dst,
            word=label,
            graph=outline.graph,
            acoustic=outline.acoustic,
            labels=_frame_labels(steps, word_steps),
            times=outline.times,
            ctc=steps.ctc,
            lm_weight=steps.lm_weight,
            pronunciations=pronunciations,
            pronunciation=pronunciation,
            edges=word_edges(phone_times, outline.times[outline.src], outline.times[outline.dst]),
            tokens=chosen(self._base_phone[phone], phone > 0) if steps.ctc else None,
            ends_mid_word=ends_mid_word,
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
        table = "the lexicon" if self.lang.has_lexicon else "phones.txt"
        return LatticeMismatch(
            f"{what} do not match their phones; check words.txt and {table} of "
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


def _on_whole_paths(found: FoundWords, seconds: np.ndarray) -> _Words | None:
    if found.final == NONE:
        return None
    kept = paths.connected_order(
        found.words["src"], found.words["dst"], len(found.boundary_states), 0, found.final
    )
    times = seconds[found.boundary_states[kept.states]]
    entry = found.words["entry"][kept.arcs]
    steps = found.steps_of(found.words["last_token"][kept.arcs])
    return _Words(kept.src, kept.dst, entry, found.entry_words[entry], steps, times)


def _sounds_like_its_words(lattice: WordLattice, lm_weight: float) -> bool:
    """With no lexicon, only the dictionaries can show that words.txt is another system's."""
    best = (word for word, _ in lattice.timed_words(lattice.best_path(lattice.cost(lm_weight))))
    agree = [agrees(x.word, x.phones) for x in best if is_han(x.word)]
    return len(agree) < _FEWEST_WORDS_TO_JUDGE or sum(agree) >= len(agree) / 2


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
