"""Choosing each arc's reading, where the lattice's tokens give none or the user overrides it.

The words on the best path through an arc give its readings their priors, and the audio chooses.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tonek2.features.signal import Signal
from tonek2.lattice import paths
from tonek2.lattice.lattice import WordLattice
from tonek2.models.scorer import Scorer
from tonek2.ragged import Ragged, distinct_rows
from tonek2.text.readings.pronouncer import Pronouncer, WeightedReading
from tonek2.text.readings.pronunciation import Pronunciation, allowed_readings, with_reading
from tonek2.text.word_batch import PAUSE, WordBatch, word_facts

_NO_ARC = -1  # as an index, it picks the entry that `np.append` has put last
_CONTEXT_WORDS = 3  # on each side
_MAX_CONTEXTS = 150  # a dense lattice's less likely words are read without their neighbours
_LOG_PRIOR_STEP = 0.25
# Seconds. A longer pause ends a phrase, as a comma would. Times made from spikes are rougher.
_LONGEST_GAP = 0.1
_LONGEST_GAP_BETWEEN_SPIKES = 0.3


class _Neighbours(NamedTuple):
    """For each arc, the word arcs beside it on the best path through it, or `_NO_ARC`."""

    previous: np.ndarray
    following: np.ndarray


def with_chosen_readings(
    lattice: WordLattice, cost: np.ndarray, signal: Signal, scorer: Scorer, pronouncer: Pronouncer
) -> WordLattice:
    """The same arcs and times, each with the pronunciation that best fits its place and its audio.

    Args:
        cost: (arcs,) the first pass's costs, which decide an arc's likeliest neighbours.
    """
    is_open = np.array(
        [item.guessed or pronouncer.may_override(item.text) for item in lattice.pronunciations]
    )
    arcs = np.flatnonzero(is_open[lattice.pronunciation])
    if not len(arcs):
        return lattice
    slack = paths.slack(lattice.src, lattice.dst, cost)
    arcs = arcs[np.argsort(slack[arcs], kind="stable")]
    neighbours = _best_neighbours(lattice, slack)

    # Arcs with the same word between the same two words share the options of the best of them.
    padded = np.append(lattice.pronunciation, len(lattice.pronunciations))  # for `_NO_ARC`
    trigrams = padded[
        np.column_stack([neighbours.previous[arcs], arcs, neighbours.following[arcs]])
    ]
    examples, context = _distinct_in_order(trigrams)
    options = _options(lattice, arcs[examples], neighbours, pronouncer)

    # Number the options after the lattice's own pronunciations, each pronunciation once.
    new = dict.fromkeys(option for row in options for option in row)
    pronunciations = [*lattice.pronunciations, *new]
    numbers = {item: number for number, item in enumerate(pronunciations)}
    choices = Ragged.from_rows([[numbers[option] for option in row] for row in options], int)
    choices = choices[context]  # a row for each of `arcs`

    likeliest = lattice.pronunciation.copy()
    likeliest[arcs] = choices.values[choices.starts]
    lattice = replace(lattice, pronunciations=pronunciations, pronunciation=likeliest)
    disputed = np.flatnonzero(choices.lengths > 1)
    if not len(disputed):
        return lattice

    arcs = arcs[disputed]
    choices = choices[disputed]
    best = WordBatch.of_sequence(lattice.timed_words(lattice.best_path(cost)))
    words = _each_choice(lattice, arcs, choices, neighbours)
    scores = scorer.score(signal, words, scorer.statistics(signal, best)) @ scorer.default_weights
    scores = scores + _log_priors(pronunciations)[words.pronunciation]
    chosen = likeliest.copy()
    chosen[arcs] = words.pronunciation[_best_of_each_row(scores, choices.lengths)]
    return replace(lattice, pronunciation=chosen)


def _log_priors(pronunciations: Sequence[Pronunciation]) -> np.ndarray:
    return np.array([item.log_prior for item in pronunciations])


def _best_neighbours(lattice: WordLattice, slack: np.ndarray) -> _Neighbours:
    """`slack` is (arcs,): how much dearer than the best path the best path through each arc is."""
    by_slack = np.argsort(slack, kind="stable")
    is_word = np.array([bool(item.word) for item in lattice.pronunciations])[lattice.pronunciation]
    is_pause = np.append(~is_word, False)  # the last entry is `_NO_ARC`'s

    def nearest_word(near_end: np.ndarray, far_end: np.ndarray) -> np.ndarray:
        """For each arc, the best word arc whose `far_end` state leads to the arc's `near_end`."""
        best_at_state = np.full(lattice.final + 1, _NO_ARC)
        states, first = np.unique(far_end[by_slack], return_index=True)
        best_at_state[states] = by_slack[first]
        nearest = best_at_state[near_end]
        while (pauses := is_pause[nearest]).any():
            nearest[pauses] = nearest[nearest[pauses]]
        return nearest

    previous = nearest_word(lattice.src, lattice.dst)
    following = nearest_word(lattice.dst, lattice.src)
    edges = lattice.edges
    starts = edges.values[edges.starts]
    ends = edges.values[edges.starts + edges.lengths - 1]
    longest_gap = _LONGEST_GAP_BETWEEN_SPIKES if lattice.ctc else _LONGEST_GAP
    return _Neighbours(
        np.where(starts - ends[previous] > longest_gap, _NO_ARC, previous),
        np.where(starts[following] - ends > longest_gap, _NO_ARC, following),
    )


def _distinct_in_order(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(where each distinct row first comes, in order; each row's index among those)."""
    _, group = distinct_rows(rows)
    _, first = np.unique(group, return_index=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[group]


def _options(
    lattice: WordLattice, arcs: np.ndarray, neighbours: _Neighbours, pronouncer: Pronouncer
) -> list[list[Pronunciation]]:
    """The ways to say each of `arcs`, which come likeliest first; so do the ways."""
    # (arcs, 2 * _CONTEXT_WORDS + 1): each arc in the middle of the words around it.
    columns = [arcs]
    previous, following = (np.append(side, _NO_ARC) for side in neighbours)
    for _ in range(_CONTEXT_WORDS):
        columns = [previous[columns[0]], *columns, following[columns[-1]]]
    texts = np.array([*(item.text for item in lattice.pronunciations), ""], object)
    text_of_arc = texts[np.append(lattice.pronunciation, -1)]
    windows = text_of_arc[np.column_stack(columns)].tolist()

    options = []
    contexts_left = _MAX_CONTEXTS
    for number, window in zip(lattice.pronunciation[arcs], windows, strict=True):
        pronunciation = lattice.pronunciations[number]
        before, word, after = window[_CONTEXT_WORDS - 1 : _CONTEXT_WORDS + 2]
        overrides: Sequence[WeightedReading] = ()
        guesses: Sequence[WeightedReading] = ()
        if pronouncer.may_override(word):
            overrides = pronouncer.overridden(window)[_CONTEXT_WORDS]
        if pronunciation.guessed and not overrides:
            if contexts_left and pronouncer.depends_on_neighbours(before, word, after):
                guesses = pronouncer.among(window, _CONTEXT_WORDS)
                contexts_left -= 1
            else:
                guesses = pronouncer.readings(word)
        candidates = allowed_readings(pronunciation, overrides, guesses)
        row = [
            with_reading(pronunciation, reading, _rounded_log(prior / candidates[0].prior))
            for reading, prior in candidates
        ]
        options.append(row or [pronunciation])
    return options


def _rounded_log(ratio: float) -> float:
    """Rounded, so that like contexts share one `Pronunciation` and what is cached of it."""
    return round(math.log(ratio) / _LOG_PRIOR_STEP) * _LOG_PRIOR_STEP


def _each_choice(
    lattice: WordLattice, arcs: np.ndarray, choices: Ragged, neighbours: _Neighbours
) -> WordBatch:
    """Each of `arcs` once for each pronunciation in its row of `choices`."""
    arcs = np.repeat(arcs, choices.lengths)
    facts = word_facts(lattice.pronunciations)
    last_tones = np.append(facts.last_tone[lattice.pronunciation], PAUSE)  # for `_NO_ARC`
    first_tones = np.append(facts.first_tone[lattice.pronunciation], PAUSE)
    return WordBatch.build(
        lattice.pronunciations,
        choices.flat(),
        lattice.edges[arcs],
        before=last_tones[neighbours.previous[arcs]],
        after=first_tones[neighbours.following[arcs]],
    )


def _best_of_each_row(scores: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`scores` holds rows of these `lengths` end to end. Returns the index of each row's best."""
    row = np.repeat(np.arange(len(lengths)), lengths)
    return np.lexsort((-scores, row))[np.cumsum(lengths) - lengths]
