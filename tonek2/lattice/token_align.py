"""Word lattices from a decoder that had no lexicon, so that its word labels are its tokens.

Each token is first aligned as if it were a word. Tokens that make a character only together, as in
byte BPE, are then joined into one arc.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tonek2.lattice.lattice import Lattice, TokenLattice, WordLattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.word_align import WordAligner, word_edges
from tonek2.ragged import Ragged, distinct_rows, ranges
from tonek2.text.lexicons.lang import Entry, Lang
from tonek2.text.readings.pronunciation import base_phone, pronounce
from tonek2.text.writing.token_text import Opening, Pieces

_MAX_RUN = 8  # tokens; a character needs at most 5, unless tokens straddle characters
_MAX_JOINS = 2_000_000  # pairs of a run and a next token that one round may try
_BEAMS = (np.inf, 8, 6, 4, 3, 2, 1, 0)  # a lattice that needs more is pruned, step by step
_COMPLETE = len(Opening)  # in place of the opening that a run of tokens waits for


class _Runs(NamedTuple):
    """Runs of tokens. Each is a path of arcs, which becomes one arc.

    Attributes:
        arcs: a packed row a run.
        spelling: (runs,) indexes into `spellings`, which are distinct sequences of token ids.
        awaited: (runs,) the `Opening` of a token that would lengthen the run, or `_COMPLETE`.
    """

    arcs: Ragged
    spelling: np.ndarray
    spellings: list[list[int]]
    awaited: np.ndarray


class TokenAligner:
    """Aligns lattices whose `words_are_tokens`. Of `lang`, it uses only the token table."""

    def __init__(self, lang: Lang) -> None:
        lexicon: list[Entry] = [(token, (base_phone(token),)) for token in lang.phones[1:] if token]
        self._aligner = WordAligner(Lang(lang.phones, lang.phones, lexicon, lang.path, True))
        self._pieces = Pieces.of(lang.phones)
        # Token 0 is the blank before the first token, and belongs with nothing.
        self._opening = np.array([Opening.SPACE, *self._pieces.openings[1:]])
        self._makes_edge = np.array([False, *self._pieces.begins_character[1:]])

    def align(self, lattice: Lattice, frame_shift: float, lm_weight: float) -> TokenLattice:
        """As `WordAligner.align`. Bytes that make no character stay only on the best path."""
        if not 0 <= lattice.word.min() <= lattice.word.max() < len(self._opening):
            raise LatticeMismatch(
                f"token id {lattice.word.max()} is not in the token table of "
                f"{self._aligner.lang.path}",
                certain=True,
            )
        # The labels show where tokens begin, for CTC and transducers alike.
        tokens = self._aligner.align(
            replace(lattice, emits=lattice.word > 0), frame_shift, lm_weight
        )
        for beam in _BEAMS:
            if beam < np.inf:
                tokens = tokens.pruned(tokens.cost(lm_weight), beam)
            if runs := self._runs(tokens, tokens.cost(lm_weight)):
                break
        else:
            raise LatticeMismatch("its best paths have too many ways to join bytes into characters")
        joined = self._connected(self._arcs(tokens, runs), runs, tokens)

        # Broken bytes are never right, but they have no syllable that could score badly. Left in,
        # they would win wherever the true character sounds a little odd.
        kept = ~np.array([self._pieces.is_broken(ids) for ids in runs.spellings])
        kept = kept[joined.pronunciation]
        kept[joined.best_path(joined.cost(lm_weight))] = True
        arcs = np.flatnonzero(kept)
        return joined.take(arcs, joined.src[arcs], joined.dst[arcs]).connected(0, joined.final)

    def _runs(self, tokens: WordLattice, cost: np.ndarray) -> _Runs | None:
        """Every single arc, and every longer run in which each token completes those before it.

        None if there are too many.
        """
        first_arc_of_state = np.searchsorted(tokens.src, np.arange(tokens.final + 2))
        tables = []  # for each length, the (runs, length) arcs
        spelling = []
        spellings: list[list[int]] = []
        awaited = []
        table = np.arange(len(tokens))[:, None]
        while len(table):
            first, which = distinct_rows(tokens.word[table])
            new_spellings = tokens.word[table[first]].tolist()
            waits_for = np.array([self._awaited(ids) for ids in new_spellings])[which]
            tables.append(table)
            spelling.append(len(spellings) + which)
            spellings += new_spellings
            awaited.append(waits_for)

            unfinished = np.flatnonzero(waits_for != _COMPLETE)
            state = tokens.dst[table[unfinished, -1]]
            fan_out = np.diff(first_arc_of_state)[state]
            if fan_out.sum() > _MAX_JOINS:
                return None
            run = np.repeat(unfinished, fan_out)
            arc = ranges(first_arc_of_state[state], fan_out)
            fits = self._opening[tokens.word[arc]] == waits_for[run]
            table = _best_timings(np.column_stack([table[run[fits]], arc[fits]]), tokens, cost)

        arcs = Ragged.packed(
            np.concatenate([table.ravel() for table in tables]),
            np.concatenate([np.full(len(table), table.shape[1]) for table in tables]),
        )
        return _Runs(arcs, np.concatenate(spelling), spellings, np.concatenate(awaited))

    def _awaited(self, ids: list[int]) -> int:
        opening = self._pieces.awaited(ids) if len(ids) < _MAX_RUN else None
        return _COMPLETE if opening is None else opening

    def _arcs(self, tokens: WordLattice, runs: _Runs) -> TokenLattice:
        """An arc for each run, between the states of `tokens`."""
        assert tokens.labels is not None
        assert tokens.times is not None
        member = runs.arcs.values  # the arcs of all runs, end to end
        run_of_member = runs.arcs.owners()
        src = tokens.src[runs.arcs.first()]
        dst = tokens.dst[runs.arcs.last()]
        token = tokens.word[member]
        token_frames = tokens.labels.lengths[member]

        makes_edge = self._makes_edge[token]
        character_times = Ragged.packed(
            tokens.times[tokens.src[member[makes_edge]]],
            np.bincount(run_of_member[makes_edge], minlength=len(src)),
        )
        spelled = [self._pieces.spelling(list(filter(None, ids))) for ids in runs.spellings]
        symbols = {"": 0}
        words = np.array([symbols.setdefault("".join(texts), len(symbols)) for texts in spelled])
        return TokenLattice(
            id=tokens.id,
            src=src,
            dst=dst,
            word=words[runs.spelling],
            graph=np.bincount(run_of_member, tokens.graph[member]),
            acoustic=np.bincount(run_of_member, tokens.acoustic[member]),
            labels=Ragged.packed(
                tokens.labels[member].flat(), np.bincount(run_of_member, token_frames)
            ),
            symbols=list(symbols),
            ctc=True,
            lm_weight=tokens.lm_weight,
            frame_shift=tokens.frame_shift,
            pronunciations=[pronounce("".join(texts), texts) for texts in spelled],
            pronunciation=runs.spelling,
            edges=word_edges(character_times, tokens.times[src], tokens.times[dst]),
            tokens=replace(runs.arcs, values=token),
            token_frames=replace(runs.arcs, values=token_frames),
            attached=self._opening[token[runs.arcs.starts]] != Opening.SPACE,
        )

    def _connected(self, joined: TokenLattice, runs: _Runs, tokens: WordLattice) -> TokenLattice:
        """Link the runs so that each path of `tokens` is cut into runs in just one way.

        A run may end unfinished, but not before the very token that it waits for. So each state
        has a copy for each thing that can be awaited, and such a token does not leave that copy.
        """
        assert tokens.times is not None
        copies = _COMPLETE + 1
        awaited = np.where(joined.dst == tokens.final, _COMPLETE, runs.awaited)
        entered = np.zeros((tokens.final + 1, copies), bool)
        entered[0, _COMPLETE] = True
        entered[joined.dst, awaited] = True
        may_leave = entered[joined.src]
        may_leave[np.arange(len(joined)), self._opening[tokens.word[runs.arcs.first()]]] = False
        run, source_copy = np.nonzero(may_leave)
        return joined.take(
            run,
            joined.src[run] * copies + source_copy,
            joined.dst[run] * copies + awaited[run],
            times=np.repeat(tokens.times, copies),
        ).connected(_COMPLETE, tokens.final * copies + _COMPLETE)


def _best_timings(runs: np.ndarray, tokens: WordLattice, cost: np.ndarray) -> np.ndarray:
    """Of (runs, length) arcs, keep the cheapest run for each pair of end states and spelling."""
    runs = runs[np.argsort(cost[runs].sum(axis=1), kind="stable")]
    keys = np.column_stack([tokens.src[runs[:, 0]], tokens.dst[runs[:, -1]], tokens.word[runs]])
    return runs[distinct_rows(keys)[0]]
