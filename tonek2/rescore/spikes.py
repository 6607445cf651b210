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
from tonek2.text.word_batch import PAUSE, WordBatch

# In seconds.
_LONGEST_SYLLABLE = 0.32
_LONGEST_PHONE = 0.22
_MIN_PAUSE = 0.08  # of blank beyond those; less is more often a slow syllable than a pause
_DELAYS = np.arange(-0.06, 0.37, 0.02)
_USUAL_DELAY = 0.08  # the mean and the standard deviation of a Gaussian prior
_DELAY_SPREAD = 0.08

# In the units of a scorer's scores.
_WORST_SYLLABLE = -2.0  # so that the first pass's own errors do not steer the delay
_VOICED_FRAME = 0.2  # the reward for each inside a final


def with_spans(
    lattice: WordLattice, best: np.ndarray, signal: Signal, scorer: Scorer
) -> WordLattice:
    """Turn a lattice's `edges` from the times of spikes into those of sounds, and mark its pauses.

    Args:
        lattice: each of its words runs on through the blank after it, up to the next spike.
        best: the arcs of its first pass's best path.
    """
    edges = lattice.edges.repacked()
    longest = np.array([_longest_last_phone(item) for item in lattice.pronunciations])
    end = (
        edges.starts + edges.lengths - 1
    )  # each word's last edge; the one before is its last spike
    latest_end = edges.values[end - 1] + longest[lattice.pronunciation]
    pause_after = edges.values[end] - latest_end > _MIN_PAUSE + 1e-6
    edges.values[end] = np.minimum(edges.values[end], latest_end)
    lattice = replace(lattice, edges=edges, pause_after=pause_after)
    delay = _likeliest_delay(lattice, best, signal, scorer)
    return replace(lattice, edges=replace(edges, values=np.maximum(edges.values - delay, 0)))


def _longest_last_phone(word: Pronunciation) -> float:
    """In seconds. The word's last token may be a phone, a syllable or several syllables."""
    if not word.syllables:
        return np.inf
    if len(word.phones) > len(word.syllables):
        return _LONGEST_PHONE
    return _LONGEST_SYLLABLE * len(word.syllables) / max(1, len(word.phones))


def _likeliest_delay(
    lattice: WordLattice, best: np.ndarray, signal: Signal, scorer: Scorer
) -> float:
    """In seconds. The best path is scored at all `_DELAYS` at once, as one batch of words."""
    arcs = np.tile(best, len(_DELAYS))
    delay_of_word = np.repeat(_DELAYS, len(best))
    edges = lattice.edges[arcs]
    moved = Ragged.packed(edges.flat() - delay_of_word[edges.owners()], edges.lengths)
    no_context = np.full(len(arcs), PAUSE)
    words = WordBatch.build(
        lattice.pronunciations, lattice.pronunciation[arcs], moved, no_context, no_context
    )
    if not len(words.tone):
        return _USUAL_DELAY

    scores = scorer.score(signal, words, scorer.statistics(signal, words)) @ scorer.default_weights
    syllables = np.bincount(words.owner, minlength=len(words))
    voiced_frames = _voiced_until(words.end, signal) - _voiced_until(words.middle, signal)
    word_fit = np.maximum(scores, _WORST_SYLLABLE * syllables)
    word_fit += words.word_sums(_VOICED_FRAME * voiced_frames)

    fit = word_fit.reshape(len(_DELAYS), len(best)).sum(axis=1)
    smoothed = np.convolve(np.pad(fit, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    log_prior = -0.5 * ((_DELAYS - _USUAL_DELAY) / _DELAY_SPREAD) ** 2
    return float(_DELAYS[(smoothed + log_prior).argmax()])


def _voiced_until(times: np.ndarray, signal: Signal) -> np.ndarray:
    """How many voiced frames come before each of these times, in seconds."""
    running_total = np.append(0, np.cumsum(signal.voiced))
    return np.interp(times / FRAME_SHIFT, np.arange(len(running_total)), running_total)
