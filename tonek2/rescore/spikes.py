"""Syllable spans from the spikes of a CTC or transducer model.

A token's spike comes some way into its sound, by a delay that depends on the model. So spans run
from spike to spike, and are moved back by the delay at which the first pass scores best and its
finals are most voiced.
"""

from dataclasses import replace

import numpy as np

from tonek2.features.signal import Signal
from tonek2.lattice.lattice import WordLattice
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.prosody.scorer import Scorer
from tonek2.ragged import Ragged
from tonek2.text.pronunciation import Pronunciation
from tonek2.text.word_batch import WordBatch

_DELAYS = np.arange(-0.06, 0.37, 0.02)
_USUAL_DELAY, _DELAY_SPREAD = 0.08, 0.08
_MAX_SCORE, _VOICED_FRAME = 2.0, 0.2
_LONGEST_SYLLABLE, _LONGEST_PHONE = 0.32, 0.22  # blank past this is a pause


def with_spans(
    lattice: WordLattice, best: np.ndarray, signal: Signal, scorer: Scorer
) -> WordLattice:
    edges = Ragged.packed(lattice.edges.flat(), lattice.edges.lengths)
    longest = np.array([_longest_last_phone(item) for item in lattice.pronunciations])
    ends = edges.starts + edges.lengths - 1
    edges.values[ends] = np.minimum(
        edges.values[ends], edges.values[ends - 1] + longest[lattice.pronunciation]
    )
    lattice = replace(lattice, edges=edges)
    delay = _likeliest_delay(lattice, best, signal, scorer)
    return replace(lattice, edges=replace(edges, values=np.maximum(edges.values - delay, 0)))


def _longest_last_phone(word: Pronunciation) -> float:
    if not word.syllables:
        return np.inf
    if len(word.phones) > len(word.syllables):
        return _LONGEST_PHONE
    return _LONGEST_SYLLABLE * len(word.syllables) / max(1, len(word.phones))


def _likeliest_delay(
    lattice: WordLattice, best: np.ndarray, signal: Signal, scorer: Scorer
) -> float:
    arcs = np.tile(best, len(_DELAYS))
    edges = lattice.edges[arcs]
    moved = Ragged.packed(
        edges.flat() - np.repeat(np.repeat(_DELAYS, len(best)), edges.lengths), edges.lengths
    )
    words = WordBatch.build(
        lattice.pronunciations, lattice.pronunciation[arcs], moved, arcs * 0, arcs * 0
    )
    if not len(words.tone):
        return _USUAL_DELAY
    scores = scorer.score(signal, words, scorer.statistics(signal, words)) @ scorer.default_weights
    # The first pass's own errors must not steer the choice.
    limit = _MAX_SCORE * np.bincount(words.owner, minlength=len(words))
    voiced = np.append(0, np.cumsum(signal.voiced))
    low, high = (
        np.interp(t / FRAME_SHIFT, np.arange(len(voiced)), voiced)
        for t in (words.middle, words.end)
    )
    fit = np.maximum(scores, -limit) + words.word_sums(_VOICED_FRAME * (high - low))
    fit = fit.reshape(len(_DELAYS), -1).sum(axis=1)
    fit = np.convolve(np.pad(fit, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return float(_DELAYS[(fit - 0.5 * ((_DELAYS - _USUAL_DELAY) / _DELAY_SPREAD) ** 2).argmax()])
