"""Recognising syllables with no text and no language model."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from tonek2.align.frame_scores import SILENCE, Sounds
from tonek2.align.hmm_graph import HmmGraph, best_path, label_phones
from tonek2.features.signal import Signal
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pinyin import SPELLINGS, TONES, Syllable, parse_syllable

BASES = sorted(set(filter(None, map(parse_syllable, SPELLINGS))))  # all syllables, without tones

_SYLLABLE_COST = 4.2
_PAUSE_COST = 1.4
_SLOW_SYLLABLE = 0.3  # seconds; nine sentences in ten are faster
_BEAM = 25.0
_QUICK_BEAM = 10.0  # on dev, it finds the same in 63 sentences of 64


def recognise_syllables(signal: Signal, sounds: Sounds) -> list[Syllable]:
    """The tempo comes from a first search that is slow to split syllables."""
    scores = sounds.frame_scores(signal).tonal
    syllables, seconds = _best_syllables(scores / 2, sounds, _BEAM)
    scale = _frame_weight(seconds / len(syllables)) if syllables else 1.0
    return _best_syllables(scores * scale, sounds, _BEAM)[0]


def recognise_at_tempo(signal: Signal, sounds: Sounds, seconds_a_syllable: float) -> list[Syllable]:
    """The same in a quarter of the time, where an aligned text has shown the tempo."""
    scores = sounds.frame_scores(signal).tonal * _frame_weight(seconds_a_syllable)
    return _best_syllables(scores, sounds, _QUICK_BEAM)[0]


def _frame_weight(seconds_a_syllable: float) -> float:
    """A slow syllable has frames enough to pay for being split, so each frame counts for less."""
    return float(np.clip(_SLOW_SYLLABLE / seconds_a_syllable, 0.25, 1))


def _best_syllables(
    scores: np.ndarray, sounds: Sounds, beam: float
) -> tuple[list[Syllable], float]:
    """(the syllables of the best path through (frames, labels) `scores`, the seconds they take)."""
    graph, syllables = _tonal_loop(sounds)
    path = best_path(graph, scores, beam)
    if path is None:
        return [], 0.0
    topology = sounds.model.topology
    frames = np.count_nonzero(label_phones(path.labels, topology.states) != SILENCE)
    return [syllables[mark - 1] for mark in path.marks], frames * topology.frame_shift


def loop_graph(
    chains: Iterable[Sequence[int]], states_a_phone: int, syllable_cost: float, free_start: bool
) -> Any:
    """A graph of any syllable after any other, with pauses between them.

    Args:
        chains: each syllable's phones. Its mark is its place among them, from 1.
        free_start: whether a pause before the first syllable costs nothing.
    """
    graph = HmmGraph(states_a_phone)
    between = 0
    if free_start:
        between = graph.new_state()
        graph.add_link(0, between)
        graph.add_chain(0, between, [SILENCE])
    graph.add_chain(between, between, [SILENCE], cost=_PAUSE_COST)
    after_first: dict[int, int] = {}  # syllables that begin alike share their first phone
    for mark, (first, *rest) in enumerate(chains, 1):
        if first not in after_first:
            after_first[first] = graph.new_state()
            graph.add_chain(between, after_first[first], [first], cost=syllable_cost)
        graph.add_chain(after_first[first], between, rest, mark)
    return graph.compiled(between)


@lru_cache(maxsize=1)
def _tonal_loop(sounds: Sounds) -> tuple[Any, list[Syllable]]:
    """(the loop of every base in every tone, the syllables that its marks count from 1)."""
    syllables = [base.with_tone(tone) for base in BASES for tone in range(1, TONES + 1)]
    chains = ([sounds.phone_ids[p] for p in spell([s], sounds.units)] for s in syllables)
    states = sounds.model.topology.states
    return loop_graph(chains, states, _SYLLABLE_COST, free_start=True), syllables
