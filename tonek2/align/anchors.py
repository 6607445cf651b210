"""Anchors for a long alignment: places where recognised syllables agree with the text.

Runs of three toneless syllables are looked up in the text, as a genome aligner looks up its seeds.
The best chain of matches in order is kept, less those that no neighbour bears out.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from tonek2.align.frame_scores import SILENCE, Sounds
from tonek2.align.hmm_graph import best_path, label_phones, phone_starts
from tonek2.align.syllable_loop import BASES, loop_graph
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pinyin import Syllable

SEED = 3  # syllables

_SYLLABLE_COST = 3.0
_BEAM = 6.0
_MAX_MATCHES = 12  # of one seed, in a text that repeats itself
_MAX_DRIFT = 3  # syllables that the recogniser adds or drops between two matches
_DRIFT_COST, _JUMP_COST = 0.2, 2.0  # in matches: for each of those, and for any larger change
_MAX_STEP = 40  # syllables between two matches that bear each other out
_MIN_SUPPORT = 7  # syllables that a group of such matches must cover

_BASE_IDS = {(base.initial, base.final): index for index, base in enumerate(BASES)}

Match = tuple[int, int]  # where a seed starts among the recognised syllables, and the written ones


def base_id(syllable: Syllable) -> int:
    """A number for the syllable without its tone, as `recognise_bases` gives; -1 if it has none."""
    return _BASE_IDS.get((syllable.initial, syllable.final), -1)


def recognise_bases(scores: np.ndarray, sounds: Sounds) -> list[tuple[int, int]]:
    """(`base_id`, first frame) of each syllable that is heard in `FrameScores.sounds`."""
    graph, lengths = _toneless_loop(sounds)
    path = best_path(graph, scores, _BEAM)
    if path is None:
        return []
    states = sounds.model.topology.states
    starts = phone_starts(path.labels, states)
    starts = starts[label_phones(path.labels[starts], states) != SILENCE]
    bases = np.array(path.marks, int) - 1
    first_phones = np.cumsum(lengths[bases]) - lengths[bases]
    return list(zip(bases.tolist(), starts[first_phones].tolist(), strict=True))


def find_anchors(heard: Sequence[int], written: Sequence[int], guesses: np.ndarray) -> list[Match]:
    """Matches that rise in both sequences of `base_id`.

    Args:
        heard: the recognised syllables.
        written: those of the text.
        guesses: (heard,) about where in `written` each may be. It only thins out common seeds.
    """
    places = defaultdict(list)
    for place, seed in enumerate(_seeds(written)):
        places[seed].append(place)
    matches: list[Match] = []
    for index, seed in enumerate(_seeds(heard)):
        found = places.get(seed, [])
        first = bisect_left(found, guesses[index]) - _MAX_MATCHES // 2
        first = max(0, min(first, len(found) - _MAX_MATCHES))
        # Falling, so that a rising chain takes only one of them.
        matches += [(index, place) for place in reversed(found[first : first + _MAX_MATCHES])]
    return [
        match
        for group in _groups(_best_chain(matches))
        if len({place + i for _, place in group for i in range(SEED)}) >= _MIN_SUPPORT
        for match in group[1:-1]  # the outer ones may be chance
    ]


def _seeds(bases: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return zip(*(bases[i:] for i in range(SEED)), strict=False)


def _best_chain(matches: Sequence[Match]) -> list[Match]:
    """The chain, rising in both, with the most matches less a cost for each change of offset."""
    links: list[tuple[float, int]] = []  # each match's best chain: its score, and the match before
    last_at_offset: dict[int, int] = {}
    # The chains worth jumping from: each ends later in the text than the last, and scores more.
    jumps = [(-1, 0.0, -1)]  # place, score, match
    for index, (heard, place) in enumerate(matches):
        rank = bisect_left(jumps, (place,))
        _, score, before = jumps[rank - 1]
        options = [(score - _JUMP_COST, before)]
        for drift in range(-_MAX_DRIFT, _MAX_DRIFT + 1):
            near = last_at_offset.get(heard - place + drift)
            if near is not None and matches[near][0] < heard and matches[near][1] < place:
                options.append((links[near][0] - abs(drift) * _DRIFT_COST, near))
        score, before = max(options)
        links.append((score + 1, before))
        last_at_offset[heard - place] = index
        if score + 1 > jumps[rank - 1][1]:
            beaten = bisect_right(jumps, score + 1, lo=rank, key=lambda jump: jump[1])
            jumps[rank:beaten] = [(place, score + 1, index)]
    chain = []
    index = jumps[-1][2]
    while index >= 0:
        chain.append(matches[index])
        index = links[index][1]
    return chain[::-1]


def _groups(chain: Sequence[Match]) -> Iterator[list[Match]]:
    """Runs of matches between which about as many syllables are heard as written."""
    group: list[Match] = []
    for match in chain:
        if group:
            heard, written = match[0] - group[-1][0], match[1] - group[-1][1]
            if written > _MAX_STEP or abs(heard - written) > 1 + written / 4:
                yield group
                group = []
        group.append(match)
    yield group


@lru_cache(maxsize=2)
def _toneless_loop(sounds: Sounds) -> tuple[Any, np.ndarray]:
    """(a graph of any base after any other, how many phones each base has)."""
    spellings = (spell([base.with_tone(1)], sounds.units) for base in BASES)
    chains = [[sounds.sound_ids[phone] for phone in phones] for phones in spellings]
    graph = loop_graph(chains, sounds.model.topology.states, _SYLLABLE_COST, free_start=False)
    return graph, np.array([len(chain) for chain in chains])
