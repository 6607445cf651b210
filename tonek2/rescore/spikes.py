"""Syllable spans from the spikes of a CTC or transducer model.

A spike is the instant at which a model emits a token. It comes some way into the token's sound, by
a delay that depends on the model, and give or take a frame or two. So spans are found in steps:

1. A token runs from its spike to the next, unless that is too long: the rest is then a pause.
2. All spans move back by the delay at which the first pass scores best and its finals are voiced.
3. Each boundary between the first pass's syllables is nudged to where they score best. Time is
   stretched between those boundaries, so that all other hypotheses move with them.
"""

from dataclasses import replace

import numpy as np

from tonek2.features.signal import Signal
from tonek2.lattice.lattice import WordLattice
from tonek2.models.scorer import Scorer
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.ragged import Ragged
from tonek2.text.readings.pronunciation import Pronunciation
from tonek2.text.word_batch import PAUSE, WordBatch

# In seconds.
_SHORTEST_SYLLABLE = 0.05
_LONGEST_SYLLABLE = 0.32
_LONGEST_PHONE = 0.22
_MIN_PAUSE = 0.08  # of blank beyond those; less is more often a slow syllable than a pause
_DELAYS = np.arange(-0.06, 0.37, 0.02)
_USUAL_DELAY = 0.08  # the mean and the standard deviation of a Gaussian prior
_DELAY_SPREAD = 0.08
_NUDGES = 0.03 * np.arange(-5, 6)
_NUDGE_SPREAD = 0.04  # that of a prior too, about 0

# In the units of a scorer's scores.
_WORST_SYLLABLE = -2.0  # so that the first pass's own errors do not steer the delay
_VOICED_FRAME = 0.2  # the reward for each inside a final

# Only a scorer with this stream knows where syllables end. Any other would nudge them towards the
# first pass's tones, right or wrong.
_SPAN_STREAM = "span"
_SYLLABLES_AT_ONCE = 200


def with_spans(
    lattice: WordLattice, best: np.ndarray, signal: Signal, scorer: Scorer
) -> WordLattice:
    """Turn a lattice's `edges` from the times of spikes into those of sounds, and mark its pauses.

    Args:
        lattice: each of its words runs on through the blank after it, up to the next spike.
        best: the arcs of its first pass's best path.
    """
    lattice = _with_pauses(lattice)
    first_pass = _words(lattice, best, lattice.edges[best])
    times = lattice.edges.values
    if not len(first_pass.tone):
        moves = np.full(len(times), -_USUAL_DELAY)
    else:
        delay = _likeliest_delay(lattice, best, signal, scorer)
        moves = np.full(len(times), -delay)
        if _SPAN_STREAM in scorer.streams:
            moves += np.interp(times, *_likeliest_nudges(first_pass, delay, signal, scorer))
    return replace(lattice, edges=replace(lattice.edges, values=np.maximum(times + moves, 0)))


def _with_pauses(lattice: WordLattice) -> WordLattice:
    edges = lattice.edges.repacked()
    longest = np.array([_longest_last_phone(item) for item in lattice.pronunciations])
    end = edges.starts + edges.lengths - 1
    last_spike = edges.values[end - 1]
    latest_end = last_spike + longest[lattice.pronunciation]
    pause_after = edges.values[end] - latest_end > _MIN_PAUSE + 1e-6
    edges.values[end] = np.minimum(edges.values[end], latest_end)
    return replace(lattice, edges=edges, pause_after=pause_after)


def _longest_last_phone(word: Pronunciation) -> float:
    """In seconds. The word's last token may be a phone, a syllable or several syllables."""
    if not word.syllables:
        return np.inf
    if len(word.phones) > len(word.syllables):
        return _LONGEST_PHONE
    return _LONGEST_SYLLABLE * len(word.syllables) / max(1, len(word.phones))


def _words(lattice: WordLattice, arcs: np.ndarray, edges: Ragged) -> WordBatch:
    """The words of `arcs`, at these times, each as if it were said alone."""
    alone = np.full(len(arcs), PAUSE)
    return WordBatch.build(lattice.pronunciations, lattice.pronunciation[arcs], edges, alone, alone)


def _total_scores(words: WordBatch, signal: Signal, scorer: Scorer) -> np.ndarray:
    """(words,) the scorer's streams, mixed by its default weights."""
    return scorer.score(signal, words, scorer.statistics(signal, words)) @ scorer.default_weights


def _likeliest_delay(
    lattice: WordLattice, best: np.ndarray, signal: Signal, scorer: Scorer
) -> float:
    """In seconds. The best path is scored at all `_DELAYS` at once, as one batch of words."""
    arcs = np.tile(best, len(_DELAYS))
    delay_of_word = np.repeat(_DELAYS, len(best))
    edges = lattice.edges[arcs]
    moved = Ragged.packed(edges.flat() - delay_of_word[edges.owners()], edges.lengths)
    words = _words(lattice, arcs, moved)

    syllables = np.bincount(words.owner, minlength=len(words))
    voiced_frames = _voiced_until(words.end, signal) - _voiced_until(words.middle, signal)
    word_fit = np.maximum(_total_scores(words, signal, scorer), _WORST_SYLLABLE * syllables)
    word_fit += words.word_sums(_VOICED_FRAME * voiced_frames)

    fit = word_fit.reshape(len(_DELAYS), len(best)).sum(axis=1)
    smoothed = np.convolve(np.pad(fit, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    log_prior = -0.5 * ((_DELAYS - _USUAL_DELAY) / _DELAY_SPREAD) ** 2
    return float(_DELAYS[(smoothed + log_prior).argmax()])


def _voiced_until(times: np.ndarray, signal: Signal) -> np.ndarray:
    """How many voiced frames come before each of these times, in seconds."""
    running_total = np.append(0, np.cumsum(signal.voiced))
    return np.interp(times / FRAME_SHIFT, np.arange(len(running_total)), running_total)


def _likeliest_nudges(
    path: WordBatch, delay: float, signal: Signal, scorer: Scorer
) -> tuple[np.ndarray, np.ndarray]:
    """Choose one of `_NUDGES` for each boundary of a path's syllables, by Viterbi.

    Returns:
        (boundaries,) their times before the `delay` is taken off, in order; and (boundaries,) their
        nudges. Both are in seconds.
    """
    starts, ends = np.round([path.start, path.end], 4)
    boundaries = np.union1d(starts, ends)
    # (stretches between boundaries, nudges of the start, nudges of the end)
    lengths = np.diff(boundaries)[:, None, None] + _NUDGES - _NUDGES[:, None]
    fit = np.where(lengths > -1e-6, 0.0, -np.inf)  # in a pause, anything but crossing over
    spoken = np.flatnonzero(ends > starts)
    for first in range(0, len(spoken), _SYLLABLES_AT_ONCE):
        block = spoken[first : first + _SYLLABLES_AT_ONCE]
        stretch = np.searchsorted(boundaries, starts[block])
        shortest = np.minimum(_SHORTEST_SYLLABLE, ends[block] - starts[block])[:, None, None]
        long_enough = lengths[stretch] > shortest - 1e-6
        scores = _total_scores(_nudged(path, block, delay), signal, scorer)
        fit[stretch] = np.where(long_enough, scores.reshape(long_enough.shape), -np.inf)

    log_prior = -0.5 * (_NUDGES / _NUDGE_SPREAD) ** 2
    total = log_prior
    best_start_nudges = []
    for stretch_fit in fit:
        candidates = total[:, None] + stretch_fit
        best_start_nudges.append(candidates.argmax(axis=0))
        total = candidates.max(axis=0) + log_prior
    backwards = [total.argmax()]
    for best_start_nudge in reversed(best_start_nudges):
        backwards.append(best_start_nudge[backwards[-1]])
    return boundaries, _NUDGES[backwards[::-1]]


def _nudged(path: WordBatch, syllables: np.ndarray, delay: float) -> WordBatch:
    """A word of one syllable for each of (`syllables`, nudges of its start, nudges of its end)."""
    grid = np.meshgrid(syllables, _NUDGES, _NUDGES, indexing="ij")
    syllable, start_nudge, end_nudge = (axis.ravel() for axis in grid)
    start = path.start[syllable] - delay + start_nudge
    end = np.maximum(path.end[syllable] - delay + end_nudge, start)
    initial_share = ((path.middle - path.start) / path.duration)[syllable]
    return WordBatch(
        pronunciations=path.pronunciations,
        pronunciation=path.pronunciation[path.owner[syllable]],
        word_duration=path.word_duration[path.owner[syllable]],
        owner=np.arange(len(syllable)),
        position=path.position[syllable],
        initial=path.initial[syllable],
        final=path.final[syllable],
        tone=path.tone[syllable],
        other_tone=path.other_tone[syllable],
        left_tone=path.left_tone[syllable],
        start=start,
        middle=start + initial_share * (end - start),
        end=end,
    )
