"""Silencing the music and noise around speech.

The models even out the channel and the speaker's pitch over all the loud frames of an utterance. A
long jingle takes those over, and then the speech beside it cannot be made out either.
"""

from collections.abc import Sequence

import numpy as np

from tonek2.align.frame_scores import FrameScores, Sounds
from tonek2.align.sentence_graph import SkipCosts, align_sounds, word_choices, word_phones
from tonek2.features.signal import Audio, Signal
from tonek2.io.audio import SAMPLE_RATE
from tonek2.text.transcript import Word

_MIN_MUSIC = 1.2  # seconds
_UNCLEAR = 0.3  # as `FrameScores.clearness`
_MOSTLY_UNCLEAR = 0.6
_STEP = 0.9  # seconds that are scored at a time, with as much again on each side
_MARGIN = 0.2  # seconds that are kept beside a word
_SKIPS = SkipCosts(sound=16.0)


def has_music(scores: FrameScores, sounds: Sounds) -> bool:
    """Whether much of the sound is unlike any speech."""
    frames = int(np.count_nonzero(scores.is_sound & (scores.clearness < _UNCLEAR)))
    return frames * sounds.model.topology.frame_shift > _MIN_MUSIC


def without_music(audio: Audio, words: Sequence[Word], sounds: Sounds) -> Audio:
    """The same audio, but silent in long, unclear stretches that `words` do not need."""
    shift = sounds.model.topology.frame_shift
    scores = _scored_piecewise(audio, sounds)
    sentence = [word_choices(word, sounds) for word in words]
    path = align_sounds(sentence, scores.sounds, sounds, _SKIPS)
    samples = audio.samples.copy()
    for _, chain, edges in word_phones(path, sentence, sounds) if path else ():
        first, last = edges[0], edges[-1]
        is_long = chain == (sounds.unmatched,) and (last - first) * shift > _MIN_MUSIC
        sound = scores.clearness[first:last][scores.is_sound[first:last]]
        if is_long and len(sound) and sound.mean() < _MOSTLY_UNCLEAR:
            start = first * shift + _MARGIN * (first > 0)
            end = last * shift - _MARGIN * (last < len(scores.sounds))
            samples[round(start * SAMPLE_RATE) : round(end * SAMPLE_RATE)] = 0
    return Audio.of(samples, SAMPLE_RATE, f"{audio.name} without music")


def _scored_piecewise(audio: Audio, sounds: Sounds) -> FrameScores:
    shift = sounds.model.topology.frame_shift
    step = round(_STEP / shift)
    whole = audio.signal(sounds.model.tracker)
    rows = round(shift * len(whole) / whole.duration)  # of features, in a frame
    hop = round(shift * SAMPLE_RATE)
    pieces = []
    for first in range(0, -(-len(whole) // rows), step):
        start, end = max(0, first - step), first + 2 * step
        heard = Audio.of(audio.samples[start * hop : end * hop], SAMPLE_RATE)
        scores = sounds.frame_scores(Signal(whole.features[start * rows : end * rows], audio=heard))
        own = slice(first - start, first - start + step)
        pieces.append((scores.sounds[own], scores.tonal[own], scores.is_sound[own]))
    return FrameScores(*map(np.concatenate, zip(*pieces, strict=True)))
