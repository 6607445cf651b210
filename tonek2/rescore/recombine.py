"""Joining aligned hypotheses into one lattice, so that one's right word can meet another's.

The lattice is the path of the recogniser's answer, with a detour for each place where a rival
has other words. A detour leaves and rejoins that path at word boundaries that both of them have.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tonek2.asr.forced import AlignedWord
from tonek2.lattice.lattice import WordLattice
from tonek2.ragged import Ragged
from tonek2.rescore.nbest_costs import change_cost

# `alignment` is how well a word's sounds fit the audio. `words` is -1 for each word, and so
# favours characters that join into a word of the dictionary.
LIST_STREAMS = ("alignment", "words")


class Rival(NamedTuple):
    """An aligned hypothesis that lies `gap` nepers below the answer."""

    parts: Sequence[AlignedWord]
    gap: float


class _Detour(NamedTuple):
    parts: Sequence[AlignedWord]
    cost: float


@dataclass(frozen=True, kw_only=True)
class RecombinedLattice(WordLattice):
    """Its symbols are the words as they were written, with their punctuation and spaces.

    Attributes:
        list_scores: (arcs, `LIST_STREAMS`).
        spoken: each symbol as it is said.
        written: the text of each hypothesis, by all that is said in it.
    """

    list_scores: np.ndarray = field(metadata={"per_arc": True})
    spoken: Sequence[str]
    written: Mapping[str, str]

    def text_of(self, path: np.ndarray) -> str:
        """A hypothesis's own text, if the path says what it says; else the path's words joined."""
        assert self.symbols is not None
        words = self.word[path].tolist()
        joined = "".join(self.symbols[word] for word in words).strip()
        return self.written.get("".join(self.spoken[word] for word in words), joined)


def recombine(
    name: str, answer: Sequence[AlignedWord], rivals: Sequence[Rival], written: Mapping[str, str]
) -> RecombinedLattice:
    """The answer's path costs 0, and every other path more."""
    # The answer's states are numbered by its words; a detour adds its own after those.
    state_at = {part.start: state for state, part in enumerate(answer)}
    state_at[answer[-1].end] = len(answer)
    times = [*(part.timed.edges[0] for part in answer), answer[-1].timed.edges[-1]]
    arcs = [(state, state + 1, part, 0.0) for state, part in enumerate(answer)]
    for detour in _cheapest_detours(answer, rivals):
        source = state_at[detour.parts[0].start]
        cost = detour.cost
        for part in detour.parts[:-1]:
            arcs.append((source, len(times), part, cost))
            source = len(times)
            times.append(part.timed.edges[-1])
            cost = 0.0
        arcs.append((source, state_at[detour.parts[-1].end], detour.parts[-1], cost))

    src, dst, parts, costs = zip(*arcs, strict=True)
    symbols = {("", ""): 0}  # (written, spoken)
    words = [
        symbols.setdefault((part.word.written, part.word.text), len(symbols)) if part.word else 0
        for part in parts
    ]
    return RecombinedLattice(
        id=name,
        src=np.array(src),
        dst=np.array(dst),
        word=np.array(words),
        graph=np.array(costs),
        acoustic=np.zeros(len(arcs)),
        times=np.array(times),
        lm_weight=1.0,
        symbols=[as_written for as_written, _ in symbols],
        spoken=[as_spoken for _, as_spoken in symbols],
        written=written,
        pronunciations=[part.timed.pronunciation for part in parts],
        pronunciation=np.arange(len(arcs)),
        edges=Ragged.from_rows([part.timed.edges for part in parts], np.float64),
        list_scores=np.array([(p.sound_score + p.log_prior, -bool(p.word)) for p in parts]),
    ).connected(0, len(answer))


def _cheapest_detours(answer: Sequence[AlignedWord], rivals: Sequence[Rival]) -> list[_Detour]:
    """A detour for each change, and one for all of a rival's changes together.

    A change that several rivals have keeps the least of its costs.
    """
    cheapest: dict[tuple[int, int, str], _Detour] = {}
    for rival in rivals:
        changes = list(_differences(answer, rival.parts))
        detours = [_Detour(parts, change_cost(rival.gap, len(changes))) for parts in changes]
        if len(changes) > 1:
            frames = range(changes[0][0].start, changes[-1][-1].end)
            together = [part for part in rival.parts if part.start in frames]
            detours.append(_Detour(together, change_cost(rival.gap)))
        for detour in detours:
            key = (detour.parts[0].start, detour.parts[-1].end, _said(detour.parts))
            if key not in cheapest or detour.cost < cheapest[key].cost:
                cheapest[key] = detour
    return list(cheapest.values())


def _differences(
    answer: Sequence[AlignedWord], rival: Sequence[AlignedWord]
) -> Iterator[list[AlignedWord]]:
    """The rival's stretches, between boundaries that the answer has too, that say other words."""
    words_until = {part.end: count for count, part in enumerate(answer, 1)}
    passed = 0  # the answer's parts before the stretch
    stretch = []
    for part in rival:
        stretch.append(part)
        if part.end in words_until:
            if _said(stretch) != _said(answer[passed : words_until[part.end]]):
                yield stretch
            passed = words_until[part.end]
            stretch = []


def _said(parts: Sequence[AlignedWord]) -> str:
    return "".join(part.word.text for part in parts if part.word)
